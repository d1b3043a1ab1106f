"""Sets of multi-indices: ``(terms, d)`` integer tensors that hold each term's degree in each input."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, first_true
from torchpce.core.errors import check_count, check_number
from torchpce.core.memory import check_memory

_REMEDY = "Lower the degree, or set q_norm below 1 or max_interaction to drop high interactions."


def total_degree_indices(
    d: int,
    degree: int,
    *,
    q_norm: float = 1.0,
    max_interaction: int | None = None,
    max_degrees: Sequence[int] | None = None,
) -> Tensor:
    """The multi-indices whose q-norm is at most ``degree``, by rising total degree.

    Args:
        d: Number of inputs.
        degree: Bound on the norm.
        q_norm: 1 gives the total-degree set, and less a hyperbolic one.
        max_interaction: Most inputs in one term.
        max_degrees: A cap on the degree of each input.
    """
    costs, caps, most = _truncation(d, degree, q_norm, max_interaction, max_degrees)
    _check_size(_count(costs, caps, most), d)
    # Terms grow one input at a time, and only by inputs after their last, so none is made twice.
    positions = torch.arange(d)
    level = torch.zeros(1, d, dtype=torch.long)
    last, left = torch.tensor([-1]), torch.ones(1, dtype=torch.float64)
    levels = [level]
    for _ in range(most):
        parents, steps = (left[:, None] >= costs).nonzero().T
        rows, last = ((positions > last[parents, None]) & (caps > steps[:, None])).nonzero().T
        parents, steps = parents[rows], steps[rows]
        level, left = level[parents], left[parents] - costs[steps]
        level[torch.arange(len(level)), last] = steps + 1
        levels.append(level)
    return _by_degree(torch.cat(levels))


def count_terms(
    d: int,
    degree: int,
    *,
    q_norm: float = 1.0,
    max_interaction: int | None = None,
    max_degrees: Sequence[int] | None = None,
) -> int:
    """The size of ``total_degree_indices`` with the same arguments, without building it."""
    return round(min(_count(*_truncation(d, degree, q_norm, max_interaction, max_degrees)), 1e308))


def tensor_indices(degrees: Sequence[int]) -> Tensor:
    """Every multi-index up to the given degree in each input."""
    sizes = [check_count("degree", degree, 0) + 1 for degree in degrees]
    _check_size(math.prod(map(float, sizes)), len(sizes))
    return _by_degree(torch.cartesian_prod(*map(torch.arange, sizes)).view(-1, len(sizes)))


def as_indices(indices: Any, d: int) -> Tensor:
    """Check a set of multi-indices that a user wrote, and return it on the host in the same order."""
    if isinstance(indices, Tensor) and indices.dtype == torch.long:
        values = indices.cpu()
    else:
        values = as_tensor(indices, "indices", "cpu")
        if (values != values.round()).any() or values.isinf().any():
            raise ValueError("indices must hold whole numbers: each term's degree in each input.")
    values = values[:, None] if values.ndim == 1 and d == 1 else values
    if values.ndim != 2 or values.shape[1] != d or not len(values):
        raise ValueError(
            f"indices must have shape (terms, {d}), with one column for each input; got {tuple(values.shape)}."
        )
    if values.min() < 0:
        raise ValueError(f"indices must not be negative; row {first_true((values < 0).any(dim=1))} is.")
    values = values.long()
    _, inverse = unique_indices(values)
    if (repeated := inverse.bincount()[inverse] > 1).any():
        raise ValueError(f"indices must be distinct; row {first_true(repeated)} appears more than once.")
    return values


def sparse_form(indices: Tensor) -> tuple[Tensor, Tensor]:
    """``(terms, r)`` inputs and degrees of each term's non-constant factors, padded with zeros."""
    places = indices.nonzero()
    rows, columns = places[:, 0], places[:, 1]
    counts = rows.bincount(minlength=len(indices))
    slots = torch.arange(len(rows), device=rows.device) - (counts.cumsum(dim=0) - counts)[rows]
    variables = indices.new_zeros(len(indices), max(1, int(counts.max())))
    degrees = torch.zeros_like(variables)
    variables[rows, slots], degrees[rows, slots] = columns, indices[rows, columns]
    return variables, degrees


