"""``RoughKernel``: a Matérn kernel for what polynomials fit slowly, such as kinks, ridges and saturation."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpce.core.linalg import eye_like
from torchpce.gp.kernels.germ import GermKernel
from torchpce.gp.kernels.hyperparameters import Hyperparameter, log_scale, varying_count
from torchpce.gp.kernels.pooled_prior import Pooled, Sparse
from torchpce.inputs import Inputs

_LENGTH_STARTS = (0.4, 1.0, 3.0)
_DIRECTION_START = 0.4
_RIDGE = 0.05


class RoughKernel(GermKernel):
    """``k = Matérn(|v - v'|) + linear v · v'``, where ``v`` is the standardised germ over each input's length.

    It has a pooled prior on all its hyperparameters, and is in double precision. Each label of a categorical input has
    its own length and its own place along the direction, so it learns which labels are alike.

    Args:
        inputs: The inputs.
        bend: Whether each input is first bent to ``sinh(asinh(u) + bend)``, so that one end may vary faster.
        direction: Whether ``v`` has one more coordinate, ``direction · u``, for a function that varies along it.
    """

    has_lengthscale = True
    _has_values_by_label = True
    linear = Hyperparameter()
    bend = Hyperparameter()
    direction = Hyperparameter()

    def __init__(self, inputs: Inputs | Any, *, bend: bool = False, direction: bool = False) -> None:
        super().__init__(inputs, lengthscale_constraint=log_scale())
        count = varying_count(self.inputs)
        priors: dict[str, Pooled | Sparse] = {
            "lengthscale": Pooled(math.log(2 * math.sqrt(count)), 1.5, spread=1.0),
            "linear": Pooled(-1.0, 2.0),
        }
        self._add("linear", 0.0, constraint=log_scale())
        if bend:
            self._add("bend", 0.0)
            priors["bend"] = Sparse(0.3)
        if direction:
            self._add("direction", 0.0)
            priors["direction"] = Sparse(0.3 / math.sqrt(count))
        self._pool(priors)
        self.ard_num_dims = len(self.inputs)  # GPyTorch checks the points against it, and they have no labels' columns.

    def starts(self) -> list[Tensor]:
        return [self.pooled_prior.centre + math.log(length) * self.pooled_prior.members[0] for length in _LENGTH_STARTS]

    def along_slope(self, free: Tensor, u: Tensor, y: Tensor) -> Tensor:
        """A start whose direction is the ridge regression of ``(n,)`` outputs on standardised points."""
        centred = u - u.mean(dim=0)
        ridge = _RIDGE * u.shape[1] * eye_like(u.shape[1], u)
        slope = torch.linalg.solve(centred.T @ centred + ridge, centred.T @ y).cpu()
        direction = _DIRECTION_START * slope / slope.norm().clamp_min(1e-300)
        longer = free + math.log(2) * self.pooled_prior.members[0]
        return longer.index_add(0, self.pooled_prior.places_of("direction"), direction)

    def evaluate(self, values: Mapping[str, Tensor], u1: Tensor, u2: Tensor, diag: bool = False) -> Tensor:
        left = self.coordinates(values, u1)
        right = left if u2 is u1 else self.coordinates(values, u2)
        weighted = values["linear"][..., :1] * left
        if diag:
            return _matern(5 * (left - right).square().sum(dim=-1))[0] + (weighted * right).sum(dim=-1)
        return matern_parts(left, right)[0] + weighted @ right.mT

    def coordinates(self, values: Mapping[str, Tensor], u: Tensor) -> Tensor:
        """``(..., n, d)`` or, with a direction, ``(..., n, d + 1)``: the ``v`` of standardised points."""
        if "bend" in values:  # sinh(asinh(u) + bend), moved and scaled to pass through 0 with a slope of 1.
            u = u + values["bend"].tanh() * ((1 + u.square()).sqrt() - 1)
        scaled = u / values["lengthscale"]
        if "direction" not in values:
            return scaled
        return torch.cat([scaled, (u * values["direction"]).sum(dim=-1, keepdim=True)], dim=-1)


def matern_parts(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``(..., n1, n2)`` Matérn 5/2 between two sets of points, ``r = √5 distance``, and ``exp(-r)``."""
    left_squares = left.square().sum(dim=-1, keepdim=True)
    right_squares = right.square().sum(dim=-1, keepdim=True)
    extended_left = torch.cat([left, left_squares, torch.ones_like(left_squares)], dim=-1)
    extended_right = torch.cat([-2 * right, torch.ones_like(right_squares), right_squares], dim=-1)
    return _matern(extended_left @ (5 * extended_right).mT)


def _matern(squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same from ``r²``. GPyTorch's compares the values of its arguments, which ``torch.func.vmap`` can't follow."""
    distances = squares.clamp_min(1e-30).sqrt()
    decay = (-distances).exp()
    return torch.addcmul(decay, decay, distances.add(squares, alpha=1 / 3)), distances, decay
