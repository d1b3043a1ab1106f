"""Coefficients by quadrature, for users who can choose their points.

Smolyak's combination is applied to whole tensor projections, not to their integrals (Conrad and Marzouk 2013).
So every polynomial of the basis is recovered exactly, with no aliasing between its terms.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, first_true
from torchpce.core.errors import check_choice, check_count
from torchpce.core.memory import check_memory
from torchpce.expansion import Basis, Expansion
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.inputs.marginal import Germ, Marginal
from torchpce.polynomials import gauss_rule
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.module_projection import evaluating

#: A tensor rule's degree in each input where that is not 0, as pairs of input and degree.
Level = tuple[tuple[int, int], ...]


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
        inputs, degree = as_inputs(inputs), check_count("degree", degree, 0)
        self._axes, d = list(zip(inputs.marginals, inputs.germs, strict=True)), len(inputs)
        if check_choice("method", method, ("smolyak", "tensor")) == "smolyak":
            self._levels = _combination(Basis(inputs, degree, q_norm=q_norm, max_interaction=max_interaction))
        elif q_norm != 1 or max_interaction is not None:
            raise ValueError('q_norm and max_interaction thin only a sparse grid: use method="smolyak".')
        else:
            self._levels = {tuple((i, min(degree, top)) for i, top in enumerate(inputs.max_degrees)): 1}
        count = sum(math.prod(k + 1.0 for _, k in level) for level in self._levels)
        check_memory(
            8 * count * d, f"A rule of {count:.3g} nodes in {d} inputs", "Lower the degree, or use a sparse grid."
        )
        # Position k of a rule stands both for its node k and for its term of degree k.
        terms = [_spread(level, d, lambda _, k: torch.arange(k + 1)) for level in self._levels]
        centre = torch.cat([_transform(*axis, 0)[0] for axis in self._axes])
        nodes = torch.cat(
            [_spread(level, d, lambda i, k: _transform(*self._axes[i], k)[0] - centre[i]) for level in self._levels]
        )
        indices, self._term_of = unique_indices(torch.cat(terms))
        distinct, self._node_of = (nodes * 2**36).round().long().unique(dim=0, return_inverse=True)
        self.basis = Basis(inputs, indices=indices)
        self.X: Tensor = inputs.from_germ(nodes.new_empty(distinct.shape).index_copy(0, self._node_of, nodes) + centre)

    def project(self, y: Any) -> Expansion:
        """The expansion of ``(n,)`` or ``(n, m)`` outputs at ``X``. Its coefficients are differentiable in them."""
        y = as_tensor(y, "y")
        if y.ndim not in (1, 2) or len(y) != len(self.X):
            raise ValueError(f"y must have one row for each of the rule's {len(self.X)} points; got {tuple(y.shape)}.")
        columns = y.reshape(len(y), -1)
        if (failed := ~columns.isfinite().all(dim=1)).any():
            raise ValueError(
                f"{int(failed.sum())} of {len(y)} runs failed; the first is row {first_true(failed)}. A quadrature "
                "needs every run: rerun them, or fit the others with SparsePCE(drop_failed=True)."
            )
        columns, blocks, start = columns[self._node_of.to(y.device)], [], 0
        for level, weight in self._levels.items():
            size = math.prod(k + 1 for _, k in level)
            block, start = weight * columns[start : start + size], start + size
            for i, k in level:  # Transform the leading axis, and send it to the back.
                block = block.reshape(k + 1, -1).T @ _transform(*self._axes[i], k)[1].to(y)
            blocks.append(block.reshape(-1, size).T)
        coefficients = y.new_zeros(len(self.basis), columns.shape[1]).index_add(
            0, self._term_of.to(y.device), torch.cat(blocks)
        )
        basis = Basis(self.basis.inputs, indices=self.basis.indices).to(y.device)
        return Expansion(basis, coefficients.reshape(-1, *y.shape[1:]))

    def __repr__(self) -> str:
        return f"Quadrature(points={len(self.X)}, terms={len(self.basis)})"


def project(simulator: Callable[[Tensor], Any], inputs: Inputs, degree: int, **options: Any) -> Expansion:
    """Call ``simulator`` once, on the ``(n, d)`` points of ``Quadrature(inputs, degree, **options)``, and project."""
    rule = Quadrature(inputs, degree, **options)
    with evaluating(simulator) as call:
        return rule.project(call(rule.X))


def _combination(basis: Basis) -> dict[Level, int]:
    """The weight of each tensor rule: every term brings the difference between its rule and the next lower."""
    weights = Counter[Level]()
    for variables, degrees in zip(basis.variables.tolist(), basis.degrees.tolist(), strict=True):
        factors = [(i, k) for i, k in zip(variables, degrees, strict=True) if k]
        for steps in product((0, 1), repeat=len(factors)):
            level = tuple((i, k - step) for (i, k), step in zip(factors, steps, strict=True) if k > step)
            weights[level] += (-1) ** sum(steps)
    return {level: weight for level, weight in weights.items() if weight}


def _spread(level: Level, d: int, values: Callable[[int, int], Tensor]) -> Tensor:
    """``(size, d)`` every combination of the values of a level's inputs, with 0 for the other inputs."""
    level = level or ((0, 0),)
    grid = torch.cartesian_prod(*(values(i, k) for i, k in level)).view(-1, len(level))
    return grid.new_zeros(len(grid), d).index_copy(1, torch.tensor([i for i, _ in level]), grid)


@lru_cache(maxsize=4096)
def _transform(marginal: Marginal, germ: Germ, degree: int) -> tuple[Tensor, Tensor]:
    """The Gauss nodes for a degree, and the matrix that takes a row of values there to coefficients.

    A discrete input can't be run between its values, so it is interpolated at those nearest to the nodes.
    """
    nodes, weights = gauss_rule(germ.family, degree + 1)
    if not marginal.is_discrete or marginal.is_constant:
        return nodes, weights[:, None] * germ.family(nodes, degree)
    values = (torch.tensor(marginal.law.values) - germ.shift) / germ.scale
    distances = (nodes[:, None] - values).abs()
    for k in weights.argsort(descending=True).tolist():
        nearest = distances[k].argmin()
        nodes[k], distances[:, nearest] = values[nearest], math.inf
    return nodes, torch.linalg.inv(germ.family(nodes, degree)).T
