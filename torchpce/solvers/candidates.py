"""Candidate bases: which ones a user allows, and their design matrices."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from torchpce.core.errors import check_count
from torchpce.core.memory import check_memory
from torchpce.expansion import Basis
from torchpce.expansion.derivatives import Derivatives, design_matrix
from torchpce.inputs import Inputs
from torchpce.polynomials import count_terms
from torchpce.polynomials.indices import check_q_norm

#: Numbers in the largest design matrix that a search tries unasked, and in all those that it keeps.
MOST_ENTRIES = 2e7
_Q_NORMS = (1.0, 0.75, 0.5)

Number = TypeVar("Number", int, float)


@dataclass(frozen=True)
class Truncation:
    """The arguments of a ``Basis``."""

    degree: int
    q_norm: float = 1.0
    max_interaction: int | None = None


@dataclass(frozen=True)
class Shape:
    """A ``Truncation`` without its degree."""

    q_norm: float
    max_interaction: int | None = None

    def at(self, degree: int) -> Truncation:
        """The truncation of this shape at a degree."""
        return Truncation(degree, self.q_norm, self.max_interaction)


@dataclass(frozen=True)
class Space:
    """The values that each argument of a ``Truncation`` may take, in rising order; ``None`` for any."""

    degrees: tuple[int, ...] | None = None
    q_norms: tuple[float, ...] | None = None
    interactions: tuple[int, ...] | None = None

    @classmethod
    def of(cls, degree: object, q_norm: object, max_interaction: object) -> "Space":
        """Check options that are each ``None``, a number or a sequence."""
        degrees = _sorted_values("degree", degree, partial(check_count, minimum=0))
        q_norms = _sorted_values("q_norm", q_norm, lambda _, value: check_q_norm(value))
        interactions = _sorted_values("max_interaction", max_interaction, check_count)
        return cls(degrees, q_norms, interactions)

    @property
    def only(self) -> Truncation | None:
        """The one basis that is allowed, if the degree and the q-norm are fixed."""
        if not self.degrees or not self.q_norms:
            return None
        interactions = self.interactions or (None,)
        if len(self.degrees) > 1 or len(self.q_norms) > 1 or len(interactions) > 1:
            return None
        return Truncation(self.degrees[0], self.q_norms[0], interactions[0])

    def shapes(self, d: int) -> list[Shape]:
        """The q-norms and interaction orders to try in ``d`` inputs, each at rising degrees, from the richest."""
        q_norms = self.q_norms[::-1] if self.q_norms else _Q_NORMS
        if self.interactions:
            return [Shape(q_norm, order) for order in reversed(self.interactions) for q_norm in q_norms]
        hyperbolic = [Shape(q_norm) for q_norm in q_norms]
        low_order = [Shape(q_norms[0], order) for order in (2, 1) if order < d]
        return hyperbolic + low_order


@dataclass(eq=False, repr=False)
class Designs:
    """The runs' design matrices, kept so that solvers and outputs share them.

    Args:
        inputs: The inputs.
        x: ``(n, d)`` the runs.
        weights: ``(rows,)`` a weight for each run, then one for each derivative.
        derivatives: The derivatives that were observed.

    Attributes:
        roots: ``(rows,)`` the factors on the rows: square roots of the weights, scaled to average 1.
    """

    inputs: Inputs
    x: Tensor
    weights: Tensor
    derivatives: Derivatives | None = None

    def __post_init__(self) -> None:
        self.roots = (self.weights / self.weights.mean()).sqrt()
        self._bases: dict[Truncation, Basis] = {}
        self._matrices: dict[Basis, Tensor] = {}

    def count(self, truncation: Truncation) -> int:
        """The number of terms."""
        return count_terms(len(self.inputs), **vars(truncation), **self.inputs.limits)

    def basis(self, truncation: Truncation) -> Basis:
        """The basis, refused at once if its design matrix and the folds' copies would not fit."""
        if truncation not in self._bases:
            terms = self.count(truncation)
            what = f"A basis of {terms:,} terms on {len(self.x):,} runs"
            check_memory(4.0 * terms * len(self.roots), what, "Lower the degree, or set q_norm or max_interaction.")
            self._bases[truncation] = Basis(self.inputs, **vars(truncation)).to(self.x.device)
        return self._bases[truncation]

    def matrix(self, basis: Basis) -> Tensor:
        """``(rows, terms)`` with weighted rows."""
        if basis in self._matrices:
            return self._matrices[basis]
        matrix = design_matrix(basis, self.x, self.derivatives).mul_(self.roots[:, None])
        is_truncation = basis in self._bases.values()  # A grown basis belongs to one fold, and is not asked for again.
        entries_kept = sum(kept.numel() for kept in self._matrices.values())
        if is_truncation and entries_kept + matrix.numel() < MOST_ENTRIES:
            self._matrices[basis] = matrix
        return matrix

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_matrices": {}}  # Faster to rebuild than to send to another process.


def _sorted_values(name: str, given: Any, check: Callable[[str, Any], Number]) -> tuple[Number, ...] | None:
    """The distinct values of an option that is a number or a sequence; ``None`` stays."""
    if given is None:
        return None
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    values = {check(name, value) for value in given}
    if not values:
        raise ValueError(f"{name} lists no candidates. Give a number, a sequence of them, or None to adapt.")
    return tuple(sorted(values))
