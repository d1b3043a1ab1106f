"""The latent variable, and Gauss rules over it that are fine enough for a given σ."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import check_choice
from torchpce.core.modes import lasting
from torchpce.inputs import Marginal, Normal, Uniform
from torchpce.polynomials import Family, Hermite, Legendre

LATENTS = ("normal", "uniform")
# Each level divides the spacing of the nodes by √2. One rule probes which level is needed.
_PROBE_LEVEL = 6
_FINEST_LEVEL = 17
_MOST_PROBED_ROWS = 128
# A weight that single precision can barely hold.
_UNDERFLOW = 1e-30


@dataclass(frozen=True)
class Rule:
    """``(degree + 1, nodes)`` values of the latent polynomials, and the ``(nodes,)`` log weights."""

    table: Tensor
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        """``(nodes,)`` with a sum of 1."""
        return self.log_weights.exp()

    def to(self, like: Tensor) -> "Rule":
        """The same with a tensor's type and device."""
        return Rule(self.table.to(like), self.log_weights.to(like))


def check_latent(latent: str) -> str:
    """Return the name of a latent variable."""
    return check_choice("latent", latent, LATENTS)


def latent_marginal(latent: str) -> Marginal:
    """The distribution of the latent variable, which is its own germ."""
    return Normal() if check_latent(latent) == "normal" else Uniform(-1, 1)


def latent_family(latent: str) -> Family:
    """Its polynomials."""
    return Hermite() if check_latent(latent) == "normal" else Legendre()


@lru_cache(maxsize=512)
@lasting
def latent_rule(latent: str, level: int, degree: int, negligible: float) -> Rule:
    """A Gauss rule without the nodes whose weight is a ``negligible`` share of the largest."""
    return _rule_of(latent, *_nodes_and_weights(latent, level, degree), degree, negligible)


@lru_cache(maxsize=64)
@lasting
def gauss_rule(latent: str, count: int, degree: int) -> Rule:
    """The paper's rule of ``count`` nodes (eq. 24)."""
    roots = scipy.special.roots_legendre if latent == "uniform" else scipy.special.roots_hermitenorm
    nodes, weights = roots(count)
    return _rule_of(latent, nodes, weights, degree, _UNDERFLOW)


def _rule_of(latent: str, nodes: FloatArray, weights: FloatArray, degree: int, negligible: float) -> Rule:
    kept = weights > negligible * weights.max()
    table = latent_family(latent)(torch.from_numpy(nodes[kept]), degree).T.contiguous()
    shares = torch.from_numpy(weights[kept] / weights[kept].sum())
    return Rule(table, shares.log())


def _nodes_and_weights(latent: str, level: int, degree: int) -> tuple[FloatArray, FloatArray]:
    if latent == "uniform":
        count = round(6 * 2 ** (level / 2))
        return scipy.special.roots_legendre(max(count, degree + 1))
    count = 8 * 2**level
    if level <= 4:
        return scipy.special.roots_hermitenorm(max(count, degree + 1))
    # Where they have weight, so many Gauss nodes are evenly spaced.
    each_side = round(8 * 2 ** (level / 2))
    nodes = np.arange(-each_side, each_side + 1) * math.pi / count**0.5
    return nodes, np.exp(-(nodes**2) / 2)


@torch.no_grad()
def fine_rule(latent: str, amplitudes: Tensor, gap: float, ignored: float) -> Rule:
    """The coarsest rule that puts neighbouring nodes at most ``gap`` apart in the output. Wider gaps give a comb.

    Args:
        latent: The latent variable.
        amplitudes: ``(n, degree + 1)`` coefficients of its polynomials, over σ.
        gap: In units of σ. The density's ripple is about ``2 exp(-2π² / gap²)``.
        ignored: The probability, averaged over the rows, of the tails that may have wider gaps.
    """
    degree = amplitudes.shape[-1] - 1
    negligible = ignored**2
    if len(amplitudes) > _MOST_PROBED_ROWS:  # The widest rows are the ones that decide.
        ignored = ignored * min(len(amplitudes) / _MOST_PROBED_ROWS, 8)
        variances = amplitudes[:, 1:].square().sum(dim=1)
        amplitudes = amplitudes[variances.topk(_MOST_PROBED_ROWS).indices]
    from_finest = _probability_by_level(latent, amplitudes, gap).flip(0).cumsum(dim=0)
    needed = int((from_finest > ignored).sum()) - 1
    level = max(needed, math.ceil(math.log2(degree + 1)))
    return latent_rule(latent, level, degree, negligible).to(amplitudes)


def _probability_by_level(latent: str, amplitudes: Tensor, gap: float) -> Tensor:
    """``(levels,)`` the probability, averaged over the rows, of the latent values that need each level."""
    probe = latent_rule(latent, _PROBE_LEVEL, amplitudes.shape[-1] - 1, 1e-12).to(amplitudes)
    gaps = (amplitudes @ probe.table.diff(dim=1)).abs().nan_to_num(0.0)
    levels = (_PROBE_LEVEL + 2 * (gaps / gap).log2()).ceil().clamp(0, _FINEST_LEVEL).long()
    weights = probe.weights
    shares = ((weights[1:] + weights[:-1]) / (2 * max(len(gaps), 1))).expand_as(gaps)
    return weights.new_zeros(_FINEST_LEVEL + 1).index_add(0, levels.flatten(), shares.flatten())
