"""The default fit of one output: several models, weighed by their errors on runs left out."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.modes import cached_property
from torchpce.core.progress import progress
from torchpce.fitting.bounds import UNBOUNDED, column_bounds
from torchpce.fitting.censored import censored_candidate, within
from torchpce.fitting.fit import Part
from torchpce.fitting.members import Candidate, member_weights, process_candidate, states_candidate, thinned, weighted
from torchpce.fitting.noise_choice import with_varying_noise
from torchpce.fitting.outliers import Plain, find_inliers
from torchpce.fitting.runs import ROUNDING, Runs, is_constant
from torchpce.fitting.sparse_member import expected_sparse_error, sparse_candidate
from torchpce.fitting.standardisation import observations, standardised
from torchpce.fitting.transform_choice import MAPEstimate, best_transform, has_plateau
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.kernels.hyperparameters import varying_count
from torchpce.gp.kernels.rough import RoughKernel
from torchpce.gp.kernels.rough_gram import RoughGram
from torchpce.gp.likelihood import MarginalLikelihood
from torchpce.gp.search import best_start
from torchpce.inputs import Inputs
from torchpce.models.mixture import Mixture, Score
from torchpce.solvers.truncations import NOTHING_FOUND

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
# A transform whose log evidence is lower by this much would only blur the polynomial member.
_REFUTED = 4.0
# Where polynomials have less error than this, other members could only differ in what no run shows.
_EXACT = 1e-20
# Beside a guest with this share of the polynomial member's error, the blend's own members would get no weight.
_UNBEATABLE = 0.02
# With fewer runs than this for each input, they would beat a guest of at most this error only by luck.
_RUNS_TO_RIVAL_GUESTS = 3
_GOOD_GUEST = 0.2
# With at most this many rows more than a plane has terms, a transform can bend them all into one, and look exact.
_ROWS_BENT_INTO_PLANE = 3
_TOO_GOOD = 1e-3

#: Gives candidates for some runs, a column of them, its standardised rows, and a seed.
Guests = Callable[[Runs, Tensor, Rows, int], list[Candidate]]


class Blended(NamedTuple):
    """The blend of a column, and the ``(n,)`` mask of the wild runs that it leaves out."""

    part: Part
    is_outlier: Tensor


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

    def is_inlier(self) -> Tensor:
        """``(n,)`` a mask on the host, false for the wild runs: those that are known, or else those that are found."""
        y = self.runs.y.detach()[:, self.column]
        if self.runs.outliers is None:
            return find_inliers(y[:, 0], self.plain(), lambda mask: self.of_runs(mask).plain())
        known = ~self.runs.outliers[:, self.column].cpu()[:, 0]
        return known if known.any() and not is_constant(y.cpu()[known], ROUNDING) else torch.ones_like(known)

    def plain(self) -> Plain:
        return Plain(self.polynomial_modes[0], float(self.shift), float(self.scale))

    @cached_property
    def polynomial_modes(self) -> list[MAPEstimate]:
        """PCE-GPR with each choice of polynomials, the best first."""
        modes = [MAPEstimate.of(ChaosOptions().likelihood(inputs, self.rows)) for inputs in self.runs.germ_choices()]
        return sorted(modes, key=lambda mode: mode.loss)


def blend_output(runs: Runs, seed: int, column: Tensor, guests: Guests | None = None) -> Blended:
    """The blend for a ``(1,)`` column that varies, with any further candidates that ``guests`` gives."""
    y = runs.y.detach()[:, column]
    whole = _Output(runs, column)
    is_inlier = whole.is_inlier()
    output = whole if is_inlier.all() else whole.of_runs(is_inlier)

    seed += int(column)
    plain = with_varying_noise(output.polynomial_modes[0])
    candidates = guests(output.runs, column, output.rows, seed) if guests else []
    if not (candidates and _are_unbeatable(candidates, plain, output)):
        candidates += _own_candidates(output, plain, seed)
    candidates = _within_bounds(output, candidates, seed)
    weights = member_weights(candidates)
    members, residuals = weighted(candidates, weights)
    loo_residuals = y.new_zeros(len(y)).index_copy(0, is_inlier.nonzero()[:, 0].to(y.device), residuals)
    scores = [
        Score(each.name, each.error, each.folds, weight) for each, weight in zip(candidates, weights, strict=True)
    ]
    mixture = Mixture(list(map(thinned, members)), runs.inputs, runs.x, loo_residuals[:, None], seed, scores)
    return Blended(Part(mixture, column, output.shift, output.scale), ~is_inlier.to(y.device))


class _Process(NamedTuple):
    """A member that is a process, before its hyperparameters are drawn. ``optimism`` is as in ``Candidate``."""

    name: str
    mode: MAPEstimate
    optimism: float = 1.0

    def candidate(self, y: Tensor, seed: int | None = None) -> Candidate:
        """At the mode or, with a seed, over draws."""
        likelihood, raw_parameters, _ = self.mode
        if seed is None:
            candidate = states_candidate(self.name, likelihood, likelihood.factorize(raw_parameters), [], y)
        else:
            candidate = process_candidate(self.name, likelihood, raw_parameters, y, seed)
        return dataclasses.replace(candidate, optimism=self.optimism)


def _own_candidates(output: _Output, plain: MAPEstimate, seed: int) -> list[Candidate]:
    candidates = _process_candidates(output, plain, seed)
    if not _sparse_may_win(output, candidates):
        return candidates
    sparse = sparse_candidate(SPARSE, output.runs, output.column, output.shift, output.scale, plain, seed)
    return candidates if sparse is None else [*candidates, sparse]


def _are_unbeatable(guests: list[Candidate], plain: MAPEstimate, output: _Output) -> bool:
    error = min(guest.error * guest.optimism for guest in guests)
    n, d = output.rows.x.shape
    if error < _GOOD_GUEST and n < _RUNS_TO_RIVAL_GUESTS * d:
        return True
    return error < _UNBEATABLE * _Process(POLYNOMIAL, plain).candidate(output.rows.y).error


def _process_candidates(output: _Output, plain: MAPEstimate, seed: int, transforms: bool = True) -> list[Candidate]:
    y = output.rows.y
    processes = [_Process(POLYNOMIAL, plain)]
    candidates = [processes[0].candidate(y)]
    if candidates[0].error > _EXACT:
        processes += progress(_flexible_processes(output, plain, transforms), "Models")
        candidates += [process.candidate(y) for process in processes[1:]]
    if transforms and _is_bent_into_plane(output, candidates):
        return _process_candidates(output, plain, seed, transforms=False)

    # Draws mostly raise a member's error, so one that has no weight at its mode needs none.
    order = sorted(range(len(processes)), key=lambda place: candidates[place].error * candidates[place].optimism)
    for place in progress(order, "Drawing members"):
        if member_weights(candidates)[place]:
            candidates[place] = processes[place].candidate(y, seed)
    return candidates


def _is_bent_into_plane(output: _Output, candidates: list[Candidate]) -> bool:
    """Whether a transform looks far better than the first member, with so few runs that it could make any look so."""
    spare_rows = len(output.rows.y) - 1 - varying_count(output.runs.inputs)
    errors = [each.error for each in candidates if each.member.transform is not None]
    return 0 < spare_rows <= _ROWS_BENT_INTO_PLANE and min(errors, default=math.inf) < _TOO_GOOD * candidates[0].error


def _flexible_processes(output: _Output, plain: MAPEstimate, transforms: bool) -> Iterator[_Process]:
    """The members with a transform or a rough kernel."""
    modes = output.polynomial_modes
    transformed = plain
    if transforms and not has_plateau(plain.likelihood):
        transformed = best_transform(modes, output.origin)
        is_refuted = transformed.loss > modes[0].loss + _REFUTED
        transformed = with_varying_noise(transformed)
        if not is_refuted:
            yield _Process(TRANSFORMED, transformed)

    if output.rows.derivatives is None:
        inputs = output.runs.germ_choices()[-1]
        yield _Process(BENT, rough_mode(inputs, transformed, direction=False))
        inputs_per_run = len(inputs) / len(output.rows.y)
        if len(inputs) > 1 and inputs_per_run * _RUNS_FOR_DIRECTION <= 1:
            optimism = math.exp(_DIRECTION_OPTIMISM * inputs_per_run)
            yield _Process(DIRECTED, rough_mode(inputs, transformed, direction=True), optimism)


def _within_bounds(output: _Output, candidates: list[Candidate], seed: int) -> list[Candidate]:
    """The candidates, cut off at any floor or ceiling, and then one that is made for such a bound."""
    rows = output.rows
    bounds = column_bounds(output.runs, to_numpy(rows.y)[: len(rows.x), 0])
    if bounds == UNBOUNDED:
        return candidates
    candidates = [within(candidate, rows, bounds) for candidate in candidates]
    if rows.derivatives is not None:
        return candidates
    censored = censored_candidate(CENSORED, output.polynomial_modes[0].likelihood.inputs, rows, bounds, seed)
    return candidates if censored is None else [*candidates, censored]


def rough_mode(inputs: Inputs, like: MAPEstimate, direction: bool) -> MAPEstimate:
    """A Matérn process with the transform, trend and form of noise of another mode, and started from that transform."""
    source = like.likelihood
    gram = RoughGram(RoughKernel(inputs, bend=not direction, direction=direction), source.x)
    likelihood = MarginalLikelihood(
        gram, source.y, source.weights, source.settings, None, source.warp, source.noise_features
    )
    if source.mean is not None:
        likelihood = likelihood.with_trend(source.mean)
    kernel_starts = gram.starts()
    if direction:
        z = source.targets(like.raw_parameters, source.y)[:, 0]
        kernel_starts = [gram.kernel.along_slope(start, gram.points, z) for start in kernel_starts]
    warp = source.split(like.raw_parameters).warp
    starts = [
        torch.cat([kernel, likelihood.noise.start(log_nugget, log_nugget), warp])
        for kernel in kernel_starts
        for log_nugget in _LOG_NUGGET_STARTS
    ]
    return MAPEstimate.near(likelihood, best_start(likelihood, starts))


def _sparse_may_win(output: _Output, rivals: list[Candidate]) -> bool:
    """By a quick look. Where the processes found nothing, they can't guide it."""
    least_error = min(rival.error for rival in rivals)
    if output.rows.derivatives is not None or not _EXACT < least_error < NOTHING_FOUND:
        return True
    return min(map(expected_sparse_error, output.polynomial_modes)) <= least_error
