"""Exact conditional means of an expansion whose inputs are joined by a Gaussian copula.

The correlated inputs' normal scores are ``z = L ξ``, and the basis is Hermite's in ``ξ``. Fixing some inputs
fixes ``ξ`` along a subspace. With the lowering operator ``a_v = Σ v_j ∂/∂ξ_j`` along orthonormal directions,

- along the subspace, ``E[a^β f] / √β!`` are the Hermite coefficients of the conditional mean, and
- across it, the conditional mean's squared norm is ``Σ_β (-1)^|β| ‖a^β f‖² / β!``.

Both sums are finite. The one over fewer directions is used, so first-order and total indices need one each.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.arrays import is_transformed
from torchpce.expansion import Basis
from torchpce.polynomials.indices import unique_indices


@dataclass(frozen=True)
class _Derivative:
    """``∂/∂ξ_j`` on coefficients: the term at each of ``sources`` goes to its ``target``, times its ``factor``."""

    sources: Tensor
    targets: Tensor
    factors: Tensor


class LoweringOperators:
    """The lowering operators on a basis, completed so that lowering stays inside it."""

    def __init__(self, basis: Basis) -> None:
        self._inputs = basis.inputs
        self._correlated = basis.inputs.correlated
        device = basis.rows.device
        indices = _completed(basis.indices.cpu(), self._correlated)
        self._derivatives = [_derivative(indices, column, device) for column in self._correlated]
        self._basis = Basis(self._inputs, indices=indices).to(device)
        self._correlated_degrees = indices[:, self._correlated].sum(dim=1).to(device)

    def closed_variance(self, coefficients: Tensor, mask: Tensor) -> Tensor:
        """``(k,)`` values of ``Var E[f | x_S]``, for ``(terms, k)`` coefficients and a ``(d,)`` mask of ``S``."""
        is_fixed = mask.cpu()[self._correlated]
        fixed_count = int(is_fixed.sum())
        directions = self._directions(is_fixed)

        # The independent inputs outside S are averaged out by dropping their terms.
        allowed = mask.clone()
        allowed[self._correlated] = True
        padded = torch.nn.functional.pad(coefficients, (0, 0, 0, len(self._basis) - len(coefficients)))
        start = padded * self._basis.within(allowed[None]).T

        if 2 * fixed_count <= len(self._correlated):  # Along the subspace.
            directions = directions[:fixed_count]
            counted = (self._correlated_degrees == 0).to(start)
            sign = 1
        else:  # Across it.
            directions = directions[fixed_count:]
            counted = start.new_ones(len(start))
            sign = -1
        total = torch.zeros_like(start[0])
        # Inside torch.func, older versions of torch can read single numbers only.
        rows = [list(map(float, row)) for row in directions] if is_transformed(directions) else directions.tolist()
        for order, lowered in self._lowerings(start, rows, int(self._correlated_degrees.max())):
            total = total + sign**order * (counted @ lowered.square())
        return total

    def _directions(self, is_fixed: Tensor) -> Tensor:
        """Orthonormal rows in the space of the correlated inputs' ``ξ``. The first span what the fixed ones fix."""
        assert self._inputs.factor is not None
        factor = self._inputs.factor[self._correlated][:, self._correlated]
        fixed_first = torch.cat([factor[is_fixed], factor[~is_fixed]])
        return torch.linalg.qr(fixed_first.T).Q.T

    def _lowerings(self, f: Tensor, directions: list[list[float]], most: int) -> Iterator[tuple[int, Tensor]]:
        """``|β|`` and ``a^β f / √β!`` for every ``β`` with ``|β| <= most``."""
        if not directions:
            yield 0, f
            return
        for power in range(most + 1):
            for order, lowered in self._lowerings(f, directions[1:], most - power):
                yield power + order, lowered
            f = self._lowered(f, directions[0], divisor=(power + 1) ** 0.5)

    def _lowered(self, f: Tensor, direction: list[float], divisor: float) -> Tensor:
        """``a_v f / divisor``, for ``(terms, k)`` coefficients."""
        result = torch.zeros_like(f)
        for weight, derivative in zip(direction, self._derivatives, strict=True):
            if weight:
                terms = f[derivative.sources] * derivative.factors.to(f)[:, None]
                result.index_add_(0, derivative.targets, terms, alpha=weight / divisor)
        return result


def _completed(indices: Tensor, columns: list[int]) -> Tensor:
    """The multi-indices, followed by all others that lowering these columns can reach."""
    fresh = indices
    while len(fresh):
        lowered = [_lowered_indices(fresh, column) for column in columns]
        grown = unique_indices(torch.cat([indices, *lowered]))[0]
        fresh = grown[len(indices) :]
        indices = grown
    return indices


def _derivative(indices: Tensor, column: int, device: torch.device) -> _Derivative:
    sources = indices[:, column].nonzero()[:, 0]
    places = unique_indices(torch.cat([indices, _lowered_indices(indices, column)]))[1]
    targets = places[len(indices) :]
    factors = indices[sources, column].double().sqrt()
    return _Derivative(sources.to(device), targets.to(device), factors.to(device))


def _lowered_indices(indices: Tensor, column: int) -> Tensor:
    """The multi-indices that have a degree in this column, with one less there."""
    lowered = indices[indices[:, column] > 0]
    lowered[:, column] -= 1
    return lowered
