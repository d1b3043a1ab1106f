"""``Process``: a fitted Gaussian process with any kernel, whose bands carry the uncertainty of its hyperparameters."""

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchpce.core.modes import cached_property
from torchpce.core.random import variance_ratios
from torchpce.expansion import Posterior
from torchpce.expansion.leave_groups_out import CopyGroups
from torchpce.expansion.posterior import DRAWS
from torchpce.expansion.unit_field import UnitField
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.hmc import Chain, draw_hyperparameters
from torchpce.gp.likelihood import MarginalLikelihood
from torchpce.gp.spectrum import SCALE_FREEDOM
from torchpce.statistics.projection import JointFunction, project_draws

HYPERPARAMETER_DRAWS = 32
# Bands use every fourth draw.
_BAND_STRIDE = 4
#: With more rows than this the hyperparameters are well known, and costly to draw, so bands take them as known.
MOST_ROWS_FOR_DRAWS = 400
# On the way there, each step of a chain costs more and the hyperparameters matter less.
_MOST_ROWS_FOR_LONG_CHAIN = 300
_SHORT_CHAIN = Chain(draws=8, warm_up=3, leaps=4)


class Process:
    """Outputs that share hyperparameters, conditioned on the runs. Differentiable in ``y``, at those hyperparameters.

    The prediction is that of the best hyperparameters. Its variance is the mean square by which the process departs
    from it, over draws of the hyperparameters.

    Args:
        likelihood: The runs and the options.
        raw_parameters: The best hyperparameters, as ``likelihood`` takes them.
        y: ``(rows, m)`` the outputs of ``likelihood``, with their autograd history.
        seed: Seeds the posterior draws.
        integrate: Whether intervals on statistics include the uncertainty of the hyperparameters.
        banded: Whether the variance of a prediction does.
        total_variance: ``(m,)`` the factor on the kernel; by default the likelihood's own estimate.
    """

    def __init__(
        self,
        likelihood: MarginalLikelihood,
        raw_parameters: Tensor,
        y: Tensor,
        seed: int,
        integrate: bool,
        banded: bool = False,
        total_variance: Tensor | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.raw_parameters = raw_parameters
        self.y = y
        self.seed = seed
        self.integrate = integrate
        self.banded = banded and len(raw_parameters) > 0 and len(y) <= MOST_ROWS_FOR_DRAWS
        self.state = likelihood.factorize(raw_parameters)
        if self.state.conditioned.failed:
            raise ValueError(
                "The kernel matrix of the runs is singular, or not positive definite. Shorten any fixed lengths, "
                "allow noise, or check the kernel."
            )
        self.total_variance = likelihood.total_variance(self.state) if total_variance is None else total_variance
        self.best = Ensemble(likelihood, [self.state], y, self.total_variance[None])

    @cached_property
    def kernel(self) -> Kernel:
        """The GPyTorch kernel at the best hyperparameters."""
        return self.likelihood.gram.kernel_at(self.likelihood.split(self.raw_parameters).kernel)

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, m)`` residuals of runs left out, at the fitted hyperparameters."""
        return self.likelihood.leave_one_out(self.state.conditioned)[0]

    def group_residuals(self, groups: CopyGroups) -> Tensor:
        """The same for runs that leave in groups."""
        conditioned = self.state.conditioned
        residuals, one_minus_leverage = groups.leave_out_of_process(conditioned.precision, conditioned.weights)
        return residuals / one_minus_leverage[:, None]

    @property
    def noise(self) -> Tensor:
        """``(m,)`` noise variance of a run of weight 1."""
        return self.drawn.noise().mean(dim=0)

    @cached_property
    def chain(self) -> list[Tensor]:
        """``HYPERPARAMETER_DRAWS`` draws of the raw vector, some of which may be repeats."""
        if not self.integrate or not len(self.raw_parameters):
            return [self.raw_parameters] * HYPERPARAMETER_DRAWS
        chain = _SHORT_CHAIN if len(self.y) > _MOST_ROWS_FOR_LONG_CHAIN else Chain(HYPERPARAMETER_DRAWS)
        draws = draw_hyperparameters(self.likelihood, self.raw_parameters, chain, self.seed)
        return [raw_parameters for raw_parameters in draws for _ in range(HYPERPARAMETER_DRAWS // chain.draws)]

    @cached_property
    def drawn(self) -> Ensemble:
        """The process at the hyperparameters that the bands average over."""
        if not self.banded:
            return self.best
        with torch.inference_mode(False):
            states = [
                self.likelihood.factorize(raw_parameters)
                for raw_parameters in self.chain[_BAND_STRIDE - 1 :: _BAND_STRIDE]
            ]
            states = [state for state in states if not state.conditioned.failed] or [self.state]
            variances = torch.stack([self.likelihood.total_variance(state) for state in states])
            factor = self.total_variance / self.likelihood.total_variance(self.state)
            if self.likelihood.settings.noise is None:  # The total variance is itself an estimate.
                freedom = max(self.state.conditioned.freedom, SCALE_FREEDOM)
                factor = factor * freedom / (freedom - 2)
            return Ensemble(self.likelihood, states, self.y, variances * factor)

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k, m)`` posterior mean at ``(k, d)`` points and, on request, its variance."""
        mean, variances = self.best.predict(x, variance and not self.banded)
        if variance and self.banded:
            means, variances = self.drawn.predict(x, True)
            assert variances is not None
            variances = variances + (means - mean).square()
        return mean[:, 0], None if variances is None else variances.mean(dim=1)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """``(k, k, m)`` posterior covariance between ``(k, d)`` points, or between those and others."""
        other = x if other is None else other
        within = self.drawn.covariance(x, other).mean(dim=0)
        if not self.banded:
            return within
        return within + torch.einsum("ism,jsm->ijm", self._departures(x), self._departures(other)) / len(self.drawn)

    def _departures(self, x: Tensor) -> Tensor:
        """``(k, s, m)`` how far the mean at each draw of the hyperparameters is from the prediction."""
        return self.drawn.predict(x, False)[0] - self.best.predict(x, False)[0]

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """That covariance at the best hyperparameters, summed over the outputs, and a run's noise."""
        prepared = self.best.prepare(x)
        relative = self.best.relative_covariance(prepared, prepared)[0]
        return [(relative * self.total_variance.sum(), self.best.noise().sum())]

    def posterior(self) -> Posterior:
        """The coefficients of one output, from joint draws of the function."""
        return project_draws(self.function(), self.likelihood.inputs, self.y.device, self.seed)

    def function(self) -> JointFunction:
        """The mean and joint draws of one output."""
        return _ProcessFunction(self)


class _ProcessFunction:
    """A ``JointFunction``, whose draws take the drawn hyperparameters in turn."""

    def __init__(self, process: Process) -> None:
        rng = np.random.default_rng([process.seed, 3])
        self._process = process
        self._field = UnitField(process.best, rng, DRAWS)
        self._scales = process.y.new_ones(DRAWS)
        if process.integrate and process.likelihood.settings.noise is None:
            order = torch.from_numpy(rng.permutation(DRAWS)).to(process.y.device)
            self._scales = variance_ratios(SCALE_FREEDOM, DRAWS, process.y)[order].sqrt()

    def mean(self, x: Tensor) -> Tensor:
        return self._process.predict(x, False)[0][:, 0]

    def draws(self, x: Tensor, count: int) -> Tensor:
        means, variances = self._process.drawn.predict(x, True)
        assert variances is not None
        states = torch.arange(count, device=x.device) % means.shape[1]
        stds = variances[..., 0].clamp_min(1e-300).sqrt()
        return means[:, states, 0] + stds[:, states] * self._scales[:count] * self._field(x, count)

    def mean_and_draws(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            draws = self.draws(x, DRAWS)
        return self.mean(x), draws
