"""``Basis``: multivariate orthonormal polynomials of the physical inputs."""

from typing import Any, overload

import torch
from torch import Tensor, nn

from torchpce.core.arrays import ArrayModule, FloatArray, Result, first_true, holds_tensors, in_kind
from torchpce.core.chunked import in_chunks
from torchpce.core.memory import check_memory
from torchpce.core.modes import cached_property
from torchpce.expansion.factored import Factored, multiply_rows
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.polynomials import as_indices, evaluate_recurrence, total_degree_indices
from torchpce.polynomials.families import differentiate_recurrence, stack_recurrences
from torchpce.polynomials.indices import sparse_form, total_degrees

# From this many points times terms, it pays to look for shared products.
_FACTORING_FROM = 2**20


class PolynomialTable(nn.Module):
    """The polynomials of every input, up to one degree, at physical values.

    Attributes:
        a: ``(degree + 1, d)`` diagonals of the inputs' three-term recurrences.
        b: ``(degree, d)`` their off-diagonals.
    """

    a: Tensor
    b: Tensor

    def __init__(self, inputs: Inputs, degree: int) -> None:
        super().__init__()
        self.germ = inputs.germ_map()
        a, b = stack_recurrences(inputs.families, degree)
        self.register_buffer("a", a, persistent=False)
        self.register_buffer("b", b, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """``(n, d)`` points to ``(degree + 1, d, n)`` values, so that each polynomial is one contiguous row."""
        germ = self.germ.by_rows(x.T)
        return evaluate_recurrence(germ, self.a.to(x)[..., None], self.b.to(x)[..., None])

    def with_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(degree + 1, d, n)`` values, and their derivatives in the germ."""
        values = self(x)
        germ = self.germ.by_rows(x.T)
        slopes = differentiate_recurrence(germ, self.a[..., None], self.b[..., None], values)
        return values, slopes


class Basis(ArrayModule):
    """``Ψ_α(x) = Π_i ψ_{α_i}(ξ_i(x))`` for a set of multi-indices ``α``, where ``ξ`` is the germ.

    Maps ``(..., d)`` physical values to a ``(..., terms)`` design matrix.

    Args:
        inputs: The inputs, or a dict or list of marginals.
        degree: The bound on each term's degree. A ``(terms, d)`` array is taken as ``indices``.
        q_norm: Below 1, a hyperbolic truncation; infinity gives the tensor product.
        max_interaction: Most inputs in one term.
        indices: ``(terms, d)`` multi-indices, in place of the three arguments above.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> basis = tp.Basis(inputs, degree=2)
        >>> basis.indices.tolist()
        [[0, 0], [1, 0], [0, 1], [2, 0], [0, 2], [1, 1]]
        >>> basis(inputs.sample(5, random_state=0)).shape
        torch.Size([5, 6])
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
        d = len(self.inputs)
        max_degrees = self.inputs.max_degrees
        if indices is None and _is_array(degree):
            indices = degree
            degree = None

        has_truncation = q_norm != 1 or max_interaction
        if degree is not None and indices is None:
            indices = total_degree_indices(
                d, degree, q_norm=q_norm, max_interaction=max_interaction, **self.inputs.limits
            )
        elif degree is None and indices is not None and not has_truncation:
            indices = as_indices(indices, d)
            _check_degrees(indices, self.inputs, max_degrees)
        else:
            raise TypeError("Basis needs either a degree, with q_norm and max_interaction, or indices alone.")

        variables, degrees = sparse_form(indices)
        self.table = PolynomialTable(self.inputs, int(degrees.max()))
        # (r, terms): each term's factors as rows of the flattened table. Row 0 is a constant, and pads.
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
        return _indices_of_rows(self.rows, len(self.inputs))

    @property
    def total_degrees(self) -> Tensor:
        """``(terms,)`` the sum of each term's degrees, in which every contrast of a categorical input counts as 1."""
        if not self.inputs.categories:
            return self.degrees.sum(dim=1)
        return total_degrees(self.indices, tuple(self.inputs.categories))

    @property
    def is_constant(self) -> Tensor:
        """``(terms,)`` true for the constant term, if there is one."""
        return self.rows[0] == 0

    def with_rows(self, rows: Tensor) -> "Basis":
        """A basis on the same inputs, device and dtype, with the terms that another's ``rows`` stand for."""
        indices = _indices_of_rows(rows.cpu(), len(self.inputs))
        return Basis(self.inputs, indices=indices).to(self.table.a)

    def within(self, masks: Tensor) -> Tensor:
        """``(groups, terms)`` the non-constant terms that depend only on the inputs of ``(groups, d)`` masks."""
        allowed_rows = masks.repeat(1, len(self.table.a))
        allowed_rows[:, 0] = True  # The padding.
        inside = ~self.is_constant
        for slot in range(len(self.rows)):
            inside = inside & allowed_rows[:, self.rows[slot]]
        return inside

    @overload
    def forward(self, x: Tensor) -> Tensor: ...
    @overload
    def forward(self, x: Any) -> FloatArray: ...
    def forward(self, x: Any) -> Result:
        points = self.as_points(x)
        flat = points.reshape(-1, points.shape[-1])
        subject = f"A design matrix of {len(flat):,} points by {len(self):,} terms"
        if not torch.compiler.is_compiling():
            check_memory(2 * len(flat) * len(self), subject, "Use fewer terms, or evaluate an Expansion instead.")
        design = self.products(self.table(flat)).T
        design = design.reshape(*points.shape[:-1], len(self))
        return in_kind(design, holds_tensors(x))

    def products(self, table: Tensor) -> Tensor:
        """``(terms, n)`` values of the terms, from a ``(degree + 1, d, n)`` table of their factors."""
        return multiply_rows(table.flatten(0, 1), self.rows.to(table.device))

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """``(n, m)`` the terms at ``(n, d)`` points, times ``(terms, m)`` coefficients, in flat memory."""
        outputs = coefficients.shape[1]
        is_large = not torch.compiler.is_compiling() and len(x) * len(self) > _FACTORING_FROM
        if is_large and self._factored.pays(outputs):
            return self._factored_sum(x, coefficients)
        width = self.table.a.numel() + 2 * len(self)
        return in_chunks(self._plain_sum, x, width, coefficients)

    def _plain_sum(self, x: Tensor, coefficients: Tensor) -> Tensor:
        return self.products(self.table(x)).T @ coefficients

    def _factored_sum(self, x: Tensor, coefficients: Tensor) -> Tensor:
        factored = self._factored.to(x.device)

        def evaluate(points: Tensor, matrix: Tensor) -> Tensor:
            return factored(self.table(points).flatten(0, 1), matrix)

        width = self.table.a.numel() + factored.width(coefficients.shape[1])
        return in_chunks(evaluate, x, width, factored.matrix(coefficients))

    @cached_property
    def _factored(self) -> Factored:
        return Factored.of(self._host_rows.cpu(), len(self.inputs))

    @cached_property
    def _host_rows(self) -> Tensor:
        return self.rows.cpu()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        # The rows may have changed, so forget what was cached from them.
        vars(self).pop("_factored", None)
        vars(self).pop("_host_rows", None)

    def as_points(self, x: Any) -> Tensor:
        """``(..., d)`` points in the module's dtype. Anything but a tensor moves to the module's device."""
        dtype = self.table.a.dtype
        if not isinstance(x, Tensor):
            return self.inputs.columns(x, self.rows.device).to(dtype)
        if x.ndim and x.shape[-1] == len(self.inputs) and x.is_floating_point():
            return x.to(dtype)
        return self.inputs.columns(x).to(dtype)

    def __len__(self) -> int:
        return self.rows.shape[1]

    def __repr__(self) -> str:
        degree = int(self.total_degrees.max())
        return f"Basis(inputs={len(self.inputs)}, terms={len(self)}, degree={degree})"


def _is_array(value: object) -> bool:
    return isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0


def _indices_of_rows(rows: Tensor, d: int) -> Tensor:
    """``(terms, d)`` multi-indices from ``(r, terms)`` rows of the flattened table."""
    variables = rows.T % d
    degrees = rows.T // d
    return rows.new_zeros(rows.shape[1], d).scatter_add(1, variables, degrees)


def _check_degrees(indices: Tensor, inputs: Inputs, max_degrees: list[int]) -> None:
    """Refuse ``(terms, d)`` indices that ask for a polynomial that an input doesn't have."""
    highest = indices.amax(dim=0)
    too_high = highest > torch.tensor(max_degrees, device="cpu")
    if too_high.any():
        i = first_true(too_high)
        raise ValueError(
            f"{inputs.names[i]} follows {inputs[i]}, which has polynomials up to degree "
            f"{max_degrees[i]}; the indices ask for {int(highest[i])}."
        )
