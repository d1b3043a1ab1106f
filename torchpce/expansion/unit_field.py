"""Random functions with variance 1 at every point, and with the correlations of a model's errors.

A path is a model's mean plus its standard deviation times such a field. Like the pathwise conditioning of Wilson et
al. (2020), a field is a fixed sum of features, so it can be evaluated anywhere, again and again. But its features come
from the posterior covariance. Those of the prior would have to resolve its finest detail, which is all that an
accurate fit leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.core.random import normal, variance_ratios

#: A simulator is no draw from a prior, so more runs never pin down the scale of the errors. Across the test
#: functions, errors over their posterior standard deviations follow Student's t with about this many degrees.
SCALE_FREEDOM = 5
# Directions of the anchors' correlation below this eigenvalue hold more rounding than signal.
_LEAST_EIGENVALUE = 1e-3
# The frequency of the waves that stand for what the anchors miss. Set on exact covariances with 3 to 20 inputs.
_FREQUENCY = 2.2
# A share of the variance below about this gets no wave: in an accurate fit, it would be rounding error.
_LEAST_SHARE = 0.1

#: From ``(k, d)`` points to their ``(k, others)`` covariances with some other points, and their ``(k,)`` variances.
CrossCovariance = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Features:
    """Functions whose inner products are a covariance.

    Attributes:
        values: From ``(k, d)`` points to ``(k, rank)`` values, and the ``(k,)`` share of the variance that they miss.
        rank: How many functions there are.
    """

    values: Callable[[Tensor], tuple[Tensor, Tensor | None]]
    rank: int

    @classmethod
    def exact(cls, design: Callable[[Tensor], Tensor], root: Tensor) -> "Features":
        """Return the features of a linear model, from the ``(terms, rank)`` root of its coefficients' covariance."""
        return cls(partial(_linear_features, design, root), root.shape[1])

    @classmethod
    @torch.no_grad()
    def at_anchors(cls, covariance_with: Callable[[Tensor], CrossCovariance], anchors: Tensor) -> "Features":
        """Return the features of any covariance that are exact at some anchor points (Williams and Seeger 2001)."""
        cross_covariance = covariance_with(anchors)
        covariance, _ = cross_covariance(anchors)
        variances = covariance.diagonal().abs()
        scales = (variances + 1e-6 * variances.median() + 1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(scales[:, None] * covariance * scales)
        is_kept = values > _LEAST_EIGENVALUE
        to_features = scales[:, None] * vectors[:, is_kept] * values[is_kept].rsqrt()
        return cls(partial(_anchor_features, cross_covariance, to_features), to_features.shape[1])

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        """Return the covariance that the features have with some points."""
        return partial(self._cross_covariance, self.values(others)[0])

    def _cross_covariance(self, at_others: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        values, _ = self.values(x)
        return values @ at_others.T, values.square().sum(dim=1)


class UnitField:
    """Maps ``(k, d)`` points to the ``(count, k, m)`` values of ``count`` random functions with ``m`` outputs.

    Args:
        features: They give the correlations between points.
        mixing: ``(rank, m)`` unit columns, whose inner products are the correlations between outputs.
        count: How many functions.
        rng: Draws them.
        heavy_tails: Whether each has a random scale, so that its values follow Student's t distribution.
    """

    def __init__(
        self, features: Features, mixing: Tensor, count: int, rng: np.random.Generator, heavy_tails: bool = False
    ) -> None:
        self._features = features
        self._mixing = mixing
        columns = count * len(mixing)
        self._scores = normal(rng, features.rank, columns, like=mixing)
        self._frequencies = _FREQUENCY * normal(rng, features.rank, columns, like=mixing)
        self._scales = mixing.new_ones(columns)
        if heavy_tails:
            order = torch.from_numpy(rng.permutation(columns)).to(mixing.device)
            self._scales = variance_ratios(SCALE_FREEDOM, columns, mixing)[order].sqrt()

    def __call__(self, x: Tensor) -> Tensor:
        independent = in_chunks(self._independent, x, self._features.rank + len(self._scales) // 4)
        return (independent.unflatten(1, (-1, len(self._mixing))) @ self._mixing).transpose(0, 1)

    def _independent(self, x: Tensor) -> Tensor:
        features, missed = self._features.values(x)
        directions = features / features.norm(dim=1, keepdim=True).clamp_min(1e-150)
        values = directions @ self._scores
        if missed is not None:
            # What the anchors miss is fine detail. A wave in the features is alike at near points, and at no others.
            missed = missed[:, None]
            amplitudes = missed**1.5 / (missed.square() + _LEAST_SHARE**2).sqrt()
            waves = (directions @ self._frequencies).sin()
            values = torch.addcmul((1 - amplitudes.square()).sqrt() * values, 2**0.5 * amplitudes, waves)
        return values * self._scales


def recentring_factors(count: int, rng: np.random.Generator, like: Tensor) -> Tensor:
    """Return ``(count, 1, 1)`` factors on the gap from the mean of some paths to a prediction: 0 or 2, half of each.

    Paths that are moved by so much have the prediction as their mean, and keep their mean square about it.
    """
    return like.new_tensor(2 * (rng.permutation(count) % 2))[:, None, None]


def correlation_of(covariance: Tensor) -> Tensor:
    """Return the correlations of a ``(k, k)`` covariance. A point without variance counts as independent."""
    variances = covariance.diagonal()
    scales = torch.where(variances > 0, variances, torch.inf).rsqrt()
    correlation = (scales[:, None] * covariance * scales).clamp(-1, 1)
    return correlation.diagonal_scatter(torch.ones_like(variances))


def _linear_features(design: Callable[[Tensor], Tensor], root: Tensor, x: Tensor) -> tuple[Tensor, None]:
    return design(x) @ root, None


def _anchor_features(cross_covariance: CrossCovariance, to_features: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    covariance, variances = cross_covariance(x)
    features = covariance @ to_features
    explained = features.square().sum(dim=1)
    return features, 1 - explained / variances.maximum(explained).clamp_min(1e-150)
