"""Universal kriging with a polynomial trend: the loss that sets the lengths, and the fitted process."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.core.optimize import minimize
from torchpce.expansion import Basis, Posterior
from torchpce.gp.conditioning import Conditioned, with_nugget
from torchpce.gp.evidence import NUGGET_CENTRE, NUGGET_STD
from torchpce.gp.kriging_kernel import KrigingKernel
from torchpce.gp.kriging_posterior import project_process

# A weak normal prior on the log lengths: of their average about log √d, and of each about that average.
_CENTRE_STD, _SPREAD_STD = 2.5, 1.5
# At greater lengths the rough part of a Matérn kernel sinks below rounding, and the model stops interpolating.
_LONGEST = 100.0
_STARTS = (0.1, 0.3, 1.0, 3.0, 10.0)


@dataclass(frozen=True)
class KrigingSettings:
    """What shapes the loss. ``lengths`` and ``nugget`` are ``None`` where they are learned."""

    objective: str
    isotropic: bool
    lengths: Tensor | None
    nugget: float | None


class KrigingEvidence:
    """The loss over a free vector on the host: the log lengths, then the log nugget, as far as they are learned.

    Args:
        kernel: The correlation family.
        x: ``(n, d)`` runs.
        y: ``(n, 1)`` the output.
        weights: ``(n,)`` inverse noise variances, up to a factor.
        settings: The options.
    """

    def __init__(self, kernel: KrigingKernel, x: Tensor, y: Tensor, weights: Tensor, settings: KrigingSettings):
        self.kernel, self.x, self.y, self.weights, self.settings = kernel, x, y.detach(), weights, settings
        self.points = kernel.standardise(x)
        active = torch.tensor(kernel.inputs.max_degrees) > 0
        count = max(1, int(active.sum()))
        self._centre = math.log(count) / 2
        self._count = 0 if settings.lengths is not None else 1 if settings.isotropic else count
        # Where each input finds its length. A constant input borrows a neighbour's.
        self._places = (active.cumsum(dim=0) - 1).clamp(0, max(self._count - 1, 0))

    def fit(self, trend: Tensor, start: Tensor | None = None) -> Tensor:
        """The best free vector for an ``(n, p)`` trend, from ``start`` or from the best of a few."""
        if start is None:
            nuggets = [[-12.0], [-4.0]] if self.settings.nugget is None else [[]]
            starts = [
                torch.tensor([self._centre + math.log(length)] * self._count + nugget, dtype=torch.float64)
                for length in _STARTS
                for nugget in nuggets
            ]
            start = min(starts, key=lambda free: self.loss(free, trend)[0])
        return minimize(lambda free: self.loss(free, trend), start, tolerance=1e-2, max_move=1.0).x

    def lengths(self, free: Tensor) -> Tensor:
        """``(d,)`` correlation lengths."""
        given = self.settings.lengths
        return (1 / ((-free[self._places]).exp() + 1 / _LONGEST) if given is None else given).to(self.x)

    def nugget(self, free: Tensor) -> Tensor:
        """The noise variance of a run of weight 1, over the process variance."""
        given = self.settings.nugget
        return (free[-1].exp() if given is None else free.new_tensor(given)).to(self.x)

    def matrix(self, free: Tensor) -> Tensor:
        """``(n, n)`` correlations of the runs, with the nugget."""
        scaled = self.points / self.lengths(free)
        return with_nugget(self.kernel.correlate(scaled, scaled), self.nugget(free) / self.weights)

    def loss(self, free: Tensor, trend: Tensor) -> tuple[float, Tensor]:
        """The penalised loss and its gradient."""
        if not len(free):
            return 0.0, free
        with torch.enable_grad():
            free = free.clone().requires_grad_()
            matrix, penalty = self.matrix(free), self._penalty(free)
            conditioned = Conditioned(matrix.detach(), self.y, trend)
            if conditioned.failed:
                return math.inf, torch.zeros_like(free)
            loss, outer = conditioned.likelihood_loss() if self.settings.objective == "ml" else conditioned.loo_loss()
            (gradient,) = torch.autograd.grad((outer * matrix).sum().cpu() + penalty, free)
        value = float(loss) + float(penalty.detach())
        return math.inf if math.isnan(value) else value, gradient

    def _penalty(self, free: Tensor) -> Tensor:
        logs, nugget = free[: self._count] - self._centre, free[self._count :]
        average = logs.sum() / max(self._count, 1)
        scores = [average[None] / _CENTRE_STD, (logs - average) / _SPREAD_STD, (nugget - NUGGET_CENTRE) / NUGGET_STD]
        return torch.cat(scores).square().sum() / 2


class Kriging:
    """A trend and a process, conditioned on the runs. Differentiable in ``y``, at the hyperparameters given.

    Args:
        evidence: The runs and the options.
        free: The hyperparameters, as ``evidence`` takes them.
        trend: The trend's terms.
        y: ``(n, 1)`` the output, with its autograd history.
        seed: Seeds the posterior draws.
        variance: ``(1,)`` the process variance; by default the objective's own estimate.
    """

    def __init__(
        self,
        evidence: KrigingEvidence,
        free: Tensor,
        trend: Basis,
        y: Tensor,
        seed: int,
        variance: Tensor | None = None,
    ) -> None:
        self.evidence, self.free, self.trend, self.y, self.seed = evidence, free, trend, y, seed
        self.lengths, self.nugget, self.matrix = evidence.lengths(free), evidence.nugget(free), evidence.matrix(free)
        self.conditioned = Conditioned(self.matrix, evidence.y, trend(evidence.x))
        if self.conditioned.failed:
            raise ValueError("The correlation matrix is singular at these lengths. Shorten them, or add a nugget.")
        self.variance = self.conditioned.total_variance(evidence.settings.objective) if variance is None else variance

    @property
    def coefficients(self) -> Tensor:
        """``(p, 1)`` the trend's, by generalised least squares."""
        return self.conditioned.trend_coefficients(self.y)

    def physical_trend(self, shift: Tensor, scale: Tensor) -> Tensor:
        """``(p,)`` the coefficients for ``shift + scale * y``."""
        return (self.trend.is_constant * shift + scale * self.coefficients[:, 0]).detach()

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, 1)`` residuals of runs left out, at the fitted lengths and terms."""
        residuals = self.conditioned.loo_residuals
        return torch.where(residuals.isfinite(), residuals, self.evidence.y - self.evidence.y.mean())

    @property
    def noise(self) -> Tensor:
        """``(1,)`` noise variance of a run of weight 1."""
        return self.variance * self.nugget

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k, 1)`` mean at ``(k, d)`` points and, on request, the variance, with the trend's uncertainty."""
        kernel, runs = self.evidence.kernel, self.evidence.points / self.lengths

        def evaluate(points: Tensor, coefficients: Tensor, weights: Tensor) -> Tensor:
            cross = kernel.correlate(kernel.standardise(points) / self.lengths, runs)
            trend = self.trend.products(self.trend.table(points))
            spread = [self.conditioned.variance(cross.new_ones(()), cross.T, trend)[:, None]] if variance else []
            return torch.cat([trend.T @ coefficients + cross @ weights, *spread], dim=1)

        result = in_chunks(evaluate, x, 2 * len(runs), self.coefficients, self.conditioned.solve(self.y))
        return result[:, :1], result[:, 1:] * self.variance if variance else None

    def covariance(self, x: Tensor) -> Tensor:
        """``(k, k, 1)`` posterior covariance between ``(k, d)`` points."""
        kernel = self.evidence.kernel
        points = kernel.standardise(x) / self.lengths
        prior, cross = (kernel.correlate(each, points) for each in (points, self.evidence.points / self.lengths))
        return self.conditioned.covariance(prior, cross, self.trend(x).T)[..., None] * self.variance

    def beliefs(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The same as a matrix, and a run's noise."""
        return [(self.covariance(x)[..., 0], self.noise[0])]

    def posterior(self) -> Posterior:
        """The coefficients of trend and process together."""
        return project_process(self)
