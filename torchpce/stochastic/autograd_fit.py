"""Algorithm 1 of Zhu and Sudret (2022) on whatever a module's ``log_prob`` says, differentiated by autograd."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torchpce.core.optimize import Minimum, minimize
from torchpce.stochastic.layout import is_latent
from torchpce.stochastic.warm_start import FIRST_SIGMA, path_to, starting_points, weak_precision

# A few steps together must gain this much log likelihood.
_TOLERANCE = 0.01
# Each round of the normal fit works in units of the last round's scatter.
_MOST_ROUNDS = 10


class _LogProb(nn.Module):
    """A module's ``log_prob`` as ``forward``, which is all that ``functional_call`` can call."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.module.log_prob(x, y)  # type: ignore[operator]


class AutogradFit:
    """Fits a stochastic expansion's coefficients, and any further trainable parameters, as one vector of values.

    The start, the prior and the path of σ all come from ``log_prob``, which may work in other units than ``y``.

    Args:
        module: Has ``coefficients``, the buffer ``sigma``, and ``log_prob(x, y)``.
        indices: ``(terms, d + 1)`` the coefficients' multi-indices.
        x, y: ``(n, d)`` and ``(n,)`` runs.
    """

    def __init__(self, module: nn.Module, indices: Tensor, x: Tensor, y: Tensor) -> None:
        self.log_prob = _LogProb(module)
        self.indices = indices
        self.x = x
        self.y = y
        self.sigma = module.get_buffer("sigma")
        trainable = {name: each for name, each in module.named_parameters() if each.requires_grad}
        self.parameters = {"coefficients": module.get_parameter("coefficients")} | trainable

    def run(self, mean: Tensor, scatter: float, rng: np.random.Generator) -> None:
        """Set the module's parameters to the best ones, from a first ``(terms,)`` mean and the scatter about it."""
        centre = torch.cat([each.detach().flatten().to(mean) for each in self.parameters.values()])
        centre[: len(mean)] = mean
        self._check_start(centre, scatter)
        for _ in range(_MOST_ROUNDS):
            last_scatter = scatter
            centre, scatter = self._normal_fit(centre, scatter)
            if abs(math.log(scatter / last_scatter)) < 0.5:
                break

        starts = self._padded(starting_points(self.indices, rng, mean.device), 0.0)
        trials = [self._mode(centre, scatter, starts[k], FIRST_SIGMA) for k in range(len(starts))]
        best = min(trials, key=lambda trial: trial.loss)
        for sigma in path_to(float(self.sigma) / scatter):
            best = self._mode(centre, scatter, best.x, sigma)
        for name, values in self._by_name(centre + self._units(scatter) * best.x).items():
            self.parameters[name].data.copy_(values)

    def _check_start(self, values: Tensor, scatter: float) -> None:
        log_densities = self._log_densities(values, scatter)
        if log_densities.shape != self.y.shape:
            raise ValueError(
                f"log_prob must give one value for each run, of shape {tuple(self.y.shape)}; "
                f"got {tuple(log_densities.shape)}."
            )
        if count := int((~log_densities.isfinite()).sum()):
            raise ValueError(
                f"log_prob is not finite for {count} of {len(self.y)} runs at the start of the fit. "
                "Give every run a positive density, or leave those runs out."
            )

    def _normal_fit(self, centre: Tensor, scatter: float) -> tuple[Tensor, float]:
        """The best values with no latent terms, and their best σ, at least the module's own.

        With the built-in likelihood, this is least squares. The last unknown is the logarithm of σ's free part.
        """
        in_mean = self._padded(~is_latent(self.indices).to(centre.device), True)
        units = self._units(scatter) * in_mean

        def values_and_sigma(step: Tensor) -> tuple[Tensor, Tensor]:
            return centre + units * step[:-1], torch.hypot(scatter * step[-1].exp(), self.sigma.to(step))

        def loss(step: Tensor) -> Tensor:
            return -self._log_densities(*values_and_sigma(step)).double().sum()

        best = _minimum(loss, centre.new_zeros(len(centre) + 1))
        values, sigma = values_and_sigma(best.x)
        return values, float(sigma)

    def _mode(self, centre: Tensor, scatter: float, start: Tensor, sigma: float) -> Minimum:
        """The best step from the centre, under the weak prior. Steps and σ are in units of the scatter."""
        units = self._units(scatter)
        precision = self._padded(weak_precision(self.indices).to(centre), 0.0)

        def loss(step: Tensor) -> Tensor:
            log_likelihood = self._log_densities(centre + units * step, scatter * sigma).double().sum()
            return precision @ step.square() / 2 - log_likelihood

        return _minimum(loss, start)

    def _log_densities(self, values: Tensor, sigma: Tensor | float) -> Tensor:
        """``(n,)`` the module's ``log_prob`` at these values and this σ. The module stays as it is."""
        state = self._by_name(values)
        state["sigma"] = torch.as_tensor(sigma, dtype=self.sigma.dtype, device=self.sigma.device)
        wrapped_state = {f"module.{name}": each for name, each in state.items()}
        return torch.func.functional_call(self.log_prob, wrapped_state, (self.x, self.y))

    def _by_name(self, values: Tensor) -> dict[str, Tensor]:
        """The vector's parts, in the shapes and types of the parameters."""
        parts = values.split([each.numel() for each in self.parameters.values()])
        return {
            name: part.reshape(parameter.shape).to(parameter, copy=True)
            for (name, parameter), part in zip(self.parameters.items(), parts, strict=True)
        }

    def _units(self, scatter: float) -> Tensor:
        """The size of a unit step in each value."""
        return self._padded(self.y.new_full((len(self.indices),), scatter), 1.0)

    def _padded(self, by_term: Tensor, fill: float) -> Tensor:
        """``(..., values)`` from ``(..., terms)``, with ``fill`` for the further parameters."""
        further = sum(each.numel() for each in self.parameters.values()) - len(self.indices)
        return torch.cat([by_term, by_term.new_full((*by_term.shape[:-1], further), fill)], dim=-1)


def _minimum(loss: Callable[[Tensor], Tensor], start: Tensor) -> Minimum:
    def objective(point: Tensor) -> tuple[float, Tensor]:
        point = point.detach().requires_grad_()
        value = loss(point)
        (gradient,) = torch.autograd.grad(value, point)
        return float(value.detach()), gradient

    return minimize(objective, start, tolerance=_TOLERANCE)
