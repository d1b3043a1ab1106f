"""``Analysis``: the one way from posteriors over coefficients to estimates with intervals."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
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
from torchpce.expansion.posterior import ThinnedDraws, recycled, thinned_draws
from torchpce.inputs import Inputs
from torchpce.statistics.output_limits import OutputLimits
from torchpce.statistics.partial_variance import PartialVariances, Remainder
from torchpce.statistics.sampled_output import SAMPLED_DRAWS, DrawnExpansion, SampledOutput, draw_count

#: The kind of array that a statistic gives: that of an ``Analysis``, and tensors for a plain ``Expansion``.
Array = TypeVar("Array", bound=Result, default=Tensor)

# A statistic samples this many outputs at once, which bounds its memory.
_OUTPUTS_AT_ONCE = 256
# So many parts' draws are evaluated on the union of their terms.
_PARTS_JOINED = 16
# The work that is assumed for a posterior's own function, whose cost is unknown.
_UNKNOWN_WORK = 2.0**15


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
        widths = [part.mean.shape[1] for part in parts]
        self._arrange(parts[0].basis.inputs, parts[0].mean.device, widths, outputs, order, limits)
        self.magnify = magnify

    def _arrange(
        self,
        inputs: Inputs,
        device: torch.device,
        widths: Sequence[int],
        outputs: Outputs[Array_co],
        order: Tensor | None,
        limits: OutputLimits | None,
    ) -> None:
        """Set what needs no coefficients, given the number of columns in each part."""
        self.inputs = inputs
        self.device = device
        self.outputs = outputs
        self.magnify = 1.0
        self.limits = limits or OutputLimits()
        self.order = torch.arange(sum(widths), device=device) if order is None else order
        side_by_side = [(place, column) for place, width in enumerate(widths) for column in range(width)]
        self._locations = [side_by_side[place] for place in self.order.cpu().tolist()]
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

    def thinned(self, place: int) -> ThinnedDraws:
        """``(count, terms, m)`` of a part's draws, if any, and the ``(count, m)`` variance that they leave out."""
        if place not in self._thinned_by_part:
            self._thinned_by_part[place] = thinned_draws(self.parts[place], self.thinned_count)
        return self._thinned_by_part[place]

    def sampled(self, output: str | int | None) -> SampledOutput:
        """One real output, for a statistic that evaluates it at points."""
        ((_, sampled),) = self.sampled_groups([self.outputs.index(output)])
        return dataclasses.replace(sampled, is_single=True)

    def sampled_groups(self, outputs: Sequence[int]) -> Iterator[tuple[list[int], SampledOutput]]:
        """Yield some real outputs in groups that are cheap to evaluate together, each after its outputs' places."""
        groups: dict[int, list[int]] = {}
        for output in sorted(outputs, key=self._locations.__getitem__):
            place, _ = self._locations[output]
            groups.setdefault(-1 if self._is_polynomial(place) else self._source(place), []).append(output)
        for group in groups.values():
            for start in range(0, len(group), _OUTPUTS_AT_ONCE):
                members = group[start : start + _OUTPUTS_AT_ONCE]
                columns: dict[int, list[int]] = {}
                for place, column in map(self._locations.__getitem__, members):
                    columns.setdefault(place, []).append(column)
                bounds = self.limits.bounds_of(members, self.device)
                lattices = self.limits.lattices_of(members, self.device)
                yield members, dataclasses.replace(self._sampled(columns), bounds=bounds, lattices=lattices)

    def sampled_column(self, place: int, column: int = 0) -> SampledOutput:
        """A column of a part, for a statistic that evaluates it at points."""
        return dataclasses.replace(self._sampled({place: [column]}), is_single=True)

    def sampled_part(self, place: int) -> SampledOutput:
        """All columns of a part, for a statistic that evaluates them at points."""
        return self._sampled({place: list(range(self.parts[place].mean.shape[1]))})

    def expansion(self, output: str | int | None) -> Expansion:
        """One output's expected coefficients, in their autograd graph."""
        return self.sampled(output).polynomial

    def drawn_expansion(self, output: str | int | None) -> DrawnExpansion:
        """One output with a column for its mean and for each thinned draw, and the variance that each leaves out."""
        place, column = self._locations[self.outputs.index(output)]
        count = 0 if self.parts[place].draws is None else self.thinned_count
        coefficients, hidden_variance = self._drawn(place, [column], count)
        expansion = Expansion(self.parts[place].basis, coefficients[..., 0].T).requires_grad_(False)
        return DrawnExpansion(expansion, hidden_variance[:, 0])

    def _is_polynomial(self, place: int) -> bool:
        """Return whether a part's coefficients are its outputs, and not just an approximation of them."""
        return self.parts[place].function is None

    def _source(self, place: int) -> int:
        """Return a number that the parts of one function share, since one call evaluates them all."""
        return place

    def _sampled(self, columns: dict[int, list[int]]) -> SampledOutput:
        """Return some columns of several parts that are polynomials, or that have one source."""
        if not self._is_polynomial(next(iter(columns))):
            return self._sampled_function(columns)
        expansion, missed = self._approximation(columns)
        count = len(missed)
        work = max(len(expansion.basis) * (1 + count / 16), 512)
        exact = (expansion, 0 * missed)
        sampled = SampledOutput(self.inputs, self.device, count, work, expansion, None, lambda: exact, True)
        if not any(self.parts[place].draws for place in columns):
            return sampled

        @functools.cache  # The draws are costly to make, so only on demand.
        def drawn() -> list[tuple[Tensor, Tensor]]:
            draws = min(draw_count(count), self.thinned_count)
            return [self._drawn(place, own, draws) for place, own in columns.items()]

        @functools.cache
        def joined() -> list[Expansion]:
            pairs = zip(columns, drawn(), strict=True)
            by_part = [Expansion(self.parts[place].basis, own.movedim(0, 2).flatten(1)) for place, (own, _) in pairs]
            starts = range(0, len(by_part), _PARTS_JOINED)
            return [Expansion.side_by_side(by_part[start : start + _PARTS_JOINED]) for start in starts]

        def draw(x: Tensor) -> Tensor:
            values = torch.cat([each.basis.combine(x, each.coefficients.detach()) for each in joined()], dim=1)
            return values.unflatten(1, (count, -1)).mT

        def hidden_variance() -> Tensor:
            return torch.cat([hidden for _, hidden in drawn()], dim=1)

        return dataclasses.replace(sampled, draw=draw, hidden_variance=hidden_variance)

    def _sampled_function(self, columns_by_part: dict[int, list[int]]) -> SampledOutput:
        [(place, columns)] = columns_by_part.items()
        function = self.parts[place].function
        assert function is not None

        def predict(x: Tensor) -> Tensor:
            return function.mean(x).reshape(len(x), -1)[:, columns]

        def draw(x: Tensor) -> Tensor:
            draws = function.draws(x, SAMPLED_DRAWS).reshape(len(x), SAMPLED_DRAWS, -1)[..., columns]
            return torch.cat([predict(x)[:, None], draws], dim=1)

        approximate = partial(self._approximation, columns_by_part)
        return SampledOutput(self.inputs, self.device, len(columns), _UNKNOWN_WORK, predict, draw, approximate)

    def _approximation(self, columns: dict[int, list[int]]) -> tuple[Expansion, Tensor]:
        """Return the expected coefficients of some columns of some parts, and the variance that they leave out."""
        all_inputs = torch.ones(1, len(self.inputs), dtype=torch.bool, device=self.device)
        expansions = []
        missed = []
        for place, own in columns.items():
            part = self.parts[place]
            expansions.append(Expansion(part.basis, part.mean[:, own]))
            missed.append((part.remainder(all_inputs) if part.remainder else 0 * part.mean)[0, own].detach())
        whole = Expansion.side_by_side(expansions) if len(expansions) > 1 else expansions[0]
        return whole.requires_grad_(False), torch.cat(missed)

    def _drawn(self, place: int, columns: list[int], count: int) -> tuple[Tensor, Tensor]:
        """Return a part's ``(1 + count, terms, columns)`` mean and draws, and the variance that each leaves out."""
        mean = self.parts[place].mean.detach()[None, :, columns]
        coefficients, hidden_variance = self.thinned(place)
        if coefficients is None:
            return mean.expand(1 + count, -1, -1), mean.new_zeros(1 + count, len(columns))
        hidden_variance = torch.nn.functional.pad(recycled(hidden_variance[:, columns], count), (0, 0, 1, 0))
        return torch.cat([mean, recycled(coefficients[..., columns], count)]), hidden_variance


def mean_beside_draws(mean: Tensor, draws: Tensor) -> Tensor:
    """``(terms, (1 + draws) * m)`` columns: the ``(terms, m)`` mean, then each of the ``(draws, terms, m)`` draws."""
    return torch.cat([mean[None], draws]).movedim(0, 1).flatten(1)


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
