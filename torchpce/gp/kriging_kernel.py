"""PC-Kriging's two GPyTorch modules: a polynomial mean, and a stationary kernel on the germ."""

from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Positive
from torch import Tensor, nn

from torchpce.core.errors import check_choice
from torchpce.expansion import Basis
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs

#: Each family's Matérn smoothness.
CORRELATIONS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": None}


class PCEMean(gpytorch.means.Mean):
    """A polynomial chaos expansion of the physical inputs as the mean of a Gaussian process.

    Its ``coefficients``, ``(*batch_shape, terms)``, start at 0 and train with the model's other parameters. Like any
    GPyTorch mean it adds no uncertainty of its own; ``PCKriging`` does.

    Args:
        inputs: The inputs, or a ``Basis``.
        degree, truncation: As for ``Basis``. The degree is 1 by default.
        batch_shape: The shape of a batch of means.
    """

    def __init__(
        self, inputs: Inputs | Basis | Any, degree: Any = None, *, batch_shape: Any = (), **truncation: Any
    ) -> None:
        super().__init__()
        degree = 1 if degree is None and "indices" not in truncation else degree
        self.basis = inputs if isinstance(inputs, Basis) else Basis(inputs, degree, **truncation)
        self.batch_shape = torch.Size(batch_shape)
        self.coefficients = nn.Parameter(self.basis.table.a.new_zeros(*self.batch_shape, len(self.basis)))

    def forward(self, x: Tensor) -> Tensor:
        return (self.basis(x) @ self.coefficients[..., None])[..., 0].to(x.dtype)


class _ExactDistances:
    """GPyTorch expands the square, which leaves 1e-8 where a distance is 0: too much for a kernel with a cusp."""

    def covar_dist(self, x1: Tensor, x2: Tensor, square_dist: bool = False, **params: Any) -> Tensor:
        distances = torch.cdist(x1, x2, compute_mode="donot_use_mm_for_euclid_dist")
        return distances.square() if square_dist else distances


class _Matern(_ExactDistances, gpytorch.kernels.MaternKernel):
    pass


class _Gaussian(_ExactDistances, gpytorch.kernels.RBFKernel):
    pass


class KrigingKernel(gpytorch.kernels.Kernel):
    """One of GPyTorch's stationary kernels on physical inputs. Lengths are in standard deviations of the germ.

    Args:
        inputs: The inputs.
        correlation: ``"exponential"``, ``"matern32"``, ``"matern52"`` or ``"gaussian"``.
        separable: Whether it is a product over the inputs, and not a function of one ellipsoidal distance.
        options: As for any GPyTorch kernel with a ``lengthscale``.
    """

    has_lengthscale = True

    def __init__(self, inputs: Inputs | Any, correlation: str = "matern52", separable: bool = False, **options: Any):
        self.inputs = as_inputs(inputs)
        super().__init__(**({"ard_num_dims": len(self.inputs)} | options))
        nu = CORRELATIONS[check_choice("correlation", correlation, CORRELATIONS)]
        self.correlation = correlation
        plain = {"lengthscale_constraint": Positive(transform=None)}
        self.unit = _Gaussian(**plain) if nu is None else _Matern(nu, **plain)
        self.unit.raw_lengthscale.requires_grad_(False).fill_(1)
        self.germ, self.separable = self.inputs.germ_map(), separable and nu is not None
        spreads = [family.spread for family in self.inputs.families]
        self.register_buffer("spreads", torch.tensor(spreads, dtype=torch.float64), persistent=False)

    def standardise(self, x: Tensor) -> Tensor:
        """Physical values as their germ, over its standard deviation."""
        return self.germ(x) / self.spreads.to(x)

    def correlate(self, u1: Tensor, u2: Tensor) -> Tensor:
        """``(..., n1, n2)`` correlations of points in units of the lengths."""
        if not self.separable:
            return self.unit.forward(u1, u2)
        product = u1.new_ones(())
        for i in range(u1.shape[-1]):
            product = product * self.unit.forward(u1[..., i : i + 1], u2[..., i : i + 1])
        return product

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        u1, u2 = (self.standardise(x) / self.lengthscale for x in (x1, x2))
        if diag:
            return self.correlate(u1 - u2, torch.zeros_like(u1[..., :1, :]))[..., 0]
        return self.correlate(u1, u2)
