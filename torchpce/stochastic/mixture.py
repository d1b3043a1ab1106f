"""The law of a polynomial in a latent variable plus normal noise, which a Gauss rule turns into a normal mixture."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import LOG_ROOT_2PI
from torchpce.core.roots import invert
from torchpce.stochastic.distribution import BatchLaw
from torchpce.stochastic.latent import Rule, fine_rule, latent_family


class NormalMixture(BatchLaw):
    """Normal laws of one deviation ``sigma``, with ``(..., k)`` centres and fixed ``(k,)`` weights."""

    def __init__(self, centres: Tensor, sigma: Any, weights: Any, validate_args: bool | None = None) -> None:
        super().__init__(_with_sigma(centres, sigma), validate_args)
        shares = torch.as_tensor(weights, dtype=centres.dtype, device=centres.device)
        self.rule = Rule(torch.eye(len(shares)).to(centres), (shares / shares.sum()).log())

    @property
    def sigma(self) -> Tensor:
        """The deviation of the noise."""
        return self.parameters[..., -1]

    @property
    def mean(self) -> Tensor:
        return self.parameters[..., :-1] @ (self.rule.table @ self.rule.log_weights.exp())

    @property
    def variance(self) -> Tensor:
        offsets = self.parameters[..., :-1] @ self.rule.table - self.mean[..., None]
        return offsets.square() @ self.rule.log_weights.exp() + self.sigma.square()

    def log_prob(self, value: Any) -> Tensor:
        def function(y: Tensor, parameters: Tensor) -> Tensor:
            exponents = self.rule.log_weights - self._scores(y, parameters).square() / 2
            return exponents.logsumexp(dim=-1) - parameters[:, -1].log() - LOG_ROOT_2PI

        return self._apply(function, value, len(self.rule.log_weights))

    def cdf(self, value: Any) -> Tensor:
        return self._apply(lambda y, each: self._tail(self._scores(y, each)), value, len(self.rule.log_weights))

    def icdf(self, value: Any) -> Tensor:
        return self._apply(self._quantile, self._probabilities(value), len(self.rule.log_weights) // 4)

    def _scores(self, y: Tensor, parameters: Tensor) -> Tensor:
        return (y[:, None] - parameters[:, :-1] @ self.rule.table) / parameters[:, -1:]

    def _tail(self, scores: Tensor) -> Tensor:
        return ((scores * -(0.5**0.5)).erfc() @ self.rule.log_weights.exp() / 2).clamp(max=1)

    def _quantile(self, p: Tensor, parameters: Tensor) -> Tensor:
        """Solve in normal scores, where the function is nearly straight. The upper half is solved in a mirror."""
        sign, inside = torch.where(p > 0.5, -1.0, 1.0).to(p), (p > 0) & (p < 1)
        target = torch.special.ndtri(torch.where(inside, torch.where(p > 0.5, 1 - p, p), 0.5))
        mirrored, weights = (
            _with_sigma(parameters[:, :-1] * sign[:, None], parameters[:, -1]),
            self.rule.log_weights.exp(),
        )

        def score(y: Tensor, each: Tensor) -> tuple[Tensor, Tensor]:
            scores = self._scores(y, each)
            z = torch.special.ndtri(self._tail(scores))
            ratios = torch.addcmul(z.square()[:, None] / 2, scores, scores, value=-0.5).clamp_min(-80).exp()
            return z, ratios @ weights / each[:, -1]

        with torch.no_grad():
            centres, sigma = mirrored[:, :-1] @ self.rule.table, mirrored[:, -1]
            mean = centres @ weights
            start = mean + target * ((centres - mean[:, None]).square() @ weights + sigma.square()).sqrt()
            low, high = centres.amin(dim=1) + sigma * (target - 1), centres.amax(dim=1) + sigma
        return sign * torch.where(inside, invert(score, mirrored, target, start, low, high), -math.inf)


class LatentPolynomial(NormalMixture):
    """The law of ``Σ_k a_k ψ_k(Z) + σ ε``, for a latent variable ``Z`` and a standard normal ``ε``.

    Samples and moments are exact. The other functions use a Gauss rule that is fine enough for these parameters.

    Args:
        amplitudes: ``(..., degree + 1)`` the ``a_k``.
        sigma: σ, broadcast against the batch.
        latent: ``"normal"``, or ``"uniform"`` on [-1, 1].
    """

    def __init__(self, amplitudes: Tensor, sigma: Any, latent: str = "normal", validate_args: bool | None = None):
        self.latent, self._family = latent, latent_family(latent)
        BatchLaw.__init__(self, _with_sigma(amplitudes, sigma), validate_args)

    @cached_property
    def rule(self) -> Rule:  # type: ignore[override]
        rows = self.parameters.reshape(-1, self.parameters.shape[-1])
        return fine_rule(self.latent, rows[:, :-1] / rows[:, -1:], gap=1.1, ignored=1e-6)

    @property
    def amplitudes(self) -> Tensor:
        """The ``a_k``."""
        return self.parameters[..., :-1]

    @property
    def mean(self) -> Tensor:
        return self.parameters[..., 0]

    @property
    def variance(self) -> Tensor:
        return self.parameters[..., 1:].square().sum(dim=-1)

    def from_uniform(self, levels: Tensor) -> Tensor:
        z = torch.special.ndtri(levels[0]) if self.latent == "normal" else 2 * levels[0] - 1
        polynomial = (self._family(z, self.amplitudes.shape[-1] - 1) * self.amplitudes).sum(dim=-1)
        return polynomial + self.sigma * torch.special.ndtri(levels[1])


def _with_sigma(values: Tensor, sigma: Any) -> Tensor:
    sigma = torch.as_tensor(sigma, dtype=values.dtype, device=values.device)
    shape = torch.broadcast_shapes(values.shape[:-1], sigma.shape)
    return torch.cat([values.expand(*shape, -1), sigma.expand(shape)[..., None]], dim=-1)
