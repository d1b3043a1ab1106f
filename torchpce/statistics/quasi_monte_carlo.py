"""Points for statistics that are sampled, and the error that sampling leaves."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.inputs.sampling import unit_sample

#: Independent repetitions of a sampled statistic, whose scatter gives its error.
REPLICATES = 8


def quasi_scores(count: int, d: int, seed: int, device: torch.device) -> Tensor:
    """``(count, d)`` independent normal scores from a scrambled Sobol' sequence."""
    return torch.from_numpy(scipy.special.ndtri(unit_sample(count, d, "sobol", np.random.default_rng(seed)))).to(device)


def quasi_points(basis: Basis, count: int, seed: int = 0) -> Tensor:
    """``(count, d)`` physical values from the same, on a basis's device."""
    return basis.inputs.from_scores(quasi_scores(count, len(basis.inputs), seed, basis.rows.device))


def sampling_errors(replicates: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """``(count, ...)`` draws of the error of the mean of ``(replicates, ...)`` values, by Student's t law."""
    scores = torch.from_numpy(scipy.special.stdtrit(len(replicates) - 1, (rng.permutation(count) + 0.5) / count))
    error = replicates.detach().std(dim=0) / len(replicates) ** 0.5
    return scores.to(error).view(-1, *[1] * error.ndim) * error
