"""``Outputs``: how a user's outputs map to the real columns that are fitted, and back."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import in_kind
from torchpce.core.errors import listing, suggest
from torchpce.core.estimate import Estimate


@dataclass(frozen=True)
class Outputs:
    """A complex output is two adjacent columns, its real and its imaginary part.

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
        return self.names[column // (1 + self.complex)]

    def index(self, output: str | int | None) -> int:
        """The ``output_place`` of a real output."""
        if self.complex:
            raise ValueError("This needs a real output. Fit the magnitude, or the real or imaginary part.")
        return output_place(self.names, output)

    def join(self, values: Tensor) -> Tensor:
        """``(..., m)`` values of the outputs from those of the columns."""
        return torch.complex(values[..., 0::2], values[..., 1::2]) if self.complex else values

    def add(self, variances: Tensor) -> Tensor:
        """``(..., m)`` variances of the outputs from those of the columns."""
        return variances[..., 0::2] + variances[..., 1::2] if self.complex else variances

    def result(self, values: Tensor) -> Any:
        """``(..., m)`` values in the user's kind and shape."""
        return in_kind(values[..., 0] if self.single else values, self.tensor)

    def by_column(self, values: Tensor) -> Any:
        """The same for values of each column. Those of a complex output get a last axis of 2."""
        if not self.complex:
            return self.result(values)
        return in_kind(values if self.single else values.unflatten(-1, (-1, 2)), self.tensor)

    def estimate(self, estimate: Estimate) -> Estimate:
        """An estimate of ``(..., m)`` values, labelled and in the user's kind and shape."""
        return dataclasses.replace(estimate, outputs=self.names).in_kind(self.tensor, self.single)


def output_place(names: Sequence[str], output: str | int | None) -> int:
    """The place of an output, by name or by place. ``None`` stands for the only one."""
    if output is None and len(names) > 1:
        raise ValueError(f"There are several outputs. Choose one with output=: {listing(names)}.")
    if isinstance(output, str) and output in names:
        return names.index(output)
    if isinstance(output, str) or not -len(names) <= (output or 0) < len(names):
        raise ValueError(f"No output {output!r} among {listing(names)}.{suggest(output, names)}")
    return (output or 0) % len(names)


def as_columns(values: Tensor) -> Tensor:
    """``(n, columns)`` real values of ``(n,)`` or ``(n, m)`` outputs."""
    real = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    return real[:, None] if real.ndim == 1 else real.flatten(1)
