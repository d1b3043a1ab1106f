"""A sum of many terms through the products that they share.

Each term is cut into a left and a right product of factors. Few distinct ones occur on each side, so the sum is
``leftᵀ C right`` with a small matrix ``C``. That is mostly one matrix product; the plain sum gathers every factor.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# A multiplication in a matrix product, over a gathered one.
_MATRIX_COST = 1 / 14


def multiply_rows(table: Tensor, rows: Tensor) -> Tensor:
    """``(count, n)`` products of a table's ``(slots, count)`` rows."""
    values = table.index_select(0, rows[0])
    for slot in range(1, len(rows)):
        factors = table.index_select(0, rows[slot])
        values = values * factors if values.requires_grad else values.mul_(factors)
    return values


@dataclass(frozen=True)
class Factored:
    """Each side's ``(slots, count)`` rows of the table, each term's place in ``C``, and the plain sum's work."""

    left: Tensor
    right: Tensor
    places: Tensor
    plain: int

    @classmethod
    def of(cls, rows: Tensor, d: int) -> "Factored":
        """The cheapest of a few cuts of a basis's ``rows``: after some factors, or after some inputs."""
        used, slots = rows > 0, torch.arange(len(rows))[:, None]
        counts = used.sum(dim=0)
        cuts = [slots < counts - 1, slots < counts // 2, slots < 1]
        inputs = (rows % d)[used].sort().values
        cuts += [rows % d <= inputs[int(share * len(inputs))] for share in (0.3, 0.4, 0.5, 0.6) if len(inputs)]
        found = []
        for cut in cuts:
            (left, i), (right, j) = _distinct(rows * cut), _distinct(rows * ~cut)
            if left.shape[1] > right.shape[1]:  # The matrix product should leave the fewer rows.
                left, i, right, j = right, j, left, i
            found.append(cls(left, right, i * right.shape[1] + j, rows.numel()))
        return min(found, key=lambda each: each._cost(1))

    def pays(self, outputs: int) -> bool:
        """Whether it is less work than the plain sum."""
        return self._cost(outputs) < self.plain + _MATRIX_COST * outputs * len(self.places)

    def width(self, outputs: int) -> int:
        """The numbers that one point needs."""
        return (1 + outputs) * self.left.shape[1] + 2 * self.right.shape[1]

    def to(self, device: torch.device) -> "Factored":
        """The same on a device."""
        return Factored(self.left.to(device), self.right.to(device), self.places.to(device), self.plain)

    def matrix(self, coefficients: Tensor) -> Tensor:
        """``(m, left, right)`` from ``(terms, m)`` coefficients."""
        sizes = self.left.shape[1], self.right.shape[1]
        matrix = coefficients.new_zeros(coefficients.shape[1], sizes[0] * sizes[1])
        return matrix.index_copy(1, self.places, coefficients.T).unflatten(1, sizes)

    def __call__(self, table: Tensor, matrix: Tensor) -> Tensor:
        """``(n, m)`` sums from the ``(rows, n)`` table."""
        inner = (matrix.flatten(0, 1) @ multiply_rows(table, self.right)).unflatten(0, matrix.shape[:2])
        return (inner * multiply_rows(table, self.left)).sum(dim=1).T

    def _cost(self, outputs: int) -> float:
        gathered = self.left.numel() + self.right.numel()
        return gathered + outputs * self.left.shape[1] * (1 + _MATRIX_COST * self.right.shape[1])


def _distinct(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct products, without slots that none of them uses, and each term's place among them."""
    rows = rows.sort(dim=0, descending=True).values
    rows = rows[: max(1, int((rows > 0).sum(dim=0).max()))]
    labels, size = torch.zeros_like(rows[0]), int(rows.max()) + 1
    for slot in rows:
        labels = (labels * size + slot).unique(return_inverse=True)[1]
    return rows.new_zeros(len(rows), int(labels.max()) + 1).index_copy(1, labels, rows), labels
