"""``Kriging``: a process with a polynomial trend, whose coefficients have a flat prior."""

import copy

import torch
from torch import Tensor

from torchpce.core.modes import cached_property
from torchpce.expansion import Basis, Posterior
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kriging_posterior import kriging_coefficients
from torchpce.gp.pce_mean import PCEMean
from torchpce.models.process import Process


class Kriging(Process):
    """A ``Process`` of one output, whose evidence has a trend."""

    kind = "universal kriging"

    @property
    def trend(self) -> Basis:
        """The trend's terms."""
        assert self.likelihood.mean is not None
        return self.likelihood.mean.basis

    def physical_mean(self, shift: Tensor, scale: Tensor) -> PCEMean:
        """The trend of ``shift + scale * y``, with its coefficients by generalised least squares."""
        assert self.likelihood.mean is not None
        mean = copy.deepcopy(self.likelihood.mean)
        coefficients = self.state.conditioned.trend_coefficients(self.likelihood.y)[:, 0]
        mean.coefficients.data = (self.trend.is_constant * shift + scale * coefficients).detach()
        return mean

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, 1)`` residuals of runs left out, at the fitted lengths and terms."""
        residuals = self.likelihood.leave_one_out(self.state.conditioned)[0]
        return torch.where(residuals.isfinite(), residuals, self.likelihood.y - self.likelihood.y.mean())

    def coefficients(self) -> Posterior | None:
        gram = self.likelihood.gram
        if not isinstance(gram, GermGram) or self.inputs.categories:
            return None
        return kriging_coefficients(gram, self.state, self.y, self.total_variance, self.trend, self.seed)
