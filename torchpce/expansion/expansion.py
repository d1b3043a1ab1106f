"""``Expansion``: a polynomial chaos expansion as a differentiable module."""

from collections.abc import Callable, Sequence
from typing import Any, Self, overload

import torch
from torch import Tensor, nn

from torchpce.core.arrays import (
    ArrayModule,
    FloatArray,
    Result,
    as_numbers,
    holds_tensors,
    in_kind,
    is_transformed,
    safe_sqrt,
)
from torchpce.core.chunked import in_blocks, in_chunks
from torchpce.core.outputs import as_columns
from torchpce.expansion.basis import Basis
from torchpce.inputs import Inputs
from torchpce.polynomials.indices import unique_indices


class Expansion(ArrayModule):
    """``y = Σ_α c_α Ψ_α(x)``: maps ``(..., d)`` physical values to ``(...)`` or ``(..., m)`` outputs.

    ``torchpce.statistics`` gives its moments and indices, differentiable in the coefficients.

    Args:
        basis: The terms.
        coefficients: ``(terms,)`` or ``(terms, m)``, real or complex; zeros by default. They become a trainable
            parameter, unless they already need a gradient: then they stay in the caller's autograd graph.

    Examples:
        >>> import torch
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> expansion = tp.Expansion(tp.Basis(inputs, degree=1), torch.tensor([7.0, 3.0, 4.0]))
        >>> expansion.mean().item(), expansion.std().item()
        (7.0, 5.0)
        >>> expansion.std().backward()
        >>> expansion.coefficients.grad.numpy().round(2)
        array([0. , 0.6, 0.8])
    """

    coefficients: Tensor

    def __init__(self, basis: Basis, coefficients: Any = None) -> None:
        super().__init__()
        if not isinstance(basis, Basis):
            raise TypeError(f"Expansion needs a Basis, such as Basis(inputs, degree=3); got {basis!r}.")
        self.basis = basis
        if coefficients is None:
            coefficients = basis.table.a.new_zeros(len(basis))
        values = coefficients if isinstance(coefficients, nn.Parameter) else as_numbers(coefficients, "coefficients")
        if values.ndim not in (1, 2) or len(values) != len(basis):
            raise ValueError(
                f"coefficients must have shape ({len(basis)},) or ({len(basis)}, outputs), one row for each "
                f"term; got {tuple(values.shape)}."
            )
        if isinstance(values, nn.Parameter):
            self.coefficients = values
        elif values.requires_grad or is_transformed(values):
            self.register_buffer("coefficients", values)
        else:
            self.coefficients = nn.Parameter(values.clone(memory_format=torch.contiguous_format))

    @classmethod
    def side_by_side(cls, expansions: Sequence["Expansion"]) -> "Expansion":
        """One expansion with the outputs of several on the same inputs, over the union of their terms."""
        indices, places = unique_indices(torch.cat([each.indices for each in expansions]))
        places_by_expansion = places.split([len(each.basis) for each in expansions])
        blocks = []
        for expansion, rows in zip(expansions, places_by_expansion, strict=True):
            values = expansion.coefficients.view(len(rows), -1)
            if isinstance(expansion.coefficients, nn.Parameter):
                values = values.detach()
            blocks.append(values.new_zeros(len(indices), values.shape[1]).index_copy(0, rows, values))
        basis = Basis(expansions[0].inputs, indices=indices).to(places.device)
        return cls(basis, torch.cat(blocks, dim=1))

    @property
    def inputs(self) -> Inputs:
        """The inputs that the basis is orthonormal for."""
        return self.basis.inputs

    @property
    def indices(self) -> Tensor:
        """``(terms, d)`` the multi-index of each coefficient."""
        return self.basis.indices

    def mean(self) -> Tensor:
        """The mean of each output: the constant term's coefficient."""
        return self.basis.is_constant.to(self.coefficients) @ self.coefficients

    def variance(self) -> Tensor:
        """The variance of each output: the sum of the other coefficients' squares."""
        squares = (self.coefficients * self.coefficients.conj()).real
        return (~self.basis.is_constant).to(squares) @ squares

    def std(self) -> Tensor:
        """The standard deviation of each output."""
        return safe_sqrt(self.variance())

    @overload
    def forward(self, x: Tensor) -> Tensor: ...
    @overload
    def forward(self, x: Any) -> FloatArray: ...
    def forward(self, x: Any) -> Result:
        if isinstance(x, Tensor) and (torch.compiler.is_compiling() or x.dtype == self.basis.table.a.dtype):
            return self._evaluate(x)
        is_tensor = holds_tensors(x)
        # Anything else needs converting, which goes block by block so that a long table is never copied whole.
        with torch.set_grad_enabled(is_tensor and torch.is_grad_enabled()):
            (y,) = in_blocks(lambda block, _: [self._evaluate(block)], x, self.coefficients[0].numel())
        return in_kind(y, is_tensor)

    def _evaluate(self, x: Any) -> Tensor:
        points = self.basis.as_points(x)
        flat = points.reshape(-1, points.shape[-1])
        y = self.basis.combine(flat, as_columns(self.coefficients).to(points.dtype))
        if self.coefficients.is_complex():
            y = torch.complex(y[:, 0::2], y[:, 1::2])
        return y.reshape(points.shape[:-1] + self.coefficients.shape[1:])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``.to(torch.float32)`` would drop the imaginary parts of complex coefficients, so convert those as pairs."""

        def convert(values: Tensor) -> Tensor:
            if values.is_complex():
                return torch.view_as_complex(fn(torch.view_as_real(values)))
            return fn(values)

        return super()._apply(convert, recurse)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        """A fit chooses its own terms, so a state may have other terms, and other outputs, than this module."""
        coefficients = state.get(f"{prefix}coefficients")
        rows = state.get(f"{prefix}basis.rows")
        if coefficients is not None and rows is not None and len(coefficients) == rows.shape[-1]:
            self._make_room_for(coefficients, rows)
        super()._load_from_state_dict(state, prefix, *arguments)

    def _make_room_for(self, coefficients: Tensor, rows: Tensor) -> None:
        if not torch.equal(rows.cpu(), self.basis.rows.cpu()):
            self.basis = self.basis.with_rows(rows)  # A new one, because others may share the old basis.
        same_shape = coefficients.shape == self.coefficients.shape
        same_kind = coefficients.is_complex() == self.coefficients.is_complex()
        if not (same_shape and same_kind):
            zeros = self.coefficients.real.new_zeros(coefficients.shape)
            if coefficients.is_complex():
                zeros = torch.complex(zeros, zeros)
            self.coefficients = nn.Parameter(zeros)

    def __getstate__(self) -> dict[str, Any]:
        """A copy can't stay in the caller's autograd graph, so its coefficients are plain values."""
        buffers = {name: None if values is None else values.detach() for name, values in self._buffers.items()}
        return super().__getstate__() | {"_buffers": buffers}

    def __repr__(self) -> str:
        return f"Expansion({self.basis}, outputs={self.coefficients[0].numel()})"


def linear_prediction(basis: Basis, mean: Tensor, root: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """``(k, m)`` predictions at ``(k, d)`` points, and their ``(k, 1)`` variances.

    Args:
        basis: The terms.
        mean: ``(terms, m)`` mean of the coefficients.
        root: ``(terms, rank)`` root of the coefficients' covariance.
        x: The points.
    """

    def values_and_variance(points: Tensor, coefficients: Tensor) -> Tensor:
        design = basis.products(basis.table(points)).T
        values = design @ coefficients
        variance = (design @ root).square().sum(dim=1, keepdim=True)
        return torch.cat([values, variance], dim=1)

    width = 2 * len(basis) + basis.table.a.numel()
    columns = in_chunks(values_and_variance, x, width, mean)
    return columns[:, :-1], columns[:, -1:]
