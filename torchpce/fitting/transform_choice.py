"""Which family of transforms suits an output: the one of most evidence, with its parameters integrated out."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.expansion.derivatives import Derivatives
from torchpce.fitting.transforms import Arcsinh, MirroredPower, Power, ShiftedPower, Transform
from torchpce.gp.evidence import Evidence
from torchpce.gp.search import best_hyperparameters

# Standardising has rounded away values that are nearer to 0 than this, over the outputs' size.
_NEAREST_TO_ORIGIN = 1e-12
# A value that this many runs share, and this share of them, has a probability of its own.
_FEWEST_TIES = 3
_LEAST_TIED_SHARE = 0.2


class Mode(NamedTuple):
    """An evidence, its best free vector, and the loss by which it is compared with others."""

    evidence: Evidence
    free: Tensor
    loss: float

    @classmethod
    def of(cls, evidence: Evidence, start: Tensor | None = None) -> "Mode":
        """Search for it."""
        best = best_hyperparameters(evidence, start)
        return cls(evidence, best.x, best.loss)


def has_plateau(evidence: Evidence) -> bool:
    """Whether many runs have exactly the same output, as with a floor or an output of two values.

    A density can grow without bound there, so the likelihood can choose neither a transform nor a noise that varies.
    """
    run_count = len(evidence.x)
    _, counts = evidence.y[:run_count, 0].cpu().unique(return_counts=True)
    return int(counts.max()) >= max(_FEWEST_TIES, _LEAST_TIED_SHARE * run_count)


def families(y: Tensor, derivatives: Derivatives | None, origin: float) -> list[Transform]:
    """Those that apply to ``(rows, 1)`` standardised outputs, whose physical 0 is at ``origin``."""
    found: list[Transform] = [kind(y, derivatives) for kind in (ShiftedPower, MirroredPower, Arcsinh)]
    offsets = found[0].values - origin
    margin = _NEAREST_TO_ORIGIN * abs(origin)
    if offsets.min() > margin or offsets.max() < -margin:
        found.insert(0, Power(y, derivatives, origin))
    return found


def best_transform(plain: Mode, origin: float) -> Mode:
    """The best of the families. Each is fitted with the kernel and the noise, from their values without a transform."""
    modes = []
    for transform in families(plain.evidence.y, plain.evidence.derivatives, origin):
        mode = Mode.of(plain.evidence.with_warp(transform), torch.cat([plain.free, transform.start()]))
        modes.append(mode._replace(loss=mode.loss + _occam_term(mode, transform)))
    return min(modes, key=lambda mode: mode.loss)


def _occam_term(mode: Mode, transform: Transform) -> float:
    """What Laplace's approximation adds to the loss for the transform's parameters."""
    conditioned = mode.evidence.state(mode.free).conditioned
    if conditioned.failed:
        return torch.inf
    free = mode.evidence.split(mode.free).warp
    prior = transform.precision(free)
    posterior = prior + transform.information(free, conditioned)
    return float((posterior.logdet() - prior.logdet()).nan_to_num(torch.inf, torch.inf)) / 2
