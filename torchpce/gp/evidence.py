"""The loss that sets PCE-GPR's hyperparameters, with its gradient and curvature."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.optimize import Minimum, minimize
from torchpce.core.random import normal
from torchpce.expansion import Basis
from torchpce.expansion.basis import PolynomialTable
from torchpce.expansion.derivatives import Derivatives, design_matrix
from torchpce.gp.conditioning import Conditioned, effective_outputs, with_nugget
from torchpce.gp.pooled_vector import Hyperprior
from torchpce.gp.series_matrix import SeriesGram
from torchpce.gp.spectrum import Spectrum, degree_weights
from torchpce.inputs import Inputs

# The normal prior of the log nugget, which is relative to the kernel's mean diagonal.
NUGGET_CENTRE, NUGGET_STD = -12.0, 12.0
_NUGGET_START = -9.0
# At the paper's largest ρ of 0.95, the series is exact to rounding by this degree.
_GEOMETRIC_DEGREE = 720
_PROBES = 4
# Beyond this many hyperparameters, their curvature costs more than it saves.
_MOST_GUIDED = 1000
# A variance this far below the nugget does not move the loss.
_DROWNED = 1e-7
# More outputs than this, picked at random, say nothing new about shared hyperparameters.
_MOST_SCORED = 96
_SUSPICIOUS_NOISE = 0.2
# A start whose loss is within this of the best may lead to a better optimum.
_PROMISING, _ROUNDS = 8.0, 3


@dataclass(frozen=True)
class Settings:
    """The options of ``PCEGPR`` that shape the loss. ``noise`` is a variance, or ``None`` to learn it."""

    prior: str
    objective: str
    isotropic: bool
    noise: float | None
    variance: str


@dataclass(frozen=True)
class State:
    """The process at one value of the hyperparameters.

    Attributes:
        spectrum: The coefficients' prior variances, relative to the total variance.
        nuggets: The noise variance of a value of weight 1 relative to the same, then that of a derivative if any.
        matrix: ``(n, n)`` the kernel matrix with the nugget.
        conditioned: Its factorisation.
    """

    spectrum: Spectrum
    nuggets: Tensor
    matrix: Tensor
    conditioned: Conditioned

    @property
    def nugget(self) -> float:
        """That of a value."""
        return float(self.nuggets[0])


class _Point(NamedTuple):
    """A free vector, its spectrum on the host, and what the loss and its derivatives share."""

    free: Tensor
    spectrum: Spectrum
    gram: SeriesGram
    state: State


class Evidence:
    """The loss over a free vector: the spectrum's hyperparameters, then the log nuggets unless noise is off.

    With a fixed noise variance, the nugget stands for the total variance, which is their ratio. Derivatives have a
    nugget of their own, since an adjoint solver is often less exact than the values, or more.

    Args:
        inputs: The inputs.
        x: ``(n, d)`` runs.
        y: ``(rows, m)`` outputs that share the hyperparameters.
        weights: ``(rows,)`` inverse noise variances, up to a factor.
        settings: The options, with the noise in the units of ``y``.
        derivatives: What the rows beyond the runs' values stand for.
    """

    def __init__(
        self,
        inputs: Inputs,
        x: Tensor,
        y: Tensor,
        weights: Tensor,
        settings: Settings,
        derivatives: Derivatives | None = None,
    ) -> None:
        self.inputs, self.y, self.weights, self.settings = inputs, y.detach(), weights, settings
        # The adaptive series ends at a degree beyond any that the runs could resolve.
        active = max(1, sum(top > 0 for top in inputs.max_degrees))
        degree = min(256, max(32, 2 * len(y) // active)) if settings.prior == "adaptive" else _GEOMETRIC_DEGREE
        self.prior = Hyperprior(degree_weights(inputs, degree), settings.prior, settings.isotropic)
        self.x, self._table = x.detach(), x.new_zeros(len(inputs), 0, len(y))
        self.derivatives = derivatives
        self.constants: Tensor | None = None
        is_value = torch.arange(len(y), device=x.device) < len(x)
        # Each nugget's share in the noise variance of each row.
        self._noises = (is_value[None] if derivatives is None else torch.stack([is_value, ~is_value])) / weights
        self._least_noise = 1 / float(weights.max())
        precisions = [NUGGET_STD**-2 * (settings.noise is None), NUGGET_STD**-2]
        self._nugget_precisions = torch.tensor(precisions[: len(self._noises)], dtype=torch.float64)
        picks = np.sort(np.random.default_rng(0).permutation(y.shape[1])[:_MOST_SCORED])
        self._scored = self.y[:, torch.from_numpy(picks).to(y.device)]
        # Outputs that resemble each other don't each bring new evidence.
        self.worth = effective_outputs(self._scored)

    def fit(self) -> Minimum:
        """The best free vector."""
        penalised, last = self.settings.prior == "adaptive", list[_Point]()

        def objective(free: Tensor) -> tuple[float, Tensor]:
            last[:] = [self._point(free)]
            return self._loss(last[0], self.settings.objective, penalised)

        def information(free: Tensor) -> Tensor:
            """The outputs as their own probes give the average information (Gilmour, Thompson and Cullis 1995)."""
            point = last[0] if last[0].free is free else self._point(free)
            white = point.state.conditioned.whiten(self._scored[:, :: -(-self._scored.shape[1] // _PROBES)])
            return self._curvature(point, white / white.square().mean(dim=0).sqrt().clamp_min(1e-300))

        guided = penalised and self.settings.objective == "ml" and self.prior.size <= _MOST_GUIDED
        search = partial(
            minimize, objective, tolerance=1e-2 if penalised else 1e-5, curvature=information if guided else None
        )
        starts = [self._start(rho) for rho in ((0.2,) if penalised else (0.03, 0.1, 0.2, 0.35, 0.5, 0.7))]
        best = search(min(starts, key=lambda free: objective(free)[0]) if len(starts) > 1 else starts[0])
        if penalised and math.isfinite(best.loss) and self._noise_share(best.x) > _SUSPICIOUS_NOISE:
            # From a smooth start, fast oscillations look like noise.
            rough = search(self._start(0.9))
            best = rough if rough.loss < best.loss - 1 else best
        for _ in range(_ROUNDS if penalised else 0):
            tried = [(objective(free)[0], free) for free in self.prior.symmetric(best.x)]
            loss, free = min(tried, key=lambda each: each[0], default=(math.inf, best.x))
            if not loss < best.loss + _PROMISING or not (other := search(free)).loss < best.loss - 0.1:
                break
            best = other
        if not math.isfinite(best.loss):
            raise ValueError(
                "The kernel matrix overflows on these runs. Some lie far out in a tail of their distribution: "
                "check the inputs' units and laws."
            )
        return best

    def state(self, free: Tensor) -> State:
        """The process at a free vector."""
        return self._point(free, exact=True).state

    def total_variance(self, state: State) -> Tensor:
        """``(m,)`` the variance that scales the kernel."""
        if self.settings.noise:
            return self.y.new_full(self.y.shape[1:], self.settings.noise / state.nugget)
        return state.conditioned.total_variance(self.settings.variance)

    def loss(self, free: Tensor, objective: str = "ml", penalised: bool = True) -> tuple[float, Tensor]:
        """The loss and its gradient. By default it is the negative log posterior density."""
        return self._loss(self._point(free), objective, penalised)

    def _loss(self, point: _Point, objective: str, penalised: bool) -> tuple[float, Tensor]:
        free, spectrum, gram, state = point
        conditioned, nuggets = state.conditioned, state.nuggets
        if conditioned.failed:
            return math.inf, torch.zeros_like(free)
        variance = self.total_variance(state) if self.settings.noise and objective == "ml" else None
        loss, outer = conditioned.likelihood_loss(variance) if objective == "ml" else conditioned.loo_loss()
        gradient = self.prior.pull_back(free, spectrum, gram.gradient(outer).to("cpu"))
        if self.settings.noise != 0:
            slopes = nuggets * (self._noises @ outer.diagonal()).cpu()
            if variance is not None:
                slopes[0] += len(outer) / 2 * float((conditioned.total_variance("ml") / variance).mean() - 1)
            gradient = pad(gradient, (0, len(nuggets))) + slopes @ self._log_nugget_gradients(free, spectrum)
        loss, gradient = self.worth * loss.cpu(), self.worth * gradient
        if penalised:
            penalty, slopes = self.prior.penalty(free)
            if self.settings.noise != 0:
                offsets = free[self.prior.size :] - NUGGET_CENTRE
                pull = self._nugget_precisions * offsets
                penalty, slopes = penalty + pull @ offsets / 2, torch.cat([slopes, pull])
            loss, gradient = loss + penalty, gradient + slopes
        return float(loss), gradient

    def curvature(self, free: Tensor, rng: np.random.Generator) -> Tensor:
        """The Fisher information, estimated from a few simulated outputs, plus the prior's precision."""
        return self._curvature(self._point(free), normal(rng, len(self.y), _PROBES, like=self.x))

    def _curvature(self, point: _Point, white: Tensor) -> Tensor:
        free, spectrum, gram, state = point
        conditioned, device = state.conditioned, self.x.device
        probes = torch.linalg.solve_triangular(conditioned.factor.T, white, upper=True)
        tangents = self.prior.push_forward(free, state.spectrum, *gram.tangents(probes))
        precision = self.prior.curvature(free)
        if self.settings.noise != 0:
            changes = (state.nuggets.to(device)[:, None] * self._noises)[:, None] * probes.T
            if self.settings.noise:  # The total variance moves against the nugget.
                changes[0] -= (conditioned.factor @ white).T
            by_nugget = torch.tensordot(self._log_nugget_gradients(free, spectrum).T.to(device), changes, 1)
            tangents = pad(tangents, (0, 0, 0, 0, 0, len(changes))) + by_nugget
            precision = torch.block_diag(precision, self._nugget_precisions.diag())
        rows = conditioned.whiten(tangents.flatten(0, 1).T).T.reshape(tangents.shape)
        if not self.settings.noise:  # The total variance is profiled out, and takes its direction with it.
            unit = (white / white.norm(dim=0).clamp_min(1e-300)).T
            rows = rows - unit * (rows * unit).sum(dim=-1, keepdim=True)
        return (rows.flatten(1) @ rows.flatten(1).T).cpu() * (self.worth / (2 * white.shape[1])) + precision

    def table(self, degree: int) -> Tensor:
        """The rows' polynomials, to at least this degree. With derivatives, ``constants`` is their degree 0."""
        if self._table.shape[1] < degree:
            degree = min(2 * degree, self.prior.weights.shape[1])
            polynomials = PolynomialTable(self.inputs, degree).to(self.x.device)
            table = polynomials(self.x)
            if self.derivatives is not None:
                table = torch.cat([table, self.derivatives.table(polynomials, self.x)[0]], dim=-1)
                self.constants = table[0]
            self._table = table[1:].transpose(0, 1).contiguous()
        return self._table

    def design(self, basis: Basis) -> Tensor:
        """``(rows, terms)`` the design matrix."""
        return design_matrix(basis, self.x, self.derivatives)

    def loo_residuals(self, conditioned: Conditioned) -> Tensor:
        """``(n, m)`` the error of each run's value when the run is left out, with any derivatives."""
        if self.derivatives is None:
            return conditioned.loo_residuals
        places = self.derivatives.places(len(self.x))[0]
        blocks = conditioned.precision[places[:, :, None], places[:, None]]
        residuals, slack = self.derivatives.leave_out(len(self.x), blocks, conditioned.weights)
        return residuals / slack[:, None]

    def _noise_share(self, free: Tensor) -> float:
        """The learned noise over the outputs' variance."""
        if self.settings.noise is not None:
            return 0.0
        state = self.state(free)
        noise = state.nugget * self.total_variance(state).sum() * self.weights[: len(self.x)].reciprocal().mean()
        return float(noise / self.y[: len(self.x)].var(dim=0).sum())

    def _start(self, rho: float) -> Tensor:
        free = self.prior.start(rho)
        if self.settings.noise == 0:
            return free
        known = self.settings.noise and self.settings.noise / float(self.y.square().mean().clamp_min(1e-300))
        return torch.cat(
            [free, free.new_tensor([math.log(known) if known else _NUGGET_START, _NUGGET_START])[: len(self._noises)]]
        )

    def _point(self, free: Tensor, exact: bool = False) -> _Point:
        """Unless ``exact``, only the outputs that are scored, and only the degrees that the noise does not drown."""
        shares = free.new_zeros(len(self._noises)) if self.settings.noise == 0 else free[self.prior.size :].exp()
        negligible = 0.0 if exact else _DROWNED * float(shares.min()) * self._least_noise
        spectrum = self.prior.spectrum(free, negligible)
        nuggets, table = shares * (1 + spectrum.variance()), self.table(spectrum.degree)
        gram = SeriesGram(table, spectrum, self.constants, negligible)
        matrix = with_nugget(gram.matrix, nuggets.to(table.device) @ self._noises)
        conditioned = Conditioned(matrix, self.y if exact else self._scored)
        return _Point(free, spectrum, gram, State(gram.spectrum, nuggets, matrix, conditioned))

    def _log_nugget_gradients(self, free: Tensor, spectrum: Spectrum) -> Tensor:
        gradient = self.prior.pull_back(free, spectrum, spectrum.variance_gradient()) / (1 + spectrum.variance())
        return torch.cat([gradient.expand(len(self._noises), -1), torch.eye(len(self._noises)).to(free)], dim=1)
