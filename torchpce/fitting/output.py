"""``Output``: one output on its way to a model, with the work that several learners share."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.modes import cached_property
from torchpce.expansion.derivatives import Derivatives
from torchpce.fitting.bounds import column_bounds
from torchpce.fitting.runs import Runs
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.map_estimate import MAPEstimate, best_transform, has_plateau, with_varying_noise
from torchpce.inputs import Inputs

# A transform whose log evidence is lower by this much would only blur the polynomial member. Set on real tables.
_REFUTED = 4.0


@dataclass(eq=False)
class Output:
    """A ``(1,)`` column of some runs, whose physical values are ``shift + scale * rows.y``.

    Attributes:
        centre: Whether the shift is the runs' mean, and not 0.
        may_transform: Whether a process may learn a transform of the output.
        origin: Where the physical output is 0.
    """

    runs: Runs
    column: Tensor
    centre: bool = True
    may_transform: bool = True

    def __post_init__(self) -> None:
        self.rows, self.shift, self.scale = standardised(self.runs, self.column, self.centre)
        self.origin = -float(self.shift / self.scale)

    def of_runs(self, mask: Tensor) -> "Output":
        """Return the output in the runs of an ``(n,)`` mask, standardised again."""
        if mask.all():
            return self
        return dataclasses.replace(self, runs=self.runs.rows(mask.nonzero()[:, 0].to(self.column.device)))

    def with_inputs(self, inputs: Inputs) -> "Output":
        """Return the same output with other polynomials."""
        return dataclasses.replace(self, runs=dataclasses.replace(self.runs, inputs=inputs))

    def mean_square(self, residuals: Tensor) -> float:
        """Return the weighted mean square of ``(n,)`` residuals at the runs."""
        weights = self.runs.weights
        return float(weights @ residuals.square() / weights.sum())

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Its floor and its ceiling, infinite where it has none."""
        return column_bounds(self.runs, to_numpy(self.rows.y)[: len(self.rows.x), 0])

    @cached_property
    def polynomial_estimates(self) -> list[MAPEstimate]:
        """PCE-GPR with each choice of polynomials, the best first."""
        likelihoods = [ChaosOptions().likelihood(inputs, self.rows) for inputs in self.runs.germ_choices()]
        return sorted(map(MAPEstimate.of, likelihoods), key=lambda estimate: estimate.loss)

    @cached_property
    def plain(self) -> MAPEstimate:
        """The best PCE-GPR without a transform, with noise that varies if the runs can tell."""
        return with_varying_noise(self.polynomial_estimates[0])

    @cached_property
    def transformed(self) -> tuple[MAPEstimate, bool]:
        """The best PCE-GPR with a transform, or else ``plain``; and whether the runs support that transform."""
        if not self.may_transform or has_plateau(self.plain.likelihood):
            return self.plain, False
        best = best_transform(self.polynomial_estimates, self.origin)
        return with_varying_noise(best), best.loss <= self.polynomial_estimates[0].loss + _REFUTED


def standardised(runs: Runs, columns: Tensor, centre: bool = True) -> tuple[Rows, Tensor, Tensor]:
    """Return the rows of some outputs with a mean square of 1, and the ``(m,)`` shift and scale that undo that.

    Their mean is 0 if they are centred. Autograd sees only the rows.
    """
    values = runs.y.detach()[:, columns]
    shift = values.mean(dim=0) if centre else values.new_zeros(len(columns))
    offsets = values - shift
    reach = offsets.abs().amax(dim=0)  # Squares of extreme units would overflow.
    scale = reach * (offsets / reach).square().mean(dim=0).sqrt()
    rows = Rows(runs.x, (runs.y[:, columns] - shift) / scale, runs.weights, None)
    if runs.gradients is not None:
        # A derivative counts only where every output has it, so that all outputs have the same rows.
        derivatives, slopes, slope_weights = Derivatives.of(runs.inputs, runs.x, runs.gradients)
        if len(derivatives):
            weights = torch.cat([runs.weights, runs.weights[derivatives.runs] * slope_weights])
            rows = Rows(runs.x, torch.cat([rows.y, slopes[:, columns] / scale]), weights, derivatives)
    return rows, shift, scale
