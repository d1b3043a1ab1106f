"""The square of an expansion, as an expansion."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from torchpce.core.errors import TooLargeError
from torchpce.core.memory import chunks
from torchpce.core.modes import lasting
from torchpce.expansion.basis import Basis
from torchpce.inputs import Inputs
from torchpce.polynomials import Family, gauss_rule
from torchpce.polynomials.indices import unique_indices

# The numbers that a product needs while it is built, beside its multi-index.
_OVERHEAD = 8


@dataclass(frozen=True)
class _Products:
    """``f² = Σ_k weights[k] c[left[k]] c[right[k]] Ψ_indices[k]``, where ``c`` are the coefficients of ``f``."""

    left: Tensor
    right: Tensor
    weights: Tensor
    indices: Tensor


class Square:
    """Maps the coefficients of ``f`` on a basis to those of ``f²`` on ``self.basis``, exactly and differentiably.

    Args:
        basis: The terms of ``f``.
        most: Refuse with ``TooLargeError`` where the products of the terms take more numbers than this.
    """

    def __init__(self, basis: Basis, most: float = 5e7) -> None:
        inputs = basis.inputs
        indices = basis.indices.cpu()
        used = indices.any(dim=0).nonzero()[:, 0].tolist() or [0]
        terms = indices[:, used]
        numbers_per_product = len(used) + _OVERHEAD

        def check_size(numbers: float) -> None:
            if numbers > most:
                raise TooLargeError(f"The square of {len(basis):,} terms has too many terms.")

        check_size(len(basis) ** 2 / 2 * numbers_per_product)
        tables = [_input_triple_products(inputs, i, int(indices[:, i].max())) for i in used]
        check_size(_count_products(terms, tables) * numbers_per_product)
        products = _expand_products(terms, tables)
        distinct, targets = unique_indices(products.indices)
        check_size(len(distinct) * len(inputs))

        device = basis.rows.device
        square_indices = distinct.new_zeros(len(distinct), len(inputs)).index_copy(
            1, torch.tensor(used, device="cpu"), distinct
        )
        self.basis = Basis(inputs, indices=square_indices).to(device)
        self._left = products.left.to(device)
        self._right = products.right.to(device)
        self._weights = products.weights.to(device)
        self._targets = targets.to(device)

        # Where each term of f lies among those of f², or just past their end.
        _, places = unique_indices(torch.cat([square_indices, indices]))
        self._places = places[len(distinct) :].clamp(max=len(distinct)).to(device)

    @property
    def products(self) -> int:
        """How many multiplications one square takes."""
        return len(self._targets)

    def on_factors(self, squared: Tensor) -> Tensor:
        """``(terms, m)`` the rows of a square's coefficients that belong to the terms of ``f``."""
        with_zero_row = torch.nn.functional.pad(squared, (0, 0, 0, 1))
        return with_zero_row[self._places]

    def __call__(self, coefficients: Tensor) -> Tensor:
        """``(terms of the square, m)`` from ``(terms, m)``."""
        outputs = coefficients.shape[1]
        squared = coefficients.new_zeros(len(self.basis), outputs)
        for part in chunks(self.products, outputs, budget=2**20):
            products = coefficients[self._left[part]] * coefficients[self._right[part]] * self._weights[part, None]
            squared.index_add_(0, self._targets[part], products)
        return squared


def _count_products(terms: Tensor, tables: list[Tensor]) -> float:
    """About how many products ``_expand_products`` gives, without building them."""
    counts = torch.ones(len(terms), len(terms), dtype=torch.float32, device="cpu")
    for degrees, table in zip(terms.T, tables, strict=True):
        counts_by_degrees = (table != 0).sum(dim=-1).float()
        counts *= counts_by_degrees[degrees][:, degrees]
    return float(counts.sum()) / 2


def _expand_products(terms: Tensor, tables: list[Tensor]) -> _Products:
    """Every pair of the ``(terms, inputs)`` multi-indices as a sum of polynomials, expanded one input at a time."""
    left, right = torch.triu_indices(len(terms), len(terms), device="cpu")
    weights = torch.where(left == right, 1.0, 2.0).double()  # A pair of different terms stands for both orders.
    indices = terms[left] + terms[right]
    for column, table in enumerate(tables):
        left_degrees = terms[left, column]
        right_degrees = terms[right, column]

        # Each product so far splits into one for every degree that its two polynomials in this input give.
        counts = (table != 0).sum(dim=-1)[left_degrees, right_degrees]
        parents = torch.repeat_interleave(counts)
        starts = counts.cumsum(dim=0) - counts
        ranks = torch.arange(len(parents), device="cpu") - starts[parents]
        left_degrees = left_degrees[parents]
        right_degrees = right_degrees[parents]
        nonzero_degrees_first = (table == 0).to(torch.int8).argsort(dim=-1, stable=True)
        degrees = nonzero_degrees_first[left_degrees, right_degrees, ranks]

        left = left[parents]
        right = right[parents]
        weights = weights[parents] * table[left_degrees, right_degrees, degrees]
        indices = indices[parents]
        indices[:, column] = degrees
    return _Products(left, right, weights, indices)


def _input_triple_products(inputs: Inputs, i: int, degree: int) -> Tensor:
    """The triple products of input ``i``. A discrete input's polynomials are complete, so it needs none beyond them."""
    family = inputs.families[i]
    if 2 * degree > family.max_degree and not inputs.marginals[i].is_discrete:
        raise TooLargeError(f"The square needs degree {2 * degree} in {inputs.names[i]}, which is out of reach.")
    return _triple_products(family, degree)


@lru_cache(maxsize=256)
@lasting
def _triple_products(family: Family, degree: int) -> Tensor:
    """The linearisation coefficients ``E[ψ_a ψ_b ψ_c]``, for ``a`` and ``b`` up to a degree.

    Entries where only rounding is left are exact zeros.
    """
    top = min(2 * degree, family.max_degree)
    nodes, weights = gauss_rule(family, top + 1)
    values = family(nodes, top)
    factors = values[:, : degree + 1]
    table = torch.einsum("n,na,nb,nc->abc", weights, factors, factors, values)
    magnitudes = torch.einsum("n,na,nb,nc->abc", weights.abs(), factors.abs(), factors.abs(), values.abs())

    a = torch.arange(degree + 1, device="cpu")[:, None, None]
    b = torch.arange(degree + 1, device="cpu")[:, None]
    c = torch.arange(top + 1, device="cpu")
    form_triangle = ((a - b).abs() <= c) & (c <= a + b)
    above_rounding = table.abs() > 1e-13 * magnitudes
    return torch.where(form_triangle & above_rounding, table, 0.0)
