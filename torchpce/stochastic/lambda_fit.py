"""The generalised lambda model by maximum likelihood, from a fitted mean and variance (Zhu and Sudret 2021)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.core.optimize import minimize_batch
from torchpce.expansion import Basis
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.location_scale import LocationScale
from torchpce.stochastic.modules import lambda_law

# The shapes that are closest to a normal law, and that law's deviation at λ2 = 1.
_NORMAL_SHAPE, _NORMAL_STD = 0.13, 1.47
# Weak prior precisions of the coefficients of λ1, log λ2 and the shapes, about their start.
_PRECISIONS = (0.01, 0.25, 10.0, 10.0)


@dataclass(frozen=True)
class LambdaFit:
    """``(terms, 4)`` coefficients, the flat places of those that were fitted, their precision matrix, and the BIC."""

    basis: Basis
    coefficients: Tensor
    free: Tensor
    precision: Tensor
    criterion: float


def fit_lambdas(start: LocationScale, x: Tensor, y: Tensor, weights: Tensor, shape_degree: int) -> LambdaFit:
    """λ1 has the terms of the mean and of the variance, λ2 those of the variance, and the shapes a total degree."""
    inputs, trends = start.mean.basis.inputs, (start.mean, start.log_variance)
    sets = [*(trend.basis.indices.cpu() for trend in trends), Basis(inputs, shape_degree).indices]
    indices, places = unique_indices(torch.cat(sets))
    mean, variance, shape = places.split([len(each) for each in sets])
    basis, free = Basis(inputs, indices=indices).to(x.device), torch.zeros(len(indices), 4, dtype=torch.bool)
    free[mean, 0] = free[variance, 0] = free[variance, 1] = True
    free[shape, 2:] = True
    scatter = float(start.left_out.square().mean().sqrt())
    level = (weights @ ((y - start.mean(x)).square() / start.log_variance(x).exp()) / weights.sum()).log().cpu()
    first = torch.zeros(len(indices), 4, dtype=torch.float64)
    first[mean, 0], first[variance, 1] = start.mean.coefficients.cpu(), -start.log_variance.coefficients.cpu() / 2
    first[0, 1:] += first.new_tensor([math.log(_NORMAL_STD) - float(level) / 2, _NORMAL_SHAPE, _NORMAL_SHAPE])
    prior = (first.new_tensor(_PRECISIONS) / first.new_tensor([scatter**2, 1, 1, 1])).expand_as(first)[free].to(x)
    rows, kinds = (free.nonzero()[:, k].to(x.device) for k in (0, 1))
    design, origin = basis(x), first[free].to(x)

    def table(c: Tensor) -> Tensor:
        return c.new_zeros(first.numel()).index_copy(0, 4 * rows + kinds, c).view(-1, 4)

    def scores(c: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = (design @ table(c)).requires_grad_()
            logs = lambda_law(values).soft_log_prob(y)
            return logs.detach(), design[:, rows] * torch.autograd.grad(logs.sum(), values)[0][:, kinds]

    def objective(batch: Tensor) -> tuple[Tensor, Tensor]:
        (logs, slopes), offsets = scores(batch[0]), batch[0] - origin
        return (prior @ offsets.square() / 2 - weights @ logs)[None], (prior * offsets - weights @ slopes)[None]

    def information(c: Tensor) -> Tensor:
        slopes = scores(c)[1]
        return slopes.T * weights @ slopes + prior.diag()

    found = origin[None]
    for _ in range(3):  # The curvature changes much on the way from the normal start.
        root = torch.linalg.inv(torch.linalg.cholesky(information(found[0]))).T
        found, loss = minimize_batch(objective, found, root[None], tolerance=1e-3)
    criterion = 2 * float(loss) + len(origin) * math.log(len(y))
    return LambdaFit(basis, table(found[0]), 4 * rows + kinds, information(found[0]), criterion)
