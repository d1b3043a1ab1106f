"""The learners of a blend that build on the fit of a cheaper simulator."""

import dataclasses
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import scipy.special
import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.expansion.model import Model
from torchpce.fitting.fit import Fit
from torchpce.fitting.learner import Candidate, Learner
from torchpce.fitting.output import Output
from torchpce.fitting.process_members import process_candidate, rough_estimate
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.kernels.adaptive import identifiable_degrees, resolvable_degree
from torchpce.gp.map_estimate import MAPEstimate
from torchpce.gp.pce_mean import PCEMean
from torchpce.inputs import Inputs, Normal
from torchpce.models.over_cheap import OverCheap

# A cheap fit with a larger relative error than this has found nothing to build on.
_USELESS = 0.8
# The runs that a member needs, to fit a line and still have some left to judge it.
_RUNS_FOR_LINE = 4
_RUNS_FOR_INPUT = 6
# With more runs a fitted slope is as good where the two agree, and runs left out are too few to show where they don't.
_MOST_RUNS_FOR_DIFFERENCE = 4
_NAME = "(cheap fit)"


@dataclass(frozen=True)
class OverCheapLearner(Learner):
    """A process of what a multiple of the ``lower`` level's prediction leaves of an output.

    Attributes:
        run_counts: The numbers of costly runs for which it is tried.
        fits_slope: Whether it fits that multiple, or takes the two simulators to have one scale.
        is_rough: Whether it is a Matérn process that has the cheap prediction as an input, or else PCE-GPR.
    """

    name: str
    lower: Fit
    run_counts: range
    fits_slope: bool = True
    is_rough: bool = False

    def fit(self, output: Output, seed: int, others: Sequence[Candidate]) -> Candidate | None:
        column = int(output.column)
        costly = output.rows
        if len(costly.y) not in self.run_counts or self.lower.runs.constant[column]:
            return None
        cheap = self.lower.column(column)
        with torch.no_grad():
            m = cheap.model.mean(costly.x)
        if cheap.model.loo_residuals.square().mean() > _USELESS or not m.std() > 1e-6:
            return None
        slope = float(cheap.scale) / float(output.scale)
        if self.fits_slope:
            centred = m[:, 0] - m.mean()
            slope = float(centred @ costly.y.detach()[:, 0] / centred.square().sum())

        left = costly.y - slope * m
        shift = float(left.detach().mean())
        scale = max(float(left.detach().std()), 1e-12)
        rows = Rows(torch.cat([costly.x, m], dim=1), (left - shift) / scale, costly.weights, None)
        widened = partial(torch.mul, other=_widening(len(m) - 2))
        inner = process_candidate(self.name, self._estimate(output.runs.inputs, rows), rows.y, seed, rescale=widened)
        sensitivity = _sensitivity(inner.model, rows.x, slope, scale)
        model = OverCheap(inner.model, cheap.model, output.runs.inputs, shift, slope, scale, sensitivity)
        residuals = scale * inner.loo_residuals
        return dataclasses.replace(inner, model=model, loo_residuals=residuals, error=scale**2 * inner.error)

    def _estimate(self, own_inputs: Inputs, rows: Rows) -> MAPEstimate:
        inputs = own_inputs.extended({_NAME: Normal(0, 1)})
        # With no degree in the cheap prediction, the polynomials leave it to the trend.
        degrees = identifiable_degrees(rows.x[:, :-1], resolvable_degree(inputs, len(rows.x)))
        likelihood = ChaosOptions(last_degrees=(*degrees, 0)).likelihood(inputs, rows)
        if self.fits_slope:
            likelihood = likelihood.with_trend(PCEMean(_line_in_last(inputs).to(rows.x.device)))
        estimate = MAPEstimate.of(likelihood)
        return rough_estimate(inputs, estimate, direction=False) if self.is_rough else estimate


def fidelity_learners(lower: Fit) -> list[Learner]:
    """Return the learners that build on the fit of the level below."""
    return [
        OverCheapLearner("Cheap fit, plus PCEGPR", lower, range(_MOST_RUNS_FOR_DIFFERENCE + 1), fits_slope=False),
        OverCheapLearner("Scaled cheap fit, plus PCEGPR", lower, range(_RUNS_FOR_LINE, sys.maxsize)),
        OverCheapLearner("Matérn of the cheap fit too", lower, range(_RUNS_FOR_INPUT, sys.maxsize), is_rough=True),
    ]


def _widening(freedom: int) -> float:
    """A variance from so few residuals is itself unsure. This factor gives a 95% band the width of Student's."""
    return float(scipy.special.stdtrit(max(freedom, 2), 0.975) / scipy.special.ndtri(0.975)) ** 2


def _line_in_last(inputs: Inputs) -> Basis:
    indices = torch.zeros(2, len(inputs), dtype=torch.long, device="cpu")
    indices[1, -1] = 1
    return Basis(inputs, indices=indices)


@torch.no_grad()
def _sensitivity(process: Model, x: Tensor, slope: float, scale: float) -> float:
    """The root mean square of the slope in the cheap prediction, at the runs."""
    step = torch.nn.functional.pad(x.new_full((1,), 0.1), (x.shape[1] - 1, 0))
    rises = process.mean(x + step) - process.mean(x - step)
    return math.sqrt(float((slope + scale * rises / 0.2).square().mean()))
