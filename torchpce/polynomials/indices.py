"""Sets of multi-indices: ``(terms, d)`` integer tensors that hold each term's degree in each input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, first_true
from torchpce.core.errors import check_count, check_number
from torchpce.core.memory import check_memory

_REMEDY = "Lower the degree, or set q_norm below 1 or max_interaction to drop high interactions."


@dataclass(frozen=True)
class _Budget:
    """A truncation as a budget of 1 that each term may spend on its factors.

    Attributes:
        costs: The share that a factor of each degree from 1 uses.
        caps: The highest degree of each input.
        most_factors: The most inputs in a term.
        copies: How many polynomials of each input share a degree.
    """

    costs: tuple[float, ...]
    caps: tuple[int, ...]
    most_factors: int
    copies: tuple[int, ...]


def total_degree_indices(
    d: int,
    degree: int,
    *,
    q_norm: float = 1.0,
    max_interaction: int | None = None,
    max_degrees: Sequence[int] | None = None,
    unordered: Sequence[int] = (),
) -> Tensor:
    """The multi-indices whose q-norm is at most ``degree``, by rising total degree.

    Args:
        d: Number of inputs.
        degree: Bound on the norm.
        q_norm: 1 gives the total-degree set, less a hyperbolic one, and infinity the tensor product.
        max_interaction: Most inputs in one term.
        max_degrees: A cap on the degree of each input.
        unordered: The inputs whose polynomials are contrasts of labels, and so all count as degree 1.
    """
    budget = _checked_budget(d, degree, q_norm, max_interaction, max_degrees, unordered)
    _check_size(_count_within(budget), d)
    costs = torch.tensor(budget.costs, dtype=torch.float64, device="cpu")
    caps = torch.tensor(budget.caps, device="cpu")
    inputs = torch.arange(d, device="cpu")

    # Terms grow one factor at a time, and only by inputs after their last, so none is made twice.
    terms = torch.zeros(1, d, dtype=torch.long, device="cpu")
    last_input = torch.tensor([-1], device="cpu")
    budget_left = torch.ones(1, dtype=torch.float64, device="cpu")
    generations = [terms]
    for _ in range(budget.most_factors):
        # Pair each term with every degree that it can afford, and then with every input that can take that degree.
        parents, cost_places = (budget_left[:, None] >= costs).nonzero(as_tuple=True)
        is_later = inputs > last_input[parents, None]
        is_within_cap = caps > cost_places[:, None]
        pairs, last_input = (is_later & is_within_cap).nonzero(as_tuple=True)
        parents = parents[pairs]
        cost_places = cost_places[pairs]

        terms = terms[parents]
        terms[torch.arange(len(terms), device="cpu"), last_input] = cost_places + 1
        budget_left = budget_left[parents] - costs[cost_places]
        generations.append(terms)
    return with_all_contrasts(_sorted_by_degree(torch.cat(generations)), budget.copies, unordered)


def with_all_contrasts(indices: Tensor, counts: Sequence[int], unordered: Sequence[int]) -> Tensor:
    """Each term with degree 1 in an ``unordered`` input, followed by the same with each of its other contrasts."""
    for i in unordered:
        repeats = torch.where(indices[:, i] > 0, max(counts[i], 1), 1)
        firsts = (repeats.cumsum(dim=0) - repeats).repeat_interleave(repeats)
        indices = indices.repeat_interleave(repeats, dim=0)
        indices[:, i] += torch.arange(len(indices), device="cpu") - firsts
    return indices


def count_terms(
    d: int,
    degree: int,
    *,
    q_norm: float = 1.0,
    max_interaction: int | None = None,
    max_degrees: Sequence[int] | None = None,
    unordered: Sequence[int] = (),
) -> int:
    """The size of ``total_degree_indices`` with the same arguments, without building it."""
    budget = _checked_budget(d, degree, q_norm, max_interaction, max_degrees, unordered)
    return round(min(_count_within(budget), 1e308))


def highest_degree(d: int, most_terms: int, lowest: int, highest: int, **truncation: Any) -> int:
    """The highest degree in a range whose set has at most ``most_terms``; ``lowest`` if there is none."""
    for degree in range(highest, lowest, -1):
        if count_terms(d, degree, **truncation) <= most_terms:
            return degree
    return lowest


def total_degrees(indices: Tensor, unordered: Sequence[int] = ()) -> Tensor:
    """``(terms,)`` the sum of each term's degrees, in which every contrast of an ``unordered`` input counts as 1."""
    contrasts = indices[:, list(unordered)]
    return indices.sum(dim=1) - (contrasts - contrasts.clamp(max=1)).sum(dim=1)


def tensor_indices(degrees: Sequence[int]) -> Tensor:
    """Every multi-index up to the given degree in each input."""
    sizes = [check_count("degree", degree, 0) + 1 for degree in degrees]
    _check_size(math.prod(map(float, sizes)), len(sizes))
    axes = [torch.arange(size, device="cpu") for size in sizes]
    return _sorted_by_degree(torch.cartesian_prod(*axes).view(-1, len(sizes)))


def as_indices(indices: Any, d: int) -> Tensor:
    """Check a set of multi-indices that a user wrote, and return it on the host in the same order."""
    if isinstance(indices, Tensor) and indices.dtype == torch.long:
        values = indices.cpu()
    else:
        values = as_tensor(indices, "indices", "cpu")
        if (values != values.round()).any() or values.isinf().any():
            raise ValueError("indices must hold whole numbers: each term's degree in each input.")
    if values.ndim == 1 and d == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != d or not len(values):
        raise ValueError(
            f"indices must have shape (terms, {d}), with one column for each input; got {tuple(values.shape)}."
        )
    if values.min() < 0:
        raise ValueError(f"indices must not be negative; row {first_true((values < 0).any(dim=1))} is.")
    values = values.long()
    _, inverse = unique_indices(values)
    repeated = inverse.bincount()[inverse] > 1
    if repeated.any():
        raise ValueError(f"indices must be distinct; row {first_true(repeated)} appears more than once.")
    return values


