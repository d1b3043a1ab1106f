"""``ChaosProcess``: a fitted PCE-GPR model, with its predictions and the posterior of its coefficients."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.core.linalg import psd_root
from torchpce.core.progress import progress
from torchpce.core.random import normal, variance_ratios
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.basis import PolynomialTable
from torchpce.expansion.posterior import DRAWS, in_batches, output_mixing
from torchpce.gp.evidence import Evidence, State
from torchpce.gp.hmc import sample_hyperparameters
from torchpce.gp.series import CrossKernel, series_kernel, series_table
from torchpce.gp.spectrum import SCALE_FREEDOM

HYPERPARAMETER_DRAWS = 32
DRAWS_EACH = DRAWS // HYPERPARAMETER_DRAWS
# Terms are added until the prior variance left out is this small beside the leave-one-out error.
_LEFT_OUT = 1e-4
# A rough spectrum on an unbounded input puts vast variance in tails that no run reaches. Intervals keep it,
# but in a point estimate the posterior variance counts for at most this many leave-one-out errors.
_MOST_UNSEEN = 10


class ChaosProcess:
    """Outputs that share hyperparameters, conditioned on the runs.

    Results are differentiable in ``y``, at the hyperparameters found.

    Args:
        evidence: The runs and the options.
        free: The hyperparameters, as ``evidence`` takes them.
        y: ``(n, m)`` the outputs of ``evidence``, with their autograd history.
        seed: Seeds the posterior draws.
        integrate: Whether draws include the uncertainty of the hyperparameters.
    """

    def __init__(self, evidence: Evidence, free: Tensor, y: Tensor, seed: int, integrate: bool) -> None:
        self.evidence, self.free, self.y, self.seed, self.integrate = evidence, free, y, seed, integrate
        self.state = evidence.state(free)
        self.total_variance = evidence.total_variance(self.state)
        spectrum = self.state.spectrum
        self._polynomials = PolynomialTable(evidence.inputs, spectrum.degree).to(y.device)
        self._cross = CrossKernel(evidence.table(spectrum.degree), spectrum, evidence.constants, spectrum.degrees())

    @property
    def weights(self) -> Tensor:
        """``(n, m)`` kernel coefficients."""
        conditioned = self.state.conditioned
        return conditioned.solve(self.y) if self.y.requires_grad else conditioned.weights

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, m)`` residuals of runs left out, at the fitted hyperparameters."""
        return self.evidence.loo_residuals(self.state.conditioned)

    @property
    def noise(self) -> Tensor:
        """``(m,)`` noise variance of a run of weight 1."""
        return self.total_variance * self.state.nugget

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        """``(d,)`` hyperparameters of the spectrum, by name."""
        return {name: values.to(self.y) for name, values in self.evidence.prior.values(self.free).items()}

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k, m)`` posterior mean (eq. 38) and, on request, variance (eq. 20) at ``(k, d)`` points."""
        spectrum, conditioned = self.state.spectrum, self.state.conditioned

        def evaluate(points: Tensor, weights: Tensor) -> Tensor:
            table = series_table(self._polynomials, points)
            if not variance:
                return self._cross.times(table, weights)
            cross = self._cross.matrix(table)
            relative = conditioned.variance(series_kernel(table, table, spectrum, diag=True), cross.T)
            return torch.cat([cross @ weights, relative[:, None]], dim=1)

        result = in_chunks(evaluate, x, max(2 * len(self.y), spectrum.product.numel()), self.weights)
        return (result[:, :-1], result[:, -1:] * self.total_variance) if variance else (result, None)

    def covariance(self, x: Tensor) -> Tensor:
        """``(k, k, m)`` posterior covariance between ``(k, d)`` points."""
        return self._relative_covariance(x)[..., None] * self.total_variance

    def beliefs(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The same summed over the outputs, and a run's noise."""
        return [(self._relative_covariance(x) * self.total_variance.sum(), self.noise.sum())]

    def _relative_covariance(self, x: Tensor) -> Tensor:
        spectrum, table = self.state.spectrum, series_table(self._polynomials, x)
        return self.state.conditioned.covariance(series_kernel(table, table, spectrum), self._cross.matrix(table).T)

    def coefficients(self, basis: Basis) -> tuple[Tensor, Tensor]:
        """``(terms, m)`` mean (eq. 42) and ``(terms, terms, m)`` covariance (eq. 49)."""
        prior = self.state.spectrum.of(basis)
        cross = self.evidence.design(basis) * prior
        white = self.state.conditioned.whiten(cross)
        return cross.T @ self.weights, (prior.diag() - white.T @ white)[..., None] * self.total_variance

    @cached_property
    def basis(self) -> Basis:
        """The terms of largest prior variance, the constant first."""
        spectrum, inputs = self.state.spectrum, self.evidence.inputs
        most = max(4096, 80 * len(inputs), 4 * len(self.y))
        candidates = spectrum.leading_basis(inputs, most)
        variances = spectrum.of(candidates)[1:]
        beyond = spectrum.variance() - variances.sum()
        left_out = variances.flip(0).cumsum(dim=0).flip(0) + beyond * (len(variances) >= most - 1)
        error = (self.loo_residuals.square().mean(dim=0) / self.total_variance).min()
        count = 1 + int((left_out > _LEFT_OUT * error).sum())
        return Basis(inputs, indices=candidates.indices[:count]).to(self.y.device)

    def posterior(self, basis: Basis | None = None, width: int | None = None) -> Posterior:
        """The posterior of the coefficients of ``basis``, by default the leading terms; ``width`` sizes its batches."""
        basis = self.basis if basis is None else basis
        prior, design = self.state.spectrum.of(basis), self.evidence.design(basis)
        cross = design * prior
        spectrum, relative = self.state.spectrum, self.state.conditioned.variance(prior, cross)
        scale = self.total_variance
        if self.integrate and self.evidence.settings.prior == "adaptive":
            expected_error = relative.sum() + (1 + spectrum.variance() - prior.sum()).clamp_min(0)
            scale = scale.minimum(_MOST_UNSEEN * self.loo_residuals.square().mean(dim=0) / expected_error)
        draws, remainder = partial(self._draws, basis, design, width), partial(spectrum.remainder(basis), scale)
        return Posterior(basis, cross.T @ self.weights, draws, relative[:, None] * scale, remainder)

    @cached_property
    def _chain(self) -> list[Tensor]:
        if not self.integrate:
            return [self.free] * HYPERPARAMETER_DRAWS
        rng = np.random.default_rng([self.seed, 0])
        curvature = self.evidence.curvature(self.free, rng)
        return sample_hyperparameters(self.evidence.loss, self.free, curvature, HYPERPARAMETER_DRAWS, rng)

    def _draws(self, basis: Basis, design: Tensor, width: int | None) -> Iterator[Draws]:
        """Pathwise conditioning: draw from the prior, and correct by the misfit to the runs.

        The terms outside the basis act on the runs as correlated noise, and keep their prior variance. Summing
        the whole series through Gram matrices instead would be exact on paper, but cancels catastrophically on
        accurate fits.
        """
        rng, previous = np.random.default_rng([self.seed, 1]), None
        mixing = output_mixing(self.state.conditioned.whiten(self.evidence.y))
        for free in progress(self._chain, "Drawing coefficients"):
            if free is not previous:
                previous, state = free, self.evidence.state(free)
                prior = state.spectrum.of(basis)
                cross = design * prior
                rest = psd_root(state.matrix - cross @ design.T)
                mean = cross.T @ state.conditioned.weights
            sample = prior.sqrt()[:, None] * normal(rng, len(basis), DRAWS_EACH, like=design)
            misfit = design @ sample + rest @ normal(rng, len(design), DRAWS_EACH, like=design)
            deviations = (sample - cross.T @ state.conditioned.solve(misfit)).T
            variances = self._inflation(state)[:, None] * self.evidence.total_variance(state)
            yield from in_batches(mean, deviations, variances, state.spectrum.remainder(basis), mixing, width)

    def _inflation(self, state: State) -> Tensor:
        """Draws of the total variance over its estimate: an inverse chi-square, stratified."""
        settings, freedom = self.evidence.settings, state.conditioned.freedom
        if not self.integrate or settings.noise:
            return self.y.new_ones(DRAWS_EACH)
        freedom = min(freedom, SCALE_FREEDOM) if settings.prior == "adaptive" else freedom
        return variance_ratios(freedom, DRAWS_EACH, self.y)
