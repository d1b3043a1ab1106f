"""``MarginalLikelihood``: the loss that sets the hyperparameters of every Gaussian process here."""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchpce.core.modes import cached_property
from torchpce.core.random import normal
from torchpce.expansion import Basis
from torchpce.expansion.derivatives import Derivatives, design_matrix
from torchpce.expansion.leave_groups_out import RowGroups
from torchpce.gp.conditioning import Conditioned, effective_outputs, with_nugget
from torchpce.gp.fold_errors import FoldErrors, fold_mask
from torchpce.gp.kernels.gram import Gram, GramValue
from torchpce.gp.noise import Noise, NoiseFeatures, NoiseLevels
from torchpce.gp.pce_mean import PCEMean
from torchpce.gp.transforms import Transform
from torchpce.gp.warp import Warped

OBJECTIVES = ("ml", "loo", "kfold", "holdout")
# Simulated outputs behind an estimate of the curvature.
_PROBES = 4
# A variance this far below the nugget does not move the loss.
_DROWNED = 1e-7
# More outputs than this, picked at random, say nothing new about shared hyperparameters.
_MOST_SCORED = 96


@dataclass(frozen=True)
class Settings:
    """What shapes the loss, beside the kernel.

    Attributes:
        objective: ``"ml"`` for the likelihood, or one of the other ``OBJECTIVES`` for an error of runs left out.
        variance: The same, for the estimate of the total variance that scales the kernel.
        nugget: The noise variance over the process's, or ``None`` to learn it.
        noise: The noise variance itself, if it is known. The learned nugget then stands for the total variance.
        folds: For ``"kfold"`` and ``"holdout"``.
    """

    objective: str = "ml"
    variance: str = "ml"
    nugget: float | None = None
    noise: float | None = None
    folds: int = 5


class RawParts(NamedTuple):
    """The three parts of a raw vector, in their order."""

    kernel: Tensor
    noise: Tensor
    warp: Tensor


@dataclass(frozen=True)
class Factorization:
    """The process at one raw vector: its ``(n, n)`` kernel matrix with the noise, and the factorisation of that."""

    raw_parameters: Tensor
    noise: NoiseLevels
    matrix: Tensor
    conditioned: Conditioned
    warped: Warped | None = None

    @property
    def nugget(self) -> float:
        """The noise variance of a typical value of weight 1, relative to the total variance."""
        return float(self.noise.nuggets[0])


