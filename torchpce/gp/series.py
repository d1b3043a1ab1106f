"""The kernel of a spectrum, from tables of polynomials: one matrix product for each input.

A table is ``(..., d, degrees, n)``, and starts at degree 1.
"""

import torch
from torch import Tensor

from torchpce.core.memory import chunks
from torchpce.expansion.basis import PolynomialTable
from torchpce.gp.spectrum import Spectrum


def series_table(polynomials: PolynomialTable, x: Tensor) -> Tensor:
    """The table at ``(..., n, d)`` physical values."""
    values = polynomials(x.reshape(-1, x.shape[-1]))[1:].unflatten(-1, x.shape[:-1])
    return values.movedim((1, 0), (-3, -2))


def series_kernel(
    left: Tensor, right: Tensor, spectrum: Spectrum, diag: bool = False, constants: Tensor | None = None
) -> Tensor:
    """``(..., n1, n2)`` kernel matrix, or its ``(..., n)`` diagonal. Differentiable in everything.

    ``constants`` is ``(d, n2)``, degree 0 of the right table: 0 where a column differentiates in an input, else 1.
    """
    left, right = left[..., : spectrum.degree, :], right[..., : spectrum.degree, :]
    weighted = right * spectrum.product[..., None]
    if diag:
        kernel = (1 + (left * weighted).sum(dim=-2)).prod(dim=-2)
        extra = 0 if spectrum.additive is None else (left * right * spectrum.additive[..., None]).sum(dim=(-3, -2))
        return kernel + extra
    kernel = weighted.new_ones(())
    size = left[..., 0, 0, :].numel() * right.shape[-1]
    for part in chunks(left.shape[-3], size, budget=2**15):
        sums = left[..., part, :, :].mT @ weighted[..., part, :, :]
        for i in range(part.start, part.stop):
            kept = kernel if constants is None else kernel * constants[i]
            kernel = torch.addcmul(kept, kernel, sums[..., i - part.start, :, :])
    if spectrum.additive is None:
        return kernel
    lone = lone_table(right, constants) * spectrum.additive[..., None]
    return kernel + left.flatten(-3, -2).mT @ lone.flatten(-3, -2)


def lone_table(table: Tensor, constants: Tensor | None) -> Tensor:
    """The table of the terms in one input alone, which vanish when differentiated in another."""
    return table if constants is None else table * (constants.sum(dim=0) - constants == len(constants) - 1)[:, None]
