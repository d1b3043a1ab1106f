"""``Graph``: arithmetic on one point, in so few kinds of steps that any language can follow them.

Every value is a row of numbers. In an elementwise step, a row of width 1 stands for any width.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import FloatArray, to_numpy

Operand: TypeAlias = "Value | ArrayLike | Tensor"
# Where each interval is sampled: Chebyshev points, which keep clear of a kink at its ends.
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2


class Step(NamedTuple):
    """An operation on the results of earlier steps, with the place of the ``array`` that it needs, if any.

    Operations: ``input`` and ``constant``; ``add``, ``subtract``, ``multiply``, ``divide``, ``maximum``,
    ``minimum`` and ``at_least``, which gives 1 or 0; ``log``, ``exp`` and ``sqrt``; ``dot`` with a matrix;
    ``take`` of some entries; ``lookup`` of each entry in a table; and ``join``.
    """

    operation: str
    arguments: tuple[int, ...]
    width: int
    array: int | None = None


class Graph:
    """Steps and the arrays that they use. What is asked for twice is stored once."""

    def __init__(self, width: int) -> None:
        self.steps: list[Step] = []
        self.arrays: list[np.ndarray] = []
        self._step_places: dict[Step, int] = {}
        self._array_places: dict[tuple[object, ...], int] = {}
        self.input = self.add("input", (), width)

    def add(self, operation: str, arguments: Sequence["Value"], width: int, array: np.ndarray | None = None) -> "Value":
        """The result of a step."""
        step = Step(
            operation, tuple(each.place for each in arguments), width, None if array is None else self._stored(array)
        )
        if step not in self._step_places:
            self._step_places[step] = len(self.steps)
            self.steps.append(step)
        return Value(self, self._step_places[step], width)

    def value(self, operand: Operand) -> "Value":
        """A value itself, or a constant row."""
        if isinstance(operand, Value):
            return operand
        row = to_numpy(operand).astype(float).ravel()
        return self.add("constant", (), len(row), row)

    def needed_by(self, result: "Value") -> dict[int, Step]:
        """The steps that lead to a result, in order, by their places."""
        needed = {result.place}
        for place in range(result.place, -1, -1):
            if place in needed:
                needed.update(self.steps[place].arguments)
        return {place: self.steps[place] for place in sorted(needed)}

    def _stored(self, array: np.ndarray) -> int:
        key = (array.shape, array.dtype.kind, array.tobytes())
        if key not in self._array_places:
            self._array_places[key] = len(self.arrays)
            self.arrays.append(np.ascontiguousarray(array))
        return self._array_places[key]


@dataclass(frozen=True, eq=False)
class Value:
    """The result of the step at a ``place``. It always stands on the left of an operator."""

    graph: Graph
    place: int
    width: int

    def elementwise(self, operation: str, *others: Operand) -> "Value":
        """The result of an elementwise operation with any others."""
        values = [self, *map(self.graph.value, others)]
        widths = {value.width for value in values} - {1}
        assert len(widths) <= 1
        return self.graph.add(operation, values, max(widths, default=1))

    def __add__(self, other: Operand) -> "Value":
        return self.elementwise("add", other)

    def __sub__(self, other: Operand) -> "Value":
        return self.elementwise("subtract", other)

    def __mul__(self, other: Operand) -> "Value":
        return self.elementwise("multiply", other)

    def __truediv__(self, other: Operand) -> "Value":
        return self.elementwise("divide", other)

    def sum(self) -> "Value":
        """The sum of the entries."""
        return self @ np.ones(self.width)

    def __matmul__(self, matrix: np.ndarray | Tensor) -> "Value":
        array = to_numpy(matrix).astype(float).reshape(self.width, -1)
        return self.graph.add("dot", [self], array.shape[1], array)

    def take(self, entries: ArrayLike | Tensor) -> "Value":
        """Some entries, by their positions."""
        positions = to_numpy(entries).astype(np.int64).ravel()
        return self.graph.add("take", [self], len(positions), positions)

    def lookup(self, table: np.ndarray) -> "Value":
        """For entries that are whole numbers, those entries of a table."""
        return self.graph.add("lookup", [self], self.width, table.astype(float).ravel())

    def clip(self, low: Operand, high: Operand) -> "Value":
        """Within bounds."""
        return self.elementwise("maximum", low).elementwise("minimum", high)


def join(values: Sequence[Value]) -> Value:
    """Rows side by side."""
    return values[0] if len(values) == 1 else values[0].graph.add("join", values, sum(each.width for each in values))


def in_slots(steps: dict[int, Step]) -> Iterator[tuple[Step, int, list[int]]]:
    """Each step with a slot for its result, and its arguments' slots. A slot of a width is reused once it is free."""
    last_uses = {argument: place for place, step in steps.items() for argument in step.arguments}
    slots: dict[int, int] = {}
    free: dict[int, list[int]] = {}
    count = 0
    for place, step in steps.items():
        is_scratch = step.operation not in ("input", "constant")
        if is_scratch and free.get(step.width):
            slots[place] = free[step.width].pop()
        else:
            slots[place] = count
            count += 1
        yield step, slots[place], [slots[argument] for argument in step.arguments]
        for argument in set(step.arguments):
            if last_uses[argument] == place and steps[argument].operation not in ("input", "constant"):
                free.setdefault(steps[argument].width, []).append(slots[argument])


def tabulated(x: Value, function: Callable[[FloatArray], FloatArray], knots: FloatArray) -> Value:
    """A function that maps ``(k, width)`` values column by column: between rising ``knots``, and straight beyond."""
    starts = knots[:-1]
    steps = np.diff(knots)
    points = (starts[:, None] + steps[:, None] * _NODES).reshape(-1, 1)
    values = function(np.repeat(points, x.width, axis=1)).reshape(len(starts), len(_NODES), x.width)
    cubics = np.einsum("pn,inw->pwi", np.linalg.inv(np.vander(_NODES, increasing=True)), values)

    inside = x.clip(knots[0], knots[-1])
    interval = _interval_of(inside, starts)
    t = (inside - interval.lookup(starts)) * interval.lookup(1 / steps)
    entry = interval + len(starts) * np.arange(x.width)
    result = entry.lookup(cubics[3])
    for power in (2, 1, 0):
        result = result * t + entry.lookup(cubics[power])
    beyond = x - inside
    first_slopes = cubics[1, :, 0] / steps[0]
    last_slopes = np.arange(4) @ cubics[:, :, -1] / steps[-1]
    return result + beyond.elementwise("minimum", 0) * first_slopes + beyond.elementwise("maximum", 0) * last_slopes


def _interval_of(x: Value, starts: FloatArray) -> Value:
    """The last start that each entry has reached, by bisection. NaN gives the first."""
    size = 2 ** int(np.ceil(np.log2(max(len(starts), 2))))
    padded = np.pad(starts, (0, size - len(starts)), constant_values=np.finfo(float).max)
    interval = x.elementwise("at_least", padded[size // 2]) * (size // 2)
    for step in 2 ** np.arange(int(np.log2(size)) - 2, -1, -1):
        interval = interval + x.elementwise("at_least", (interval + step).lookup(padded)) * step
    return interval