def unique_indices(indices: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in order of first appearance, and each row's position among them."""
    variables, degrees = sparse_form(indices)
    labels = torch.zeros_like(variables[:, 0])
    for slot in range(variables.shape[1]):
        key = degrees[:, slot] * indices.shape[1] + variables[:, slot]
        labels = (labels * (key.max() + 1) + key).unique(return_inverse=True)[1]
    rows = torch.arange(len(indices), device=indices.device)
    first = rows.new_full((int(labels.max()) + 1,), len(rows)).scatter_reduce(0, labels, rows, "amin")
    kept, inverse = first[labels].unique(return_inverse=True)
    return indices[kept], inverse


def _truncation(
    d: int, degree: int, q_norm: float, max_interaction: int | None, max_degrees: Sequence[int] | None
) -> tuple[Tensor, Tensor, int]:
    """The share of a term's budget that each degree from 1 uses, the caps, and the most inputs in a term."""
    d, degree = check_count("The number of inputs", d), check_count("degree", degree, 0)
    if not 0 < check_number("q_norm", q_norm) <= 1:
        raise ValueError(f"q_norm must be above 0 and at most 1; got {q_norm}.")
    most = d if max_interaction is None else min(d, check_count("max_interaction", max_interaction))
    caps = torch.tensor([degree] * d if max_degrees is None else list(max_degrees)).clamp(max=degree)
    if caps.shape != (d,):
        raise ValueError(f"max_degrees must have one entry for each of the {d} inputs; got {len(caps)}.")
    _check_size(float(caps.sum()) + 1, d, "at least ")
    # The slack keeps terms that lie exactly on the boundary, such as (1, 1) at degree 4 and q = 0.5.
    costs = (torch.arange(1, int(caps.max()) + 1, dtype=torch.float64) / degree) ** q_norm * (1 - 1e-11)
    return costs, caps, min(most, int(degree**q_norm + 1e-9))


def _count(costs: Tensor, caps: Tensor, most: int) -> float:
    """The number of terms. A search asks about the same sets again and again."""
    return _cached_count(tuple(costs.tolist()), tuple(caps.tolist()), most)


@lru_cache(maxsize=256)
def _cached_count(shares: tuple[float, ...], caps: tuple[int, ...], most: int) -> float:
    """Count terms by a table of how many reach each pair of budget used and inputs used."""
    used, order, ways = (torch.tensor([x], dtype=torch.float64) for x in (0, 0, 1))
    costs = torch.tensor(shares, dtype=torch.float64)
    for cap in caps:
        if len(used) * cap > 2**22:  # Counting on would itself be costly, so refuse on what is known.
            room = torch.searchsorted(costs[:cap], 1 - used) * (order < most)
            _check_size(float(ways @ room.double()), len(caps), "more than ")
        states, steps = ((used[:, None] + costs[:cap] <= 1) & (order[:, None] < most)).nonzero().T
        used = torch.cat([used, used[states] + costs[steps]])
        order, ways = torch.cat([order, order[states] + 1]), torch.cat([ways, ways[states]])
        keys, inverse = ((used * 2**42).round().long() * (most + 1) + order.long()).unique(return_inverse=True)
        merged = used.new_zeros(len(keys))
        used, order = merged.scatter(0, inverse, used), merged.scatter(0, inverse, order)
        ways = merged.index_add(0, inverse, ways)
    return float(ways.sum())


def _check_size(terms: float, d: int, bound: str = "") -> None:
    size = f"{terms:,.0f}" if terms < 1e15 else f"{terms:.3g}"
    check_memory(3 * terms * d, f"A basis of {bound}{size} terms in {d} inputs", _REMEDY)


def _by_degree(indices: Tensor) -> Tensor:
    return indices[indices.sum(dim=1).argsort(stable=True)]
