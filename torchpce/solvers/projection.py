"""Coefficients by quadrature, for users who can choose their points.

Smolyak's combination is applied to whole tensor projections, not to their integrals (Conrad and Marzouk 2013).
So every polynomial of the basis is recovered exactly, with no aliasing between its terms.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, first_true
from torchpce.core.errors import check_choice, check_count
from torchpce.core.memory import check_memory
from torchpce.core.modes import lasting
from torchpce.expansion import Basis, Expansion
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.inputs.marginal import Germ, Marginal
from torchpce.polynomials import gauss_rule
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.module_projection import evaluating

#: A tensor rule's degree in each input where that is not 0, as pairs of input and degree.
Level = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class _AxisRule:
    """One input's ``(k,)`` nodes in its germ, and the ``(k, k)`` matrix from a row of values there to coefficients."""

    nodes: Tensor
    transform: Tensor


class Quadrature:
    """The points ``X`` at which to run a simulator, and the projection of its outputs there on ``basis``.

    Args:
        inputs: The inputs.
        degree: For ``"smolyak"`` the total degree, and for ``"tensor"`` the degree in each input.
        method: A sparse or a full grid of Gauss nodes.
        q_norm, max_interaction: Thin a sparse grid, as they do a ``Basis``.

    Attributes:
        X: ``(n, d)`` distinct points in physical units.
        basis: The terms that the rule resolves.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> rule = tp.Quadrature(inputs, degree=2, method="tensor")
        >>> len(rule.X)
        9
        >>> print(f"{rule.project(rule.X[:, 0] ** 2).mean():.4f}")
        0.3333
    """

    def __init__(
        self,
        inputs: Inputs,
        degree: int,
        *,
        method: str = "smolyak",
        q_norm: float = 1.0,
        max_interaction: int | None = None,
    ) -> None:
        inputs = as_inputs(inputs)
        degree = check_count("degree", degree, 0)
        check_choice("method", method, ("smolyak", "tensor"))
        if method == "smolyak":
            basis = Basis(inputs, degree, q_norm=q_norm, max_interaction=max_interaction)
            self._levels = _smolyak_weights(basis)
        elif q_norm != 1 or max_interaction is not None:
            raise ValueError('q_norm and max_interaction thin only a sparse grid: use method="smolyak".')
        else:
            full = tuple((i, min(degree, top)) for i, top in enumerate(inputs.max_degrees))
            self._levels = {full: 1}
        self._axes = list(zip(inputs.marginals, inputs.germs, strict=True))

        d = len(inputs)
        count = sum(math.prod(k + 1.0 for _, k in level) for level in self._levels)
        remedy = "Lower the degree, or use a sparse grid."
        check_memory(8 * count * d, f"A rule of {count:.3g} nodes in {d} inputs", remedy)

        # Position k of a rule stands both for its node k and for its term of degree k.
        terms = [_tensor_grid(level, d, lambda i, k: torch.arange(k + 1, device="cpu")) for level in self._levels]
        indices, self._term_of = unique_indices(torch.cat(terms))
        self.basis = Basis(inputs, indices=indices)

        # Nodes are measured from the centre, where a rule leaves the inputs that it does not vary.
        centre = torch.cat([self._rule(i, 0).nodes for i in range(d)])

        def offsets(i: int, k: int) -> Tensor:
            return self._rule(i, k).nodes - centre[i]

        nodes = torch.cat([_tensor_grid(level, d, offsets) for level in self._levels])
        rounded = (nodes * 2**36).round().long()
        distinct, self._node_of = rounded.unique(dim=0, return_inverse=True)
        distinct_nodes = nodes.new_empty(distinct.shape).index_copy(0, self._node_of, nodes)
        self.X: Tensor = inputs.from_germ(distinct_nodes + centre)

    def project(self, y: Any) -> Expansion:
        """The expansion of ``(n,)`` or ``(n, m)`` outputs at ``X``. Its coefficients are differentiable in them."""
        y = as_tensor(y, "y")
        if y.ndim not in (1, 2) or len(y) != len(self.X):
            raise ValueError(f"y must have one row for each of the rule's {len(self.X)} points; got {tuple(y.shape)}.")
        columns = y.reshape(len(y), -1)
        failed = ~columns.isfinite().all(dim=1)
        if failed.any():
            raise ValueError(
                f"{int(failed.sum())} of {len(y)} runs failed; the first is row {first_true(failed)}. A quadrature "
                "needs every run: rerun them, or fit the others with SparsePCE(drop_failed=True)."
            )

        at_nodes = columns[self._node_of.to(y.device)]
        blocks = []
        start = 0
        for level, weight in self._levels.items():
            size = math.prod(k + 1 for _, k in level)
            block = weight * at_nodes[start : start + size]
            for i, k in level:  # Transform the leading axis, and send it to the back.
                block = block.reshape(k + 1, -1).T @ self._rule(i, k).transform.to(y)
            blocks.append(block.reshape(-1, size).T)
            start += size
        zeros = y.new_zeros(len(self.basis), columns.shape[1])
        coefficients = zeros.index_add(0, self._term_of.to(y.device), torch.cat(blocks))
        basis = Basis(self.basis.inputs, indices=self.basis.indices).to(y.device)
        return Expansion(basis, coefficients.reshape(-1, *y.shape[1:]))

    def _rule(self, i: int, degree: int) -> _AxisRule:
        marginal, germ = self._axes[i]
        return _axis_rule(marginal, germ, degree)

    def __repr__(self) -> str:
        return f"Quadrature(points={len(self.X)}, terms={len(self.basis)})"


