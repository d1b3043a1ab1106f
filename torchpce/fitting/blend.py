"""The default fit of one output: several models, weighed by their errors on runs left out."""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.errors import TooLargeError
from torchpce.core.progress import progress
from torchpce.fitting.bounds import UNBOUNDED, column_bounds
from torchpce.fitting.censored import censored_candidate, within
from torchpce.fitting.fit import Part
from torchpce.fitting.jobs import in_order
from torchpce.fitting.members import Candidate, LinearLatent, NoiseProfile, member_weights, process_candidate, weighted
from torchpce.fitting.mixture import Mixture, Score
from torchpce.fitting.noise_choice import with_varying_noise
from torchpce.fitting.runs import ROUNDING, Runs, is_constant
from torchpce.fitting.standardisation import observations, standardised
from torchpce.fitting.term_selection import search_outputs
from torchpce.fitting.transform_choice import Mode, best_transform, has_plateau
from torchpce.fitting.wild_runs import Plain, tame_runs
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.evidence import Evidence
from torchpce.gp.germ_kernel import GermGram
from torchpce.gp.rough_kernel import RoughKernel
from torchpce.inputs import Inputs
from torchpce.solvers.candidates import Space
from torchpce.solvers.linear_model import LinearModel
from torchpce.solvers.methods import AUTO_SOLVERS, make_method, scout_of

POLYNOMIAL = "PCEGPR"
TRANSFORMED = "PCEGPR, transformed"
BENT = "Matérn, bent inputs"
DIRECTED = "Matérn, learned direction"
SPARSE = "SparsePCE"
CENSORED = "PCEGPR, cut off"
#: The members' names.
MEMBERS = (POLYNOMIAL, TRANSFORMED, BENT, DIRECTED, SPARSE, CENSORED)

# A direction has a value for each input, and draws about one optimum do not show how far a run has moved them all.
# So its error counts as exp(this * inputs / runs) times larger, and with too few runs for each input it is not tried.
_DIRECTION_OPTIMISM = 8.0
_RUNS_FOR_DIRECTION = 3
_LOG_NUGGET_STARTS = (-10.0, -4.0)
_FOLDS = 5
# A transform whose log evidence is lower by this much would only blur the polynomial member.
_REFUTED = 4.0
# Where polynomials have less error than this, other members could only differ in what no run shows.
_EXACT = 1e-20


class Blended(NamedTuple):
    """The blend of a column, and the ``(n,)`` mask of the wild runs that it leaves out."""

    part: Part
    is_wild: Tensor


class _Output:
    """One column of some runs, standardised."""

    def __init__(self, runs: Runs, column: Tensor) -> None:
        self.runs = runs
        self.column = column
        y, self.shift, self.scale = standardised(runs, column)
        self.origin = -float(self.shift / self.scale)
        self.rows = Rows(runs.x, *observations(runs, column, y, self.scale))

    def of_runs(self, mask: Tensor) -> "_Output":
        return _Output(self.runs.rows(mask.nonzero()[:, 0].to(self.column.device)), self.column)

    def tame(self) -> Tensor:
        """``(n,)`` a mask on the host, false for the wild runs: those that are known, or else those that are found."""
        y = self.runs.y.detach()[:, self.column]
        if self.runs.wild is None:
            return tame_runs(y[:, 0], self.plain(), lambda mask: self.of_runs(mask).plain())
        known = ~self.runs.wild[:, self.column].cpu()[:, 0]
        return known if known.any() and not is_constant(y.cpu()[known], ROUNDING) else torch.ones_like(known)

    def plain(self) -> Plain:
        return Plain(self.polynomial_modes[0], float(self.shift), float(self.scale))

    @cached_property
    def polynomial_modes(self) -> list[Mode]:
        """PCE-GPR with each choice of polynomials, the best first."""
        modes = [Mode.of(ChaosOptions().evidence(inputs, self.rows)) for inputs in self.runs.germ_choices()]
        return sorted(modes, key=lambda mode: mode.loss)


def blend_output(runs: Runs, seed: int, column: Tensor) -> Blended:
    """The blend for a ``(1,)`` column that varies."""
    y = runs.y.detach()[:, column]
    whole = _Output(runs, column)
    tame = whole.tame()
    output = whole if tame.all() else whole.of_runs(tame)

    candidates = list(progress(_candidates(output, output.polynomial_modes, seed + int(column)), "Members"))
    candidates = _within_bounds(output, candidates, seed + int(column))
    weights = member_weights(candidates)
    members, residuals = weighted(candidates, weights)
    loo_residuals = y.new_zeros(len(y)).index_copy(0, tame.nonzero()[:, 0].to(y.device), residuals)
    scores = [
        Score(each.name, each.error, each.folds, weight) for each, weight in zip(candidates, weights, strict=True)
    ]
    mixture = Mixture(members, runs.inputs, runs.x, loo_residuals[:, None], seed + int(column), scores)
    return Blended(Part(mixture, column, output.shift, output.scale), ~tame.to(y.device))


