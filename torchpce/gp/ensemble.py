"""``Ensemble``: a Gaussian process at several values of its hyperparameters, predicted as one batch."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.core.modes import cached_property
from torchpce.expansion.unit_field import CrossCovariance
from torchpce.gp.conditioning import Conditioned
from torchpce.gp.likelihood import Factorization, MarginalLikelihood


class Prepared(NamedTuple):
    """``k`` points as the kernel takes them, and the roots that ``Conditioned.explained`` gives for them."""

    points: Tensor
    white: Tensor
    excess: Tensor


class Ensemble:
    """``s`` states of one marginal likelihood. Predictions are differentiable in the points and in ``y``.

    Args:
        likelihood: The runs and the options.
        states: The process at each value of the hyperparameters.
        y: ``(rows, m)`` the outputs of ``likelihood``, with their autograd history.
        total_variances: ``(s, m)`` the factors on the kernel.

    Attributes:
        coefficients: ``(s, rows + p, m)`` the kernel's coefficients, above those of any trend.
    """

    def __init__(
        self, likelihood: MarginalLikelihood, states: Sequence[Factorization], y: Tensor, total_variances: Tensor
    ) -> None:
        self.likelihood = likelihood
        self.y = y
        self._first_state = states[0]
        self.total_variances = total_variances
        self.raw_states = torch.stack([state.raw_parameters for state in states])
        self._kernels = likelihood.gram.fixed(likelihood.split(self.raw_states).kernel)
        self.nuggets = y.new_tensor([state.nugget for state in states])
        self.noise_slopes = torch.stack([state.noise.slopes for state in states])
        matrices = torch.stack([state.matrix for state in states])
        targets = torch.stack([state.conditioned.y for state in states])
        self.conditioned = Conditioned(matrices, targets, likelihood.trend)
        self.coefficients = self._solve(targets)

    def __len__(self) -> int:
        return len(self.raw_states)

    @cached_property
    def first(self) -> "Ensemble":
        """The first state alone."""
        if len(self) == 1:
            return self
        return Ensemble(self.likelihood, [self._first_state], self.y.detach(), self.total_variances[:1])

    @property
    def work(self) -> float:
        """About how many multiplications the means take at one point."""
        rows, outputs = self.y.shape
        return len(self) * rows * (2 * len(self.likelihood.inputs) + outputs / 16)

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k, s, m)`` means (Manfredi 2025, eq. 38) and, on request, variances (eq. 20) at ``(k, d)`` points."""
        coefficients = self.coefficients
        if self.y.requires_grad:
            coefficients = self._solve(torch.stack([self.likelihood.targets(raw, self.y) for raw in self.raw_states]))
        if not variance:
            return in_chunks(self._means, x, self._kernels.width, coefficients), None
        both = in_chunks(self._means_and_variances, x, self._kernels.width, coefficients)
        return both[..., :-1], both[..., -1:] * self.total_variances

    def noise(self, x: Tensor | None = None) -> Tensor:
        """The noise variance of a run of weight 1: ``(s, m)`` in general, or ``(k, s, m)`` at ``(k, d)`` points."""
        typical = self.nuggets[:, None] * self.total_variances
        if x is None:
            return typical
        if self.likelihood.noise_features is None:
            return typical.expand(len(x), -1, -1)
        return typical * (self.likelihood.noise_features(x) @ self.noise_slopes.T).exp()[..., None]

    def prepare(self, x: Tensor) -> Prepared:
        """``(k, d)`` points, for ``relative_covariance``."""
        points = self._kernels.prepare(x)
        return Prepared(points, *self.conditioned.explained(self._kernels.cross(points).mT, self._trend(x)))

    def relative_covariance(self, left: Prepared, right: Prepared) -> Tensor:
        """``(s, k1, k2)`` posterior covariances, over the total variance."""
        prior = self._kernels.between(left.points, right.points)
        return prior - left.white.mT @ right.white + left.excess.mT @ right.excess

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        """``(s, k1, k2, m)`` posterior covariances between two sets of points."""
        left = self.prepare(x)
        right = left if other is x else self.prepare(other)
        return self.relative_covariance(left, right)[..., None] * self.total_variances[:, None, None]

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        """Return the posterior covariance with some points, on average over the states, up to a factor."""
        return partial(self._cross_covariance, self.prepare(others))

    def _cross_covariance(self, others: Prepared, x: Tensor) -> tuple[Tensor, Tensor]:
        own = self.prepare(x)
        prior = self._kernels.between(own.points, own.points, True)
        variances = prior - own.white.square().sum(dim=-2) + own.excess.square().sum(dim=-2)
        shares = self.total_variances[:, 0] / self.total_variances[:, 0].sum()
        return torch.tensordot(shares, self.relative_covariance(own, others), dims=1), shares @ variances

    def _solve(self, targets: Tensor) -> Tensor:
        """``(s, rows + p, m)`` the kernel's coefficients, above those of any trend."""
        weights = self.conditioned.solve(targets)
        if self.likelihood.trend is None:
            return weights
        return torch.cat([weights, self.conditioned.trend_coefficients(targets)], dim=1)

    def _trend(self, x: Tensor) -> Tensor | None:
        """``(p, k)`` the trend's functions."""
        return None if self.likelihood.mean is None else self.likelihood.mean.design(x).T

    def _means(self, x: Tensor, coefficients: Tensor) -> Tensor:
        rows = len(self.y)
        means = self._kernels.times(self._kernels.prepare(x), coefficients[:, :rows])
        trend = self._trend(x)
        if trend is not None:
            means = means + trend.T @ coefficients[:, rows:]
        return means.transpose(0, 1)

    def _means_and_variances(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """``(k, s, m + 1)`` the means, and then the variance over the total one."""
        rows = len(self.y)
        points = self._kernels.prepare(x)
        cross = self._kernels.cross(points)
        means = cross @ coefficients[:, :rows]
        trend = self._trend(x)
        if trend is not None:
            means = means + trend.T @ coefficients[:, rows:]
        relative = self.conditioned.variance(self._kernels.between(points, points, True), cross.mT, trend)
        return torch.cat([means, relative[..., None]], dim=-1).transpose(0, 1)
