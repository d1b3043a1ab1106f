"""``PCEMean``: a polynomial chaos expansion as a GPyTorch mean."""

from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from torchpce.expansion import Basis
from torchpce.inputs import Inputs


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

    def design(self, x: Tensor) -> Tensor:
        """``(..., terms)`` the functions that the coefficients multiply. ``PCKriging`` fits its trend on these."""
        return self.basis(x)

    def forward(self, x: Tensor) -> Tensor:
        return (self.design(x) @ self.coefficients[..., None])[..., 0].to(x.dtype)
