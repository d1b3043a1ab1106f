"""``Analysis``: the one way from posteriors over coefficients to estimates with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import as_numbers, output_names
from torchpce.core.estimate import Estimate
from torchpce.core.outputs import Outputs, as_columns
from torchpce.expansion import Basis, Expansion, Posterior
from torchpce.expansion.posterior import DRAWS
from torchpce.statistics.partial_variance import PartialVariances


@dataclass(frozen=True)
class Sampled:
    """A ``(..., m)`` statistic, and its ``(draws, ..., m)`` posterior draws if there are any."""

    value: Tensor
    draws: Tensor | None

    def map(self, function: Any, *others: "Sampled") -> "Sampled":
        """Apply a function that broadcasts over leading axes to the values and to the draws."""
        value = function(self.value, *(other.value for other in others))
        return Sampled(value, None if self.draws is None else function(self.draws, *(o.draws for o in others)))


class Analysis:
    """Statistics of the outputs of several posteriors on the same inputs.

    Args:
        parts: The posteriors. Those that have draws all have the same number.
        outputs: The outputs' names and kind.
        order: For each real column, its place among the parts' columns; by default they are in order.
        magnify: For draws that were taken this many times closer to the mean, which makes ``decompose`` linear in
            them: the delta method.
    """

    def __init__(
        self, parts: Sequence[Posterior], outputs: Outputs, order: Tensor | None = None, magnify: float = 1.0
    ) -> None:
        self.parts, self.outputs, self.magnify = parts, outputs, magnify
        self.inputs, self.device = parts[0].basis.inputs, parts[0].mean.device
        self.order = torch.arange(sum(p.mean.shape[1] for p in parts), device=self.device) if order is None else order
        self._drawn: dict[tuple[bytes, bytes], Tensor | None] = {}
        self._thinned: dict[int, Tensor] = {}

    @classmethod
    def of(cls, source: "Expansion | Analysis") -> "Analysis":
        """The analysis of a plain expansion, whose results are tensors in its autograd graph."""
        if isinstance(source, Analysis):
            return source
        if not isinstance(source, Expansion):
            raise TypeError(f"Expected an Expansion, such as model.expansion_; got {type(source).__name__}.")
        c, basis = as_numbers(source.coefficients, "coefficients"), source.basis
        if basis.table.a.dtype != torch.float64:  # Statistics are in double precision, whatever the module predicts in.
            basis = Basis(basis.inputs, indices=basis.indices).to(c.device)
        outputs = Outputs(tuple(output_names(c.shape[1:])), c.ndim == 1, True, c.is_complex())
        return cls([Posterior(basis, as_columns(c))], outputs)

    def decompose(self, closed: Tensor | None = None, total: Tensor | None = None) -> tuple[Sampled, ...]:
        """The mean ``(m,)``, the variance ``(m,)``, and ``(groups, m)`` closed and total partial variances.

        Args:
            closed: ``(groups, d)`` masks of inputs; by default one for each input.
            total: The same for the total variances.
        """
        each = torch.eye(len(self.inputs), dtype=torch.bool)
        closed, total = (each if masks is None else masks for masks in (closed, total))
        drawn_parts = any(part.draws for part in self.parts)
        key = (closed.numpy().tobytes(), total.numpy().tobytes()) if drawn_parts else (b"", b"")
        closed = torch.cat([torch.ones_like(each[:1]), closed])
        sums = [PartialVariances(p.basis, closed.to(self.device), total.to(self.device)) for p in self.parts]
        values = [_rows(f, p.mean, p.variance, p.remainder) for f, p in zip(sums, self.parts, strict=True)]
        if key not in self._drawn:
            with torch.no_grad():
                drawn = [_drawn_rows(*each) for each in zip(sums, self.parts, values, strict=True)]
            self._drawn[key] = self.join(values, drawn).draws
        whole = Sampled(torch.cat(values, dim=-1)[..., self.order], self._drawn[key])
        if self.magnify != 1 and whole.draws is not None:
            draws = torch.lerp(whole.value.detach(), whole.draws, self.magnify)
            whole = Sampled(whole.value, torch.cat([draws[:, :1], draws[:, 1:].clamp_min(0)], dim=1))
        places = (0, 1, slice(2, len(closed) + 1), slice(len(closed) + 1, None))
        mean, *variances = (whole.map(lambda x, place=place: x[..., place, :]) for place in places)
        return mean.map(self.outputs.join), *(each.map(self.outputs.add) for each in variances)

    def join(self, values: Sequence[Tensor], draws: Sequence[Tensor | None]) -> Sampled:
        """One statistic from its values and draws in each part. A part without draws is taken as certain."""
        value = torch.cat(list(values), dim=-1)[..., self.order]
        counts = [len(each) for each in draws if each is not None]
        if not counts:
            return Sampled(value, None)
        filled = [
            v.detach().expand(counts[0], *v.shape) if d is None else d for v, d in zip(values, draws, strict=True)
        ]
        return Sampled(value, filled[0] if len(filled) == 1 else torch.cat(filled, dim=-1)[..., self.order])

    def estimate(self, statistic: Sampled, level: float, **labels: Any) -> Estimate:
        """A statistic with its interval, in the kind and shape that the user expects."""
        return self.outputs.estimate(Estimate.from_draws(statistic.value, statistic.draws, level, **labels))

    @property
    def thinned_count(self) -> int:
        """How many draws a statistic gets if it has to evaluate them at many points."""
        return int(np.clip(2**25 // max(part.mean.numel() for part in self.parts), 40, 256))

    @torch.no_grad()
    def thinned(self, place: int) -> tuple[Tensor | None, Tensor]:
        """``(count, terms, m)`` of a part's draws, if any, and the ``(count, m)`` variance that they leave out."""
        part = self.parts[place]
        if part.draws is None:
            return None, part.mean.new_zeros(0, part.mean.shape[1])
        if place not in self._thinned:
            everything = torch.ones(1, len(self.inputs), dtype=torch.bool, device=self.device)
            chosen, start, kept = np.random.default_rng(0).permutation(DRAWS) < self.thinned_count, 0, []
            for batch in part.draws():
                rows = torch.from_numpy(np.flatnonzero(chosen[start : start + len(batch.coefficients)])).to(self.device)
                hidden = batch.remainder(everything) if batch.remainder else 0 * batch.coefficients[:, :1]
                kept.append(torch.cat([batch.coefficients[rows], hidden[rows]], dim=1))
                start += len(batch.coefficients)
            self._thinned[place] = torch.cat(kept)
        return self._thinned[place][:, :-1], self._thinned[place][:, -1]

    def expansion(self, output: str | int | None) -> Expansion:
        """One output's expected coefficients, in their autograd graph."""
        place, column = self._locate(output)
        basis, coefficients = self.parts[place].basis, self.parts[place].mean[:, column]
        if len(basis) > 200 and not coefficients.requires_grad:  # Terms that hold nothing only cost time.
            squares, order = (coefficients * ~basis.is_constant).square().sort()
            kept = basis.is_constant.index_fill(0, order[squares.cumsum(dim=0) >= 1e-13 * squares.sum()], True)
            basis, coefficients = Basis(basis.inputs, indices=basis.indices[kept]).to(self.device), coefficients[kept]
        return Expansion(basis, coefficients).requires_grad_(coefficients.requires_grad)

    def drawn_expansion(self, output: str | int | None) -> tuple[Expansion, Tensor]:
        """One output with a column for its mean and for each thinned draw, and the variance that each leaves out."""
        place, column = self._locate(output)
        (drawn, hidden), mean = self.thinned(place), self.parts[place].mean[None, :, column].detach()
        columns = mean if drawn is None else torch.cat([mean, drawn[..., column]])
        expansion = Expansion(self.parts[place].basis, columns.T).requires_grad_(False)
        return expansion, torch.nn.functional.pad(hidden[:, column], (1, 0))

    def _locate(self, output: str | int | None) -> tuple[int, int]:
        """The part that holds an output, and its column there."""
        places = [(k, j) for k, part in enumerate(self.parts) for j in range(part.mean.shape[1])]
        return places[int(self.order[self.outputs.index(output)])]


def _drawn_rows(sums: PartialVariances, part: Posterior, like: Tensor) -> Tensor | None:
    """Writing into one result keeps small survivors from fragmenting the heap between large batches."""
    if part.draws is None:
        return None
    result, start = like.new_empty(DRAWS, *like.shape), 0
    for batch in part.draws():
        result[start : start + len(batch.coefficients)] = _rows(sums, batch.coefficients, None, batch.remainder)
        start += len(batch.coefficients)
    return result[:start]


def _rows(sums: PartialVariances, coefficients: Tensor, *extras: Any) -> Tensor:
    """The mean, above the partial variances."""
    mean = sums.basis.is_constant.to(coefficients)[None] @ coefficients
    return torch.cat([mean, sums(coefficients, *extras)], dim=-2)
