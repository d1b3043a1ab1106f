"""Modules from inputs, or from a network's features, to the distribution of a response."""

from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchpce.core.arrays import as_tensor
from torchpce.core.errors import check_count, check_number
from torchpce.core.linalg import least_squares
from torchpce.core.random import RandomState, make_rng
from torchpce.expansion import Basis, Expansion
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.polynomials import as_indices, total_degree_indices
from torchpce.stochastic.generalized_lambda import GeneralizedLambda
from torchpce.stochastic.latent import check_latent
from torchpce.stochastic.layout import Layout, is_latent_slope
from torchpce.stochastic.likelihood import Likelihood, maximise
from torchpce.stochastic.mixture import LatentPolynomial
from torchpce.stochastic.warm_start import first_guess, path_to, weak_precision

# Below, the variance does not exist. Above, the density ends in a step, and the likelihood has no proper maximum.
_LEAST_SHAPE = -0.45
_MOST_SHAPE = 0.9


class StochasticExpansion(nn.Module):
    """``Y = Σ_α c_α Ψ_α(x, Z) + σ ε`` (Zhu and Sudret 2022): maps ``(..., d)`` physical values to ``Y``'s distribution.

    σ is a buffer: trained with the coefficients, it would fall to 0.

    Args:
        inputs: The inputs.
        degree, q_norm: The truncation, over the inputs and the latent variable.
        sigma: σ, in the output's units.
        latent: ``"normal"``, or ``"uniform"`` on [-1, 1].
        indices: ``(terms, d + 1)`` multi-indices with the latent degree last, in place of the truncation.
        coefficients: ``(terms,)``. By default the distribution starts with the latent variable's shape.
    """

    sigma: Tensor

    def __init__(
        self,
        inputs: Inputs | Any,
        degree: int | None = None,
        *,
        sigma: float,
        latent: str = "normal",
        q_norm: float = 1.0,
        indices: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.inputs = as_inputs(inputs)
        self.latent = check_latent(latent)
        if (degree is None) == (indices is None):
            raise TypeError("StochasticExpansion needs either a degree or indices.")
        if degree is not None:
            caps = [*self.inputs.max_degrees, degree]
            indices = total_degree_indices(len(caps), degree, q_norm=q_norm, max_degrees=caps)
        terms = as_indices(indices, len(self.inputs) + 1).cpu()
        self.layout = Layout(self.inputs, terms)
        # With no latent term at all, the likelihood would have no slope toward one.
        start = is_latent_slope(terms).double() * check_number("sigma", sigma, above=0)
        values = start if coefficients is None else as_tensor(coefficients, "coefficients").detach().cpu()
        if values.shape != start.shape:
            raise ValueError(f"coefficients must have shape ({len(start)},); got {tuple(values.shape)}.")
        self.coefficients = nn.Parameter(values.clone())
        self.register_buffer("sigma", values.new_tensor(float(sigma)))

    @property
    def indices(self) -> Tensor:
        """``(terms, d + 1)`` multi-indices, with the latent degree last."""
        of_inputs = self.layout.basis.indices[self.layout.columns]
        return torch.cat([of_inputs, self.layout.degrees[:, None]], dim=1)

    def forward(self, x: ArrayLike) -> LatentPolynomial:
        design = self.layout.basis(self.layout.basis.as_points(x))
        amplitudes = design @ self.layout.table(self.coefficients).T
        return LatentPolynomial(amplitudes, self.sigma, self.latent)

    def log_prob(self, x: ArrayLike, y: ArrayLike) -> Tensor:
        """Each run's log likelihood."""
        return self(x).log_prob(y)

    def fit(self, x: ArrayLike, y: ArrayLike, random_state: RandomState = 0) -> Self:
        """Maximise the likelihood by L-BFGS, from a least-squares mean and down a path of σ (algorithm 1)."""
        points = self.layout.basis.as_points(x).detach()
        outputs = as_tensor(y, "y", points.device).detach()
        if points.ndim != 2 or outputs.shape != points.shape[:1] or not (points.sum() + outputs.sum()).isfinite():
            shapes = f"{tuple(points.shape)} and {tuple(outputs.shape)}"
            raise ValueError(f"Expected finite (n, d) points and (n,) outputs; got {shapes}.")
        design = self.layout.basis(points).double()[:, self.layout.columns]
        mean_design = torch.where(self.layout.degrees == 0, design, 0.0)
        mean = least_squares(mean_design, outputs[:, None])[:, 0]
        residuals = outputs - mean_design @ mean
        scale = max(float(residuals.square().mean().sqrt()), float(self.sigma))
        likelihood = Likelihood.of(self.layout, self.latent, points, residuals / scale, torch.ones_like(outputs))
        found = first_guess(likelihood, self.indices.cpu(), make_rng(random_state), maximise)[None]
        for sigma in path_to(float(self.sigma) / scale):
            found, _ = maximise(likelihood, found, sigma, weak_precision(self.indices))
        self.coefficients.data.copy_(mean + scale * found[0])
        return self

    def __repr__(self) -> str:
        sizes = f"inputs={len(self.inputs)}, terms={len(self.coefficients)}"
        return f"StochasticExpansion({sizes}, latent={self.latent!r}, sigma={float(self.sigma):.3g})"


class StochasticHead(nn.Module):
    """A network's last layer: maps ``(..., features)`` to the distribution of ``Σ_k a_k ψ_k(Z) + σ ε``.

    The ``a_k`` are linear in the features. Train it with any optimiser on ``-head(features).log_prob(y)``.

    Args:
        features: The size of its input.
        degree: The highest degree in the latent variable.
        sigma: σ. A fifth to a half of the outputs' scatter suits most distributions.
        latent: ``"normal"`` or ``"uniform"``.
    """

    sigma: Tensor

    def __init__(self, features: int, degree: int = 3, *, sigma: float, latent: str = "normal") -> None:
        super().__init__()
        self.linear = nn.Linear(check_count("features", features), check_count("degree", degree) + 1)
        self.latent = check_latent(latent)
        self.register_buffer("sigma", torch.tensor(check_number("sigma", sigma, above=0)))
        with torch.no_grad():  # Start from a distribution that rises with the latent variable.
            self.linear.weight[1:] *= 0.1 * sigma
            self.linear.bias[1] = sigma
            self.linear.bias[2:] = 0

    def forward(self, features: Tensor) -> LatentPolynomial:
        return LatentPolynomial(self.linear(features), self.sigma, self.latent)


class LambdaExpansion(nn.Module):
    """A generalised lambda distribution whose λ1, log λ2, λ3 and λ4 are the four outputs of an ``Expansion``."""

    def __init__(self, basis: Basis, coefficients: ArrayLike) -> None:
        super().__init__()
        self.expansion = Expansion(basis, coefficients)

    def forward(self, x: ArrayLike) -> GeneralizedLambda:
        return lambda_distribution(self.expansion(self.expansion.basis.as_points(x)))

    def log_prob(self, x: ArrayLike, y: ArrayLike) -> Tensor:
        """Each run's log likelihood."""
        return self(x).log_prob(y)


def lambda_distribution(values: Tensor) -> GeneralizedLambda:
    """The distribution of ``(..., 4)`` values of the expansions."""
    location = values[..., :1]
    rate = values[..., 1:2].exp()
    shapes = values[..., 2:].clamp(_LEAST_SHAPE, _MOST_SHAPE)
    return GeneralizedLambda(torch.cat([location, rate, shapes], dim=-1), validate_args=False)
