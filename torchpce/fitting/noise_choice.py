"""Noise that varies with the inputs, for a process that has enough runs to tell."""

import torch

from torchpce.fitting.transform_choice import Mode, has_plateau
from torchpce.gp.noise import NoiseFeatures
from torchpce.gp.search import noise_share

# With fewer runs than this, or than this for each input, the slopes of the noise mostly fit chance.
_FEWEST_RUNS = 40
_RUNS_PER_INPUT = 3
# Noise below this share of the variance is near rounding, wherever it is.
_LEAST_SHARE = 1e-10


def with_varying_noise(mode: Mode) -> Mode:
    """The process with a slope and a bowl of its log noise in each input. Their prior keeps most of them near 0."""
    evidence = mode.evidence
    run_count, input_count = evidence.x.shape
    has_enough_runs = run_count >= max(_FEWEST_RUNS, _RUNS_PER_INPUT * input_count)
    if not has_enough_runs or has_plateau(evidence) or noise_share(evidence, mode.free) < _LEAST_SHARE:
        return mode
    features = NoiseFeatures.of(evidence.x)
    parts = evidence.split(mode.free)
    start = torch.cat([parts.kernel, parts.noise, parts.noise.new_zeros(2 * input_count), parts.warp])
    return Mode.near(evidence.with_noise_features(features), start)
