"""``Derivatives``: a simulator's partial derivatives as further rows of a regression."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.core.linalg import eye_like
from torchpce.expansion.basis import Basis, PolynomialTable
from torchpce.inputs import Inputs

# Stands in for the inverse of a singular block, whose run then has no slack.
_HUGE = 1e100


class Observations(NamedTuple):
    """Rows of derivatives, with their ``(k, m)`` observed values and ``(k,)`` weights."""

    derivatives: "Derivatives"
    values: Tensor
    weights: Tensor


class Selection(NamedTuple):
    """The derivatives of some runs, and the rows that those runs' values and derivatives have among all ``n + k``."""

    derivatives: "Derivatives"
    rows: Tensor


class DerivativeTable(NamedTuple):
    """``(degree + 1, d, k)`` each row's polynomials, and the ``(d, k)`` mask of those that are differentiated."""

    values: Tensor
    differentiated: Tensor


class RunRows(NamedTuple):
    """``(n, width)`` the rows of each run, its value first, and the mask of those that are not padding."""

    rows: Tensor
    present: Tensor


class LeftOut(NamedTuple):
    """``(n, m)`` residuals and ``(n,)`` slacks, whose ratio is the error when a run leaves with its derivatives."""

    residuals: Tensor
    one_minus_leverage: Tensor


