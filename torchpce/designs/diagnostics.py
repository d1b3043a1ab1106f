"""How well a design suits a basis."""

from dataclasses import dataclass
from typing import Any

import torch

from torchpce.core.arrays import as_weights
from torchpce.core.memory import check_memory
from torchpce.designs.optimal import cross_correlations, mutual_coherence
from torchpce.expansion import Basis


@dataclass(frozen=True)
class Diagnostics:
    """Properties of a design matrix Ψ with weighted rows.

    Attributes:
        coherence: Its largest squared entry. Lower is better.
        mutual_coherence, cross_correlation: The largest cosine of two columns, and the mean square. Lower is better.
        d_value: ``det(ΨᵀΨ / n)^(1/P)``. Higher is better; 0 with fewer runs than terms.
        s_value: ``(√det(ΨᵀΨ) / Π ‖Ψ_i‖)^(1/P)``: 1 for orthogonal columns; 0 with fewer runs than terms.
    """

    coherence: float
    mutual_coherence: float
    cross_correlation: float
    d_value: float
    s_value: float


def diagnose(basis: Basis, X: Any, sample_weight: Any = None) -> Diagnostics:
    """The diagnostics of any ``(n, d)`` points."""
    check_memory(4 * len(basis) ** 2, f"Diagnostics of {len(basis):,} terms", "Use a smaller basis.")
    matrix = basis(basis.as_points(X)).detach()
    if sample_weight is not None:
        weights = as_weights(sample_weight, len(matrix), matrix.device)
        matrix = matrix * weights.sqrt()[:, None]
    n, terms = matrix.shape
    gram = matrix.T @ matrix / n

    # Both are geometric means: of the singular values, and of the columns' lengths.
    volume = 0.0
    if n >= terms:
        volume = float(torch.linalg.svdvals(matrix / n**0.5).log().mean().exp())
    column_length = float(gram.diagonal().clamp_min(1e-300).log().mean().div(2).exp())
    no_new_row = torch.zeros_like(gram[:1])
    return Diagnostics(
        coherence=float(matrix.square().max()),
        mutual_coherence=float(mutual_coherence(gram)),
        cross_correlation=float(cross_correlations(gram, no_new_row)),
        d_value=volume**2,
        s_value=volume / column_length,
    )
