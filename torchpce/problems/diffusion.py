"""Diffusion through a lognormal random field, in one and in two dimensions."""

import math
from functools import cache

import torch
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.core.linalg import eye_like
from torchpce.core.modes import lasting
from torchpce.inputs import Inputs, Normal
from torchpce.problems.problem import Problem

_ELEMENTS = 500
_ROD_MODES = 62
_CELLS = 20
_GRID_NODES = 11
_SQUARE_MODES = 53


def diffusion_1d() -> Problem:
    """``u(1)`` for ``(E u')' + 0.5 = 0``, ``u(0) = 0``, ``E u'(1) = 1``, by linear elements: 62 normal inputs.

    ``E`` has mean 10 and standard deviation 3, and its logarithm an exponential correlation of length 1/3. A stand-in:
    these constants were not checked against Fajraoui, Marelli and Sudret (2017).
    """
    return Problem("diffusion_1d", Inputs([Normal()] * _ROD_MODES), _tip_displacement)


def diffusion_2d() -> Problem:
    """Mean temperature of a patch of a heated square, by finite volumes: 53 normal inputs.

    The model is eq. 12 of Lüthen, Marelli and Sudret (2021), on 20 × 20 cells. The conductivity's modes come from
    an 11 × 11 grid by the EOLE method.
    """
    return Problem("diffusion_2d", Inputs([Normal()] * _SQUARE_MODES), _patch_temperature)


def _lognormal(field: Tensor, mean: float, std: float) -> Tensor:
    """The lognormal field of a given mean and standard deviation, from a standard normal one."""
    variance = math.log1p((std / mean) ** 2)
    return mean * (math.sqrt(variance) * field - variance / 2).exp()


def _eigenpairs(correlation: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues from the largest, and eigenvectors whose signs do not depend on the library."""
    values, vectors = torch.linalg.eigh(correlation)
    vectors = vectors * vectors[0].sign()
    return values.flip(0), vectors.flip(1)


def _centres(count: int) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count


@cache
@lasting
def _rod_modes() -> Tensor:
    """``(modes, elements)`` the Karhunen-Loève expansion of the rod's normal field."""
    x = _centres(_ELEMENTS)
    distances = (x[:, None] - x).abs()
    values, vectors = _eigenpairs((-3 * distances).exp())
    return (vectors[:, :_ROD_MODES] * values[:_ROD_MODES].sqrt()).T


def _tip_displacement(X: Tensor) -> Tensor:
    """Equilibrium fixes the force in each element, so the tridiagonal system solves by one sum."""
    modes = _rod_modes().to(X)
    force = 1 + 0.5 * (1 - _centres(_ELEMENTS).to(X))

    def solve(x: Tensor) -> Tensor:
        stiffness = _lognormal(x @ modes, mean=10, std=3)
        return (force / stiffness).mean(dim=1)

    return in_chunks(solve, X.reshape(-1, _ROD_MODES), _ELEMENTS).reshape(X.shape[:-1])


def _gaussian_correlation(first: Tensor, second: Tensor) -> Tensor:
    return (-((first[:, None] - second) / 0.2).square()).exp()


@cache
@lasting
def _square_modes() -> Tensor:
    """``(modes, cells, cells)``. The correlation is a product over the two axes, and so are its modes."""
    nodes = torch.linspace(0, 1, _GRID_NODES, dtype=torch.float64, device="cpu")
    values, vectors = _eigenpairs(_gaussian_correlation(nodes, nodes))
    shapes = (_gaussian_correlation(_centres(_CELLS), nodes) @ vectors / values.sqrt()).T
    products = torch.outer(values, values).flatten()
    largest = products.argsort(descending=True, stable=True)[:_SQUARE_MODES]
    return shapes[largest // _GRID_NODES, :, None] * shapes[largest % _GRID_NODES, None, :]


def _patch_temperature(X: Tensor) -> Tensor:
    modes = _square_modes().to(X)
    centres = _centres(_CELLS).to(X) - 0.5
    heated = (centres - 0.25).abs() < 0.05
    measured = (centres + 0.25).abs() < 0.05
    source = 500 / _CELLS**2 * torch.outer(heated, heated).to(X)

    def solve(x: Tensor) -> Tensor:
        conductivity = _lognormal(torch.tensordot(x, modes, 1), mean=1, std=0.3)
        temperatures = _temperatures(conductivity, source)
        total = x.new_zeros(len(x))
        for row in reversed(range(_CELLS)):
            row_mean = temperatures[row][:, measured].mean(dim=1)
            total = total + torch.where(measured[row], row_mean, 0.0)
        return total / measured.sum()

    return in_chunks(solve, X.reshape(-1, _SQUARE_MODES), 2 * _CELLS**2).reshape(X.shape[:-1])


def _temperatures(conductivity: Tensor, source: Tensor) -> list[Tensor]:
    """``(n, cells)`` temperatures in each row of cells, by the block Thomas algorithm.

    It eliminates the rows from the insulated bottom to the cold top, then substitutes back.

    Args:
        conductivity: ``(n, cells, cells)``, by row from the bottom.
        source: ``(cells, cells)`` the heat that each cell receives.
    """
    n = len(conductivity)
    difference = eye_like(_CELLS, conductivity).diff(dim=0)
    # From a cell's centre to its face. Two in series give the conductance between neighbours.
    resistance = conductivity.reciprocal() / 2
    across = (resistance[..., 1:] + resistance[..., :-1]).reciprocal()
    resistance_above = torch.nn.functional.pad(resistance[:, 1:], (0, 0, 0, 1))
    upward = (resistance + resistance_above).reciprocal()

    inverses: list[Tensor] = []
    loads: list[Tensor] = []
    for row in range(_CELLS):
        block = difference.T * across[:, row, None] @ difference + upward[:, row].diag_embed()
        load = source[row].expand(n, -1)
        if row:
            downward = upward[:, row - 1]
            block = block + downward.diag_embed() - downward[..., None] * inverses[-1] * downward[:, None]
            load = load + downward * _matrix_times_vector(inverses[-1], loads[-1])
        inverses.append(torch.linalg.inv(block))
        loads.append(load)

    from_top = []
    temperature = conductivity.new_zeros(n, _CELLS)
    for row in reversed(range(_CELLS)):
        temperature = _matrix_times_vector(inverses[row], loads[row] + upward[:, row] * temperature)
        from_top.append(temperature)
    return from_top[::-1]


def _matrix_times_vector(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
