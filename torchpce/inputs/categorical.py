"""``Categorical``: an input whose values are labels, and the passage between labels and their positions."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import listing, suggest
from torchpce.core.labels import plain_text
from torchpce.inputs.distributions import Discrete
from torchpce.inputs.marginal import Marginal

Label = str | int | float | bool
#: The contrasts are polynomials of the positions, whose recurrence loses its accuracy soon after this.
MOST_LABELS = 24
_RUNS_PER_LABEL = 3


class Categorical(Marginal):
    """Labels without an order, such as materials, which are equally likely unless ``probabilities`` is given.

    Data frames and tables hold the labels. Arrays and tensors hold their positions, from 0.

    Attributes:
        labels: The values, as given: text or numbers.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"material": tp.Categorical(["steel", "brass"])})
        >>> inputs.to_frame([[1], [0]])["material"].tolist()
        ['brass', 'steel']
    """

    def __init__(self, values: Iterable[Label], probabilities: ArrayLike | None = None) -> None:
        if isinstance(values, (str, set, frozenset)) or not isinstance(values, Iterable):
            raise TypeError(f'Categorical needs a list of labels, such as ["steel", "brass"]; got {values!r}.')
        self.labels = tuple(map(_plain_label, values))
        if not 1 <= len(self.labels) <= MOST_LABELS:
            raise ValueError(f"Categorical takes from 1 to {MOST_LABELS} labels; got {len(self.labels)}.")
        if min(len(set(self.labels)), len(set(map(str, self.labels)))) < len(self.labels):
            raise ValueError(f"Categorical's labels must differ; got {listing(self.labels, MOST_LABELS)}.")
        try:
            positions = Discrete(range(len(self.labels)), probabilities)
        except ValueError as error:
            raise ValueError(str(error).replace("Discrete", "Categorical")) from None
        parameters = {"values": list(self.labels), "probabilities": positions.parameters["probabilities"]}
        super().__init__(positions.law, "Categorical", parameters)
        if self.germ().family.max_degree < np.count_nonzero(parameters["probabilities"]) - 1:
            raise ValueError("Categorical has too many labels for such unequal probabilities. Merge the rare ones.")

    def positions(self, values: Any) -> FloatArray:
        """The position of each label, in the same shape. What is missing becomes NaN."""
        import pandas

        given = np.asarray(to_numpy(values) if hasattr(values, "detach") else values, dtype=object)
        codes, distinct = pandas.factorize(given.ravel())
        places = np.array([*map(self._position, distinct), np.nan])
        return places[codes].reshape(given.shape)

    def labels_at(self, positions: Any) -> list[Label]:
        """The labels at ``(n,)`` positions."""
        return [self.labels[round(position)] for position in to_numpy(positions).tolist()]

    def like(self, other: "Categorical") -> "Categorical":
        """The same distribution on another's list of labels, which must hold all of these."""
        probabilities = np.zeros(len(other.labels))
        probabilities[other.positions(self.labels).astype(int)] = self.parameters["probabilities"]
        return Categorical(other.labels, probabilities)

    def _position(self, value: object) -> float:
        """A table's cell is text, so ``"2.0"`` is the label 2, and ``"TRUE"`` the label ``True``."""
        if value in self.labels:
            return self.labels.index(value)
        text = str(value).strip()
        if not text:
            return math.nan
        matches = [k for k, label in enumerate(self.labels) if _reads_as(text, label)]
        if len(matches) == 1:
            return matches[0]
        known = list(map(str, self.labels))
        raise ValueError(f"{text[:40]!r} is not one of the labels {listing(known, MOST_LABELS)}.{suggest(text, known)}")

    def __repr__(self) -> str:
        probabilities = self.parameters["probabilities"]
        if len(set(probabilities)) == 1:
            return f"Categorical({list(self.labels)})"
        return f"Categorical({list(self.labels)}, [{', '.join(f'{each:.3g}' for each in probabilities)}])"


def inferred_categorical(column: Sequence[object]) -> Categorical | None:
    """With the shares that the runs have, if a column is text, with few labels that repeat."""
    values = np.asarray(column, dtype=object).tolist()
    if not all(isinstance(value, str) for value in values):
        return None
    labels, counts = np.unique(values, return_counts=True)
    if len(labels) > min(MOST_LABELS, len(values) / _RUNS_PER_LABEL) or any(
        _number(each) is not None for each in labels
    ):
        return None
    return Categorical(labels.tolist(), counts / len(values)) if all(labels) else None


def _plain_label(value: Any) -> Label:
    label = value.item() if hasattr(value, "item") else value
    if isinstance(label, str) and label.strip():
        return plain_text(label)
    if isinstance(label, numbers.Real) and math.isfinite(label):
        return label if isinstance(label, (bool, int)) else float(label)
    raise TypeError(f"A label must be text or a finite number; got {value!r}.")


def _reads_as(text: str, label: Label) -> bool:
    if isinstance(label, bool):
        return text.lower() == str(label).lower() or _number(text) == label
    return text == label.strip() if isinstance(label, str) else _number(text) == label


def _number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
