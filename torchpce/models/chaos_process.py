"""``ChaosProcess``: a process whose kernel is a polynomial series, with the posterior of its coefficients."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from torch import Tensor

from torchpce.core.linalg import psd_root
from torchpce.core.modes import cached_property
from torchpce.core.progress import progress
from torchpce.core.random import normal, variance_ratios
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.posterior import DRAWS, SharedCovariance, in_batches
from torchpce.expansion.unit_field import SCALE_FREEDOM
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.kernels.adaptive import AdaptivePCEKernel
from torchpce.gp.likelihood import Factorization
from torchpce.gp.spectrum import Spectrum
from torchpce.models.process import HYPERPARAMETER_DRAWS, Process

DRAWS_EACH = DRAWS // HYPERPARAMETER_DRAWS
# Terms are added until the prior variance left out is this small beside the leave-one-out error.
_LEFT_OUT = 1e-4
# A rough spectrum on an unbounded input puts vast variance in tails that no run reaches. Intervals keep it,
# but in a point estimate the posterior variance counts for at most this many leave-one-out errors.
_MOST_UNSEEN = 10
# From so many outputs on, the draws are most of the cost of a statistic, and so there are this many times fewer.
_MANY_OUTPUTS = 64
_THINNING = 4


class ChaosProcess(Process):
    """A ``Process`` whose ``Gram`` has a spectrum."""

    kind = "chaos process"

    @cached_property
    def spectrum(self) -> Spectrum:
        """The coefficients' prior variances, relative to the total variance."""
        return self._spectrum_at(self.raw_parameters)

    @property
    def is_adaptive(self) -> bool:
        """Whether the kernel is the adaptive one, and not the paper's."""
        return isinstance(self.likelihood.gram.kernel, AdaptivePCEKernel)

    @property
    def weights(self) -> Tensor:
        """``(n, m)`` kernel coefficients."""
        conditioned = self.state.conditioned
        return conditioned.solve(self.y) if self.y.requires_grad else conditioned.weights

    def coefficients_of(self, basis: Basis) -> tuple[Tensor, list[SharedCovariance]]:
        """``(terms, m)`` mean (eq. 42) and the covariance (eq. 49)."""
        prior = self.spectrum.of(basis)
        cross = self.likelihood.design(basis) * prior
        explained = self.state.conditioned.whiten(cross).T
        return cross.T @ self.weights, [SharedCovariance(prior, explained, -1, self.total_variance)]

    @cached_property
    def basis(self) -> Basis:
        """The terms of largest prior variance, the constant first."""
        inputs = self.inputs
        most = max(4096, 80 * len(inputs), 4 * len(self.y))
        candidates = self.spectrum.leading_basis(inputs, most)
        variances = self.spectrum.of(candidates)[1:]
        left_out = variances.flip(0).cumsum(dim=0).flip(0)
        if len(variances) >= most - 1:
            left_out = left_out + (self.spectrum.variance() - variances.sum())
        error = (self.loo_residuals.square().mean(dim=0) / self.total_variance).min()
        count = 1 + int((left_out > _LEFT_OUT * error).sum())
        return Basis(inputs, indices=candidates.indices[:count]).to(self.y.device)

    def coefficients(self, basis: Basis | None = None, width: int | None = None) -> Posterior:
        """The posterior of the coefficients of ``basis``, by default the leading terms; ``width`` sizes its batches."""
        if basis is None:
            basis = self.basis
        prior = self.spectrum.of(basis)
        design = self.likelihood.design(basis)
        cross = design * prior
        relative = self.state.conditioned.variance(prior, cross)
        scale = self.total_variance
        thinning = _THINNING if width is None and self.y.shape[1] >= _MANY_OUTPUTS else 1
        if self.integrate and self.is_adaptive:
            beyond_basis = (1 + self.spectrum.variance() - prior.sum()).clamp_min(0)
            loo_error = self.loo_residuals.square().mean(dim=0)
            scale = scale.minimum(_MOST_UNSEEN * loo_error / (relative.sum() + beyond_basis))
        return Posterior(
            basis=basis,
            mean=cross.T @ self.weights,
            draws=partial(self._draws, basis, design, width, thinning),
            variance=relative[:, None] * scale,
            remainder=partial(self.spectrum.remainder(basis), scale),
            draw_count=DRAWS // thinning,
        )

    def _cautious_ensemble(self) -> Ensemble:
        return self._along_chain if self.integrate and len(self.raw_parameters) else self.best

    def _spectrum_at(self, raw_parameters: Tensor) -> Spectrum:
        spectrum = self.likelihood.gram.spectrum(self.likelihood.split(raw_parameters).kernel)
        if spectrum is None:  # A user's kernel failed the test of its series, here but not at the mode.
            return self.spectrum
        return spectrum.to(self.y.device)

    def _draws(self, basis: Basis, design: Tensor, width: int | None, thinning: int) -> Iterator[Draws]:
        """Pathwise conditioning: draw from the prior, and correct by the misfit to the runs.

        The terms outside the basis act on the runs as correlated noise, and keep their prior variance. Summing
        the whole series through Gram matrices instead would be exact on paper, but cancels catastrophically on
        accurate fits.
        """
        rng = np.random.default_rng([self.seed, 1])
        mixing = self.mixing()
        previous = None
        for turn, raw_parameters in enumerate(progress(self.chain, "Drawing coefficients")):
            if raw_parameters is not previous:  # A rejected move repeats the last draw.
                previous = raw_parameters
                state = self.likelihood.factorize(raw_parameters)
                spectrum = self._spectrum_at(raw_parameters)
                prior = spectrum.of(basis)
                cross = design * prior
                rest = psd_root(state.matrix - cross @ design.T)
                mean = cross.T @ state.conditioned.weights
                remainder = spectrum.remainder(basis)
            sample = prior.sqrt()[:, None] * normal(rng, len(basis), DRAWS_EACH, like=design)
            misfit = design @ sample + rest @ normal(rng, len(design), DRAWS_EACH, like=design)
            deviations = (sample - cross.T @ state.conditioned.solve(misfit)).T
            inflation = self._inflation(state)[turn % thinning :: thinning, None]
            variances = inflation * self.likelihood.total_variance(state)
            yield from in_batches(mean, deviations, variances, remainder, mixing, width)

    def _inflation(self, state: Factorization) -> Tensor:
        """Draws of the total variance over its estimate: an inverse chi-square, stratified."""
        if not self.integrate or self.likelihood.settings.noise is not None:
            return self.y.new_ones(DRAWS_EACH)
        freedom = state.conditioned.freedom
        if self.is_adaptive:
            freedom = min(freedom, SCALE_FREEDOM)
        return variance_ratios(freedom, DRAWS_EACH, self.y)
