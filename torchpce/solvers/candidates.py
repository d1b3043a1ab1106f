"""Candidate bases: which ones a user allows, and their design matrices."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchpce.core.errors import check_count, check_number
from torchpce.core.memory import check_memory
from torchpce.expansion import Basis
from torchpce.expansion.derivatives import Derivatives, design_matrix
from torchpce.inputs import Inputs
from torchpce.polynomials import count_terms

#: Numbers in the largest design matrix that a search tries unasked, and in all those that it keeps.
MOST_ENTRIES = 2e7
_Q_NORMS = (1.0, 0.75, 0.5)


@dataclass(frozen=True)
class Truncation:
    """The arguments of a ``Basis``."""

    degree: int
    q_norm: float = 1.0
    max_interaction: int | None = None


@dataclass(frozen=True)
class Space:
    """The values that each argument of a ``Truncation`` may take, in rising order; ``None`` for any."""

    degrees: tuple[int, ...] | None = None
    q_norms: tuple[float, ...] | None = None
    interactions: tuple[int, ...] | None = None

    @classmethod
    def of(cls, degree: Any, q_norm: Any, max_interaction: Any) -> "Space":
        """Check options that are each ``None``, a number or a sequence."""
        space = cls(
            _values("degree", degree, lambda name, value: check_count(name, value, 0)),
            _values("q_norm", q_norm, check_number),
            _values("max_interaction", max_interaction, check_count),
        )
        for q in space.q_norms or ():
            count_terms(1, 1, q_norm=q)
        return space

    @property
    def only(self) -> Truncation | None:
        """The one basis that is allowed, if the degree and the q-norm are fixed."""
        if (
            self.degrees
            and self.q_norms
            and len(self.degrees) == len(self.q_norms) == len(self.interactions or [0]) == 1
        ):
            return Truncation(self.degrees[0], self.q_norms[0], self.interactions[0] if self.interactions else None)
        return None

    def shapes(self, d: int) -> list[tuple[float, int | None]]:
        """The q-norms and interaction orders to try, each at rising degrees, from the richest."""
        q_norms = self.q_norms[::-1] if self.q_norms else _Q_NORMS
        if self.interactions:
            return [(q, order) for order in self.interactions[::-1] for q in q_norms]
        return [*((q, None) for q in q_norms), *((q_norms[0], order) for order in (2, 1) if order < d)]


class Designs:
    """The runs' design matrices, kept so that solvers and outputs share them. ``weights`` has an entry for each row."""

    def __init__(self, inputs: Inputs, x: Tensor, weights: Tensor, derivatives: Derivatives | None = None) -> None:
        self.derivatives = derivatives
        self.inputs, self.x, self.weights, self.roots = inputs, x, weights, (weights / weights.mean()).sqrt()
        self._bases: dict[Truncation, Basis] = {}
        self._kept: dict[Basis, Tensor] = {}

    def count(self, truncation: Truncation) -> int:
        """The number of terms."""
        return count_terms(len(self.inputs), **vars(truncation), max_degrees=self.inputs.max_degrees)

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
        if basis in self._kept:
            return self._kept[basis]
        matrix = design_matrix(basis, self.x, self.derivatives).mul_(self.roots[:, None])
        if (
            basis in self._bases.values()
            and matrix.numel() + sum(m.numel() for m in self._kept.values()) < MOST_ENTRIES
        ):
            self._kept[basis] = matrix
        return matrix

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}  # Faster to rebuild than to send to another process.


def _values(name: str, given: Any, check: Callable[[str, Any], Any]) -> tuple[Any, ...] | None:
    if given is None:
        return None
    given = given.tolist() if hasattr(given, "tolist") else given
    values = {
        check(name, v) for v in (given if isinstance(given, Iterable) and not isinstance(given, str) else [given])
    }
    if not values:
        raise ValueError(f"{name} lists no candidates. Give a number, a sequence of them, or None to adapt.")
    return tuple(sorted(values))
