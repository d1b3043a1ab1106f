"""The kernel of a spectrum, from tables of polynomials: one matrix product for each input.

A table is ``(..., d, degrees, n)``, and starts at degree 1.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpce.core.arrays import is_differentiated
from torchpce.core.memory import chunks
from torchpce.expansion.basis import PolynomialTable
from torchpce.gp.spectrum import Spectrum


def series_table(polynomials: PolynomialTable, x: Tensor) -> Tensor:
    """The table at ``(..., n, d)`` physical values."""
    values = polynomials(x.reshape(-1, x.shape[-1]))[1:].unflatten(-1, x.shape[:-1])
    return values.movedim((1, 0), (-3, -2))


def series_kernel(left: Tensor, right: Tensor, spectrum: Spectrum, diag: bool = False) -> Tensor:
    """``(..., n1, n2)`` kernel matrix, or its ``(..., n)`` diagonal. Differentiable in everything."""
    if not diag:
        return CrossKernel(right, spectrum).matrix(left)
    products = left[..., : spectrum.degree, :] * right[..., : spectrum.degree, :]
    kernel = (1 + (products * spectrum.product[..., None]).sum(dim=-2)).prod(dim=-2)
    return kernel if spectrum.additive is None else kernel + (products * spectrum.additive[..., None]).sum(dim=(-3, -2))


class CrossKernel:
    """The kernel between any points and those of one table, with that side's work done once.

    Args:
        table: The fixed points' polynomials.
        spectrum: Their variances.
        constants: ``(d, n)`` degree 0 of the table: 0 where a column differentiates in an input, else 1.
        degrees: The degree at which each input's series may stop.
    """

    def __init__(
        self, table: Tensor, spectrum: Spectrum, constants: Tensor | None = None, degrees: Sequence[int] | None = None
    ) -> None:
        table, additive = table[..., : spectrum.degree, :], spectrum.additive
        self._weighted, self._constants = table * spectrum.product[..., None], constants
        self._lone = None if additive is None else (lone_table(table, constants) * additive[..., None]).flatten(-3, -2)
        self._top, self._degrees = spectrum.degree, degrees or [spectrum.degree] * table.shape[-3]

    def matrix(self, left: Tensor) -> Tensor:
        """``(..., k, n)`` for the table of ``k`` points."""
        return self._product(left) if self._lone is None else self._product(left) + self._flat(left) @ self._lone

    def times(self, left: Tensor, vectors: Tensor) -> Tensor:
        """``matrix(left) @ vectors``. For a few vectors, the additive terms cost next to nothing this way."""
        result = self._product(left) @ vectors
        return result if self._lone is None else result + self._flat(left) @ (self._lone @ vectors)

    def _flat(self, left: Tensor) -> Tensor:
        return left[..., : self._top, :].flatten(-3, -2).mT

    def _product(self, left: Tensor) -> Tensor:
        is_plain = left.ndim == 3 and self._constants is None and not torch.compiler.is_compiling()
        if is_plain and not is_differentiated(left) and not is_differentiated(self._weighted):
            return self._product_in_place(left)
        kernel = self._weighted.new_ones(())
        size = left[..., 0, 0, :].numel() * self._weighted[..., 0, 0, :].numel()
        for part in chunks(left.shape[-3], size, budget=2**15):
            top = max(self._degrees[part])
            sums = left[..., part, :top, :].mT @ self._weighted[..., part, :top, :]
            for i in range(part.start, part.stop):
                kept = kernel if self._constants is None else kernel * self._constants[i]
                kernel = torch.addcmul(kept, kernel, sums[..., i - part.start, :, :])
        return kernel

    def _product_in_place(self, left: Tensor) -> Tensor:
        """The same without temporaries, where no derivative needs the steps."""
        kernel = left.new_ones(*self._weighted.shape[:-3], left.shape[-1], self._weighted.shape[-1])
        sums = torch.empty_like(kernel)
        for i, top in enumerate(self._degrees):
            torch.matmul(left[i, :top].T, self._weighted[..., i, :top, :], out=sums)
            kernel.addcmul_(kernel, sums)
        return kernel


def lone_table(table: Tensor, constants: Tensor | None) -> Tensor:
    """The table of the terms in one input alone, which vanish when differentiated in another."""
    return table if constants is None else table * (constants.sum(dim=0) - constants == len(constants) - 1)[:, None]
