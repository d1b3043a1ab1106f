"""``Outputs``: how a user's outputs map to the real columns that are fitted, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, cast

import torch
from torch import Tensor

from torchpce.core.arrays import Array_co, as_numbers, in_kind
from torchpce.core.errors import listing, suggest
from torchpce.core.estimate import Estimate
from torchpce.core.labels import is_table, labels_of, select


@dataclass(frozen=True)
class Outputs(Generic[Array_co]):
    """A complex output is two adjacent columns, its real and its imaginary part.

    Where ``tensor`` is known to be true, ``Outputs[Tensor]`` tells a type checker so.

    Attributes:
        names: The outputs' names.
        single: Whether there is one output, and results have no axis for it.
        tensor: Whether results are tensors, or NumPy.
        complex: Whether the outputs are complex.
    """

    names: tuple[str, ...]
    single: bool
    tensor: bool
    complex: bool = False

    def of_column(self, column: int) -> str:
        """The name of the output that a column belongs to."""
        columns_per_output = 2 if self.complex else 1
        return self.names[column // columns_per_output]

    def index(self, output: str | int | None) -> int:
        """The ``output_place`` of a real output."""
        if self.complex:
            raise ValueError("This needs a real output. Fit the magnitude, or the real or imaginary part.")
        return output_place(self.names, output)

    def matched(self, values: object, name: str) -> object:
        """Values of the outputs in their order, if they have labels and any is an output's. Others stay as they are."""
        if set(labels_of(values) or ()).isdisjoint(self.names):
            return values
        return as_numbers(select(values, self.names, name, "output"), name)

    def read(self, y: object, name: str, device: torch.device | None = None) -> Tensor:
        """``(n,)`` or ``(n, m)`` runs of the outputs. A table's columns are matched by name."""
        if not is_table(y):
            return as_numbers(y, name, device)
        table = as_numbers(self.matched(y, name), name, device)
        return table[:, 0] if self.single and table.shape[1:] == (1,) else table

    def join(self, values: Tensor) -> Tensor:
        """``(..., m)`` values of the outputs from those of the columns."""
        if not self.complex:
            return values
        return torch.complex(values[..., 0::2], values[..., 1::2])

    def add(self, variances: Tensor) -> Tensor:
        """``(..., m)`` variances of the outputs from those of the columns."""
        if not self.complex:
            return variances
        return variances[..., 0::2] + variances[..., 1::2]

    def in_kind(self, values: Tensor) -> Array_co:
        """Values of any shape, as tensors or as NumPy."""
        return cast("Array_co", in_kind(values, self.tensor))

    def result(self, values: Tensor) -> Array_co:
        """``(..., m)`` values in the user's kind and shape."""
        if self.single:
            values = values[..., 0]
        return self.in_kind(values)

    def by_column(self, values: Tensor) -> Array_co:
        """The same for values of each column. Those of a complex output get a last axis of 2."""
        if not self.complex:
            return self.result(values)
        if not self.single:
            values = values.unflatten(-1, (-1, 2))
        return self.in_kind(values)

    def estimate(self, estimate: Estimate[Tensor]) -> Estimate[Array_co]:
        """An estimate of ``(..., m)`` values, labelled and in the user's kind and shape."""
        return estimate.map(self.result, outputs=None if self.single else self.names)


def output_place(names: Sequence[str], output: str | int | None) -> int:
    """The place of an output, by name or by place. ``None`` stands for the only one."""
    if output is None and len(names) > 1:
        raise ValueError(f"There are several outputs. Choose one with output=: {listing(names)}.")
    if isinstance(output, str):
        if output in names:
            return names.index(output)
    else:
        place = output or 0
        if -len(names) <= place < len(names):
            return place % len(names)
    raise ValueError(f"No output {output!r} among {listing(names)}.{suggest(output, names)}")


def as_columns(values: Tensor) -> Tensor:
    """``(n, columns)`` real values of ``(n,)`` or ``(n, m)`` outputs."""
    if values.is_complex():
        values = torch.view_as_real(values.resolve_conj())
    if values.ndim == 1:
        return values[:, None]
    return values.flatten(1)
