"""Members of a blend that build on the fit of a cheaper simulator (Kennedy and O'Hagan 2000).

Each is ``ρ m(x) + δ(x)``, where ``m`` is the cheap fit's prediction and δ a Gaussian process. The variance of ``m``,
times ``ρ²``, adds to that of δ (Le Gratiet and Garnier 2014). At a costly run without a cheap one, δ also absorbs the
cheap fit's error, so that sum errs on the wide side.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.expansion.unit_field import UnitField
from torchpce.fitting.blend import rough_mode
from torchpce.fitting.fit import Fit, Part
from torchpce.fitting.members import Candidate, ProcessLatent, process_candidate, thinned
from torchpce.fitting.runs import Runs
from torchpce.fitting.standardisation import standardised
from torchpce.fitting.transform_choice import MAPEstimate
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.kernels.adaptive import identifiable_degrees, resolvable_degree
from torchpce.gp.pce_mean import PCEMean
from torchpce.inputs import Inputs, Normal
from torchpce.models.mixture import MIXTURE_DRAWS, Field, Member

DIFFERENCE = "Cheap fit, plus PCEGPR"
LINE = "Scaled cheap fit, plus PCEGPR"
INPUT = "Matérn of the cheap fit too"
#: The members' names.
FIDELITY_MEMBERS = (DIFFERENCE, LINE, INPUT)

# A cheap fit with a larger relative error than this has found nothing to build on.
_USELESS = 0.8
# The runs that a member needs, to fit a line and still have some left to judge it.
_RUNS_FOR_LINE = 4
_RUNS_FOR_INPUT = 6
# With more runs a fitted slope is as good where the two agree, and runs left out are too few to show where they don't.
_MOST_RUNS_FOR_DIFFERENCE = 4
_NAME = "(cheap fit)"


@dataclass(frozen=True)
class CheapOutput:
    """One output of a cheaper level's fit: the column at a ``place`` in a ``part``, in that part's own units."""

    part: Part
    place: int

    @classmethod
    def of(cls, fit: Fit, column: int) -> "CheapOutput":
        """That of a column of the outputs."""
        part = fit.by_column()[column]
        return cls(part, part.columns.tolist().index(column))

    @property
    def scale(self) -> float:
        """The physical size of its unit."""
        return float(self.part.scale[self.place])

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k,)`` the mean at ``(k, d)`` points and, on request, its variance."""
        mean, variances = self.part.model.predict(x, variance)
        return mean[:, self.place], None if variances is None else variances[:, self.place]


@dataclass
class OverCheapLatent:
    """A ``Latent`` that is ``shift + slope * m + scale * process``, where the process sees ``m`` as a last input.

    Attributes:
        sensitivity: How much the whole moves with ``m``, which carries its uncertainty.
        cheap: Gives ``m``. A model file sets it once the cheaper level is read.
    """

    process: ProcessLatent
    inputs: Inputs
    shift: float
    slope: float
    scale: float
    sensitivity: float
    cheap: CheapOutput | None = None

    def __len__(self) -> int:
        return len(self.process)

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        assert self.cheap is not None
        m, cheap_variance = self.cheap.predict(x, variance)
        means, variances = self.process.predict(torch.cat([x, m[:, None]], dim=1), variance)
        means = self.shift + self.slope * m[:, None, None] + self.scale * means
        if variances is None or cheap_variance is None:
            return means, None
        return means, self.scale**2 * variances + self.sensitivity**2 * cheap_variance[:, None, None]

    def noise(self, x: Tensor) -> Tensor:
        return self.scale**2 * self.process.noise().expand(len(x), -1, -1)

    def correlation(self, x: Tensor) -> Tensor:
        return self.process.correlation(self._extended(x))

    def unit_field(self, rng: np.random.Generator) -> Field:
        return _ExtendedField(self, rng)

    def _extended(self, x: Tensor) -> Tensor:
        assert self.cheap is not None
        return torch.cat([x, self.cheap.predict(x, False)[0][:, None]], dim=1)


class _ExtendedField:
    """A ``Field`` with the correlations of δ. They reach further than those of the cheap fit's errors."""

    def __init__(self, latent: OverCheapLatent, rng: np.random.Generator) -> None:
        self._latent = latent
        self._field = UnitField(latent.process.first, rng, MIXTURE_DRAWS, latent.inputs, latent._extended)

    def __call__(self, x: Tensor, count: int) -> Tensor:
        return self._field(self._latent._extended(x), count)


