"""Noise that varies with the inputs, for a process that has enough runs to tell."""

import torch

from torchpce.fitting.transform_choice import MAPEstimate, has_plateau
from torchpce.gp.noise import NoiseFeatures
from torchpce.gp.search import noise_share

# With fewer runs than this, or than this for each input, the slopes of the noise mostly fit chance.
_FEWEST_RUNS = 40
_RUNS_PER_INPUT = 3
# Noise below this share of the variance is near rounding, wherever it is.
_LEAST_SHARE = 1e-10


def with_varying_noise(mode: MAPEstimate) -> MAPEstimate:
    """The process with a slope and a bowl of its log noise in each input. Their prior keeps most of them near 0."""
    likelihood = mode.likelihood
    run_count, input_count = likelihood.x.shape
    has_enough_runs = run_count >= max(_FEWEST_RUNS, _RUNS_PER_INPUT * input_count)
    if not has_enough_runs or has_plateau(likelihood) or noise_share(likelihood, mode.raw_parameters) < _LEAST_SHARE:
        return mode
    features = NoiseFeatures.of(likelihood.x)
    parts = likelihood.split(mode.raw_parameters)
    start = torch.cat([parts.kernel, parts.noise, parts.noise.new_zeros(2 * input_count), parts.warp])
    return MAPEstimate.near(likelihood.with_noise_features(features), start)
