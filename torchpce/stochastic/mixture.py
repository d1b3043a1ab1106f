"""A polynomial in a latent variable plus normal noise, which a Gauss rule turns into a normal mixture."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import LOG_ROOT_2PI
from torchpce.core.linalg import eye_like
from torchpce.core.modes import cached_property
from torchpce.core.roots import invert
from torchpce.stochastic.distribution import BatchDistribution
from torchpce.stochastic.latent import Rule, fine_rule, latent_family


class NormalMixture(BatchDistribution):
    """Normals of one standard deviation ``sigma``, with ``(..., k)`` centres and fixed ``(k,)`` weights."""

    def __init__(
        self, centres: Tensor, sigma: ArrayLike, weights: ArrayLike, validate_args: bool | None = None
    ) -> None:
        super().__init__(_with_sigma(centres, sigma), validate_args)
        shares = self._as_tensor(weights)
        self.rule = Rule(eye_like(len(shares), centres), (shares / shares.sum()).log())

    @property
    def sigma(self) -> Tensor:
        """The standard deviation of the noise."""
        return self.parameters[..., -1]

    @property
    def mean(self) -> Tensor:
        return self.parameters[..., :-1] @ (self.rule.table @ self.rule.weights)

    @property
    def variance(self) -> Tensor:
        offsets = self._centres(self.parameters) - self.mean[..., None]
        return offsets.square() @ self.rule.weights + self.sigma.square()

    def log_prob(self, value: ArrayLike) -> Tensor:
        def log_density(y: Tensor, parameters: Tensor) -> Tensor:
            exponents = self.rule.log_weights - self._scores(y, parameters).square() / 2
            return exponents.logsumexp(dim=-1) - parameters[:, -1].log() - LOG_ROOT_2PI

        return self._map_rows(log_density, value, self._components)

    def cdf(self, value: ArrayLike) -> Tensor:
        def probability(y: Tensor, parameters: Tensor) -> Tensor:
            return self._lower_tail(self._scores(y, parameters))

        return self._map_rows(probability, value, self._components)

    def icdf(self, value: ArrayLike) -> Tensor:
        return self._map_rows(self._quantile, self._as_probabilities(value), self._components // 4)

    @property
    def _components(self) -> int:
        return len(self.rule.log_weights)

    def _centres(self, parameters: Tensor) -> Tensor:
        """``(..., components)`` the mean of each component."""
        return parameters[..., :-1] @ self.rule.table

    def _scores(self, y: Tensor, parameters: Tensor) -> Tensor:
        """``(n, components)`` each value's distance from each centre, over σ."""
        return (y[:, None] - self._centres(parameters)) / parameters[:, -1:]

    def _lower_tail(self, scores: Tensor) -> Tensor:
        doubled = (scores * -(0.5**0.5)).erfc()
        return (doubled @ self.rule.weights / 2).clamp(max=1)

    def _normal_score(self, y: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The standard normal quantile of each value's probability, and its slope."""
        scores = self._scores(y, parameters)
        z = torch.special.ndtri(self._lower_tail(scores))
        density_ratios = torch.addcmul(z.square()[:, None] / 2, scores, scores, value=-0.5).clamp_min(-80).exp()
        return z, density_ratios @ self.rule.weights / parameters[:, -1]

    def _quantile(self, probability: Tensor, parameters: Tensor) -> Tensor:
        """Solve in normal scores, where the function is nearly straight. The upper half is solved in a mirror."""
        upper = probability > 0.5
        inside = (probability > 0) & (probability < 1)
        tail = torch.where(upper, 1 - probability, probability)
        target = torch.special.ndtri(torch.where(inside, tail, 0.5))
        sign = torch.where(upper, -1.0, 1.0).to(probability)
        mirrored = _with_sigma(parameters[:, :-1] * sign[:, None], parameters[:, -1])
        with torch.no_grad():
            centres = self._centres(mirrored)
            sigma = mirrored[:, -1]
            mean = centres @ self.rule.weights
            variance = (centres - mean[:, None]).square() @ self.rule.weights + sigma.square()
            start = mean + target * variance.sqrt()
            low = centres.amin(dim=1) + sigma * (target - 1)
            high = centres.amax(dim=1) + sigma
        quantile = invert(self._normal_score, mirrored, target, start, low, high)
        return sign * torch.where(inside, quantile, -math.inf)


class LatentPolynomial(NormalMixture):
    """The distribution of ``Σ_k a_k ψ_k(Z) + σ ε``, for a latent variable ``Z`` and a standard normal ``ε``.

    Samples and moments are exact. The other functions use a Gauss rule that is fine enough for these parameters.

    Args:
        amplitudes: ``(..., degree + 1)`` the ``a_k``.
        sigma: σ, broadcast against the batch.
        latent: ``"normal"``, or ``"uniform"`` on [-1, 1].
    """

    def __init__(
        self, amplitudes: Tensor, sigma: ArrayLike, latent: str = "normal", validate_args: bool | None = None
    ) -> None:
        self.latent = latent
        self._family = latent_family(latent)
        BatchDistribution.__init__(self, _with_sigma(amplitudes, sigma), validate_args)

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
        degree = self.amplitudes.shape[-1] - 1
        polynomial = (self._family(z, degree) * self.amplitudes).sum(dim=-1)
        return polynomial + self.sigma * torch.special.ndtri(levels[1])


def _with_sigma(values: Tensor, sigma: ArrayLike) -> Tensor:
    """``(..., k + 1)`` from ``(..., k)`` values and a σ that broadcasts against their rows."""
    sigmas = torch.as_tensor(sigma, dtype=values.dtype, device=values.device)
    shape = torch.broadcast_shapes(values.shape[:-1], sigmas.shape)
    return torch.cat([values.expand(*shape, -1), sigmas.expand(shape)[..., None]], dim=-1)
