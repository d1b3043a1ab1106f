"""``Output``: one output on its way to a model, with the work that several learners share."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.modes import cached_property
from torchpce.fitting.bounds import column_bounds
from torchpce.fitting.runs import Runs
from torchpce.fitting.standardisation import observations, standardised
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
        y, self.shift, self.scale = standardised(self.runs, self.column, self.centre)
        self.origin = -float(self.shift / self.scale)
        self.rows = Rows(self.runs.x, *observations(self.runs, self.column, y, self.scale))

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