def _candidates(output: _Output, modes: list[Mode], seed: int) -> Iterator[Candidate]:
    y = output.rows.y
    plain = with_varying_noise(modes[0])
    polynomial = process_candidate(POLYNOMIAL, plain.evidence, plain.free, y, seed)
    yield polynomial
    if polynomial.error > _EXACT:
        yield from _flexible_candidates(output, modes, plain, seed)
    yield from _sparse_candidate(output, plain, seed)


def _flexible_candidates(output: _Output, modes: list[Mode], plain: Mode, seed: int) -> Iterator[Candidate]:
    """The members with a transform or a rough kernel."""
    y = output.rows.y
    transformed = plain
    if not has_plateau(plain.evidence):
        transformed = min((best_transform(mode, output.origin) for mode in modes), key=lambda mode: mode.loss)
        is_refuted = transformed.loss > modes[0].loss + _REFUTED
        transformed = with_varying_noise(transformed)
        if not is_refuted:
            yield process_candidate(TRANSFORMED, transformed.evidence, transformed.free, y, seed)

    if output.rows.derivatives is None:
        inputs = output.runs.germ_choices()[-1]
        bent = _rough_mode(inputs, transformed, direction=False)
        yield process_candidate(BENT, bent.evidence, bent.free, y, seed)
        inputs_per_run = len(inputs) / len(y)
        if len(inputs) > 1 and inputs_per_run * _RUNS_FOR_DIRECTION <= 1:
            directed = _rough_mode(inputs, transformed, direction=True)
            candidate = process_candidate(DIRECTED, directed.evidence, directed.free, y, seed)
            yield dataclasses.replace(candidate, optimism=math.exp(_DIRECTION_OPTIMISM * inputs_per_run))


def _within_bounds(output: _Output, candidates: list[Candidate], seed: int) -> list[Candidate]:
    """The candidates, cut off at any floor or ceiling, and then one that is made for such a bound."""
    rows = output.rows
    bounds = column_bounds(output.runs, to_numpy(rows.y)[: len(rows.x), 0])
    if bounds == UNBOUNDED:
        return candidates
    candidates = [within(candidate, rows, bounds) for candidate in candidates]
    if rows.derivatives is not None:
        return candidates
    censored = censored_candidate(CENSORED, output.polynomial_modes[0].evidence.inputs, rows, bounds, seed)
    return candidates if censored is None else [*candidates, censored]


def _rough_mode(inputs: Inputs, like: Mode, direction: bool) -> Mode:
    """A Matérn process with the transform and the form of noise of another mode, and started from that transform."""
    source = like.evidence
    gram = GermGram(RoughKernel(inputs, bend=not direction, direction=direction), source.x)
    evidence = Evidence(gram, source.y, source.weights, source.settings, None, source.warp, source.noise_features)
    kernel_starts = gram.starts()
    if direction:
        z = source.targets(like.free, source.y)[:, 0]
        kernel_starts = [gram.kernel.along_slope(start, gram.points, z) for start in kernel_starts]
    warp = source.split(like.free).warp
    starts = [
        torch.cat([kernel, evidence.noise.start(log_nugget, log_nugget), warp])
        for kernel in kernel_starts
        for log_nugget in _LOG_NUGGET_STARTS
    ]
    return Mode.of(evidence, min(starts, key=lambda free: evidence.loss(free)[0]))


def _sparse_candidate(output: _Output, plain: Mode, seed: int) -> Iterator[Candidate]:
    """The default sparse expansion, unless it is too large. Its error is that of folds which chose no terms."""
    runs = output.runs
    others = torch.ones_like(runs.constant).index_fill(0, output.column, False)
    methods = [make_method(solver) for solver in AUTO_SOLVERS]
    scout = scout_of(methods)
    try:
        _, (found,) = search_outputs(
            dataclasses.replace(runs, constant=others), Space(), methods, scout, _FOLDS, seed, in_order
        )
    except TooLargeError:
        return
    model = LinearModel(found.search, found.found, found.y)
    factor = found.scale / output.scale
    state = plain.evidence.state(plain.free)
    noise = state.noise.rows[: len(runs.x)].mean() * plain.evidence.total_variance(state)
    noise_share = float((noise / (factor**2 * model.noise).clamp_min(1e-300)).clamp(max=1))
    shift = (found.shift - output.shift) / output.scale
    latent = LinearLatent(model, noise_share, shift, factor, NoiseProfile.of(plain.evidence, state))
    error = float(model.error * factor**2)
    yield Candidate(SPARSE, latent.as_member(), factor * model.loo_residuals[:, 0], error, len(found.search.folds))
