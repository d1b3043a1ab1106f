"""A fitted response as three expansions: the output itself, its mean function and its variance function.

Each takes the fit's coefficients and then their draws along the last axis, so statistics get intervals.
"""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.modes import cached_property
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.product import Square
from torchpce.inputs import Inputs, Normal
from torchpce.polynomials import count_terms
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.least_squares import LinearFit
from torchpce.stochastic.latent import latent_marginal
from torchpce.stochastic.layout import is_latent
from torchpce.stochastic.modules import StochasticExpansion, lambda_distribution

# The size of a lambda model's projection.
_POINTS = 2**13
_MOST_TERMS = 500
_MOST_DEGREE = 7


class Functions(Protocol):
    """The posteriors. That of ``"output"`` has two more inputs, which stand for the simulator's own randomness."""

    def posterior(self, of: str) -> Posterior:
        """For ``"output"``, ``"mean"`` or ``"variance"``."""


@dataclass(frozen=True)
class ChaosFunctions:
    """Exact, from a stochastic expansion and ``(terms, 1 + draws)`` coefficients."""

    module: StochasticExpansion
    coefficients: Tensor

    def posterior(self, of: str) -> Posterior:
        """For ``"output"``, ``"mean"`` or ``"variance"``."""
        if of == "output":
            coefficients = torch.cat([self.coefficients, self._sigma])
            return _output_posterior(self.module.inputs, self.module.latent, self.module.indices.cpu(), coefficients)
        if of == "mean":
            return self._mean_posterior()
        return self._variance_posterior()

    @property
    def _sigma(self) -> Tensor:
        """``(1, 1 + draws)``."""
        return self.module.sigma.expand(1, self.coefficients.shape[1])

    def _mean_posterior(self) -> Posterior:
        indices = self.module.indices.cpu()
        in_mean = ~is_latent(indices)
        basis = Basis(self.module.inputs, indices=indices[in_mean, :-1])
        return _posterior(basis, self.coefficients[in_mean.to(self.coefficients.device)])

    def _variance_posterior(self) -> Posterior:
        """``Σ_{k≥1} a_k(x)² + σ²``. The paper's eq. 35 drops the cross terms between polynomials of the inputs."""
        layout = self.module.layout
        device = self.coefficients.device
        latent_columns = layout.columns.cpu()[is_latent(self.module.indices.cpu())]
        columns = pad(latent_columns, (1, 0)).unique()  # With the constant, which carries σ².
        square = Square(Basis(self.module.inputs, indices=layout.basis.indices.cpu()[columns]).to(device))
        amplitudes = layout.table(self.coefficients.T)[..., columns.to(device)]
        latent_variance = sum(square(amplitudes[:, degree].T) for degree in range(1, layout.degree + 1))
        noise_variance = torch.where(square.basis.is_constant[:, None], self._sigma.square(), 0.0)
        return _posterior(square.basis, latent_variance + noise_variance)


