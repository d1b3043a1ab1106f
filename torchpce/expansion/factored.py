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
    """A basis's terms, each as a left product times a right product.

    Attributes:
        left: ``(slots, left products)`` the rows of the table that each distinct left product multiplies.
        right: ``(slots, right products)`` the same for the right ones.
        places: ``(terms,)`` each term's place in the flattened ``C``.
        plain_gathers: How many factors the plain sum gathers for one point.
    """

    left: Tensor
    right: Tensor
    places: Tensor
    plain_gathers: int

    @classmethod
    def of(cls, rows: Tensor, d: int) -> "Factored":
        """The cheapest of a few cuts of the ``(slots, terms)`` rows of a basis in ``d`` inputs."""
        candidates = [cls._from_cut(rows, cut) for cut in _cuts(rows, d)]
        return min(candidates, key=lambda candidate: candidate._cost(outputs=1))

    @classmethod
    def _from_cut(cls, rows: Tensor, cut: Tensor) -> "Factored":
        left, left_places = _distinct_products(rows.where(cut, 0))
        right, right_places = _distinct_products(rows.where(~cut, 0))
        if left.shape[1] > right.shape[1]:  # The matrix product should leave the fewer rows.
            left, right = right, left
            left_places, right_places = right_places, left_places
        places = left_places * right.shape[1] + right_places
        return cls(left, right, places, plain_gathers=rows.numel())

    def pays(self, outputs: int) -> bool:
        """Whether it is less work than the plain sum."""
        plain_cost = self.plain_gathers + _MATRIX_COST * outputs * len(self.places)
        return self._cost(outputs) < plain_cost

    def width(self, outputs: int) -> int:
        """The numbers that one point needs."""
        return (1 + outputs) * self.left.shape[1] + 2 * self.right.shape[1]

    def to(self, device: torch.device) -> "Factored":
        """The same on a device."""
        return Factored(self.left.to(device), self.right.to(device), self.places.to(device), self.plain_gathers)

    def matrix(self, coefficients: Tensor) -> Tensor:
        """``(m, left products, right products)`` the matrix ``C`` of ``(terms, m)`` coefficients."""
        left_count = self.left.shape[1]
        right_count = self.right.shape[1]
        zeros = coefficients.new_zeros(coefficients.shape[1], left_count * right_count)
        return zeros.index_copy(1, self.places, coefficients.T).unflatten(1, (left_count, right_count))

    def __call__(self, table: Tensor, matrix: Tensor) -> Tensor:
        """``(n, m)`` sums from the ``(rows, n)`` table."""
        right_sums = matrix.flatten(0, 1) @ multiply_rows(table, self.right)
        right_sums = right_sums.unflatten(0, matrix.shape[:2])
        return (right_sums * multiply_rows(table, self.left)).sum(dim=1).T

    def _cost(self, outputs: int) -> float:
        """The work for one point, in gathered multiplications."""
        gathers = self.left.numel() + self.right.numel()
        return gathers + outputs * self.left.shape[1] * (1 + _MATRIX_COST * self.right.shape[1])


def _cuts(rows: Tensor, d: int) -> list[Tensor]:
    """Masks of the factors that go to one side: those before some slot, or those up to some input."""
    used = rows > 0
    factor_counts = used.sum(dim=0)
    slots = torch.arange(len(rows), device="cpu")[:, None]
    cuts = [slots < factor_counts - 1, slots < factor_counts // 2, slots < 1]

    variables = rows % d
    used_variables = variables[used].sort().values
    if len(used_variables):
        for share in (0.3, 0.4, 0.5, 0.6):
            last_variable = used_variables[int(share * len(used_variables))]
            cuts.append(variables <= last_variable)
    return cuts


def _distinct_products(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct columns of ``(slots, terms)`` rows, without unused slots, and each term's place among them."""
    rows = rows.sort(dim=0, descending=True).values
    most_factors = int((rows > 0).sum(dim=0).max())
    rows = rows[: max(1, most_factors)]

    # Labelling one slot at a time keeps the keys small, and is far quicker than unique(dim=1).
    radix = int(rows.max()) + 1
    labels = torch.zeros_like(rows[0])
    for slot in rows:
        _, labels = (labels * radix + slot).unique(return_inverse=True)
    distinct = rows.new_zeros(len(rows), int(labels.max()) + 1).index_copy(1, labels, rows)
    return distinct, labels
