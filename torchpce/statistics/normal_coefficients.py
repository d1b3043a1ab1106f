"""``Coefficients``: a normal distribution over a basis's coefficients, and its statistics in closed form."""

from collections.abc import Iterator, Sequence
from typing import Generic

import scipy.special
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import Array_co, safe_sqrt
from torchpce.core.errors import check_level
from torchpce.core.estimate import Estimate
from torchpce.core.memory import check_memory
from torchpce.core.modes import cached_property
from torchpce.core.outputs import Outputs
from torchpce.expansion import Basis
from torchpce.expansion.posterior import SharedCovariance
from torchpce.statistics.generalized_chi_square import GeneralizedChiSquare
from torchpce.statistics.moments import Moments
from torchpce.statistics.sobol import SobolIndices

_FEWER = "Ask for fewer terms, or use only their mean and std."


class Coefficients(Generic[Array_co]):
    """``(terms,)`` ``mean`` and ``std``, and the ``covariance``. It unpacks as ``mean, covariance``.

    With several outputs, each has a last axis for them. The covariance of a complex output is the sum of those of
    its real and imaginary parts, which are taken as independent (Manfredi 2025, eq. 65 to 70).
    """

    def __init__(
        self, basis: Basis, mean: Tensor, covariance: Tensor | Sequence[SharedCovariance], outputs: Outputs[Array_co]
    ) -> None:
        self.basis = basis
        self._mean = mean
        self._covariance = covariance
        self._outputs = outputs
        if isinstance(covariance, Tensor):
            self._variances = covariance.diagonal().T
        else:
            self._variances = sum((each.variances() for each in covariance), torch.zeros_like(mean))
        self.mean: Array_co = outputs.result(outputs.join(mean))
        self.std: Array_co = outputs.result(safe_sqrt(outputs.add(self._variances)))

    @cached_property
    def covariance(self) -> Array_co:
        """``(terms, terms)``, for each output. It is built on first use."""
        return self._outputs.result(self._outputs.add(self._covariance_of(self._all_places())))

    def shared_covariance(self) -> tuple[Array_co, Array_co]:
        """For outputs that share hyperparameters: one ``(terms, terms)`` matrix, and each output's factor on it."""
        if isinstance(self._covariance, Tensor) or len(self._covariance) != 1:
            raise ValueError('These outputs have no covariance in common. Fit them with multi_output="shared".')
        check_memory(2 * len(self.basis) ** 2, f"The covariance of {len(self.basis):,} coefficients", _FEWER)
        shared = self._covariance[0]
        outputs = self._outputs
        return outputs.in_kind(shared.matrix(self._all_places())), outputs.result(outputs.add(shared.scales))

    def __iter__(self) -> Iterator[Array_co]:
        return iter((self.mean, self.covariance))

    def moments(self, level: float = 0.95) -> Moments[Array_co]:
        """The output's mean, with a normal interval, and its variance, with a generalised chi-square one."""
        level = check_level(level)
        mean = self._output_mean(level)
        varying_terms = ~self.basis.is_constant
        variance = self._sums_of_squares(varying_terms[None], level).map(lambda rows: rows[0])
        std = _square_root(variance)
        return Moments(self._outputs.estimate(mean), self._outputs.estimate(variance), self._outputs.estimate(std))

    def partial_variances(self, level: float = 0.95) -> SobolIndices[Array_co]:
        """The unnormalised Sobol' indices, with generalised chi-square intervals."""
        if self.basis.inputs.correlated:
            raise ValueError("With correlated inputs an index is not a sum of squares. Use the model's sobol().")
        level = check_level(level)
        names = tuple(self.basis.inputs.names)
        involved = (self.basis.indices > 0).T
        alone = involved & (involved.sum(dim=0) == 1)
        first = self._sums_of_squares(alone, level, names)
        total = self._sums_of_squares(involved, level, names)
        return SobolIndices(self._outputs.estimate(first), self._outputs.estimate(total))

    def distribution(self, terms: ArrayLike | None = None) -> GeneralizedChiSquare:
        """The distribution, for each output, of the summed squares of some terms, by mask or by place.

        By default that is the output's variance.
        """
        device = self._mean.device
        chosen = ~self.basis.is_constant if terms is None else torch.as_tensor(terms, device=device)
        places = self._all_places()[chosen]
        mean = self._mean[places].T
        covariance = self._covariance_of(places).permute(2, 0, 1)
        # A term that is always 0 gives an empty set a distribution too.
        mean = torch.nn.functional.pad(mean, (0, 1))
        covariance = torch.nn.functional.pad(covariance, (0, 1, 0, 1))
        by_column = GeneralizedChiSquare.of(mean, covariance)
        # The two columns of a complex output make one sum.
        count = len(self._outputs.names)
        return GeneralizedChiSquare(by_column.squares.reshape(count, -1), by_column.variances.reshape(count, -1))

    law = distribution  # Its name in release 0.1.0.

    def _all_places(self) -> Tensor:
        return torch.arange(len(self.basis), device=self._mean.device)

    def _covariance_of(self, places: Tensor) -> Tensor:
        """``(k, k, m)`` for the terms at ``(k,)`` places."""
        if isinstance(self._covariance, Tensor):
            return self._covariance[places][:, places]
        count = len(places)
        columns = self._mean.shape[1]
        size = count**2 * (len(self._covariance) + 2 * columns)
        check_memory(size, f"The covariance of {count:,} coefficients for {columns:,} outputs", _FEWER)
        if not self._covariance:
            return self._mean.new_zeros(count, count, columns)
        matrices = torch.stack([each.matrix(places) for each in self._covariance], dim=-1)
        return matrices @ torch.stack([each.scales for each in self._covariance])

    def _output_mean(self, level: float) -> Estimate[Tensor]:
        """``(m,)`` the constant term's coefficient."""
        outputs = self._outputs
        constant = self.basis.is_constant.to(self._mean)
        centre = constant @ self._mean
        variance = constant @ self._variances
        half_width = float(scipy.special.ndtri((1 + level) / 2)) * safe_sqrt(variance)
        return Estimate(
            value=outputs.join(centre),
            std=safe_sqrt(outputs.add(variance)),
            low=outputs.join(centre - half_width),
            high=outputs.join(centre + half_width),
            level=level,
        )

    def _sums_of_squares(self, masks: Tensor, level: float, names: tuple[str, ...] | None = None) -> Estimate[Tensor]:
        """``(sets, m)`` summed squares of the terms in each of ``(sets, terms)`` masks."""
        ends = self._mean.new_tensor([[(1 - level) / 2], [(1 + level) / 2]])
        by_set = []
        for place in range(len(masks)):
            distribution = self.distribution(masks[place])
            low, high = distribution.icdf(ends)
            by_set.append(torch.stack([distribution.mean, safe_sqrt(distribution.variance), low, high]))
        fields = torch.stack(by_set, dim=1)
        return Estimate(value=fields[0], std=fields[1], low=fields[2], high=fields[3], level=level, names=names)


def _square_root(variance: Estimate[Tensor]) -> Estimate[Tensor]:
    """The root of the value and of the interval's ends, with a standard deviation from the delta method."""
    assert variance.std is not None
    root = variance.map(safe_sqrt)
    std = variance.std / (2 * root.value).clamp_min(1e-300)
    return Estimate(root.value, std, root.low, root.high, variance.level)
