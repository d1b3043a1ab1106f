"""``Mixture``: one output as a weighted mixture of models. A blend is one, and so is a fit with a transform."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.core.graph import Value, join
from torchpce.core.memory import row_blocks
from torchpce.core.roots import invert
from torchpce.expansion.model import Model, Paths, Reader, Record, Score, attributes
from torchpce.expansion.prediction import Formula, Prediction
from torchpce.expansion.unit_field import recentring_factors

# Points are predicted this many at a time, since each has a prediction for every state.
_POINTS_AT_ONCE = 2048
# A state counts half in the mean where its variance is this share of the standardised output's. Set on real tables.
_VERY_UNSURE = 0.1
# A path that is moved to centre the paths stays between the states' quantiles at these probabilities.
_OUTERMOST = (1e-12, 1 - 1e-12)


class Member(NamedTuple):
    """A model in a mixture. Its columns are equally likely states, such as draws of its hyperparameters.

    Attributes:
        model: The model.
        weight: The share of the mixture that its states have together.
        lead: The part of that share which the mean gives to the first state alone: the best hyperparameters.
    """

    model: Model
    weight: float
    lead: float = 0.0


@dataclass(eq=False, repr=False)
class Mixture(Model):
    """The states of all members, pooled. Their disagreement is part of the variance.

    Args:
        members: The members, the heaviest first. Their weights sum to 1.
        x: ``(n, d)`` the runs.
        loo_residuals: ``(n, 1)`` the residuals of runs left out.
        seed, scores, has_intervals: As for any ``Model``.
    """

    members: Sequence[Member]
    x: Tensor
    loo_residuals: Tensor = field()
    seed: int = 0
    scores: Sequence[Score] = ()
    has_intervals: bool = True

    kind = "weighted mixture"
    may_be_too_rough = True

    def __post_init__(self) -> None:
        self.inputs = self.members[0].model.inputs
        self.bounds = self.members[0].model.bounds
        self.work = 2**13 + sum(member.model.work for member in self.members)
        self.sensitivity = math.sqrt(sum(weight * model.sensitivity**2 for model, weight, _ in self.members))

    def mean(self, x: Tensor) -> Tensor:
        return torch.cat([self.predict(block).mean for block in row_blocks(x, _POINTS_AT_ONCE)])

    def predict(self, x: Tensor) -> "MixedPrediction":
        return MixedPrediction(self.members, [member.model.predict(x) for member in self.members])

    def predict_jointly(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mixed = self.predict(x)
        departures = mixed.state_means - mixed.mean
        covariance = departures * mixed.weights @ departures.T
        for member, own in zip(self.members, mixed.by_member, strict=True):
            stds = safe_sqrt(member.weight * own.variance.mean(dim=1))
            correlation = member.model.correlation(x) if len(x) > 1 else 1.0
            covariance = covariance + stds[:, None] * correlation * stds
        return mixed.mean, covariance[..., None], mixed.run_variance - mixed.variance

    def paths(self, count: int, rng: np.random.Generator, cautious: bool = False) -> Paths:
        # Each path is one of a single member, and each member has its share of them.
        ends = np.cumsum([member.weight for member in self.members])
        owners = np.searchsorted(ends[:-1], (rng.permutation(count) + rng.random()) / count)
        by_member = {}
        for place, (model, _, _) in enumerate(self.members):
            own_count = int((owners == place).sum())
            if own_count:
                by_member[place] = model.paths(math.ceil(own_count / model.width), rng, cautious), own_count
        order = torch.from_numpy(owners.argsort(kind="stable").argsort()).to(self.x.device)
        return partial(self._paths, by_member, order, None if cautious else recentring_factors(count, rng, self.x))

    def _paths(
        self,
        by_member: dict[int, tuple[Paths, int]],
        order: Tensor,
        factors: Tensor | None,
        x: Tensor,
        prediction: Prediction | None = None,
    ) -> Tensor:
        mixed = cast(MixedPrediction, prediction or self.predict(x))
        pieces = [
            paths(x, mixed.by_member[place]).transpose(0, 1).flatten(1)[:, :count]
            for place, (paths, count) in by_member.items()
        ]
        values = torch.cat(pieces, dim=1)[:, order].T[..., None]
        if factors is None:
            return values
        moved = values + factors * (mixed.mean - mixed.state_means @ mixed.weights[:, None])
        outermost = mixed.state_quantiles(x.new_tensor(_OUTERMOST))
        return moved.clamp(outermost.amin(dim=(1, 2))[:, None], outermost.amax(dim=(1, 2))[:, None])

    def mean_and_paths(self, paths: Paths, x: Tensor) -> tuple[Tensor, Tensor]:
        prediction = self.predict(x)  # It is most of the work of both.
        with torch.no_grad():
            return prediction.mean, paths(x, prediction)

    def leading(self) -> Model:
        return self.members[0].model.leading()

    def described_transform(self, shift: float, scale: float) -> tuple[str, dict[str, float], float] | None:
        for model, weight, _ in self.members:
            if described := model.described_transform(shift, scale):
                return described[0], described[1], weight
        return None

    def record(self) -> Record:
        members = [member._asdict() | {"model": member.model.record()} for member in self.members]
        return attributes(self, "kind", "x", "loo_residuals", "seed", "scores", "has_intervals") | {"members": members}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        members = [Member(**each | {"model": reader.model(each["model"])}) for each in record["members"]]
        scores = [Score(*score) for score in record["scores"]]
        return cls(members, record["x"], record["loo_residuals"], record["seed"], scores, record["has_intervals"])

    def mean_formula(self, x: Value) -> Value:
        return self.formula(x).mean

    def formula(self, x: Value) -> Formula:
        by_member = [member.model.formula(x) for member in self.members]
        means, variances, run_variances = map(join, zip(*by_member, strict=True))
        weights, lead_weights = _state_weights(self.members, [each.mean.width for each in by_member])
        shares = x.graph.value(lead_weights) / (run_variances * (1 / _VERY_UNSURE) + 1)
        mean = (shares * means).sum() / shares.sum()
        squares = (means - mean) * (means - mean)
        return Formula(mean, (variances + squares) @ weights, (run_variances + squares) @ weights)


class MixedPrediction(Prediction):
    """The prediction of a mixture, from those of its members.

    Attributes:
        by_member: The members' predictions.
        state_means: ``(k, states)`` the means of all their states.
        weights: ``(states,)`` the weight of each state.
    """

    def __init__(self, members: Sequence[Member], by_member: Sequence[Prediction]) -> None:
        self.by_member = by_member
        self.state_means = torch.cat([each.mean for each in by_member], dim=1)
        self._run_variances = torch.cat([each.run_variance for each in by_member], dim=1)
        widths = [each.mean.shape[1] for each in by_member]
        self.weights, lead_weights = map(self.state_means.new_tensor, _state_weights(members, widths))
        # Past the runs a transform can turn a little doubt into a huge value, which would swamp a plain mean.
        shares = lead_weights / (1 + self._run_variances / _VERY_UNSURE)
        self.mean = (shares / shares.sum(dim=1, keepdim=True) * self.state_means).sum(dim=1, keepdim=True)

    @functools.cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        return (self._variances + (self.state_means - self.mean).square()) @ self.weights[:, None]

    @functools.cached_property
    def run_variance(self) -> Tensor:  # type: ignore[override]
        return self.variance + ((self._run_variances - self._variances) @ self.weights[:, None]).clamp_min(0)

    @property
    def _variances(self) -> Tensor:
        return torch.cat([each.variance for each in self.by_member], dim=1)

    def state_quantiles(self, levels: Tensor) -> Tensor:
        """Return the ``(k, levels, states)`` quantiles of a new run in each state."""
        return torch.cat([each.quantiles(levels) for each in self.by_member], dim=2)

    def quantiles(self, levels: Tensor) -> Tensor:
        means = torch.cat([each.normal.mean for each in self.by_member], dim=1)
        stds = torch.cat([each.normal.run_variance for each in self.by_member], dim=1).clamp_min(1e-300).sqrt()
        parameters = torch.stack([means, stds], dim=1).repeat_interleave(len(levels), dim=0)
        targets = torch.special.ndtri(levels).repeat(len(means))
        # The mixture's quantile lies between the least and the greatest of its states'.
        own = self.state_quantiles(levels).detach().flatten(0, 1)
        roots = invert(self._normal_score, parameters, targets, own @ self.weights, own.amin(dim=1), own.amax(dim=1))
        return roots.view(len(means), len(levels), 1)

    def _normal_score(self, y: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the distribution function as a normal score and its slope, for ``(rows, 2, states)`` parameters."""
        pairs = [each.to_normal(y[:, None].expand(-1, each.mean.shape[1])) for each in self.by_member]
        z, slopes = (torch.cat(pieces, dim=1) for pieces in zip(*pairs, strict=True))
        scores = (z - parameters[:, 0]) / parameters[:, 1]
        probability = (torch.special.ndtr(scores) @ self.weights).clamp(1e-300, 1 - 1e-16)
        score = torch.special.ndtri(probability)
        relative_densities = ((score[:, None].square() - scores.square()) / 2).exp()
        return score, (relative_densities * slopes / parameters[:, 1]) @ self.weights


def _state_weights(members: Sequence[Member], widths: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(states,)`` weight of each state in the distribution, and its weight in the mean."""
    weights = []
    lead_weights = []
    for (_, weight, lead), width in zip(members, widths, strict=True):
        weights += [weight / width] * width
        lead_weights += [weight * ((1 - lead) / width + lead * (state == 0)) for state in range(width)]
    return np.array(weights), np.array(lead_weights)
