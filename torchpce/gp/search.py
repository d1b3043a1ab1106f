"""The search for the best hyperparameters: where it starts, and which other optima it tries."""

import math

import torch
from torch import Tensor

from torchpce.core.optimize import Minimum, minimize
from torchpce.gp.kernels.gram import GramValue
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import Factorization, MarginalLikelihood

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


def best_hyperparameters(
    likelihood: MarginalLikelihood, start: Tensor | None = None, tolerance: float = _TOLERANCE
) -> Minimum:
    """The best raw vector, from ``start`` or from the kernel's own starts, to within a ``tolerance`` in the loss."""
    gram = likelihood.gram
    if not isinstance(gram, SeriesGram):
        best = _search_any_kernel(likelihood, start, tolerance)
    elif gram.is_adaptive:
        best = _search_adaptive(likelihood, gram, start, tolerance)
    else:
        best = _search_geometric(likelihood, start)
    if isinstance(gram, SeriesGram) and not math.isfinite(best.loss):
        raise ValueError(
            "The kernel matrix overflows on these runs. Some lie far out in a tail of their distribution: "
            "check the inputs' units and distributions."
        )
    return best


def best_noise(likelihood: MarginalLikelihood, rho: Tensor) -> Minimum:
    """The best raw vector of the paper's kernel whose ``(d,)`` ρ is fixed."""
    gram = likelihood.gram
    assert isinstance(gram, SeriesGram)
    objective = _Objective(likelihood, penalised=False)

    def loss_over_noise(raw_parameters: Tensor) -> tuple[float, Tensor]:
        loss, gradient = objective(raw_parameters)
        return loss, torch.cat([torch.zeros_like(gradient[: gram.size]), gradient[gram.size :]])

    kernel = gram.kernel.at(gram.prior.centre)
    kernel.rho = rho[: kernel.raw_rho.shape[-1]]
    starts = [likelihood.start(kernel.free_vector().detach(), log) for log in _LOG_NUGGET_STARTS]
    return minimize(loss_over_noise, best_start(likelihood, starts, penalised=False), tolerance=1e-5)


def descend(
    likelihood: MarginalLikelihood, start: Tensor, tolerance: float = _TOLERANCE, max_steps: int = 300
) -> Minimum:
    """The optimum that is nearest to ``start``."""
    objective = _Objective(likelihood)
    gram = likelihood.gram
    is_guided = gram.has_tangents and likelihood.settings.objective == "ml" and gram.size <= _MOST_GUIDED
    curvature = objective.curvature if is_guided else None
    max_move = 3.0 if isinstance(gram, SeriesGram) else 1.0
    return minimize(objective, start, tolerance=tolerance, max_steps=max_steps, max_move=max_move, curvature=curvature)


class _Objective:
    """The loss, and a curvature that reuses the last evaluation."""

    def __init__(self, likelihood: MarginalLikelihood, penalised: bool = True) -> None:
        self._evidence = likelihood
        self._penalised = penalised
        self._last: tuple[GramValue, Factorization] | None = None

    def __call__(self, raw_parameters: Tensor) -> tuple[float, Tensor]:
        self._last = self._evidence.evaluate(raw_parameters)
        return self._evidence.loss_at(*self._last, self._evidence.settings.objective, self._penalised)

    def curvature(self, raw_parameters: Tensor) -> Tensor:
        if self._last is None or self._last[1].raw_parameters is not raw_parameters:
            self._last = self._evidence.evaluate(raw_parameters)
        return self._evidence.average_information(*self._last)


def best_start(likelihood: MarginalLikelihood, starts: list[Tensor], penalised: bool = True) -> Tensor:
    """The raw vector of least loss."""
    objective = _Objective(likelihood, penalised)
    return starts[0] if len(starts) == 1 else min(starts, key=lambda raw_parameters: objective(raw_parameters)[0])


def _search_any_kernel(likelihood: MarginalLikelihood, start: Tensor | None, tolerance: float) -> Minimum:
    if start is None:
        is_learned = likelihood.settings.nugget is None and likelihood.settings.noise is None
        log_nuggets = _LOG_NUGGET_STARTS if is_learned else _LOG_NUGGET_STARTS[:1]
        starts = [likelihood.start(kernel, log) for kernel in likelihood.gram.starts() for log in log_nuggets]
        start = best_start(likelihood, starts)
    return descend(likelihood, start, tolerance)


def _search_geometric(likelihood: MarginalLikelihood, start: Tensor | None) -> Minimum:
    """The paper's search, which has no prior."""
    if start is None:
        starts = [likelihood.start(kernel, _LOG_NUGGET_START) for kernel in likelihood.gram.starts()]
        start = best_start(likelihood, starts, penalised=False)
    return minimize(_Objective(likelihood, penalised=False), start, tolerance=1e-5)


def _search_adaptive(
    likelihood: MarginalLikelihood, gram: SeriesGram, start: Tensor | None, tolerance: float
) -> Minimum:
    if start is None:
        start = likelihood.start(gram.starts()[0], _LOG_NUGGET_START)
    best = descend(likelihood, start, tolerance)
    if math.isfinite(best.loss) and noise_share(likelihood, best.x) > _SUSPICIOUS_NOISE:
        rough = descend(likelihood, likelihood.start(gram.start(_ROUGH_RHO), _LOG_NUGGET_START), tolerance)
        if rough.loss < best.loss - 1:
            best = rough

    objective = _Objective(likelihood)
    for _ in range(_SYMMETRY_ROUNDS):
        variants = [torch.cat([each, best.x[gram.size :]]) for each in gram.symmetric_variants(best.x[: gram.size])]
        losses = [objective(raw_parameters)[0] for raw_parameters in variants]
        if not min(losses, default=math.inf) < best.loss + _PROMISING:
            break
        symmetric = descend(likelihood, variants[losses.index(min(losses))], tolerance)
        if not symmetric.loss < best.loss - 0.1:
            break
        best = symmetric
    return best


def noise_share(likelihood: MarginalLikelihood, raw_parameters: Tensor) -> float:
    """The learned noise over the outputs' variance."""
    if likelihood.settings.nugget is not None or likelihood.settings.noise is not None:
        return 0.0
    state = likelihood.factorize(raw_parameters)
    run_count = len(likelihood.x)
    noise = state.noise.rows[:run_count].mean() * likelihood.total_variance(state).sum()
    return float(noise / state.conditioned.y[:run_count].var(dim=0).sum())
