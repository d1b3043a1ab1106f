"""Exact conditional means of an expansion whose inputs are joined by a Gaussian copula.

The correlated inputs' normal scores are ``z = L ξ``, and the basis is Hermite's in ``ξ``. Fixing some inputs
fixes ``ξ`` along a subspace. With the lowering operator ``a_v = Σ v_j ∂/∂ξ_j`` along orthonormal directions,

- along the subspace, ``E[a^β f] / √β!`` are the Hermite coefficients of the conditional mean, and
- across it, the conditional mean's squared norm is ``Σ_β (-1)^|β| ‖a^β f‖² / β!``.

Both sums are finite. The one over fewer directions is used, so first-order and total indices need one each.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.polynomials.indices import unique_indices


class Ladder:
    """The lowering operators on a basis, completed so that lowering stays inside it."""

    def __init__(self, basis: Basis) -> None:
        self.inputs, self.block = basis.inputs, basis.inputs.correlated
        device, indices = basis.rows.device, basis.indices.cpu()
        fresh = indices
        while len(fresh):
            grown = unique_indices(torch.cat([indices, *(self._lowered(fresh, i)[1] for i in self.block)]))[0]
            indices, fresh = grown, grown[len(indices) :]
        self._steps = []
        for i in self.block:
            sources, lowered = self._lowered(indices, i)
            targets = unique_indices(torch.cat([indices, lowered]))[1][len(indices) :]
            self._steps.append([x.to(device) for x in (sources, targets, indices[sources, i].double().sqrt())])
        self._basis = Basis(self.inputs, indices=indices).to(device)
        self._height = indices[:, self.block].sum(dim=1).to(device)

    def closed_variance(self, coefficients: Tensor, mask: Tensor) -> Tensor:
        """``(k,)`` values of ``Var E[f | x_S]``, for ``(terms, k)`` coefficients and a ``(d,)`` mask of ``S``."""
        assert self.inputs.factor is not None
        fixed = mask.cpu()[self.block]
        factor = self.inputs.factor[self.block][:, self.block]
        directions = torch.linalg.qr(torch.cat([factor[fixed], factor[~fixed]]).T)[0].T
        count = int(fixed.sum())
        along = 2 * count <= len(self.block)
        # The independent inputs outside S are averaged out by dropping their terms.
        allowed = mask.clone()
        allowed[self.block] = True
        padded = torch.nn.functional.pad(coefficients, (0, 0, 0, len(self._basis) - len(coefficients)))
        start = padded * self._basis.within(allowed[None]).T
        chosen = directions[:count] if along else directions[count:]
        counted = (self._height == 0 if along else self._height >= 0).to(start)
        total = torch.zeros_like(start[0])
        for order, lowered in self._descend(start, chosen.tolist(), int(self._height.max())):
            total = total + (1 if along else (-1) ** order) * (counted @ lowered.square())
        return total

    def _descend(self, f: Tensor, directions: list[list[float]], room: int) -> Iterator[tuple[int, Tensor]]:
        """``|β|`` and ``a^β f / √β!`` for every ``β`` with ``|β| <= room``."""
        if not directions:
            yield 0, f
            return
        for k in range(room + 1):
            for order, lowered in self._descend(f, directions[1:], room - k):
                yield k + order, lowered
            result = torch.zeros_like(f)
            for weight, (sources, targets, roots) in zip(directions[0], self._steps, strict=True):
                if weight:
                    result.index_add_(0, targets, f[sources] * roots.to(f)[:, None], alpha=weight / (k + 1) ** 0.5)
            f = result

    @staticmethod
    def _lowered(indices: Tensor, i: int) -> tuple[Tensor, Tensor]:
        sources = indices[:, i].nonzero()[:, 0]
        lowered = indices[sources]
        lowered[:, i] -= 1
        return sources, lowered
