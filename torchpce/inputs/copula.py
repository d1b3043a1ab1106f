"""A Gaussian copula's correlation matrix."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor
from torchpce.inputs.frozen import quantile_at_score
from torchpce.inputs.marginal import Marginal


def correlation_matrix(correlation: Any, names: list[str], column_of: Callable[[str | int], int]) -> Tensor:
    """``(d, d)`` a checked matrix, exactly symmetric and on the host.

    Args:
        correlation: A matrix, a data frame, or a dict from pairs of inputs to entries.
        names: The ``d`` inputs' names.
        column_of: The column of an input that is given by name or position.
    """
    d = len(names)
    if isinstance(correlation, Mapping):
        matrix = _matrix_of_pairs(correlation, d, column_of)
    else:
        if hasattr(correlation, "loc") and set(correlation.columns) == set(correlation.index) == set(names):
            correlation = correlation.loc[names, names]
        matrix = as_tensor(correlation, "correlation", "cpu").detach()

    if matrix.shape != (d, d):
        raise ValueError(f"correlation must have shape {(d, d)}; got {tuple(matrix.shape)}.")
    is_symmetric = (matrix - matrix.T).abs().max() <= 1e-6
    has_unit_diagonal = (matrix.diagonal() - 1).abs().max() <= 1e-6
    if not (is_symmetric and has_unit_diagonal):
        raise ValueError("correlation must be symmetric and finite, with ones on its diagonal.")

    matrix = ((matrix + matrix.T) / 2).fill_diagonal_(1)
    smallest = float(torch.linalg.eigvalsh(matrix)[0])
    if smallest < 1e-10:
        raise ValueError(
            f"correlation must be positive definite; its smallest eigenvalue is {smallest:.3g}. "
            "Entries must lie between -1 and 1 and agree with each other."
        )
    return matrix


def correlated_columns(matrix: Tensor) -> list[int]:
    """Positions of the inputs that a ``(d, d)`` matrix correlates with another."""
    nonzero_entries = (matrix != 0).sum(dim=1)
    return (nonzero_entries > 1).nonzero()[:, 0].tolist()


def copula_correlation(first: Marginal, second: Marginal, pearson: float) -> float:
    """Return the copula's entry that gives two inputs a Pearson correlation (Der Kiureghian and Liu 1986)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    weights = weights / weights.sum()

    def standardised(marginal: Marginal, scores: np.ndarray) -> np.ndarray:
        values = quantile_at_score(marginal.law, scores.clip(-12, 12).ravel()).reshape(scores.shape)
        return (values - marginal.mean) / marginal.std

    def excess(entry: float) -> float:
        scores = entry * nodes[:, None] + (1 - entry**2) ** 0.5 * nodes
        return float(weights * standardised(first, nodes) @ standardised(second, scores) @ weights) - pearson

    if not excess(-1) <= 0 <= excess(1):
        raise ValueError(f"These distributions allow from {excess(-1) + pearson:.3f} to {excess(1) + pearson:.3f}.")
    return float(scipy.optimize.brentq(excess, -1, 1))


def _matrix_of_pairs(pairs: Mapping[object, object], d: int, column_of: Callable[[str | int], int]) -> Tensor:
    matrix = torch.eye(d, dtype=torch.float64, device="cpu")
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError(f"correlation's keys must be pairs of names; got {pair!r}.")
        i = column_of(pair[0])
        j = column_of(pair[1])
        matrix[i, j] = matrix[j, i] = as_tensor(value, "A correlation")
    return matrix