def sparse_form(indices: Tensor) -> tuple[Tensor, Tensor]:
    """``(terms, r)`` inputs and degrees of each term's non-constant factors, padded with zeros."""
    places = indices.nonzero()
    rows = places[:, 0]
    columns = places[:, 1]
    factor_counts = rows.bincount(minlength=len(indices))
    row_starts = factor_counts.cumsum(dim=0) - factor_counts
    slots = torch.arange(len(rows), device=rows.device) - row_starts[rows]

    width = max(1, int(factor_counts.max()))
    variables = indices.new_zeros(len(indices), width)
    degrees = torch.zeros_like(variables)
    variables[rows, slots] = columns
    degrees[rows, slots] = indices[rows, columns]
    return variables, degrees


def unique_indices(indices: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in order of first appearance, and each row's position among them."""
    # Equal rows get equal labels. Renumbering after each factor keeps the labels from overflowing.
    variables, degrees = sparse_form(indices)
    labels = torch.zeros_like(variables[:, 0])
    for slot in range(variables.shape[1]):
        factors = degrees[:, slot] * indices.shape[1] + variables[:, slot]
        combined = labels * (factors.max() + 1) + factors
        _, labels = combined.unique(return_inverse=True)

    rows = torch.arange(len(indices), device=indices.device)
    past_the_end = rows.new_full((int(labels.max()) + 1,), len(rows))
    first_row_of_label = past_the_end.scatter_reduce(0, labels, rows, "amin")
    kept, inverse = first_row_of_label[labels].unique(return_inverse=True)
    return indices[kept], inverse


def check_q_norm(q_norm: float) -> float:
    """Return a q-norm that is in (0, 1], or infinite."""
    if isinstance(q_norm, float) and q_norm == math.inf:
        return math.inf
    value = check_number("q_norm", q_norm)
    if not 0 < value <= 1:
        raise ValueError(f"q_norm must be above 0 and at most 1, or infinite; got {q_norm}.")
    return value


def _checked_budget(
    d: int,
    degree: int,
    q_norm: float,
    max_interaction: int | None,
    max_degrees: Sequence[int] | None,
    unordered: Sequence[int],
) -> _Budget:
    """The arguments of ``total_degree_indices`` as a budget."""
    d = check_count("The number of inputs", d)
    degree = check_count("degree", degree, 0)
    is_tensor_product = check_q_norm(q_norm) == math.inf
    most_factors = d if is_tensor_product else min(d, int(degree**q_norm + 1e-9))
    if max_interaction is not None:
        most_factors = min(most_factors, check_count("max_interaction", max_interaction))

    if max_degrees is None:
        max_degrees = [degree] * d
    caps = torch.tensor(list(max_degrees), device="cpu").clamp(max=degree)
    if caps.shape != (d,):
        raise ValueError(f"max_degrees must have one entry for each of the {d} inputs; got {len(caps)}.")
    copies = [1] * d
    for i in unordered:
        copies[i] = max_degrees[i]
        caps[i] = caps[i].clamp(max=1)
    _check_size(float(caps.sum()) + 1, d, "at least ")

    degrees = torch.arange(1, int(caps.max()) + 1, dtype=torch.float64, device="cpu")
    # The slack keeps terms that lie exactly on the boundary, such as (1, 1) at degree 4 and q = 0.5.
    costs = 0 * degrees if is_tensor_product else (degrees / degree) ** q_norm * (1 - 1e-11)
    return _Budget(tuple(costs.tolist()), tuple(caps.tolist()), most_factors, tuple(copies))


@lru_cache(maxsize=256)  # A search asks about the same sets again and again.
def _count_within(budget: _Budget) -> float:
    """The number of terms, by a table that takes in one input at a time.

    A row of the table is a state: the budget ``spent``, the number of ``factors``, and the ``ways`` to get there.
    """
    costs = np.array(budget.costs)
    spent = np.zeros(1)
    factors = np.zeros(1, dtype=np.int64)
    ways: np.ndarray = np.ones(1)
    for cap, copies in zip(budget.caps, budget.copies, strict=True):
        has_room = factors < budget.most_factors
        if len(spent) * cap > 2**22:  # Counting on would itself be costly, so refuse on what is known.
            affordable = np.searchsorted(costs[:cap], 1 - spent)
            _check_size(float(ways @ (has_room * affordable)), len(budget.caps), "more than ")

        # Each state stays as it is, and also gains this input at every degree that it can afford.
        is_affordable = spent[:, None] + costs[:cap] <= 1
        states, cost_places = (is_affordable & has_room[:, None]).nonzero()
        spent = np.concatenate([spent, spent[states] + costs[cost_places]])
        factors = np.concatenate([factors, factors[states] + 1])
        ways = np.concatenate([ways, copies * ways[states]])

        # Merge the states that are equal up to rounding.
        keys = (spent * 2**42).round().astype(np.int64) * (budget.most_factors + 1) + factors
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        spent = spent[firsts]
        factors = factors[firsts]
        ways = np.bincount(inverse, ways)
    return sum(ways.tolist())


def _check_size(terms: float, d: int, bound: str = "") -> None:
    size = f"{terms:,.0f}" if terms < 1e15 else f"{terms:.3g}"
    check_memory(3 * terms * d, f"A basis of {bound}{size} terms in {d} inputs", _REMEDY)


def _sorted_by_degree(indices: Tensor) -> Tensor:
    return indices[indices.sum(dim=1).argsort(stable=True)]