@dataclass(eq=False, repr=False)
class MarginalLikelihood:
    """The loss over a raw vector on the host: the kernel's hyperparameters, then the noise's, then the transform's.

    Args:
        gram: The kernel at the runs.
        y: ``(rows, m)`` outputs that share the hyperparameters.
        weights: ``(rows,)`` inverse noise variances, up to a factor.
        settings: The options, with the noise in the units of ``y``.
        derivatives: What the rows beyond the runs' values stand for.
        warp: A transform of the output, to be learned with the rest.
        noise_features: What the noise may vary with.

    Attributes:
        mean: A trend with a flat prior on its coefficients, if ``with_trend`` gave one.
    """

    gram: Gram
    y: Tensor
    weights: Tensor
    settings: Settings
    derivatives: Derivatives | None = None
    warp: Transform | None = None
    noise_features: NoiseFeatures | None = None

    def __post_init__(self) -> None:
        self.inputs = self.gram.inputs
        self.x = self.gram.x
        self.y = self.y.detach()
        self.mean: PCEMean | None = None
        self.trend: Tensor | None = None
        self._set_noise(self.noise_features)
        picks = np.sort(np.random.default_rng(0).permutation(self.y.shape[1])[:_MOST_SCORED])
        self._scored = self.y[:, torch.from_numpy(picks).to(self.y.device)]
        # Outputs that resemble each other don't each bring new evidence.
        self.worth = effective_outputs(self._scored)

    def with_trend(self, mean: PCEMean) -> Self:
        """The same for universal kriging, where the likelihood is the restricted one."""
        likelihood = copy.copy(self)
        likelihood.mean = mean
        likelihood.trend = mean.design(self.x)
        return likelihood

    def with_warp(self, warp: Transform) -> Self:
        """The same for a transform of the output."""
        likelihood = copy.copy(self)
        likelihood.warp = warp
        return likelihood

    def of_outputs(self, columns: Tensor) -> Self:
        """Return the same loss, whose factorizations solve for only some of the outputs."""
        likelihood = copy.copy(self)
        likelihood.y = self.y[:, columns]
        return likelihood

    def of_runs(self, kept: Tensor) -> "MarginalLikelihood":
        """Return the loss of some runs with their derivatives. The kernel must be one of our own, with no trend."""
        derivatives, rows = (None, kept) if self.derivatives is None else self.derivatives.select(kept, len(self.x))
        gram = self.gram.of_runs(self.x[kept], derivatives)
        y = self.y[rows]
        warp = None if self.warp is None else self.warp.on(y, derivatives)
        return MarginalLikelihood(gram, y, self.weights[rows], self.settings, derivatives, warp, self.noise_features)

    def with_noise_features(self, features: NoiseFeatures) -> Self:
        """The same with noise that varies with the inputs."""
        likelihood = copy.copy(self)
        likelihood._set_noise(features)
        return likelihood

    def _set_noise(self, features: NoiseFeatures | None) -> None:
        self.noise_features = features
        at_rows = None if features is None else features(self.x)
        if at_rows is not None and self.derivatives is not None:
            at_rows = torch.cat([at_rows, at_rows[self.derivatives.runs]])
        self.noise = Noise(self.weights, len(self.x), self.settings.nugget, self.settings.noise is not None, at_rows)

    def split(self, raw_parameters: Tensor) -> RawParts:
        """The parts of ``(..., size)`` raw vectors."""
        noise_end = self.gram.size + self.noise.size
        return RawParts(*raw_parameters.tensor_split([self.gram.size, noise_end], dim=-1))

    def start(self, kernel: Tensor, log_nugget: float) -> Tensor:
        """A raw vector with these values for the kernel. A known noise overrules the log nugget."""
        log_first = log_nugget
        if self.settings.noise is not None:
            log_first = math.log(self.settings.noise / float(self.y.square().mean().clamp_min(1e-300)))
        warp = kernel[:0] if self.warp is None else self.warp.start()
        return torch.cat([kernel, self.noise.start(log_first, log_nugget), warp])

    def targets(self, raw_parameters: Tensor, y: Tensor) -> Tensor:
        """What the process models of ``(rows, m)`` outputs: their transform, if there is one."""
        return y if self.warp is None else self.warp.rows(self.split(raw_parameters).warp, y)[0]

    def factorize(self, raw_parameters: Tensor) -> Factorization:
        """The process at a raw vector."""
        return self._evaluate(raw_parameters, self.y, negligible=0.0)[1]

    def total_variance(self, state: Factorization) -> Tensor:
        """``(m,)`` the variance that scales the kernel."""
        if self.settings.noise is not None:
            return self.y.new_full(self.y.shape[1:], self.settings.noise / state.nugget)
        if self.settings.variance in ("ml", "loo"):
            return state.conditioned.total_variance(self.settings.variance)
        return self._fold_errors(state.conditioned, self.settings.variance).total_variance()

    def _fold_errors(self, conditioned: Conditioned, objective: str) -> FoldErrors:
        mask = fold_mask(len(self.y), self.settings.folds, objective == "holdout", self.y.device)
        return FoldErrors(conditioned, mask)

    def design(self, basis: Basis) -> Tensor:
        """``(rows, terms)`` the design matrix."""
        return design_matrix(basis, self.x, self.derivatives)

    def leave_one_out(self, conditioned: Conditioned) -> tuple[Tensor, Tensor]:
        """The ``(n, m)`` error of each run's value when it leaves, and its ``(n,)`` precision.

        A run leaves with its derivatives and its near copies.
        """
        if self._groups is None:
            return conditioned.loo_residuals, conditioned.precision.diagonal()
        return self._groups.leave_out_of_process(conditioned.precision, conditioned.weights)

    @cached_property
    def _groups(self) -> RowGroups | None:
        return RowGroups.of(self.inputs, self.x, self.derivatives)

    def loss(self, raw_parameters: Tensor, objective: str = "ml", penalised: bool = True) -> tuple[float, Tensor]:
        """The loss and its gradient. By default it is the negative log posterior density."""
        return self.loss_at(*self.evaluate(raw_parameters), objective, penalised)

    def curvature(self, raw_parameters: Tensor, rng: np.random.Generator) -> Tensor:
        """The Fisher information, estimated from a few simulated outputs, plus the prior's precision."""
        return self._curvature(*self.evaluate(raw_parameters), normal(rng, len(self.y), _PROBES, like=self.x))

    def evaluate(self, raw_parameters: Tensor) -> tuple[GramValue, Factorization]:
        """What the loss and its curvature share: only the outputs that are scored, and no terms that noise drowns."""
        least_noise = self.noise.smallest(self.split(raw_parameters).noise)
        return self._evaluate(raw_parameters, self._scored, _DROWNED * least_noise)

    def loss_at(self, value: GramValue, state: Factorization, objective: str, penalised: bool) -> tuple[float, Tensor]:
        """``loss``, from what ``evaluate`` gives."""
        conditioned = state.conditioned
        if conditioned.failed:
            return math.inf, torch.zeros_like(state.raw_parameters)
        known_variance = None
        if self.settings.noise is not None and objective == "ml":
            known_variance = self.total_variance(state)
        if objective == "ml":
            misfit, outer = conditioned.likelihood_loss(known_variance)
        elif objective == "loo":
            misfit, outer = conditioned.loo_loss()
        else:
            misfit, outer = self._fold_errors(conditioned, objective).loss()

        noise_gradient = (self.noise.tangents(state.noise) @ outer.diagonal()).cpu()
        level_slope = float(state.noise.rows @ outer.diagonal())
        if known_variance is not None:  # The total variance moves against the first nugget.
            excess = (conditioned.total_variance("ml") / known_variance).mean() - 1
            through_variance = conditioned.freedom / 2 * float(excess)
            noise_gradient[0] += through_variance
            level_slope += through_variance
        loss = self.worth * float(misfit)
        gradient = self.worth * torch.cat([value.pull_back(outer, level_slope), noise_gradient])

        parts = self.split(state.raw_parameters)
        if state.warped is not None:
            jacobian_loss, warp_gradient = state.warped.loss(conditioned)
            loss += jacobian_loss
            gradient = torch.cat([gradient, warp_gradient])
        if penalised:
            penalties = [owner.penalty(part) for owner, part in self._owners(parts)]
            loss += sum(penalty for penalty, _ in penalties)
            gradient = gradient + torch.cat([slopes for _, slopes in penalties])
        return math.inf if math.isnan(loss) else loss, gradient

    def average_information(self, value: GramValue, state: Factorization) -> Tensor:
        """``curvature``, with the outputs as their own probes (Gilmour, Thompson and Cullis 1995)."""
        outputs = state.conditioned.y
        stride = math.ceil(outputs.shape[1] / _PROBES)
        white = state.conditioned.whiten(outputs[:, ::stride])
        return self._curvature(value, state, white / white.square().mean(dim=0).sqrt().clamp_min(1e-300))

    def _owners(self, parts: RawParts) -> list[tuple[Gram | Noise | Transform, Tensor]]:
        """Each part of a raw vector, with what holds its prior."""
        owners: list[tuple[Gram | Noise | Transform, Tensor]] = [(self.gram, parts.kernel), (self.noise, parts.noise)]
        return owners if self.warp is None else [*owners, (self.warp, parts.warp)]

    def _evaluate(self, raw_parameters: Tensor, y: Tensor, negligible: float) -> tuple[GramValue, Factorization]:
        parts = self.split(raw_parameters)
        value = self.gram.at(parts.kernel, negligible)
        noise = self.noise.at(parts.noise, value.level)
        matrix = with_nugget(value.matrix, noise.rows)
        warped = None if self.warp is None else Warped.of(self.warp, parts.warp, y)
        conditioned = Conditioned(matrix, y if warped is None else warped.z, self.trend)
        return value, Factorization(raw_parameters, noise, matrix, conditioned, warped)

    def _curvature(self, value: GramValue, state: Factorization, white: Tensor) -> Tensor:
        """From ``(rows, p)`` whitened outputs of unit variance."""
        conditioned = state.conditioned
        white = conditioned.off_trend(white)
        probes = torch.linalg.solve_triangular(conditioned.factor.T, white, upper=True)
        products, log_level = value.tangents(probes)
        by_noise = self.noise.tangents(state.noise)[:, None] * probes.T
        by_level = state.noise.rows * probes.T
        if self.settings.noise is not None:  # The total variance moves against the first nugget.
            by_variance = (conditioned.factor @ white).T
            by_noise[0] -= by_variance
            by_level = by_level - by_variance
        tangents = torch.cat([products + log_level.to(products)[:, None, None] * by_level, by_noise])

        rows = conditioned.off_trend(conditioned.whiten(tangents.flatten(0, 1).T)).T.reshape(tangents.shape)
        if self.settings.noise is None:  # The total variance is profiled out, and takes its direction with it.
            unit = (white / white.norm(dim=0).clamp_min(1e-300)).T
            rows = rows - unit * (rows * unit).sum(dim=-1, keepdim=True)
        information = (rows.flatten(1) @ rows.flatten(1).T).cpu() * (self.worth / (2 * white.shape[1]))

        parts = self.split(state.raw_parameters)
        if state.warped is not None:
            information = torch.block_diag(information, state.warped.information(conditioned))
        return information + torch.block_diag(*(owner.precision(part) for owner, part in self._owners(parts)))
