"""``Kriging``: a process with a polynomial trend, whose coefficients have a flat prior."""

import copy

import torch
from torch import Tensor

from torchpce.core.modes import cached_property
from torchpce.expansion import Basis, Posterior
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kriging_posterior import project_process
from torchpce.gp.pce_mean import PCEMean
from torchpce.models.process import Process


class Kriging(Process):
    """A ``Process`` of one output, whose evidence has a trend."""

    @property
    def trend(self) -> Basis:
        """The trend's terms."""
        assert self.evidence.mean is not None
        return self.evidence.mean.basis

    def physical_mean(self, shift: Tensor, scale: Tensor) -> PCEMean:
        """The trend of ``shift + scale * y``, with its coefficients by generalised least squares."""
        assert self.evidence.mean is not None
        mean = copy.deepcopy(self.evidence.mean)
        coefficients = self.state.conditioned.trend_coefficients(self.evidence.y)[:, 0]
        mean.coefficients.data = (self.trend.is_constant * shift + scale * coefficients).detach()
        return mean

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, 1)`` residuals of runs left out, at the fitted lengths and terms."""
        residuals = self.evidence.leave_one_out(self.state.conditioned)[0]
        return torch.where(residuals.isfinite(), residuals, self.evidence.y - self.evidence.y.mean())

    def posterior(self) -> Posterior:
        """The coefficients of trend and process together."""
        if isinstance(self.evidence.gram, GermGram) and not self.evidence.inputs.categories:
            return project_process(self, self.evidence.gram, self.trend)
        return super().posterior()