@dataclass(frozen=True)
class _Projection:
    """A lambda model as expansions, with ``1 + draws`` columns of coefficients.

    Attributes:
        indices: ``(terms, d + 1)`` with the degree in a normal latent variable last.
        output: A row for each term, and a last one for the standard deviation that the terms leave out.
        mean, variance: A row for each term without the latent variable.
    """

    indices: Tensor
    output: Tensor
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class LambdaFunctions:
    """By least squares on quasi-random points, from the ``(1 + draws, terms, 4)`` coefficients of a lambda model."""

    basis: Basis
    coefficients: Tensor

    def posterior(self, of: str) -> Posterior:
        """For ``"output"``, ``"mean"`` or ``"variance"``."""
        projection = self._projection
        if of == "output":
            return _output_posterior(self.basis.inputs, "normal", projection.indices, projection.output)
        basis = Basis(self.basis.inputs, indices=projection.indices[~is_latent(projection.indices), :-1])
        return _posterior(basis, projection.mean if of == "mean" else projection.variance)

    def _projected_indices(self, joint: Inputs) -> Tensor:
        """The model's own terms times latent degrees up to 2, and the largest total degree that is affordable."""
        affordable = [degree for degree in range(2, _MOST_DEGREE + 1) if count_terms(len(joint), degree) <= _MOST_TERMS]
        sets = [pad(self.basis.indices.cpu(), (0, 1), value=degree) for degree in range(3)]
        sets.append(Basis(joint, max(affordable, default=1)).indices)
        indices, _ = unique_indices(torch.cat(sets))
        return indices

    @cached_property
    def _projection(self) -> _Projection:
        device = self.coefficients.device
        joint = self.basis.inputs.extended({"(latent)": Normal()})
        indices = self._projected_indices(joint)
        in_mean = ~is_latent(indices).to(device)
        points = joint.sample(_POINTS, "sobol", random_state=0).to(device)
        design = Basis(joint, indices=indices).to(device)(points)
        joint_fit = LinearFit(design)
        inputs_fit = LinearFit(design[:, in_mean])
        own_design = self.basis(points[:, :-1])
        levels = torch.special.ndtr(points[:, -1])
        mean, variance, scatter = _values_and_slopes(own_design, self.coefficients[0], levels)
        # The draws are very close to the mode, so each is the mode's value plus the slopes times its offset.
        offsets = (self.coefficients - self.coefficients[0]).flatten(1)
        to_draws = pad(offsets, (1, 0), value=1.0).T
        # The mean's own projection is far more exact than one through the scatter about it.
        mean_terms = inputs_fit.coefficients(mean) @ to_draws
        scatter_terms = (joint_fit.coefficients(scatter) @ to_draws).masked_fill(in_mean[:, None], 0.0)
        left_out = (variance.mean(dim=0) @ to_draws - scatter_terms.square().sum(dim=0)).clamp_min(0).sqrt()
        output = scatter_terms.index_copy(0, in_mean.nonzero()[:, 0], mean_terms)
        variance_terms = inputs_fit.coefficients(variance) @ to_draws
        return _Projection(indices, torch.cat([output, left_out[None]]), mean_terms, variance_terms)


@torch.inference_mode(False)  # Also enables gradients.
def _values_and_slopes(design: Tensor, coefficients: Tensor, levels: Tensor) -> list[Tensor]:
    """A lambda model's mean, its variance, and its quantiles less the mean.

    Args:
        design: ``(n, terms)``.
        coefficients: ``(terms, 4)``.
        levels: ``(n,)`` the probability of each point's quantile.

    Returns:
        For each of the three, ``(n, 1 + 4 terms)``: the values, then their slopes in the flattened coefficients.
    """
    lambdas = (design @ coefficients).requires_grad_()
    distribution = lambda_distribution(lambdas)
    mean = distribution.mean
    results = []
    for values in (mean, distribution.variance, distribution.icdf(levels) - mean):
        (in_lambdas,) = torch.autograd.grad(values.sum(), lambdas, retain_graph=True)
        slopes = (design[:, :, None] * in_lambdas[:, None]).flatten(1)
        results.append(torch.cat([values.detach()[:, None], slopes], dim=1))
    return results


def _output_posterior(inputs: Inputs, latent: str, indices: Tensor, coefficients: Tensor) -> Posterior:
    """An expansion in the inputs, the latent variable and the noise, which has the last row of the coefficients."""
    joint = inputs.extended({"(latent)": latent_marginal(latent), "(noise)": Normal()})
    indices = pad(indices, (0, 1, 0, 1))
    indices[-1, -1] = 1
    return _posterior(Basis(joint, indices=indices), coefficients)


def _posterior(basis: Basis, coefficients: Tensor) -> Posterior:
    batches = [Draws(coefficients[:, 1:].T[..., None])]
    return Posterior(basis.to(coefficients.device), coefficients[:, :1], partial(iter, batches))
