"""``Mixture``: one output as a weighted mixture of normal predictions, each on its own transformed scale.

A blend is such a mixture, and so is a single model with a transform. Everything that it gives is in the units of the
output, and the members' disagreement is part of its variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.core.memory import chunks
from torchpce.core.modes import cached_property
from torchpce.core.random import variance_ratios
from torchpce.core.roots import invert
from torchpce.expansion import Posterior
from torchpce.fitting.bounds import UNBOUNDED, censored_moments
from torchpce.gp.spectrum import SCALE_FREEDOM
from torchpce.gp.transforms import Transform
from torchpce.inputs import Inputs
from torchpce.statistics.projection import project_draws

#: How many draws of the function a mixture has. Each costs a transform at thousands of points.
MIXTURE_DRAWS = 256
_POINTS_AT_ONCE = 2048
# A state counts half in the prediction where its variance is this share of the standardised output's.
_VERY_UNSURE = 0.1

#: From ``(k, d)`` points and a count to ``(k, count)`` joint draws of variance 1.
Field = Callable[[Tensor, int], Tensor]


class Latent(Protocol):
    """Normal predictions of one output in ``s`` equally likely states, such as draws of hyperparameters."""

    def __len__(self) -> int: ...

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k, s, 1)`` means at ``(k, d)`` points and, on request, their variances."""

    def noise(self, x: Tensor) -> Tensor:
        """``(k, s, 1)`` the noise variance of a new run."""

    def correlation(self, x: Tensor) -> Tensor:
        """``(k, k)`` typical correlations of the predictions' errors."""

    def unit_field(self, rng: np.random.Generator) -> Field:
        """Random functions with those correlations."""


class Normals(NamedTuple):
    """``(k, s)`` the predictions of a member, on its transformed scale."""

    means: Tensor
    variances: Tensor
    noises: Tensor


