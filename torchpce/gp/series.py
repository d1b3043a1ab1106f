"""The kernel of a spectrum, from tables of polynomials: one matrix product for each input.

A table is ``(..., d, degrees, n)``, and starts at degree 1.
"""

from collections.abc import Iterator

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
    for i in range(left.shape[-3]):
        kept = kernel if constants is None else kernel * constants[i]
        kernel = torch.addcmul(kept, kernel, left[..., i, :, :].mT @ weighted[..., i, :, :])
    return kernel + _additive_part(left, _alone(right, constants), spectrum)


def _alone(table: Tensor, constants: Tensor | None) -> Tensor:
    """The table of the terms in one input alone, which vanish when differentiated in another."""
    return table if constants is None else table * (constants.sum(dim=0) - constants == len(constants) - 1)[:, None]


def _additive_part(left: Tensor, right: Tensor, spectrum: Spectrum) -> Tensor | float:
    if spectrum.additive is None:
        return 0.0
    return left.flatten(-3, -2).mT @ (right * spectrum.additive[..., None]).flatten(-3, -2)


class SeriesGram:
    """The kernel matrix of one set of runs, with derivatives in the spectrum taken by hand.

    Autograd would keep a matrix for each input. Here each input's factor is recomputed and divided out.
    """

    def __init__(self, table: Tensor, spectrum: Spectrum, constants: Tensor | None = None) -> None:
        self.table, self.spectrum = table[:, : spectrum.degree].contiguous(), spectrum
        first = torch.ones_like(table[:, :1]) if constants is None else constants[:, None]
        self._whole = torch.cat([first, self.table], dim=1)
        self._weighted = torch.cat([first, self.table * spectrum.product[..., None]], dim=1)
        self._alone = _alone(self.table, constants)
        self._parts = list(chunks(len(table), table.shape[-1] ** 2, budget=2**17))
        self._guarded = False
        self._product = self._multiply()
        if not self._product.all():  # A factor is exactly 0 somewhere, and can't be divided out.
            self._guarded = True
            self._product = self._multiply()
        self.matrix = self._product + _additive_part(self._alone, self._alone, spectrum)

    def gradient(self, outer: Tensor) -> Spectrum:
        """The derivatives of ``Σ outer · matrix`` in λ and μ."""
        shared = outer * self._product
        by_input = [_contract(self.table[part], torch.div(shared, f, out=f)) for part, f in self._factors()]
        additive = None if self.spectrum.additive is None else _contract(self._alone, outer)
        return Spectrum(torch.cat(by_input), additive)

    def tangents(self, change: Spectrum, vectors: Tensor) -> Tensor:
        """``(d, n, p)``: for each input, the matrix's change under that input's ``change``, times ``vectors``."""
        rows = []
        for part, factors in self._factors():
            table = self.table[part]
            moved = table.mT @ (table * change.product[part, :, None])
            rows.append((moved * self._product / factors) @ vectors)
        if change.additive is None:
            return torch.cat(rows)
        return torch.cat(rows) + self._alone.mT @ (change.additive[..., None] * (self._alone @ vectors))

    def _factors(self) -> Iterator[tuple[slice, Tensor]]:
        for part in self._parts:
            factors = torch.bmm(self._whole[part].mT, self._weighted[part])
            yield part, factors.masked_fill_(factors == 0, 1e-30) if self._guarded else factors

    def _multiply(self) -> Tensor:
        product = self.table.new_ones(self.table.shape[-1], self.table.shape[-1])
        for _, factors in self._factors():
            product.mul_(factors.prod(dim=0) if len(factors) > 1 else factors[0])
        return product


def _contract(table: Tensor, matrices: Tensor) -> Tensor:
    return ((table @ matrices) * table).sum(dim=-1)
