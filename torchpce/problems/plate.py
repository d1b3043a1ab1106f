"""A square plate that is clamped along one side, by finite elements."""

from functools import cache

import torch
from torch import Tensor

from torchpce.core.modes import lasting
from torchpce.inputs import Inputs, TruncatedNormal
from torchpce.polynomials import Legendre, tensor_rule
from torchpce.problems.problem import Problem

_ELEMENTS = 10
_SIDE_NODES = _ELEMENTS + 1
_PRESSURE = 100.0
# The twelve monomials of the element of Adini, Clough and Melosh.
_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3), (3, 1), (1, 3))
_CORNERS = ((0, 0), (1, 0), (0, 1), (1, 1))


def plate() -> Problem:
    """Deflection in metres at the middle of the far edge of a 1 m steel plate (Novák, Valdebenito and Faes, eq. 23).

    There are 100 elements and 330 unknowns, as in the paper. We chose Kirchhoff elements, a pressure of 100 Pa, this
    output, and distributions that end at 4 standard deviations.
    """
    marginals = {
        "modulus": _truncated_normal(2.1e11, variation=0.15),
        "thickness": _truncated_normal(5e-3, variation=0.1),
        "poisson": _truncated_normal(0.3, variation=0.1),
    }
    return Problem("plate", Inputs(marginals), _deflection)


def _truncated_normal(mean: float, variation: float) -> TruncatedNormal:
    return TruncatedNormal(mean, mean * variation, low=mean * (1 - 4 * variation), high=mean * (1 + 4 * variation))


def _deflection(X: Tensor) -> Tensor:
    modulus, thickness, poisson = X.unbind(dim=-1)
    eigenvalues, shares = _eigenvalues_and_shares()
    rigidity = modulus * thickness**3 / (12 * (1 - poisson.square()))
    scale = _PRESSURE / rigidity
    by_mode = shares.to(X) / (1 + poisson[..., None] * eigenvalues.to(X))
    return scale * by_mode.sum(dim=-1)


def _monomials(points: Tensor, dx: int, dy: int) -> Tensor:
    """``(n, 12)`` each monomial at ``(n, 2)`` points, differentiated ``dx`` times in x and ``dy`` times in y."""
    powers = points.new_tensor(_POWERS)
    values = points.new_ones(len(points), len(_POWERS))
    for axis, order in enumerate((dx, dy)):
        falling_factorials = (powers[:, axis, None] - torch.arange(order, device="cpu")).prod(dim=1)
        powers_left = (powers[:, axis] - order).clamp_min(0)
        values = values * falling_factorials * points[:, axis, None] ** powers_left
    return values


def _element() -> tuple[Tensor, Tensor]:
    """One element's ``(2, 12, 12)`` matrices ``A`` and ``B``, and its ``(12,)`` load under a unit pressure."""
    size = 1 / _ELEMENTS
    corners = torch.tensor(_CORNERS, dtype=torch.float64, device="cpu")
    # A corner's unknowns are its deflection and its two slopes.
    unknowns = [_monomials(corners, 0, 0), _monomials(corners, 1, 0), _monomials(corners, 0, 1)]
    shape_functions = torch.linalg.inv(torch.stack(unknowns, dim=1).flatten(0, 1))

    nodes, weights = tensor_rule([Legendre()] * 2, 3)
    points = (nodes + 1) / 2
    deflection = _monomials(points, 0, 0) @ shape_functions
    xx = _monomials(points, 2, 0) @ shape_functions
    yy = _monomials(points, 0, 2) @ shape_functions
    xy = _monomials(points, 1, 1) @ shape_functions

    def energy(first: Tensor, second: Tensor) -> Tensor:
        return first.T * weights @ second / size**2

    twist = 2 * energy(xy, xy)
    bending = energy(xx, xx) + energy(yy, yy) + twist
    coupling = energy(xx, yy) + energy(yy, xx) - twist
    return torch.stack([bending, coupling]), weights @ deflection * size**2


def _assembled() -> tuple[Tensor, Tensor]:
    """The same for the whole plate, without the unknowns of the clamped side."""
    element_matrices, element_load = _element()
    unknowns = 3 * _SIDE_NODES**2
    matrices = element_matrices.new_zeros(2, unknowns, unknowns)
    load = element_matrices.new_zeros(unknowns)
    for i in range(_ELEMENTS):
        for j in range(_ELEMENTS):
            nodes = torch.tensor([(i + di) * _SIDE_NODES + j + dj for di, dj in _CORNERS], device="cpu")
            places = (3 * nodes[:, None] + torch.arange(3, device="cpu")).flatten()
            matrices[:, places[:, None], places] += element_matrices
            load[places] += element_load
    free = slice(3 * _SIDE_NODES, None)
    return matrices[:, free, free], load[free]


@cache
@lasting
def _eigenvalues_and_shares() -> tuple[Tensor, Tensor]:
    """``(330,)`` each mode's eigenvalue, and its part of the output where ν is 0.

    The stiffness is ``D (A + ν B)``, so one generalised eigenproblem solves the plate for every ν.
    """
    (bending, coupling), load = _assembled()
    whitening = torch.linalg.inv(torch.linalg.cholesky(bending))
    eigenvalues, vectors = torch.linalg.eigh(whitening @ coupling @ whitening.T)
    modes = whitening.T @ vectors
    middle_of_far_edge = -3 * (_SIDE_NODES // 2 + 1)
    return eigenvalues, modes[middle_of_far_edge] * (load @ modes)