def project(simulator: Callable[[Tensor], Any], inputs: Inputs, degree: int, **options: Any) -> Expansion:
    """Call ``simulator`` once, on the ``(n, d)`` points of ``Quadrature(inputs, degree, **options)``, and project.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> expansion = tp.project(lambda X: X[:, 0] ** 2 + X[:, 1], inputs, degree=2)
        >>> print(f"{expansion.mean():.4f}")
        0.3333
    """
    rule = Quadrature(inputs, degree, **options)
    with evaluating(simulator) as call:
        return rule.project(call(rule.X))


def _smolyak_weights(basis: Basis) -> dict[Level, int]:
    """The weight of each tensor rule: every term brings the difference between its rule and the next lower."""
    weights = Counter[Level]()
    for variables, degrees in zip(basis.variables.tolist(), basis.degrees.tolist(), strict=True):
        factors = [(i, k) for i, k in zip(variables, degrees, strict=True) if k > 0]
        for steps_down in product((0, 1), repeat=len(factors)):
            level = tuple((i, k - step) for (i, k), step in zip(factors, steps_down, strict=True) if k > step)
            weights[level] += (-1) ** sum(steps_down)
    return {level: weight for level, weight in weights.items() if weight != 0}


def _tensor_grid(level: Level, d: int, values: Callable[[int, int], Tensor]) -> Tensor:
    """``(size, d)`` every combination of ``values(input, degree)`` over a level's inputs, with 0 for the others."""
    if not level:
        level = ((0, 0),)
    axes = [values(i, k) for i, k in level]
    grid = torch.cartesian_prod(*axes).view(-1, len(level))
    varied = torch.tensor([i for i, _ in level], device="cpu")
    return grid.new_zeros(len(grid), d).index_copy(1, varied, grid)


@lru_cache(maxsize=4096)
@lasting
def _axis_rule(marginal: Marginal, germ: Germ, degree: int) -> _AxisRule:
    """The Gauss rule that resolves a degree.

    A discrete input can't be run between its values, so it is interpolated at those nearest to the nodes.
    """
    nodes, weights = gauss_rule(germ.family, degree + 1)
    if not marginal.is_discrete or marginal.is_constant:
        return _AxisRule(nodes, weights[:, None] * germ.family(nodes, degree))
    values = (torch.tensor(marginal.law.values, device="cpu") - germ.shift) / germ.scale
    distances = (nodes[:, None] - values).abs()
    for k in weights.argsort(descending=True).tolist():
        nearest = distances[k].argmin()
        nodes[k] = values[nearest]
        distances[:, nearest] = math.inf  # No other node may take this value.
    return _AxisRule(nodes, torch.linalg.inv(germ.family(nodes, degree)).T)