@dataclass(frozen=True)
class Derivatives:
    """What ``k`` rows stand for. They follow the rows of the ``n`` runs' values.

    Attributes:
        runs: ``(k,)`` each row's run, in rising order.
        inputs: ``(k,)`` the germ variable along which it differentiates.
        factors: ``(k,)`` the row is that derivative times this.
    """

    runs: Tensor
    inputs: Tensor
    factors: Tensor

    @classmethod
    def of(cls, inputs: Inputs, x: Tensor, gradients: Tensor) -> Observations:
        """The rows for ``(n, d, m)`` gradients in physical units at ``(n, d)`` runs.

        The values do not depend on the choice of polynomials, so fits with different ones can be compared. The weights
        make a step of one standard deviation of the germ count like a value. NaN and discrete inputs give no row.
        """
        d = len(inputs)
        stretch = inputs.germ_map().to(x.device).stretch(x)
        continuous = torch.tensor([not marginal.is_discrete for marginal in inputs.marginals], device=x.device)
        given = ~gradients.isnan().any(dim=2)
        known = given & continuous & (stretch > 0) & stretch.isfinite()

        half_widths = [(marginal.landmarks[1] - marginal.landmarks[-1]) / 2 for marginal in inputs.marginals]
        units = x.new_tensor(half_widths).expand_as(x)
        if inputs.factor is not None:
            correlated = torch.tensor([i in inputs.correlated for i in range(d)], device=x.device)
            units = torch.where(correlated & known, stretch.reciprocal(), units)
        values = torch.where(known[..., None], gradients, 0.0) * units[..., None]
        if inputs.factor is not None:  # One germ variable moves several inputs, and needs all their derivatives.
            values = inputs.factor.T.to(x) @ values
            weight_of_missing = (~known).to(x) @ inputs.factor.abs().to(x)
            known = weight_of_missing == 0

        places = known.flatten().nonzero()[:, 0]
        derivatives = cls(runs=places // d, inputs=places % d, factors=(stretch * units).flatten()[places])
        spreads = x.new_tensor([family.spread for family in inputs.families])
        weights = (spreads[derivatives.inputs] / derivatives.factors).square()
        return Observations(derivatives, values.flatten(0, 1)[places], weights)

    def __len__(self) -> int:
        return len(self.runs)

    def select(self, runs: Tensor, n: int, most: int | None = None) -> Selection:
        """The derivatives of some of the ``n`` runs, in the order of ``runs``.

        With ``most``, only so many derivatives are kept, spread evenly over the runs and the inputs.
        """
        positions = torch.arange(len(runs), device=runs.device)
        rank_of_run = self.runs.new_full((n,), -1).index_copy(0, runs, positions)
        ranks = rank_of_run[self.runs]
        kept = (ranks >= 0).nonzero()[:, 0]
        if most is not None and most < len(kept):
            # Multiples of the golden ratio fall in step with no period.
            priorities = kept.double() * (5**0.5 - 1) / 2 % 1
            kept = kept[priorities.argsort()[:most]]
        by_run_then_row = (ranks[kept] * len(self) + kept).argsort()
        kept = kept[by_run_then_row]
        selected = Derivatives(ranks[kept], self.inputs[kept], self.factors[kept])
        return Selection(selected, torch.cat([runs, n + kept]))

    def table(self, polynomials: PolynomialTable, x: Tensor) -> DerivativeTable:
        """Each row's polynomials at its run among ``(n, d)``, with those of its own input as derivatives."""
        differentiated = torch.arange(x.shape[1], device=x.device)[:, None] == self.inputs
        values, slopes = polynomials.with_slopes(x)
        table = torch.where(differentiated, slopes[..., self.runs] * self.factors, values[..., self.runs])
        return DerivativeTable(table, differentiated)

    def design(self, basis: Basis, x: Tensor) -> Tensor:
        """``(k, terms)`` the rows of a design matrix."""
        table = self.table(basis.table, x).values
        table[0] = 1  # A term's unused slots read this row.
        depends_on_input = (basis.indices > 0).T[self.inputs]
        return basis.products(table).T * depends_on_input

    def leave_out(self, n: int, blocks: Tensor, residuals: Tensor) -> LeftOut:
        """The leave-one-out residuals of the runs' values, without refitting.

        Args:
            n: The number of runs.
            blocks: ``(n, width, width)`` the precision, or one minus the hat matrix, at each run's ``places``.
            residuals: ``(n + k, m)`` that whole matrix times the outputs.
        """
        rows, present = self.places(n)
        identity = eye_like(rows.shape[1], blocks)
        blocks = torch.where(present[:, :, None] & present[:, None], blocks, identity)
        relative_jitter = 1e-12 * identity * blocks.abs()
        least_jitter = 1e-14 * identity * blocks[:, :1, :1].abs().clamp(1e-100, 1)
        blocks = blocks + relative_jitter + least_jitter

        # Only the value's error is wanted, so the first column of each inverse is enough.
        first_column, _ = torch.linalg.solve_ex(blocks, identity[:, :1].expand(n, -1, -1))
        first_column = first_column.nan_to_num(nan=_HUGE, posinf=_HUGE, neginf=_HUGE)
        one_minus_leverage = first_column[:, 0, 0].reciprocal()
        errors = (first_column * residuals[rows]).sum(dim=1)
        return LeftOut(errors * one_minus_leverage[:, None], one_minus_leverage)

    def leave_out_of_regression(self, left: Tensor, right: Tensor, residuals: Tensor) -> LeftOut:
        """The same for the hat matrix ``left rightᵀ``, whose factors are ``(n + k, terms)``."""
        n = len(left) - len(self)
        rows = self.places(n).rows
        identity = eye_like(rows.shape[1], left)
        return self.leave_out(n, identity - left[rows] @ right[rows].mT, residuals)

    def places(self, n: int) -> RunRows:
        """Where each of the ``n`` runs has its value and its derivatives. Padding repeats the value's row."""
        counts = self.runs.bincount(minlength=n)
        slots = torch.arange(int(counts.max()) + 1, device=counts.device)
        present = slots <= counts[:, None]
        first_derivative = n + counts.cumsum(dim=0) - counts
        derivative_rows = first_derivative[:, None] + (slots - 1)
        value_rows = torch.arange(n, device=counts.device)[:, None]
        return RunRows(torch.where(present & (slots > 0), derivative_rows, value_rows), present)


def design_matrix(basis: Basis, x: Tensor, derivatives: Derivatives | None) -> Tensor:
    """``(n + k, terms)`` the terms' values at ``(n, d)`` runs, above their derivatives."""
    if derivatives is None:
        return basis(x)
    return torch.cat([basis(x), derivatives.design(basis, x)])
