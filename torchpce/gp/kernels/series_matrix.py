"""``SeriesMatrix``: the kernel matrix of the runs, with derivatives in the spectrum taken by hand.

Autograd would keep a matrix for each input. Here each input's factor is divided out of the product. The work goes by
strips of the lower triangle, a few inputs at a time, so that it is halved and stays in the cache.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.memory import cache_size, chunks
from torchpce.gp.kernels.series import lone_table
from torchpce.gp.spectrum import Spectrum

# Factors are kept for the derivatives up to this many numbers, and beyond it computed again.
_KEPT = 2**21
_STRIP = 64


class SeriesMatrix:
    """The ``matrix`` of a ``(d, degrees, n)`` table.

    Args:
        table: The polynomials from degree 1.
        spectrum: Their variances, on the host.
        constants: As for ``CrossKernel``.
        negligible: A variance that may be left out of the sums.
    """

    def __init__(self, table: Tensor, spectrum: Spectrum, constants: Tensor | None = None, negligible: float = 0.0):
        d, n, self.spectrum = len(table), table.shape[-1], spectrum.to(table.device)
        table, budget = table[:, : spectrum.degree], cache_size(table) // 4
        self._table = torch.cat(
            [torch.ones_like(table[:, :1]) if constants is None else constants[:, None], table], dim=1
        )
        self._weighted = self._table * pad(self.spectrum.product, (1, 0), value=1.0)[..., None]
        needed, degrees = spectrum.main > negligible, spectrum.degrees(negligible)
        strips = list(chunks(n, 1, budget=-(-n // max(1, round(n * n / max(budget, _STRIP * n))))))
        self._tiles = [
            (rows, [(part, 1 + max(degrees[part])) for part in chunks(d, (rows.stop - rows.start) * rows.stop, budget)])
            for rows in strips
        ]
        self._places = needed.flatten().nonzero()[:, 0].to(table.device)
        self._lone = None if spectrum.additive is None else lone_table(table, constants).flatten(0, 1)[self._places]
        self._keeping = d * n * n <= 2 * _KEPT
        self._multiply(guarded=False)
        if not torch.stack([product.abs().min() for product in self._products]).min() > 0:
            self._multiply(guarded=True)  # A factor is exactly 0 somewhere, and could not be divided out.
        self.matrix = self._assemble()

    def gradient(self, outer: Tensor) -> Spectrum:
        """The derivatives of ``Σ outer · matrix`` in λ and μ, for a symmetric ``outer``."""
        sums = torch.zeros_like(self._table)
        lone = None if self._lone is None else torch.zeros_like(self._lone)
        for k, (rows, _) in enumerate(self._tiles):
            strip = 2 * outer[rows, : rows.stop]  # It stands for its mirror image too.
            strip[:, rows] = outer[rows, rows]
            if lone is not None and self._lone is not None:
                lone[:, rows] = self._lone[:, : rows.stop] @ strip.T
            for part, degrees, others in self._others(k, strip.mul_(self._products[k])):
                sums[part, :degrees, rows] = torch.bmm(self._table[part, :degrees, : rows.stop], others.mT)
        product = (sums * self._table).sum(dim=-1)[:, 1:]
        if lone is None or self._lone is None:
            return Spectrum(product, None)
        return Spectrum(product, self._by_degree((lone * self._lone).sum(dim=-1)))

    def tangents(self, vectors: Tensor) -> tuple[Tensor, Tensor | None]:
        """``(d, degrees, p, n)`` the matrix's derivative in each λ, and in each μ, times ``(n, p)`` vectors."""
        loaded = self._table[:, :, None] * vectors.T
        sums = torch.zeros_like(loaded)
        for k, (rows, _) in enumerate(self._tiles):
            for part, degrees, others in self._others(k, self._products[k]):
                left, into = loaded[part, :degrees].flatten(1, 2), sums[part, :degrees]
                into[..., rows] += torch.bmm(left[..., : rows.stop], others.mT).unflatten(1, (degrees, -1))
                if rows.start:
                    mirrored = torch.bmm(left[..., rows], others[..., : rows.start])
                    into[..., : rows.start] += mirrored.unflatten(1, (degrees, -1))
        product = (sums * self._table[:, :, None])[:, 1:]
        if self._lone is None:
            return product, None
        return product, self._by_degree((self._lone @ vectors)[..., None] * self._lone[:, None])

    def _factors(self, k: int) -> Iterator[tuple[slice, int, Tensor]]:
        rows, parts = self._tiles[k]
        for part, degrees in parts:
            factors = torch.bmm(self._table[part, :degrees, rows].mT, self._weighted[part, :degrees, : rows.stop])
            yield part, degrees, factors.masked_fill_(factors == 0, 1e-30) if self._guarded else factors

    def _others(self, k: int, strip: Tensor) -> Iterator[tuple[slice, int, Tensor]]:
        """A strip that holds the product, with each input's factor divided out."""
        for part, degrees, factors in self._kept[k] if self._keeping else self._factors(k):
            yield part, degrees, strip / factors if self._keeping else torch.div(strip, factors, out=factors)

    def _multiply(self, guarded: bool) -> None:
        self._guarded, self._products, self._kept = guarded, list[Tensor](), list[list[tuple[slice, int, Tensor]]]()
        for k, (rows, _) in enumerate(self._tiles):
            product, kept = self._table.new_ones(rows.stop - rows.start, rows.stop), []
            for each in self._factors(k):
                product.mul_(each[2].prod(dim=0) if len(each[2]) > 1 else each[2][0])
                kept += [each] if self._keeping else []
            self._products.append(product)
            self._kept.append(kept)

    def _assemble(self) -> Tensor:
        n, lone, additive = self._table.shape[-1], self._lone, self.spectrum.additive
        matrix = self._table.new_empty(n, n)
        weighted = None if lone is None or additive is None else lone * additive.flatten()[self._places, None]
        for (rows, _), strip in zip(self._tiles, self._products, strict=True):
            if lone is not None and weighted is not None:
                strip = torch.addmm(strip, lone[:, rows].T, weighted[:, : rows.stop])
            matrix[rows, : rows.stop] = strip
            if rows.start:
                matrix[: rows.start, rows] = strip[:, : rows.start].T
        return matrix

    def _by_degree(self, values: Tensor) -> Tensor:
        """``(d, degrees, ...)`` from values for the additive terms that were not left out."""
        shape = self.spectrum.product.shape
        whole = values.new_zeros(shape.numel(), *values.shape[1:])
        return whole.index_copy(0, self._places, values).unflatten(0, shape)
