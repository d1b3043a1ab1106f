"""The generalised lambda model by maximum likelihood, from a fitted mean and variance (Zhu and Sudret 2021).

Its coefficients are a ``(terms, 4)`` table, with the columns λ1, log λ2, λ3 and λ4. Only some entries are free.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.optimize import Evaluation, minimize_batch
from torchpce.expansion import Basis
from torchpce.polynomials.indices import unique_indices
from torchpce.stochastic.functions import LambdaFunctions
from torchpce.stochastic.modules import LambdaExpansion
from torchpce.stochastic.response import ScatteredOutput, laplace_draws

# The shapes that are closest to a normal distribution, and its standard deviation at λ2 = 1.
_NORMAL_SHAPE = 0.13
_NORMAL_STD = 1.47
# Weak prior precisions of each column's coefficients, about their start.
_PRECISIONS = (0.01, 0.25, 10.0, 10.0)
# The curvature changes much on the way from the normal start, so it is renewed.
_ROUNDS = 3


def fit_lambda_model(output: ScatteredOutput, shape_degrees: Sequence[int], seed: int) -> LambdaFunctions:
    """The model with the best of these degrees for the shapes, by the Bayesian information criterion."""
    modes = [_LambdaPosterior(output, degree).mode() for degree in shape_degrees]
    best = min(modes, key=lambda mode: mode.criterion)
    draws = laplace_draws(best.values, best.precision, seed).T
    flat = draws.new_zeros(len(draws), 4 * len(best.basis)).index_copy(1, best.places, draws)
    tables = flat.view(len(draws), -1, 4) * draws.new_tensor([output.scale, 1, 1, 1])
    shifts = draws.new_tensor([output.shift, -math.log(output.scale), 0, 0])
    tables = torch.where(best.basis.is_constant[:, None], tables + shifts, tables)
    return LambdaFunctions(best.basis, tables)


@dataclass(frozen=True)
class _Mode:
    """The ``(free,)`` best values, their places in the flattened table, their precision matrix, and the BIC."""

    basis: Basis
    values: Tensor
    places: Tensor
    precision: Tensor
    criterion: float


class _LambdaPosterior:
    """The posterior of the free entries.

    λ1 has the terms of the mean and of the variance, λ2 those of the variance, and the shapes a total degree.
    """

    def __init__(self, output: ScatteredOutput, shape_degree: int) -> None:
        inputs = output.start.mean.basis.inputs
        sets = [
            output.start.mean.basis.indices.cpu(),
            output.start.log_variance.basis.indices.cpu(),
            Basis(inputs, shape_degree).indices,
        ]
        indices, terms = unique_indices(torch.cat(sets))
        mean_terms, variance_terms, shape_terms = terms.split([len(each) for each in sets])
        free = torch.zeros(len(indices), 4, dtype=torch.bool, device="cpu")
        free[mean_terms, 0] = True
        free[variance_terms, :2] = True
        free[shape_terms, 2:] = True
        start = _normal_table(output, len(indices), mean_terms, variance_terms)
        precisions = start.new_tensor(_PRECISIONS) / start.new_tensor([output.scatter**2, 1, 1, 1])

        x = output.x
        self.y = output.y
        self.weights = output.weights
        self.basis = Basis(inputs, indices=indices).to(x.device)
        self.module = LambdaExpansion(self.basis, start.to(x)).requires_grad_(False)
        self.design = self.basis(x)
        self.rows = free.nonzero()[:, 0].to(x.device)
        self.columns = free.nonzero()[:, 1].to(x.device)
        self.places = 4 * self.rows + self.columns
        self.start = start[free].to(x)
        self.prior = precisions.expand_as(start)[free].to(x)

    def mode(self) -> _Mode:
        """By L-BFGS in the metric of the information."""
        found = self.start[None]
        for _ in range(_ROUNDS):
            root = torch.linalg.inv(torch.linalg.cholesky(self._information(found[0]))).T
            found, loss = minimize_batch(self._loss, found, root[None], tolerance=1e-3)
        criterion = 2 * float(loss) + len(self.start) * math.log(len(self.y))
        return _Mode(self.basis, found[0], self.places, self._information(found[0]), criterion)

    def _by_run(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The runs' ``(n,)`` log densities, and their ``(n, free)`` gradients."""
        table = values.new_zeros(4 * len(self.basis)).index_copy(0, self.places, values).view(-1, 4)
        self.module.expansion.coefficients.copy_(table)
        log_densities, slopes = self.module.soft_log_prob_and_slopes(self.design, self.y)
        return log_densities, self.design[:, self.rows] * slopes[:, self.columns]

    def _loss(self, batch: Tensor) -> Evaluation:
        """The negative log posterior and its gradient, for a batch of 1."""
        log_densities, scores = self._by_run(batch[0])
        offsets = batch[0] - self.start
        loss = self.prior @ offsets.square() / 2 - self.weights @ log_densities
        gradient = self.prior * offsets - self.weights @ scores
        return loss[None], gradient[None]

    def _information(self, values: Tensor) -> Tensor:
        _, scores = self._by_run(values)
        return (scores.T * self.weights) @ scores + self.prior.diag()


def _normal_table(output: ScatteredOutput, size: int, mean_terms: Tensor, variance_terms: Tensor) -> Tensor:
    """``(size, 4)`` coefficients of a nearly normal distribution with the fitted mean and variance."""
    mean = output.start.mean
    log_variance = output.start.log_variance
    # The log variance is known up to a constant, which the residuals give.
    ratios = (output.y - mean(output.x)).square() / log_variance(output.x).exp()
    log_level = float((output.weights @ ratios / output.weights.sum()).log())
    table = torch.zeros(size, 4, dtype=torch.float64, device="cpu")
    table[mean_terms, 0] = mean.coefficients.cpu()
    table[variance_terms, 1] = -log_variance.coefficients.cpu() / 2
    table[0, 1] += math.log(_NORMAL_STD) - log_level / 2
    table[0, 2:] = _NORMAL_SHAPE
    return table
