"""``Analysis``: the one way from posteriors over coefficients to estimates with intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from typing_extensions import TypeVar

from torchpce.core.arrays import Array_co, Result, as_numbers, output_names
from torchpce.core.estimate import Estimate
from torchpce.core.outputs import Outputs, as_columns
from torchpce.expansion import Basis, Expansion, Posterior
from torchpce.statistics.output_limits import OutputLimits
from torchpce.statistics.partial_variance import PartialVariances, Remainder
from torchpce.statistics.sampled_output import (
    BoundedOutput,
    DrawnExpansion,
    FunctionOutput,
    PolynomialOutput,
    SampledOutput,
)

#: The kind of array that a statistic gives: that of an ``Analysis``, and tensors for a plain ``Expansion``.
Array = TypeVar("Array", bound=Result, default=Tensor)

# A basis of more terms than this loses the smallest, which together hold less than this share of the variance.
_PRUNE_ABOVE = 200
_NEGLIGIBLE_SHARE = 1e-13


@dataclass(frozen=True)
class Sampled:
    """A ``(..., m)`` statistic, and its ``(draws, ..., m)`` posterior draws if there are any."""

    value: Tensor
    draws: Tensor | None

    @staticmethod
    def stack(columns: Sequence["Sampled"]) -> "Sampled":
        """One statistic from those of each output, which become its last axis."""
        return columns[0].map(lambda *arrays: torch.stack(arrays, dim=-1), *columns[1:])

    def map(self, function: Callable[..., Tensor], *others: "Sampled") -> "Sampled":
        """Apply a function that broadcasts over leading axes to the values and to the draws."""
        value = function(self.value, *(other.value for other in others))
        if self.draws is None:
            return Sampled(value, None)
        return Sampled(value, function(self.draws, *(other.draws for other in others)))

    def rows(self, place: int | slice) -> "Sampled":
        """A row, or several, of a ``(..., rows, m)`` statistic."""
        return self.map(lambda array: array[..., place, :])


class Decomposition(NamedTuple):
    """The ``(m,)`` mean and variance, and the ``(groups, m)`` closed and total partial variances."""

    mean: Sampled
    variance: Sampled
    closed: Sampled
    total: Sampled


class ThinnedDraws(NamedTuple):
    """``(count, terms, m)`` draws of the coefficients, if any, and the ``(count, m)`` variance that they leave out."""

    coefficients: Tensor | None
    hidden_variance: Tensor


class Analysis(Generic[Array_co]):
    """Statistics of the outputs of several posteriors on the same inputs.

    Args:
        parts: The posteriors. Those that have draws all have the same number.
        outputs: The outputs' names and kind.
        order: For each real column, its place among the parts' columns; by default they are in order.
        magnify: For draws that were taken this many times closer to the mean, which makes ``decompose`` linear in
            them: the delta method.
        limits: Which moments exist, and the outputs' bounds.
    """

    def __init__(
        self,
        parts: Sequence[Posterior],
        outputs: Outputs[Array_co],
        order: Tensor | None = None,
        magnify: float = 1.0,
        limits: OutputLimits | None = None,
    ) -> None:
        self.parts = parts
        self.outputs = outputs
        self.magnify = magnify
        self.limits = limits or OutputLimits()
        self.inputs = parts[0].basis.inputs
        self.device = parts[0].mean.device
        if order is None:
            columns = sum(part.mean.shape[1] for part in parts)
            order = torch.arange(columns, device=self.device)
        self.order = order
        self._draws_by_masks: dict[tuple[bytes, bytes], Tensor | None] = {}
        self._thinned_by_part: dict[int, ThinnedDraws] = {}

    @classmethod
    def of(cls, source: "Expansion | Analysis[Array]") -> "Analysis[Array]":
        """The analysis of a plain expansion, whose results are tensors in its autograd graph."""
        if isinstance(source, Analysis):
            return source
        if not isinstance(source, Expansion):
            raise TypeError(f"Expected an Expansion, such as model.expansion_; got {type(source).__name__}.")
        coefficients = as_numbers(source.coefficients, "coefficients")
        basis = source.basis
        if basis.table.a.dtype != torch.float64:  # Statistics are in double precision, whatever the module predicts in.
            basis = Basis(basis.inputs, indices=basis.indices).to(coefficients.device)
        names = tuple(output_names(coefficients.shape[1:]))
        analysis = cls(
            [Posterior(basis, as_columns(coefficients))],
            Outputs(names, single=coefficients.ndim == 1, tensor=True, complex=coefficients.is_complex()),
        )
        return cast("Analysis[Array]", analysis)

    def decompose(self, closed: Tensor | None = None, total: Tensor | None = None) -> Decomposition:
        """The mean ``(m,)``, the variance ``(m,)``, and ``(groups, m)`` closed and total partial variances.

        Args:
            closed: ``(groups, d)`` masks of inputs; by default one for each input.
            total: The same for the total variances.
        """
        each_input = torch.eye(len(self.inputs), dtype=torch.bool, device="cpu")
        if closed is None:
            closed = each_input
        if total is None:
            total = each_input
        table = self._variance_table(closed, total)
        first_total = 2 + len(closed)
        return Decomposition(
            mean=table.rows(0).map(self.outputs.join),
            variance=table.rows(1).map(self.outputs.add),
            closed=table.rows(slice(2, first_total)).map(self.outputs.add),
            total=table.rows(slice(first_total, None)).map(self.outputs.add),
        )

    def _variance_table(self, closed: Tensor, total: Tensor) -> Sampled:
        """``(2 + groups, columns)``: the mean, the variance, the closed variances and the total ones."""
        all_inputs = closed.new_ones(1, len(self.inputs))
        closed_masks = torch.cat([all_inputs, closed]).to(self.device)
        sums = [PartialVariances(part.basis, closed_masks, total.to(self.device)) for part in self.parts]
        tables = [
            _table(part_sums, part.mean, part.variance, part.remainder)
            for part_sums, part in zip(sums, self.parts, strict=True)
        ]
        value = self._in_order(tables)
        if not any(part.draws for part in self.parts):
            return Sampled(value, None)

        key = (closed.numpy().tobytes(), total.numpy().tobytes())
        if key not in self._draws_by_masks:
            drawn = [
                _drawn_tables(part_sums, part, table)
                for part_sums, part, table in zip(sums, self.parts, tables, strict=True)
            ]
            self._draws_by_masks[key] = self.join(tables, drawn).draws
        draws = self._draws_by_masks[key]
        if self.magnify != 1 and draws is not None:
            magnified = torch.lerp(value.detach(), draws, self.magnify)
            means = magnified[:, :1]
            variances = magnified[:, 1:].clamp_min(0)
            draws = torch.cat([means, variances], dim=1)
        return Sampled(value, draws)

    def join(self, values: Sequence[Tensor], draws: Sequence[Tensor | None]) -> Sampled:
        """One statistic from its values and draws in each part. A part without draws is taken as certain."""
        value = self._in_order(values)
        counts = [len(part_draws) for part_draws in draws if part_draws is not None]
        if not counts:
            return Sampled(value, None)
        filled = []
        for part_value, part_draws in zip(values, draws, strict=True):
            if part_draws is None:
                part_draws = part_value.detach().expand(counts[0], *part_value.shape)
            filled.append(part_draws)
        if len(filled) == 1:
            return Sampled(value, filled[0])
        return Sampled(value, self._in_order(filled))

    def _in_order(self, by_part: Sequence[Tensor]) -> Tensor:
        """The parts' columns, side by side in the order of the outputs."""
        return torch.cat(list(by_part), dim=-1)[..., self.order]

    def estimate(
        self, statistic: Sampled, level: float, order: int = 0, missing: float = math.nan, **labels: Any
    ) -> Estimate[Array_co]:
        """A statistic with its interval, in the kind and shape that the user expects.

        It is ``missing`` for an output that has no moment of the ``order`` that it needs.
        """
        estimate = Estimate.from_draws(statistic.value, statistic.draws, level, **labels)
        return self.outputs.estimate(self.limits.existing(estimate, order, missing))

    @property
    def thinned_count(self) -> int:
        """How many draws a statistic gets if it has to evaluate them at many points."""
        largest = max(part.mean.numel() for part in self.parts)
        return int(np.clip(2**25 // largest, 40, 256))

    @torch.no_grad()
    def thinned(self, place: int) -> ThinnedDraws:
        """``(count, terms, m)`` of a part's draws, if any, and the ``(count, m)`` variance that they leave out."""
        part = self.parts[place]
        if part.draws is None:
            return ThinnedDraws(None, part.mean.new_zeros(0, part.mean.shape[1]))
        if place in self._thinned_by_part:
            return self._thinned_by_part[place]

        all_inputs = torch.ones(1, len(self.inputs), dtype=torch.bool, device=self.device)
        is_chosen = np.random.default_rng(0).permutation(part.draw_count) < self.thinned_count
        kept = []
        start = 0
        for batch in part.draws():
            end = start + len(batch.coefficients)
            rows = torch.from_numpy(np.flatnonzero(is_chosen[start:end])).to(self.device)
            hidden = batch.remainder(all_inputs) if batch.remainder else 0 * batch.coefficients[:, :1]
            kept.append(torch.cat([batch.coefficients[rows], hidden[rows]], dim=1))
            start = end
        joined = torch.cat(kept)
        self._thinned_by_part[place] = ThinnedDraws(joined[:, :-1], joined[:, -1])
        return self._thinned_by_part[place]

    def sampled(self, output: str | int | None) -> SampledOutput:
        """One real output, for a statistic that evaluates it at points."""
        sampled = self.sampled_column(*self._locate(output))
        bounds = self.limits.bounds_of(self.outputs.index(output))
        return BoundedOutput(sampled, bounds) if any(map(math.isfinite, bounds)) else sampled

    def sampled_column(self, place: int, column: int = 0) -> SampledOutput:
        """The same for a column of a part. It is the part's function, if that has one."""
        part = self.parts[place]
        polynomial = self._expansion(place, column)
        if part.function is None:
            return PolynomialOutput(polynomial, partial(self._drawn_expansion, place, column))
        variance = polynomial.variance().detach()
        if part.remainder is not None:
            all_inputs = torch.ones(1, len(self.inputs), dtype=torch.bool, device=self.device)
            variance = variance + part.remainder(all_inputs).detach().sum()
        return FunctionOutput(part.function, polynomial, variance, self.thinned_count)

    def expansion(self, output: str | int | None) -> Expansion:
        """One output's expected coefficients, in their autograd graph."""
        return self._expansion(*self._locate(output))

    def drawn_expansion(self, output: str | int | None) -> DrawnExpansion:
        """One output with a column for its mean and for each thinned draw, and the variance that each leaves out."""
        return self._drawn_expansion(*self._locate(output))

    def _expansion(self, place: int, column: int) -> Expansion:
        basis = self.parts[place].basis
        coefficients = self.parts[place].mean[:, column]
        if len(basis) > _PRUNE_ABOVE and not coefficients.requires_grad:  # Terms that hold nothing only cost time.
            kept = _terms_that_matter(basis, coefficients)
            basis = Basis(basis.inputs, indices=basis.indices[kept]).to(self.device)
            coefficients = coefficients[kept]
        return Expansion(basis, coefficients).requires_grad_(coefficients.requires_grad)

    def _drawn_expansion(self, place: int, column: int) -> DrawnExpansion:
        part = self.parts[place]
        thinned = self.thinned(place)
        coefficients = part.mean[None, :, column].detach()
        if thinned.coefficients is not None:
            coefficients = torch.cat([coefficients, thinned.coefficients[..., column]])
        expansion = Expansion(part.basis, coefficients.T).requires_grad_(False)
        hidden_variance = torch.nn.functional.pad(thinned.hidden_variance[:, column], (1, 0))
        return DrawnExpansion(expansion, hidden_variance)

    def _locate(self, output: str | int | None) -> tuple[int, int]:
        """The part that holds an output, and its column there."""
        locations = [(place, column) for place, part in enumerate(self.parts) for column in range(part.mean.shape[1])]
        return locations[int(self.order[self.outputs.index(output)])]


def mean_beside_draws(mean: Tensor, draws: Tensor) -> Tensor:
    """``(terms, (1 + draws) * m)`` columns: the ``(terms, m)`` mean, then each of the ``(draws, terms, m)`` draws."""
    return torch.cat([mean[None], draws]).movedim(0, 1).flatten(1)


def _terms_that_matter(basis: Basis, coefficients: Tensor) -> Tensor:
    """``(terms,)`` mask of the constant, and of the terms that hold all but a negligible share of the variance."""
    squares, order = (coefficients * ~basis.is_constant).square().sort()
    matters = squares.cumsum(dim=0) >= _NEGLIGIBLE_SHARE * squares.sum()
    return basis.is_constant.index_fill(0, order[matters], True)


def _table(
    sums: PartialVariances, coefficients: Tensor, variance: Tensor | None, remainder: Remainder | None
) -> Tensor:
    """``(..., 1 + groups, m)`` the mean of ``(..., terms, m)`` coefficients, above their partial variances."""
    mean = sums.basis.is_constant.to(coefficients)[None] @ coefficients
    return torch.cat([mean, sums(coefficients, variance, remainder)], dim=-2)


@torch.no_grad()
def _drawn_tables(sums: PartialVariances, part: Posterior, value: Tensor) -> Tensor | None:
    """``(draws, *value.shape)`` the ``_table`` of each of a part's draws, if it has any, given that of its mean."""
    if part.draws is None:
        return None
    # Writing into one result keeps small survivors from fragmenting the heap between large batches.
    tables = value.new_empty(part.draw_count, *value.shape)
    start = 0
    for batch in part.draws():
        end = start + len(batch.coefficients)
        tables[start:end] = _table(sums, batch.coefficients, None, batch.remainder)
        start = end
    if part.may_be_too_rough:
        # A draw's own roughness adds to every variance. That is right only where the model is as unsure as it believes
        # in each input, so every other draw goes without the typical excess.
        excess = (tables[:, 1:].median(dim=0).values - value[1:]).clamp_min(0)
        tables[::2, 1:] = (tables[::2, 1:] - excess).clamp_min(0)
    return tables[:start]
