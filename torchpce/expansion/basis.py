"""``Basis``: multivariate orthonormal polynomials of the physical inputs."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchpce.core.arrays import first_true, in_kind
from torchpce.core.chunked import in_chunks
from torchpce.core.memory import check_memory
from torchpce.expansion.factored import Factored, multiply_rows
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.polynomials import as_indices, evaluate_recurrence, total_degree_indices
from torchpce.polynomials.families import differentiate_recurrence, stack_recurrences
from torchpce.polynomials.indices import sparse_form

# From this many points times terms, it pays to look for shared products.
_MANY = 2**20


class PolynomialTable(nn.Module):
    """The polynomials of every input, up to one degree, at physical values."""

    a: Tensor
    b: Tensor

    def __init__(self, inputs: Inputs, degree: int) -> None:
        super().__init__()
        self.germ = inputs.germ_map()
        for name, values in zip("ab", stack_recurrences(inputs.families, degree), strict=True):
            self.register_buffer(name, values, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """``(n, d)`` points to ``(degree + 1, d, n)`` values, so that each polynomial is one contiguous row."""
        return evaluate_recurrence(self.germ.by_rows(x.T), self.a.to(x)[..., None], self.b.to(x)[..., None])

    def with_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivatives in the germ."""
        values = self(x)
        return values, differentiate_recurrence(self.germ.by_rows(x.T), self.a[..., None], self.b[..., None], values)


class Basis(nn.Module):
    """``Ψ_α(x) = Π_i ψ_{α_i}(ξ_i(x))`` for a set of multi-indices ``α``, where ``ξ`` is the germ.

    Maps ``(..., d)`` physical values to a ``(..., terms)`` design matrix.

    Args:
        inputs: The inputs, or a dict or list of marginals.
        degree: The bound on each term's degree. A ``(terms, d)`` array is taken as ``indices``.
        q_norm: Below 1, a hyperbolic truncation.
        max_interaction: Most inputs in one term.
        indices: ``(terms, d)`` multi-indices, in place of the three arguments above.
    """

    rows: Tensor

    def __init__(
        self,
        inputs: Inputs | Any,
        degree: Any = None,
        *,
        q_norm: float = 1.0,
        max_interaction: int | None = None,
        indices: Any = None,
    ) -> None:
        super().__init__()
        self.inputs = as_inputs(inputs)
        d, caps = len(self.inputs), self.inputs.max_degrees
        if indices is None and (isinstance(degree, (list, tuple)) or getattr(degree, "ndim", 0) > 0):
            degree, indices = None, degree
        if (degree is None) == (indices is None) or (degree is None and (q_norm != 1 or max_interaction)):
            raise TypeError("Basis needs either a degree, with q_norm and max_interaction, or indices alone.")
        if indices is None:
            indices = total_degree_indices(d, degree, q_norm=q_norm, max_interaction=max_interaction, max_degrees=caps)
        else:
            indices = as_indices(indices, d)
            if (over := indices.amax(dim=0) > torch.tensor(caps)).any():
                i = first_true(over)
                raise ValueError(
                    f"{self.inputs.names[i]} follows {self.inputs[i]}, which has polynomials up to degree "
                    f"{caps[i]}; the indices ask for {int(indices[:, i].max())}."
                )
        variables, degrees = sparse_form(indices)
        self.table = PolynomialTable(self.inputs, int(degrees.max()))
        # Each term's factors as rows of the flattened table. Row 0 is a constant, and pads.
        self.register_buffer("rows", (degrees * d + variables).T.contiguous())
        self._host_rows = self.rows

    @property
    def variables(self) -> Tensor:
        """``(terms, r)`` the inputs that each term depends on, padded where ``degrees`` is 0."""
        return self.rows.T % len(self.inputs)

    @property
    def degrees(self) -> Tensor:
        """``(terms, r)`` each term's degree in its ``variables``."""
        return self.rows.T // len(self.inputs)

    @property
    def indices(self) -> Tensor:
        """``(terms, d)`` the multi-indices."""
        return self.rows.new_zeros(len(self), len(self.inputs)).scatter_add(1, self.variables, self.degrees)

    @property
    def is_constant(self) -> Tensor:
        """``(terms,)`` true for the constant term, if there is one."""
        return self.rows[0] == 0

    def with_rows(self, rows: Tensor) -> "Basis":
        """A basis on the same inputs, device and dtype, with the terms that another's ``rows`` stand for."""
        rows, d = rows.cpu().T, len(self.inputs)
        indices = rows.new_zeros(len(rows), d).scatter_add(1, rows % d, rows // d)
        return Basis(self.inputs, indices=indices).to(self.table.a)

    def within(self, masks: Tensor) -> Tensor:
        """``(groups, terms)`` the non-constant terms that depend only on the inputs of ``(groups, d)`` masks."""
        allowed = masks.repeat(1, len(self.table.a))
        allowed[:, 0] = True
        inside = ~self.is_constant
        for slot in range(len(self.rows)):
            inside = inside & allowed[:, self.rows[slot]]
        return inside

    def forward(self, x: Any) -> Any:
        points = self.as_points(x)
        flat = points.reshape(-1, points.shape[-1])
        what = f"A design matrix of {len(flat):,} points by {len(self):,} terms"
        if not torch.compiler.is_compiling():
            check_memory(2 * len(flat) * len(self), what, "Use fewer terms, or evaluate an Expansion instead.")
        design = self.products(self.table(flat)).T
        return in_kind(design.reshape(*points.shape[:-1], len(self)), isinstance(x, Tensor))

    def products(self, table: Tensor) -> Tensor:
        """``(terms, n)`` values of the terms, from a ``(degree + 1, d, n)`` table of their factors."""
        return multiply_rows(table.flatten(0, 1), self.rows.to(table.device))

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """``(n, m)`` the terms at ``(n, d)`` points, times ``(terms, m)`` coefficients, in flat memory."""
        table, m = self.table.a.numel(), coefficients.shape[1]
        if not torch.compiler.is_compiling() and len(x) * len(self) > _MANY and self._factored.pays(m):
            factored = self._factored.to(x.device)
            matrix = factored.matrix(coefficients)
            return in_chunks(
                lambda part, c: factored(self.table(part).flatten(0, 1), c), x, table + factored.width(m), matrix
            )
        return in_chunks(lambda part, c: self.products(self.table(part)).T @ c, x, table + 2 * len(self), coefficients)

    @cached_property
    def _factored(self) -> Factored:
        return Factored.of(self._host_rows, len(self.inputs))

    @cached_property
    def _host_rows(self) -> Tensor:
        return self.rows.cpu()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        for derived in ("_factored", "_host_rows"):
            vars(self).pop(derived, None)

    def as_points(self, x: Any) -> Tensor:
        """``(..., d)`` points in the module's dtype. Anything but a tensor moves to the module's device."""
        if isinstance(x, Tensor) and x.ndim and x.shape[-1] == len(self.inputs) and x.is_floating_point():
            return x.to(self.table.a.dtype)
        return self.inputs.columns(x, None if isinstance(x, Tensor) else self.rows.device).to(self.table.a.dtype)

    def __len__(self) -> int:
        return self.rows.shape[1]

    def __repr__(self) -> str:
        return f"Basis(inputs={len(self.inputs)}, terms={len(self)}, degree={int(self.degrees.sum(dim=1).max())})"
