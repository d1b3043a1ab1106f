"""Orthonormal polynomials for a distribution given by nodes and weights."""

from typing import Any

import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, first_true
from torchpce.polynomials.families import Family, evaluate_recurrence

_MOST_DEGREE = 64
_ORTHONORMALITY = 1e-9


class NumericalFamily(Family):
    """Polynomials of a discrete distribution, or of a fine quadrature rule for a continuous one.

    The recurrence comes from the Lanczos process, which never forms a moment. The family ends at degree
    64, at one less than the number of nodes, or where the recurrence stops reproducing orthonormality.

    Args:
        nodes: ``(n,)`` distinct points, best of order one.
        weights: ``(n,)`` their probabilities, up to a factor.
    """

    def __init__(self, nodes: Any, weights: Any) -> None:
        x = as_tensor(nodes, "nodes", "cpu")
        masses = as_tensor(weights, "weights", "cpu")
        is_paired = x.ndim == 1 and x.shape == masses.shape
        if not (is_paired and x.isfinite().all() and (masses >= 0).all() and masses.sum() > 0):
            raise ValueError("Expected a vector of finite nodes, and as many non-negative weights.")
        has_mass = masses > 0
        x = x[has_mass]
        roots = (masses[has_mass] / masses.sum()).sqrt()
        a, b = _lanczos_recurrence(x, roots, min(_MOST_DEGREE, len(x.unique()) - 1))
        degree = _last_orthonormal_degree(evaluate_recurrence(x, a, b) * roots)
        self._a = a[: degree + 1]
        self._b = b[:degree]

    @property
    def max_degree(self) -> int:
        return len(self._b)

    def _coefficients(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return self._a[: len(k)].clone(), self._b[: len(k)].clone()

    def __repr__(self) -> str:
        return f"NumericalFamily(max_degree={self.max_degree})"


def _last_orthonormal_degree(table: Tensor) -> int:
    """The degree before the first that fails, from ``(degree + 1, n)`` values times the roots of the weights."""
    identity = torch.eye(len(table), dtype=table.dtype, device="cpu")
    errors = (table @ table.T - identity).tril().abs().amax(dim=1)
    failed = ~(errors < _ORTHONORMALITY)
    passed = first_true(failed) if failed.any() else len(table)
    return passed - 1


def _lanczos_recurrence(x: Tensor, roots: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """``a[0..degree]`` and ``b[1..degree]``, for ``(n,)`` nodes and the roots of their probabilities."""
    vectors = x.new_zeros(degree + 1, len(x))
    vectors[0] = roots
    b = x.new_zeros(degree)
    for k in range(degree):
        step = x * vectors[k]
        for _ in range(2):  # The second pass restores what rounding left of the first.
            step = step - (vectors[: k + 1] @ step) @ vectors[: k + 1]
        b[k] = step.norm()
        vectors[k + 1] = step / b[k]
    a = vectors.square() @ x
    return a, b
