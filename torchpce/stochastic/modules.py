"""Modules from inputs, or from a network's features, to the distribution of a response."""

from typing import Any, Self

import numpy as np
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
from torchpce.stochastic.autograd_fit import AutogradFit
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

    σ is a buffer: trained with the coefficients, it would fall to 0. A subclass changes the model by overriding
    ``forward`` or ``log_prob``, and ``fit`` follows it.

    Args:
        inputs: The inputs.
        degree, q_norm: The truncation, over the inputs and the latent variable.
        sigma: σ, in the output's units.
        latent: ``"normal"``, or ``"uniform"`` on [-1, 1].
        indices: ``(terms, d + 1)`` multi-indices with the latent degree last, in place of the truncation.
        coefficients: ``(terms,)``. By default the distribution starts with the latent variable's shape.

    Examples:
        >>> import torchpce as tp
        >>> simulator = tp.problems.brownian_motion()
        >>> X = simulator.inputs.sample(400, random_state=0).numpy()
        >>> expansion = tp.StochasticExpansion(simulator.inputs, degree=2, sigma=0.08)
        >>> expansion = expansion.fit(X, simulator(X, random_state=0))
        >>> expansion(simulator.inputs.sample(3, random_state=1)).batch_shape
        torch.Size([3])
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
            indices = total_degree_indices(
                len(caps), degree, q_norm=q_norm, max_degrees=caps, unordered=tuple(self.inputs.categories)
            )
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

    def batch_likelihood(self, x: Tensor, y: Tensor, weights: Tensor) -> Likelihood:
        """``log_prob`` on fixed runs, for batches of coefficients and any σ, with its derivatives in closed form.

        It works in single precision, which halves the time and rounds far below the quadrature's error.

        Args:
            x: ``(n, d)`` points.
            y, weights: ``(n,)`` outputs, and factors on their log likelihoods.
        """
        if self._is_customised:
            raise TypeError(
                f"batch_likelihood holds for the built-in model only, which this {type(self).__name__} changes. "
                "Use log_prob or fit."
            )

        def batch_of_one(values: Tensor) -> Tensor:
            return values[None].float().contiguous()

        design = self.layout.basis(x).T
        return Likelihood(batch_of_one(design), batch_of_one(y), batch_of_one(weights), self.layout, self.latent)

    def fit(self, x: ArrayLike, y: ArrayLike, random_state: RandomState = 0) -> Self:
        """Maximise ``log_prob`` by L-BFGS, from a least-squares mean and down a path of σ (algorithm 1).

        The coefficients have a weak normal prior. If a subclass or a forward hook changes the model, autograd takes
        the place of ``batch_likelihood``, and any further parameters that need a gradient are trained too.
        """
        points = self.layout.basis.as_points(x).detach()
        outputs = as_tensor(y, "y", points.device).detach()
        if points.ndim != 2 or outputs.shape != points.shape[:1] or not (points.sum() + outputs.sum()).isfinite():
            shapes = f"{tuple(points.shape)} and {tuple(outputs.shape)}"
            raise ValueError(f"Expected finite (n, d) points and (n,) outputs; got {shapes}.")
        design = self.layout.basis(points).double()[:, self.layout.columns]
        mean_design = torch.where(self.layout.degrees == 0, design, 0.0)
        mean = least_squares(mean_design, outputs[:, None])[:, 0]
        residuals = outputs - mean_design @ mean
        scatter = max(float(residuals.square().mean().sqrt()), float(self.sigma))
        rng = make_rng(random_state)
        if self._is_customised:
            with torch.inference_mode(False):  # Also enables gradients. The copies are tensors that autograd can keep.
                AutogradFit(self, self.indices.cpu(), points.clone(), outputs.clone()).run(mean, scatter, rng)
        else:
            step = self._best_step(points, residuals / scatter, float(self.sigma) / scatter, rng)
            self.coefficients.data.copy_(mean + scatter * step)
        return self

    def _best_step(self, x: Tensor, residuals: Tensor, sigma: float, rng: np.random.Generator) -> Tensor:
        """``(terms,)`` the built-in model's best coefficients for the mean's residuals, in units of their scatter."""
        likelihood = self.batch_likelihood(x, residuals, torch.ones_like(residuals))
        precision = weak_precision(self.indices)
        found = first_guess(likelihood, self.indices.cpu(), rng, maximise)[None]
        for each in path_to(sigma):
            found, _ = maximise(likelihood, found, each, precision)
        return found[0]

    @property
    def _is_customised(self) -> bool:
        """Whether ``log_prob`` may differ from the built-in model's."""
        overridden = any(
            getattr(getattr(self, name), "__func__", None) is not getattr(StochasticExpansion, name)
            for name in ("forward", "log_prob")
        )
        return overridden or bool(self._forward_hooks or self._forward_pre_hooks)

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

    Examples:
        >>> import torch
        >>> import torchpce as tp
        >>> network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), tp.StochasticHead(8, sigma=0.1))
        >>> predicted = network(torch.zeros(5, 2))
        >>> predicted.log_prob(torch.zeros(5)).shape
        torch.Size([5])
    """

    sigma: Tensor

    def __init__(self, features: int, degree: int = 3, *, sigma: float, latent: str = "normal") -> None:
        super().__init__()
        self.linear = nn.Linear(check_count("features", features), check_count("degree", degree) + 1)
        self.latent = check_latent(latent)
        self.register_buffer("sigma", torch.tensor(check_number("sigma", sigma, above=0), device="cpu"))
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

    def soft_log_prob(self, x: ArrayLike, y: ArrayLike) -> Tensor:
        """What a fit maximises on ``(n,)`` runs: ``log_prob``, but finite beyond a tail probability of 1e-6."""
        distribution = self(x)
        return distribution.soft_log_prob(as_tensor(y, "y").to(distribution.parameters))

    def soft_log_prob_and_slopes(self, design: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """``soft_log_prob`` from a cached ``(n, terms)`` design, and its ``(n, 4)`` slopes in the four expansions."""
        with torch.enable_grad():
            values = (design @ self.expansion.coefficients.detach()).requires_grad_()
            log_densities = lambda_distribution(values).soft_log_prob(y)
            (slopes,) = torch.autograd.grad(log_densities.sum(), values)
        return log_densities.detach(), slopes


def lambda_distribution(values: Tensor) -> GeneralizedLambda:
    """The distribution of ``(..., 4)`` values of the expansions."""
    location = values[..., :1]
    rate = values[..., 1:2].exp()
    shapes = values[..., 2:].clamp(_LEAST_SHAPE, _MOST_SHAPE)
    return GeneralizedLambda(torch.cat([location, rate, shapes], dim=-1), validate_args=False)
