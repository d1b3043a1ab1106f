"""Quadrature rules in germ space. Weights sum to 1."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpce.core.errors import check_count
from torchpce.core.memory import check_memory
from torchpce.polynomials.families import Family, evaluate_recurrence


def gauss_rule(family: Family, n: int) -> tuple[Tensor, Tensor]:
    """``(n,)`` nodes and weights that integrate polynomials up to degree ``2n - 1`` exactly."""
    if check_count("n", n) > family.max_degree + 1:
        raise ValueError(f"{family} has Gauss rules of up to {family.max_degree + 1} nodes; got {n}.")
    a, b = family.recurrence(n - 1)
    jacobi_matrix = a.diag() + b.diag(1) + b.diag(-1)
    nodes = torch.linalg.eigvalsh(jacobi_matrix)
    # Christoffel's formula keeps tiny weights accurate, which squared eigenvector entries do not.
    sums_of_squares = evaluate_recurrence(nodes, a, b).square().sum(dim=0)
    weights = sums_of_squares.reciprocal().nan_to_num(0.0)
    return nodes, weights / weights.sum()


def tensor_rule(families: Sequence[Family], sizes: int | Sequence[int]) -> tuple[Tensor, Tensor]:
    """``(n, d)`` nodes and ``(n,)`` weights of a product of Gauss rules.

    A family with fewer nodes than asked for, such as a discrete distribution's, uses all that it has.
    """
    if not isinstance(sizes, Sequence):
        sizes = [sizes] * len(families)
    sizes = [min(check_count("n", n), family.max_degree + 1) for family, n in zip(families, sizes, strict=True)]
    d = len(sizes)
    count = math.prod(map(float, sizes))
    check_memory(2 * count * d, f"A rule of {count:.3g} nodes", "Use fewer nodes for each input.")

    axis_nodes = []
    axis_weights = []
    for family, n in zip(families, sizes, strict=True):
        nodes, weights = gauss_rule(family, n)
        axis_nodes.append(nodes)
        axis_weights.append(weights)
    nodes = torch.cartesian_prod(*axis_nodes).view(-1, d)
    weights = torch.cartesian_prod(*axis_weights).view(-1, d).prod(dim=1)
    return nodes, weights