@dataclass(frozen=True)
class Member:
    """A model in a mixture.

    Attributes:
        latent: Its predictions of the transformed output.
        transform: The transform, if there is one.
        parameters: ``(s, size)`` the transform's raw values in each state.
        weight: The share of the mixture that its states have together.
        lead: The part of that share which the prediction gives to the first state alone: the best hyperparameters.
        bounds: A floor and a ceiling, at which its output is cut off.
        passes_bounds: Whether it was fitted to go on past them. Any other scatters about a bound, so that cutting
            its draws off there would bias every one of them.
    """

    latent: Latent
    transform: Transform | None
    parameters: Tensor
    weight: float = 1.0
    lead: float = 0.0
    bounds: tuple[float, float] = UNBOUNDED
    passes_bounds: bool = False

    def prediction_weights(self) -> np.ndarray:
        """``(s,)`` the weight of each state in the prediction."""
        shares = np.full(len(self.latent), (1 - self.lead) / len(self.latent))
        shares[0] += self.lead
        return self.weight * shares

    def normals(self, x: Tensor) -> Normals:
        """The predictions at ``(k, d)`` points."""
        means, variances = self.latent.predict(x, True)
        assert variances is not None
        return Normals(means[..., 0], variances[..., 0], self.latent.noise(x)[..., 0])

    def outputs(self, z: Tensor) -> Tensor:
        """The outputs for ``(..., s)`` transformed values."""
        y = z if self.transform is None else self.transform.inverse(self.parameters, z)
        return y.clamp(*self.bounds)

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the output, for ``(k, s)`` normal variables on the transformed scale."""
        if self.transform is not None:
            means, variances = self.transform.moments(self.parameters, means, variances)
        if self.bounds == UNBOUNDED:
            return means, variances
        return censored_moments(means, variances, *self.bounds)


class Score(NamedTuple):
    """How a candidate did: its mean squared error on runs left out, the folds behind that, and its weight."""

    name: str
    error: float
    folds: int
    weight: float


class _Moments(NamedTuple):
    """``(k, states)`` the mean of a new run, the variance without its noise, and the variance with it."""

    means: Tensor
    variances: Tensor
    run_variances: Tensor


class Mixture:
    """A ``NonNormalModel`` of one output.

    Args:
        members: The members, the heaviest first. Their weights sum to 1.
        inputs: The inputs.
        x: ``(n, d)`` the runs.
        loo_residuals: ``(n, 1)`` the residuals of runs left out.
        seed: Seeds the posterior draws.
        scores: How each candidate for the mixture did.
    """

    def __init__(
        self,
        members: Sequence[Member],
        inputs: Inputs,
        x: Tensor,
        loo_residuals: Tensor,
        seed: int,
        scores: Sequence[Score] = (),
    ) -> None:
        self.scores = list(scores)
        self.members = list(members)
        self.inputs = inputs
        self.x = x
        self.loo_residuals = loo_residuals
        self.seed = seed
        self.sizes = [len(member.latent) for member in members]
        shares = [member.weight / size for member, size in zip(members, self.sizes, strict=True)]
        #: ``(states,)`` the weight of each state of each member.
        self.weights = x.new_tensor(np.repeat(shares, self.sizes))
        self._prediction_weights = x.new_tensor(np.concatenate([member.prediction_weights() for member in members]))

    @property
    def is_bounded(self) -> bool:
        """Whether the output is cut off at a floor or a ceiling."""
        return self.members[0].bounds != UNBOUNDED

    @cached_property
    def noise(self) -> Tensor:
        """``(1,)`` the noise variance of a run of weight 1, on average over the runs."""
        with torch.no_grad():
            return self.noise_at(self.x).mean(dim=0)

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k, 1)`` mean at ``(k, d)`` points and, on request, its variance."""
        if variance:
            return self.predict_with_noise(x)[:2]
        return torch.cat([self.prediction_from(self.normals(block)) for block in _blocks(x)])[:, None], None

    def normals(self, x: Tensor) -> list[Normals]:
        """Each member's predictions at ``(k, d)`` points."""
        return [member.normals(x) for member in self.members]

    def prediction_from(self, normals: Sequence[Normals]) -> Tensor:
        """``(k,)`` the mean, from those."""
        return self._prediction(*self._run_moments(normals))

    def state_shares(self, normals: Sequence[Normals]) -> Tensor:
        """``(k, states)`` each state's share of that mean."""
        return self._shares(self._run_moments(normals)[1])

    def _run_moments(self, normals: Sequence[Normals]) -> tuple[Tensor, Tensor]:
        """``(k, states)`` the mean and the variance of a new run."""
        pairs = zip(self.members, normals, strict=True)
        means, variances = zip(
            *(member.moments(own.means, own.variances + own.noises) for member, own in pairs), strict=True
        )
        return torch.cat(means, dim=1), torch.cat(variances, dim=1)

    def predict_with_noise(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``(k, 1)`` the mean, its variance, and the noise variance of a new run."""
        blocks = []
        for block in _blocks(x):
            means, variances, run_variances = self._moments(block)
            mean = self._prediction(means, run_variances)
            variance = (variances + (means - mean[:, None]).square()) @ self.weights
            noise = ((run_variances - variances) @ self.weights).clamp_min(0)
            blocks.append(torch.stack([mean, variance, noise], dim=1))
        table = torch.cat(blocks)
        return table[:, :1], table[:, 1:2], table[:, 2:]

    def noise_at(self, x: Tensor) -> Tensor:
        """``(k, 1)`` the noise variance of a new run."""
        return self.predict_with_noise(x)[2]

    def covariance(self, x: Tensor) -> Tensor:
        """``(k, k, 1)`` covariance between ``(k, d)`` points. A member's own part has its typical correlations."""
        return self.predict_jointly(x)[1]

    def predict_jointly(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``(k, 1)`` the mean, that covariance, and the ``(k, 1)`` noise variance of a new run."""
        moments = self._moments(x)
        mean = self._prediction(moments.means, moments.run_variances)[:, None]
        departures = moments.means - mean
        covariance = departures * self.weights @ departures.T
        by_member = moments.variances.tensor_split(np.cumsum(self.sizes[:-1], dtype=int).tolist(), dim=1)
        for member, variances in zip(self.members, by_member, strict=True):
            stds = safe_sqrt(member.weight * variances.mean(dim=1))
            correlation = member.latent.correlation(x) if len(x) > 1 else 1.0
            covariance = covariance + stds[:, None] * correlation * stds
        noise = ((moments.run_variances - moments.variances) @ self.weights).clamp_min(0)
        return mean, covariance[..., None], noise[:, None]

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The same as a matrix, and a run's noise."""
        return [(self.covariance(x)[..., 0], self.noise[0])]

    def quantiles(self, x: Tensor, levels: Tensor) -> Tensor:
        """``(k, levels, 1)`` quantiles of a new run."""
        blocks = _blocks(x, 4 * _POINTS_AT_ONCE // len(levels))
        return torch.cat([self._quantiles(block, torch.special.ndtri(levels)) for block in blocks])[..., None]

    def posterior(self) -> Posterior:
        """The coefficients, from joint draws of the function."""
        return self.posterior_under(self.inputs)

    def posterior_under(self, inputs: Inputs) -> Posterior:
        """The same in the polynomials of any inputs."""
        posterior = project_draws(_MixtureFunction(self), inputs, self.x.device, self.seed)
        return replace(posterior, may_be_too_rough=True)

    def _prediction(self, means: Tensor, variances: Tensor) -> Tensor:
        """``(k,)`` the weighted mean of the states, in which one counts for less where it is very unsure.

        Past the runs a transform can turn a little doubt into a huge value, which would swamp a plain mean.
        """
        return (self._shares(variances) * means).sum(dim=1)

    def _shares(self, variances: Tensor) -> Tensor:
        weights = self._prediction_weights / (1 + variances / _VERY_UNSURE)
        return weights / weights.sum(dim=1, keepdim=True)

    def _moments(self, x: Tensor) -> _Moments:
        by_member = []
        for member in self.members:
            normals = member.normals(x)
            means, run_variances = member.moments(normals.means, normals.variances + normals.noises)
            by_member.append((means, member.moments(normals.means, normals.variances)[1], run_variances))
        return _Moments(*(torch.cat(pieces, dim=1) for pieces in zip(*by_member, strict=True)))

    def _quantiles(self, x: Tensor, scores: Tensor) -> Tensor:
        """The mixture's quantile lies between the least and the greatest of its states'."""
        parameters = []
        own_quantiles = []
        for member in self.members:
            normals = member.normals(x)
            means = normals.means[:, None].expand(-1, len(scores), -1).flatten(0, 1)
            stds = (normals.variances + normals.noises).clamp_min(1e-300).sqrt().repeat_interleave(len(scores), dim=0)
            parameters.append(torch.stack([means, stds], dim=1))
            own_quantiles.append(member.outputs(means + stds * scores.repeat(len(x))[:, None]).detach())
        own = torch.cat(own_quantiles, dim=1)
        targets = scores.repeat(len(x))
        bracket = own.amin(dim=1), own.amax(dim=1)
        roots = invert(self._normal_score, torch.cat(parameters, dim=2), targets, own @ self.weights, *bracket)
        return roots.view(len(x), len(scores))

    def _normal_score(self, y: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The distribution function as a normal score, and its slope, for ``(rows, 2, states)`` means and stds."""
        transformed = []
        slopes = []
        for member, size in zip(self.members, self.sizes, strict=True):
            z = y[:, None].expand(-1, size)
            slope = torch.ones_like(z)
            if member.transform is not None:
                z, slope = member.transform.forward(member.parameters, z)
            transformed.append(z)
            slopes.append(slope)
        scores = (torch.cat(transformed, dim=1) - parameters[:, 0]) / parameters[:, 1]
        probability = (torch.special.ndtr(scores) @ self.weights).clamp(1e-300, 1 - 1e-16)
        score = torch.special.ndtri(probability)
        relative_densities = ((score[:, None].square() - scores.square()) / 2).exp()
        return score, (relative_densities * torch.cat(slopes, dim=1) / parameters[:, 1]) @ self.weights


class _MixtureFunction:
    """A ``JointFunction``. Each draw is a state, chosen by its weight, plus a random field of that state's variance."""

    def __init__(self, mixture: Mixture) -> None:
        rng = np.random.default_rng([mixture.seed, 3])
        like = mixture.x
        self._mixture = mixture
        self._field = mixture.members[0].latent.unit_field(rng)
        levels = like.new_tensor((rng.permutation(MIXTURE_DRAWS) + 0.5) / MIXTURE_DRAWS)
        self._states = (levels[:, None] > mixture.weights.cumsum(dim=0)[:-1]).sum(dim=1).cpu()
        order = torch.from_numpy(rng.permutation(MIXTURE_DRAWS)).to(like.device)
        self._scales = variance_ratios(SCALE_FREEDOM, MIXTURE_DRAWS, like)[order].sqrt()

    def mean(self, x: Tensor) -> Tensor:
        return self._mixture.predict(x, False)[0][:, 0]

    def draws(self, x: Tensor, count: int) -> Tensor:
        return self._draws(self._mixture.normals(x), x, count)

    def mean_and_draws(self, x: Tensor) -> tuple[Tensor, Tensor]:
        normals = self._mixture.normals(x)
        with torch.no_grad():
            draws = self._draws(normals, x, MIXTURE_DRAWS)
        return self._mixture.prediction_from(normals), draws

    def _draws(self, normals: Sequence[Normals], x: Tensor, count: int) -> Tensor:
        field = self._field(x, count) * self._scales[:count]
        states = self._states[:count]
        first = 0
        pieces = []
        places = []
        for member, predicted, size in zip(self._mixture.members, normals, self._mixture.sizes, strict=True):
            own = ((states >= first) & (states < first + size)).nonzero()[:, 0]
            pieces.append(_member_draws(member, predicted, states[own] - first, field[:, own.to(x.device)]))
            places.append(own)
            first += size
        return torch.cat(pieces, dim=1)[:, torch.cat(places).argsort().to(x.device)]


def _member_draws(member: Member, normals: Normals, states: Tensor, field: Tensor) -> Tensor:
    """``(k, count)`` the mean of a run for each of some states, displaced by its column of the field."""
    columns = states.to(field.device)
    z = normals.means[:, columns] + safe_sqrt(normals.variances)[:, columns] * field
    if member.transform is None:
        return z.clamp(*member.bounds) if member.passes_bounds else z
    noise = safe_sqrt(normals.noises)[:, columns]
    y = member.transform.inverse(member.parameters[states], torch.stack([z - noise, z + noise]))
    return y.mean(dim=0)


def _blocks(x: Tensor, size: int = _POINTS_AT_ONCE) -> list[Tensor]:
    return [x[rows] for rows in chunks(len(x), 1, size)]