def fidelity_candidates(lower: Fit, runs: Runs, column: Tensor, rows: Rows, seed: int) -> list[Candidate]:
    """The blend's guests for a column of costly runs. There are none if the cheap fit predicts next to nothing."""
    cheap = CheapOutput.of(lower, int(column))
    with torch.no_grad():
        m, _ = cheap.predict(rows.x, False)
    if lower.runs.constant[column] or cheap.part.model.loo_residuals[:, cheap.place].square().mean() > _USELESS:
        return []
    if not m.std() > 1e-6:
        return []
    same_units = cheap.scale / float(standardised(runs, column).scale)
    return list(_Builder(runs.inputs, rows, cheap, m, seed).candidates(same_units))


@dataclass(frozen=True)
class _Builder:
    """Fits processes to what a slope on the ``(n,)`` cheap predictions ``m`` leaves of the rows."""

    inputs: Inputs
    rows: Rows
    cheap: CheapOutput
    m: Tensor
    seed: int

    def candidates(self, same_units: float) -> Iterator[Candidate]:
        """``same_units`` is the slope at which the costly output equals the cheap one."""
        y = self.rows.y.detach()[:, 0]
        centred = self.m - self.m.mean()
        fitted_slope = float(centred @ y / centred.square().sum())
        if len(y) <= _MOST_RUNS_FOR_DIFFERENCE:
            yield self._candidate(DIFFERENCE, same_units)
        if len(y) >= _RUNS_FOR_LINE:
            yield self._candidate(LINE, fitted_slope)
        if len(y) >= _RUNS_FOR_INPUT:
            yield self._candidate(INPUT, fitted_slope)

    def _candidate(self, name: str, slope: float) -> Candidate:
        left = self.rows.y - slope * self.m[:, None]
        shift = float(left.detach().mean())
        scale = max(float(left.detach().std()), 1e-12)
        x = torch.cat([self.rows.x, self.m[:, None]], dim=1)
        rows = Rows(x, (left - shift) / scale, self.rows.weights, None)

        inputs = self.inputs.extended({_NAME: Normal(0, 1)})
        # With no degree in m, the polynomials leave it to the trend.
        degrees = identifiable_degrees(self.rows.x, resolvable_degree(inputs, len(x)))
        likelihood = ChaosOptions(last_degrees=(*degrees, 0)).likelihood(inputs, rows)
        trend = None if name == DIFFERENCE else PCEMean(_line_in_last(inputs).to(x.device))
        if trend is not None:
            likelihood = likelihood.with_trend(trend)
        mode = MAPEstimate.of(likelihood)
        if name == INPUT:
            mode = rough_mode(inputs, mode, direction=False)
        inner = process_candidate(name, mode.likelihood, mode.raw_parameters, rows.y, self.seed)

        member = thinned(dataclasses.replace(inner.member, weight=0.5))
        assert isinstance(member.latent, ProcessLatent)
        member.latent.total_variances = member.latent.total_variances * _widening(len(x) - 2)
        sensitivity = _sensitivity(member.latent, x, slope, scale)
        latent = OverCheapLatent(member.latent, self.inputs, shift, slope, scale, sensitivity, self.cheap)
        outer = Member(latent, None, member.parameters, lead=member.lead)
        return Candidate(name, outer, scale * inner.loo_residuals, scale**2 * inner.error, inner.folds)


def _widening(freedom: int) -> float:
    """A variance from so few residuals is itself unsure. This factor gives a 95% band the width of Student's."""
    return float(scipy.special.stdtrit(max(freedom, 2), 0.975) / scipy.special.ndtri(0.975)) ** 2


def _line_in_last(inputs: Inputs) -> Basis:
    indices = torch.zeros(2, len(inputs), dtype=torch.long, device="cpu")
    indices[1, -1] = 1
    return Basis(inputs, indices=indices)


@torch.no_grad()
def _sensitivity(process: ProcessLatent, x: Tensor, slope: float, scale: float) -> float:
    """The root mean square of the slope in ``m``, at the runs."""
    step = torch.nn.functional.pad(x.new_full((1,), 0.1), (x.shape[1] - 1, 0))
    rises = process.predict(x + step, False)[0] - process.predict(x - step, False)[0]
    return math.sqrt(float((slope + scale * rises / 0.2).square().mean()))
