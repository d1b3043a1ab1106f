"""Points that reach further than the inputs do, with weights that undo that."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.inputs.inputs import Inputs
from torchpce.inputs.marginal import Marginal
from torchpce.inputs.sampling import unit_sample
from torchpce.polynomials import Family, Hermite

# A function may not be defined further out in a tail than this normal score.
_REACH = 5.5


def widened_sample(
    inputs: Inputs, count: int, rng: np.random.Generator, corners: bool = False
) -> tuple[Tensor, Tensor]:
    """Points of which half reach further into open tails, where high degrees would run wild, and their weights.

    With ``corners``, they also lie nearer the ends of bounded inputs, where a steep output has much of its variance.
    """
    levels = unit_sample(count, len(inputs), "sobol", rng)
    scores = torch.from_numpy(scipy.special.ndtri(levels))
    tails = [
        i
        for i, marginal in enumerate(inputs.marginals)
        if _has_tails(marginal, inputs.families[i]) or (corners and not marginal.is_discrete)
    ]
    widening = 1 + 0.8 / max(len(tails), 1) ** 0.33
    widened = count // 2
    scores[:widened, tails] = scores[:widened, tails] * widening

    # The wide density over the inputs' own. The sample is a mixture of the two.
    squares = scores[:, tails].square().sum(dim=1)
    ratios = (squares * (1 - widening**-2) / 2 - len(tails) * np.log(widening)).exp()
    weights = count / (count - widened + widened * ratios)
    return inputs.from_scores(scores.clamp(-_REACH, _REACH)), weights


def _has_tails(marginal: Marginal, family: Family) -> bool:
    """Whether the germ is unbounded. That of a bounded input is too, where it is correlated with others."""
    return isinstance(family, Hermite) or not (marginal.is_bounded or marginal.is_discrete)
