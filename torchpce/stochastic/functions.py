"""A fitted response as three expansions: the output itself, its mean function and its variance function.

Each takes the fit's coefficients and then their draws along the last axis, so statistics get intervals.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.memory import chunks
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.product import Square
from torchpce.inputs import Inputs, Normal
from torchpce.polynomials import count_terms
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.least_squares import LinearFit
from torchpce.stochastic.latent import latent_law
from torchpce.stochastic.modules import StochasticExpansion, lambda_law

_POINTS, _MOST_TERMS, _MOST_DEGREE = 2**13, 500, 7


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
        module, c = self.module, self.coefficients
        indices, sigma = module.indices.cpu(), module.sigma.expand(1, c.shape[1])
        if of == "output":
            return _with_noise(module.inputs, module.latent, indices, torch.cat([c, sigma]))
        latent = indices[:, -1] > 0
        if of == "mean":
            return _posterior(Basis(module.inputs, indices=indices[~latent, :-1]), c[(~latent).to(c.device)])
        # The paper's eq. 35 drops the cross terms between polynomials of the inputs.
        columns = pad(module.layout.columns.cpu()[latent], (1, 0)).unique()
        square = Square(Basis(module.inputs, indices=module.layout.basis.indices.cpu()[columns]).to(c.device))
        table = module.layout.table(c.T)[..., columns.to(c.device)]
        total = sum(square(table[:, k].T) for k in range(1, table.shape[1]))
        return _posterior(square.basis, total + square.basis.is_constant[:, None] * sigma.square())


@dataclass(frozen=True)
class LambdaFunctions:
    """By least squares on quasi-random points, from the ``(1 + draws, terms, 4)`` coefficients of a lambda model."""

    basis: Basis
    coefficients: Tensor

    def posterior(self, of: str) -> Posterior:
        """For ``"output"``, ``"mean"`` or ``"variance"``."""
        inputs, (indices, output, mean, variance) = self.basis.inputs, self._projected
        if of == "output":
            return _with_noise(inputs, "normal", indices, output)
        return _posterior(Basis(inputs, indices=indices[indices[:, -1] == 0, :-1]), mean if of == "mean" else variance)

    @cached_property
    def _projected(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        joint, device = _extended(self.basis.inputs, "normal", noise=False), self.coefficients.device
        fitting = [p for p in range(2, _MOST_DEGREE + 1) if count_terms(len(joint), p) <= _MOST_TERMS]
        own = self.basis.indices.cpu()
        sets = [pad(own, (0, 1), value=k) for k in range(3)] + [Basis(joint, max(fitting, default=1)).indices]
        indices, points = unique_indices(torch.cat(sets))[0], joint.sample(_POINTS, "sobol", random_state=0).to(device)
        design, plain = Basis(joint, indices=indices).to(device)(points), (indices[:, -1] == 0).to(device)
        whole, functions, values = LinearFit(design), LinearFit(design[:, plain]), self.basis(points[:, :-1])
        blocks = []
        for part in chunks(len(self.coefficients), _POINTS):
            law = lambda_law(values @ self.coefficients[part])
            mean, variance = law.mean.T, law.variance.T
            # The mean's own projection is far more exact than one through the scatter about it.
            scatter = whole.coefficients(law.icdf(torch.special.ndtr(points[:, -1])).T - mean) * ~plain[:, None]
            rest = (variance.mean(dim=0) - scatter.square().sum(dim=0)).clamp_min(0).sqrt()
            output = scatter.index_copy(0, plain.nonzero()[:, 0], functions.coefficients(mean))
            blocks.append((torch.cat([output, rest[None]]), output[plain], functions.coefficients(variance)))
        output, mean, variance = (torch.cat(each, dim=1) for each in zip(*blocks, strict=True))
        return indices, output, mean, variance


def _extended(inputs: Inputs, latent: str, noise: bool = True) -> Inputs:
    more = {"(latent)": latent_law(latent), **({"(noise)": Normal()} if noise else {})}
    matrix = inputs.correlation
    correlation = None if matrix is None else torch.block_diag(matrix, torch.eye(len(more)).to(matrix))
    laws = dict(zip(inputs.names, inputs.marginals, strict=True)) | more
    return Inputs(laws, correlation, families=[*inputs.family_choices, *["auto"] * len(more)])


def _with_noise(inputs: Inputs, latent: str, indices: Tensor, coefficients: Tensor) -> Posterior:
    """The last row of the coefficients is the noise's."""
    indices = pad(indices, (0, 1, 0, 1))
    indices[-1, -1] = 1
    return _posterior(Basis(_extended(inputs, latent), indices=indices), coefficients)


def _posterior(basis: Basis, coefficients: Tensor) -> Posterior:
    batches = [Draws(coefficients[:, 1:].T[..., None])]
    return Posterior(basis.to(coefficients.device), coefficients[:, :1], partial(iter, batches))
