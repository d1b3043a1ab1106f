"""Points for statistics that are sampled, and the error that sampling leaves."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.inputs import Inputs
from torchpce.inputs.sampling import unit_sample

#: Independent repetitions of a sampled statistic, whose scatter gives its error.
REPLICATES = 8


def quasi_scores(count: int, d: int, seed: int, device: torch.device) -> Tensor:
    """``(count, d)`` independent normal scores from a scrambled Sobol' sequence."""
    uniform = unit_sample(count, d, "sobol", np.random.default_rng(seed))
    return torch.from_numpy(scipy.special.ndtri(uniform)).to(device)


def quasi_points(inputs: Inputs, count: int, seed: int, device: torch.device) -> Tensor:
    """``(count, d)`` physical values from a scrambled Sobol' sequence."""
    return inputs.from_scores(quasi_scores(count, len(inputs), seed, device))


def sampling_errors(replicates: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """``(count, ...)`` draws of the error of the mean of ``(replicates, ...)`` values, by Student's t distribution."""
    levels = (rng.permutation(count) + 0.5) / count
    scores = torch.from_numpy(scipy.special.stdtrit(len(replicates) - 1, levels))
    standard_error = replicates.detach().std(dim=0) / len(replicates) ** 0.5
    trailing_axes = [1] * standard_error.ndim
    return scores.to(standard_error).view(-1, *trailing_axes) * standard_error
