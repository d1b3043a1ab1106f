"""``Coefficients``: a normal law over a basis's coefficients, and its statistics in closed form."""

from collections.abc import Iterator
from typing import Any

import scipy.special
import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate
from torchpce.core.outputs import Outputs
from torchpce.expansion import Basis
from torchpce.statistics.generalized_chi_square import GeneralizedChiSquare
from torchpce.statistics.moments import Moments
from torchpce.statistics.sobol import SobolIndices


class Coefficients:
    """``(terms,)`` mean and ``(terms, terms)`` covariance. It unpacks as ``mean, covariance``.

    With several outputs, each has a last axis for them. The covariance of a complex output is the sum of those of
    its real and imaginary parts, which are taken as independent (Manfredi 2025, eq. 65 to 70).
    """

    def __init__(self, basis: Basis, mean: Tensor, covariance: Tensor, outputs: Outputs) -> None:
        self.basis, self._mean, self._covariance, self._outputs = basis, mean, covariance, outputs
        self.mean, self.covariance = outputs.result(outputs.join(mean)), outputs.result(outputs.add(covariance))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.mean, self.covariance))

    def moments(self, level: float = 0.95) -> Moments:
        """The output's mean, with a normal interval, and its variance, with a generalised chi-square one."""
        level, constant, outputs = check_level(level), self.basis.is_constant.to(self._mean), self._outputs
        centre, spread = constant @ self._mean, constant @ (constant @ self._covariance)
        reach = float(scipy.special.ndtri((1 + level) / 2)) * safe_sqrt(spread)
        low, high = (outputs.join(centre + sign * reach) for sign in (-1, 1))
        mean = Estimate(outputs.join(centre), safe_sqrt(outputs.add(spread)), low, high, level)
        variance = self._estimate((~self.basis.is_constant)[None], level).map(lambda x: x[0])
        root = variance.map(safe_sqrt)
        std = Estimate(root.value, variance.std / (2 * root.value).clamp_min(1e-300), root.low, root.high, level)
        return Moments(outputs.estimate(mean), outputs.estimate(variance), outputs.estimate(std))

    def partial_variances(self, level: float = 0.95) -> SobolIndices:
        """The unnormalised Sobol' indices, with generalised chi-square intervals."""
        if self.basis.inputs.correlated:
            raise ValueError("With correlated inputs an index is no sum of squares. Use the model's sobol().")
        involved = (self.basis.indices > 0).T
        first, total = (
            self._outputs.estimate(self._estimate(terms, check_level(level), names=tuple(self.basis.inputs.names)))
            for terms in (involved & (involved.sum(dim=0) == 1), involved)
        )
        return SobolIndices(first, total)

    def law(self, terms: Any = None) -> GeneralizedChiSquare:
        """The law, for each output, of the summed squares of some terms, by mask or by place.

        By default that is the output's variance.
        """
        places = torch.arange(len(self.basis), device=self._mean.device)
        places = places[~self.basis.is_constant if terms is None else torch.as_tensor(terms, device=places.device)]
        # A term that is always 0 gives an empty set a law too.
        mean = torch.nn.functional.pad(self._mean[places].T, (0, 1))
        covariance = torch.nn.functional.pad(self._covariance[places][:, places].permute(2, 0, 1), (0, 1, 0, 1))
        law, count = GeneralizedChiSquare.of(mean, covariance), len(self._outputs.names)
        return GeneralizedChiSquare(law.squares.reshape(count, -1), law.variances.reshape(count, -1))

    def _estimate(self, sets: Tensor, level: float, **labels: Any) -> Estimate:
        ends = self._mean.new_tensor([[(1 - level) / 2], [(1 + level) / 2]])
        laws = [self.law(sets[k]) for k in range(len(sets))]
        rows = torch.stack([torch.stack([law.mean, safe_sqrt(law.variance), *law.icdf(ends)]) for law in laws], dim=1)
        return Estimate(rows[0], rows[1], rows[2], rows[3], level, **labels)
