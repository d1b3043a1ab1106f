"""``MAPEstimate``: a process at its best hyperparameters, and the choice of its transform and of its noise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.likelihood import MarginalLikelihood
from torchpce.gp.noise import NoiseFeatures
from torchpce.gp.search import best_hyperparameters, descend, noise_share
from torchpce.gp.transforms import Arcsinh, MirroredPower, Power, ShiftedPower, Transform

# Standardising has rounded away values that are nearer to 0 than this, over the outputs' size.
_NEAREST_TO_ORIGIN = 1e-12
# A value that this many runs share, and this share of them, has a probability of its own.
_FEWEST_TIES = 3
_LEAST_TIED_SHARE = 0.2
# A smaller gain in the loss does not matter, since the hyperparameters are then drawn about their mode.
_TOLERANCE = 0.03
# Transforms are first fitted to within this. Those whose loss is then within so much of the least go on.
_ROUGH_TOLERANCE = 0.5
_NEAR_THE_LEAD = 1.5

# With fewer runs than this, or than this for each input, the slopes of the noise mostly fit chance on real tables.
_FEWEST_RUNS_FOR_SLOPES = 40
_RUNS_PER_INPUT_FOR_SLOPES = 3
# Noise below this share of the variance is near rounding, wherever it is.
_LEAST_NOISE_SHARE = 1e-10


class MAPEstimate(NamedTuple):
    """A marginal likelihood, its best raw vector, and the loss by which it is compared with others."""

    likelihood: MarginalLikelihood
    raw_parameters: Tensor
    loss: float

    @classmethod
    def of(cls, likelihood: MarginalLikelihood, start: Tensor | None = None) -> "MAPEstimate":
        """Return the best of the optima that a search finds."""
        best = best_hyperparameters(likelihood, start, _TOLERANCE)
        return cls(likelihood, best.x, best.loss)

    @classmethod
    def near(
        cls, likelihood: MarginalLikelihood, start: Tensor, tolerance: float = _TOLERANCE, max_steps: int = 300
    ) -> "MAPEstimate":
        """Return the optimum that is nearest to a start."""
        best = descend(likelihood, start, tolerance, max_steps)
        return cls(likelihood, best.x, best.loss)


def has_plateau(likelihood: MarginalLikelihood) -> bool:
    """Whether many runs have exactly the same output, as with a floor or an output of two values.

    A density can grow without bound there, so the likelihood can choose neither a transform nor a noise that varies.
    """
    run_count = len(likelihood.x)
    _, counts = likelihood.y[:run_count, 0].cpu().unique(return_counts=True)
    return int(counts.max()) >= max(_FEWEST_TIES, _LEAST_TIED_SHARE * run_count)


def with_varying_noise(estimate: MAPEstimate) -> MAPEstimate:
    """Return the process with a slope and a bowl of its log noise in each input, if it has enough runs to tell."""
    likelihood = estimate.likelihood
    run_count, input_count = likelihood.x.shape
    if run_count < max(_FEWEST_RUNS_FOR_SLOPES, _RUNS_PER_INPUT_FOR_SLOPES * input_count) or has_plateau(likelihood):
        return estimate
    if noise_share(likelihood, estimate.raw_parameters) < _LEAST_NOISE_SHARE:
        return estimate
    parts = likelihood.split(estimate.raw_parameters)
    start = torch.cat([parts.kernel, parts.noise, parts.noise.new_zeros(2 * input_count), parts.warp])
    return MAPEstimate.near(likelihood.with_noise_features(NoiseFeatures.of(likelihood.x)), start)


def families(y: Tensor, derivatives: Derivatives | None, origin: float) -> list[Transform]:
    """The families of transforms for ``(rows, 1)`` standardised outputs, whose physical 0 is at ``origin``."""
    found: list[Transform] = [kind(y, derivatives) for kind in (ShiftedPower, MirroredPower, Arcsinh)]
    offsets = found[0].values - origin
    margin = _NEAREST_TO_ORIGIN * abs(origin)
    if offsets.min() > margin or offsets.max() < -margin:
        found.insert(0, Power(y, derivatives, origin))
    return found


def best_transform(plains: Sequence[MAPEstimate], origin: float) -> MAPEstimate:
    """The family of transforms of most evidence, for the best of some processes.

    Its parameters are fitted with the kernel and the noise, and integrated out. Each pair is fitted roughly, from the
    values without a transform, and only those near the lead go on.
    """
    starts = []
    for likelihood, raw_parameters, _ in plains:
        for family in families(likelihood.y, likelihood.derivatives, origin):
            start = torch.cat([raw_parameters, family.start()])
            starts.append(_integrated(MAPEstimate.near(likelihood.with_warp(family), start, _ROUGH_TOLERANCE)))
    starts.sort(key=lambda mode: mode.loss)
    finalists = [mode for mode in starts if mode.loss <= starts[0].loss + _NEAR_THE_LEAD] or starts[:1]
    finished = [_integrated(MAPEstimate.of(mode.likelihood, mode.raw_parameters)) for mode in finalists]
    return min(finished, key=lambda mode: mode.loss)


def _integrated(mode: MAPEstimate) -> MAPEstimate:
    return mode._replace(loss=mode.loss + _occam_term(mode))


def _occam_term(mode: MAPEstimate) -> float:
    """What Laplace's approximation adds to the loss for the transform's parameters."""
    state = mode.likelihood.factorize(mode.raw_parameters)
    transform = mode.likelihood.warp
    if state.conditioned.failed or state.warped is None or transform is None:
        return torch.inf
    raw_parameters = mode.likelihood.split(mode.raw_parameters).warp
    prior = transform.precision(raw_parameters)
    posterior = prior + state.warped.information(state.conditioned)
    return float((posterior.logdet() - prior.logdet()).nan_to_num(torch.inf, torch.inf)) / 2
