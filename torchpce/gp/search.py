"""The search for the best hyperparameters: where it starts, and which other optima it tries."""

import math

import torch
from torch import Tensor

from torchpce.core.optimize import Minimum, minimize
from torchpce.gp.kernels.gram import GramValue
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import Evidence, State

_LOG_NUGGET_START = -9.0
_LOG_NUGGET_STARTS = (-12.0, -4.0)
_TOLERANCE = 1e-2
# Beyond this many hyperparameters, their curvature costs more than it saves.
_MOST_GUIDED = 1000
# A learned noise above this share of the variance may be a fast oscillation, which a start at this ρ would find.
_SUSPICIOUS_NOISE = 0.2
_ROUGH_RHO = 0.9
# A start whose loss is within this of the best may lead to a better optimum.
_PROMISING = 8.0
_SYMMETRY_ROUNDS = 3


def best_hyperparameters(evidence: Evidence, start: Tensor | None = None, tolerance: float = _TOLERANCE) -> Minimum:
    """The best free vector, from ``start`` or from the kernel's own starts, to within a ``tolerance`` in the loss."""
    gram = evidence.gram
    if not isinstance(gram, SeriesGram):
        best = _search_any_kernel(evidence, start, tolerance)
    elif gram.is_adaptive:
        best = _search_adaptive(evidence, gram, start, tolerance)
    else:
        best = _search_geometric(evidence, start)
    if isinstance(gram, SeriesGram) and not math.isfinite(best.loss):
        raise ValueError(
            "The kernel matrix overflows on these runs. Some lie far out in a tail of their distribution: "
            "check the inputs' units and distributions."
        )
    return best


def best_noise(evidence: Evidence, rho: Tensor) -> Minimum:
    """The best free vector of the paper's kernel whose ``(d,)`` ρ is fixed."""
    gram = evidence.gram
    assert isinstance(gram, SeriesGram)
    objective = _Objective(evidence, penalised=False)

    def loss_over_noise(free: Tensor) -> tuple[float, Tensor]:
        loss, gradient = objective(free)
        return loss, torch.cat([torch.zeros_like(gradient[: gram.size]), gradient[gram.size :]])

    kernel = gram.kernel.at(gram.prior.centre)
    kernel.rho = rho[: kernel.raw_rho.shape[-1]]
    starts = [evidence.start(kernel.free_vector().detach(), log) for log in _LOG_NUGGET_STARTS]
    return minimize(loss_over_noise, best_start(evidence, starts, penalised=False), tolerance=1e-5)


def descend(evidence: Evidence, start: Tensor, tolerance: float = _TOLERANCE, max_steps: int = 300) -> Minimum:
    """The optimum that is nearest to ``start``."""
    objective = _Objective(evidence)
    gram = evidence.gram
    is_guided = gram.has_tangents and evidence.settings.objective == "ml" and gram.size <= _MOST_GUIDED
    return minimize(
        objective,
        start,
        tolerance=tolerance,
        max_steps=max_steps,
        max_move=3.0 if isinstance(gram, SeriesGram) else 1.0,
        curvature=objective.curvature if is_guided else None,
    )


class _Objective:
    """The loss, and a curvature that reuses the last evaluation."""

    def __init__(self, evidence: Evidence, penalised: bool = True) -> None:
        self._evidence = evidence
        self._penalised = penalised
        self._last: tuple[GramValue, State] | None = None

    def __call__(self, free: Tensor) -> tuple[float, Tensor]:
        self._last = self._evidence.evaluate(free)
        return self._evidence.loss_at(*self._last, self._evidence.settings.objective, self._penalised)

    def curvature(self, free: Tensor) -> Tensor:
        if self._last is None or self._last[1].free is not free:
            self._last = self._evidence.evaluate(free)
        return self._evidence.average_information(*self._last)


def best_start(evidence: Evidence, starts: list[Tensor], penalised: bool = True) -> Tensor:
    """The free vector of least loss."""
    objective = _Objective(evidence, penalised)
    return starts[0] if len(starts) == 1 else min(starts, key=lambda free: objective(free)[0])


def _search_any_kernel(evidence: Evidence, start: Tensor | None, tolerance: float) -> Minimum:
    if start is None:
        is_learned = evidence.settings.nugget is None and evidence.settings.noise is None
        log_nuggets = _LOG_NUGGET_STARTS if is_learned else _LOG_NUGGET_STARTS[:1]
        starts = [evidence.start(kernel, log) for kernel in evidence.gram.starts() for log in log_nuggets]
        start = best_start(evidence, starts)
    return descend(evidence, start, tolerance)


def _search_geometric(evidence: Evidence, start: Tensor | None) -> Minimum:
    """The paper's search, which has no prior."""
    if start is None:
        starts = [evidence.start(kernel, _LOG_NUGGET_START) for kernel in evidence.gram.starts()]
        start = best_start(evidence, starts, penalised=False)
    return minimize(_Objective(evidence, penalised=False), start, tolerance=1e-5)


def _search_adaptive(evidence: Evidence, gram: SeriesGram, start: Tensor | None, tolerance: float) -> Minimum:
    if start is None:
        start = evidence.start(gram.starts()[0], _LOG_NUGGET_START)
    best = descend(evidence, start, tolerance)
    if math.isfinite(best.loss) and noise_share(evidence, best.x) > _SUSPICIOUS_NOISE:
        rough = descend(evidence, evidence.start(gram.start(_ROUGH_RHO), _LOG_NUGGET_START), tolerance)
        if rough.loss < best.loss - 1:
            best = rough

    objective = _Objective(evidence)
    for _ in range(_SYMMETRY_ROUNDS):
        variants = [torch.cat([each, best.x[gram.size :]]) for each in gram.symmetric_variants(best.x[: gram.size])]
        losses = [objective(free)[0] for free in variants]
        if not min(losses, default=math.inf) < best.loss + _PROMISING:
            break
        symmetric = descend(evidence, variants[losses.index(min(losses))], tolerance)
        if not symmetric.loss < best.loss - 0.1:
            break
        best = symmetric
    return best


def noise_share(evidence: Evidence, free: Tensor) -> float:
    """The learned noise over the outputs' variance."""
    if evidence.settings.nugget is not None or evidence.settings.noise is not None:
        return 0.0
    state = evidence.state(free)
    run_count = len(evidence.x)
    noise = state.noise.rows[:run_count].mean() * evidence.total_variance(state).sum()
    return float(noise / state.conditioned.y[:run_count].var(dim=0).sum())
