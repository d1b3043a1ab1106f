"""``KrigingKernel``: the stationary kernel of PC-Kriging."""

import math
from collections.abc import Mapping
from typing import Any, Self

import gpytorch
import torch
from gpytorch.constraints import Positive
from torch import Tensor

from torchpce.core.errors import check_choice
from torchpce.gp.kernels.germ import GermKernel
from torchpce.gp.kernels.hyperparameters import log_scale, up_to, varying_count
from torchpce.gp.kernels.pooled_prior import KNOWN_SPREAD, Pooled
from torchpce.inputs import Inputs

#: Each family's Matérn smoothness.
CORRELATIONS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": None}
#: At greater lengths the rough part of a Matérn kernel sinks below rounding, and the model stops interpolating.
LONGEST = 100.0
# Lengths to start from, over the root of the number of inputs.
_STARTS = (0.1, 0.3, 1.0, 3.0, 10.0)


class _ExactDistances:
    """GPyTorch expands the square, which leaves 1e-8 where a distance is 0: too much for a kernel with a cusp."""

    def covar_dist(self, x1: Tensor, x2: Tensor, square_dist: bool = False, **params: Any) -> Tensor:
        distances = torch.cdist(x1, x2, compute_mode="donot_use_mm_for_euclid_dist")
        return distances.square() if square_dist else distances


class _Matern(_ExactDistances, gpytorch.kernels.MaternKernel):
    pass


class _Gaussian(_ExactDistances, gpytorch.kernels.RBFKernel):
    pass


def unit_kernel(nu: float | None) -> gpytorch.kernels.Kernel:
    """GPyTorch's Matérn kernel of this smoothness, or else its Gaussian one, with a fixed length of 1."""
    plain = {"lengthscale_constraint": Positive(transform=None)}
    kernel = _Gaussian(**plain) if nu is None else _Matern(nu, **plain)
    kernel.raw_lengthscale.requires_grad_(False).fill_(1)
    return kernel


class KrigingKernel(GermKernel):
    """One of GPyTorch's stationary kernels on physical inputs. Lengths are in standard deviations of the germ.

    Args:
        inputs: The inputs.
        correlation: ``"exponential"``, ``"matern32"``, ``"matern52"`` or ``"gaussian"``.
        separable: Whether it is a product over the inputs, and not a function of one ellipsoidal distance.
        options: As for any GPyTorch kernel with a ``lengthscale``.
    """

    has_lengthscale = True

    def __init__(self, inputs: Inputs | Any, correlation: str = "matern52", separable: bool = False, **options: Any):
        super().__init__(inputs, **options)
        nu = CORRELATIONS[check_choice("correlation", correlation, CORRELATIONS)]
        self.correlation = correlation
        self.unit = unit_kernel(nu)
        self.separable = separable and nu is not None

    @classmethod
    def pooled(
        cls,
        inputs: Inputs | Any,
        correlation: str = "matern52",
        separable: bool = False,
        *,
        isotropic: bool = False,
        lengths: Tensor | None = None,
    ) -> Self:
        """The kernel of ``PCKriging``, with a weak normal prior on the log lengths, or with ``(d,)`` fixed ones."""
        if lengths is not None:
            kernel = cls(inputs, correlation, separable, lengthscale_constraint=log_scale())._pool({})
            kernel.lengthscale = lengths.cpu()
            return kernel.requires_grad_(False)
        kernel = cls(inputs, correlation, separable, lengthscale_constraint=up_to(LONGEST))
        typical_length = math.sqrt(varying_count(kernel.inputs))
        prior = Pooled(math.log(typical_length / LONGEST), 2.5, spread=1.5, freedom=KNOWN_SPREAD)
        return kernel._pool({"lengthscale": prior}, isotropic)

    def starts(self) -> list[Tensor]:
        return [self.pooled_prior.centre + math.log(length) for length in _STARTS]

    def correlate(self, u1: Tensor, u2: Tensor) -> Tensor:
        """``(..., n1, n2)`` correlations of points in units of the lengths."""
        if not self.separable:
            return self.unit.forward(u1, u2)
        product = u1.new_ones(())
        for i in range(u1.shape[-1]):
            product = product * self.unit.forward(u1[..., i : i + 1], u2[..., i : i + 1])
        return product

    def evaluate(self, values: Mapping[str, Tensor], u1: Tensor, u2: Tensor, diag: bool = False) -> Tensor:
        lengths = values["lengthscale"]
        if self.inputs.categories and lengths.shape[-1] > 1:
            lengths = lengths[..., self.owners]
        left = u1 / lengths
        right = left if u2 is u1 else u2 / lengths
        if diag:
            return self.correlate(left - right, torch.zeros_like(left[..., :1, :]))[..., 0]
        return self.correlate(left, right)
