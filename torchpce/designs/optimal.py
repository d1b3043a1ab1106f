"""Greedy choices of rows from a ``(candidates, terms)`` matrix (Lüthen, Marelli and Sudret 2021, appendix A.3)."""

import math

import scipy.linalg
import torch
from torch import Tensor

from torchpce.core.progress import progress

# Mutual coherence has no cheap update, so it is computed for this many candidates, the best by cross-correlation.
_SHORTLIST = 32


def d_optimal(matrix: Tensor, n: int) -> list[int]:
    """Pivoted QR spans the largest volume with up to as many rows as terms. Further rows raise the determinant most.

    With fewer rows than terms it works on as many leading singular vectors (Diaz, Doostan and Hampton 2018).
    """
    if n < matrix.shape[1]:
        matrix = torch.linalg.svd(matrix, full_matrices=False).U[:, :n]
    _, pivots = scipy.linalg.qr(matrix.T.cpu().numpy(), mode="r", pivoting=True)
    chosen = pivots[: min(n, matrix.shape[1])].tolist()
    return _with_further_rows(matrix, chosen, n, normalise=False)


def s_optimal(matrix: Tensor, n: int) -> list[int]:
    """Each row raises the S-value most. While there are fewer rows than terms, that of as many leading columns."""
    eliminated = matrix.clone()
    squares = matrix.square()
    column_squares = torch.zeros_like(matrix[0])
    chosen: list[int] = []
    for k in progress(range(min(n, matrix.shape[1])), "Choosing points"):
        # A step of Gaussian elimination leaves each row's factor on the determinant in column k.
        log_determinants = 2 * eliminated[:, k].abs().log()
        log_lengths = (column_squares[: k + 1] + squares[:, : k + 1]).log().sum(dim=1)
        row = _best_free_row(log_determinants - log_lengths, chosen)
        chosen.append(row)
        column_squares = column_squares + squares[row]
        multipliers = (eliminated[row, k:] / eliminated[row, k]).nan_to_num(0.0, 0.0, 0.0)
        eliminated[:, k:] -= eliminated[:, k : k + 1] * multipliers
    return _with_further_rows(matrix, chosen, n, normalise=True)


def near_optimal(matrix: Tensor, n: int) -> list[int]:
    """Each row keeps mutual coherence and cross-correlation closest to their least (Alemazkoor and Meidani 2018)."""
    chosen = [0]
    gram = torch.outer(matrix[0], matrix[0])
    for _ in progress(range(n - 1), "Choosing points"):
        correlations = cross_correlations(gram, matrix).index_fill(0, torch.tensor(chosen, device="cpu"), math.inf)
        count = min(_SHORTLIST, len(matrix) - len(chosen))
        correlations, shortlist = correlations.topk(count, largest=False)
        coherences = torch.stack([mutual_coherence(gram.addr(matrix[i], matrix[i])) for i in shortlist.tolist()])
        distances = _on_unit_interval(correlations).square() + _on_unit_interval(coherences).square()
        row = int(shortlist[distances.argmin()])
        chosen.append(row)
        gram = gram.addr(matrix[row], matrix[row])
    return chosen


def cross_correlations(gram: Tensor, rows: Tensor) -> Tensor:
    """``(k,)`` the mean squared cosine of two columns, if each of ``rows`` in turn joined the matrix.

    Args:
        gram: ``(terms, terms)`` the Gram matrix so far.
        rows: ``(k, terms)``.
    """
    terms = len(gram)
    inverse_squares = (gram.diagonal() + rows.square()).clamp_min(1e-300).reciprocal()
    scaled = rows * inverse_squares
    # The three parts of (gram + row rowᵀ)², with each entry over the squared lengths of its two columns.
    old_part = inverse_squares @ gram.square() * inverse_squares
    cross_part = 2 * scaled @ gram * scaled
    new_part = (rows * scaled).sum(dim=1) ** 2
    total = old_part.add_(cross_part).sum(dim=1) + new_part
    pairs = max(terms * (terms - 1), 1)
    return (total - terms) / pairs  # Each column's cosine with itself is 1.


def mutual_coherence(gram: Tensor) -> Tensor:
    """The largest cosine between two columns, from their ``(terms, terms)`` Gram matrix."""
    inverse_lengths = gram.diagonal().clamp_min(1e-300).rsqrt()
    cosines = (gram * inverse_lengths).mul_(inverse_lengths[:, None])
    return cosines.fill_diagonal_(0).abs_().max()


def _with_further_rows(matrix: Tensor, chosen: list[int], n: int, normalise: bool) -> list[int]:
    """The chosen rows, and more up to ``n``, by the determinant or, with ``normalise``, by the S-value.

    A row multiplies the determinant by 1 plus its leverage. Rank-one updates keep every candidate's.
    """
    if len(chosen) >= n:
        return chosen
    pseudoinverse = torch.linalg.pinv(matrix[chosen])
    leverages = (matrix @ pseudoinverse).square().sum(dim=1)
    inverse_gram = pseudoinverse @ pseudoinverse.T
    squares = matrix.square()
    column_squares = squares[chosen].sum(dim=0)
    for _ in progress(range(n - len(chosen)), "Choosing points"):
        gains = leverages.log1p()
        if normalise:
            gains = gains - (squares / column_squares).log1p().sum(dim=1)
        row = _best_free_row(gains, chosen)
        chosen.append(row)

        direction = inverse_gram @ matrix[row] / (1 + leverages[row]).sqrt()
        leverages = leverages - (matrix @ direction).square()
        inverse_gram = inverse_gram.addr(direction, direction, alpha=-1)
        column_squares = column_squares + squares[row]
    return chosen


def _best_free_row(gains: Tensor, taken: list[int]) -> int:
    gains = gains.nan_to_num(-1e300, neginf=-1e300)
    gains[taken] = -math.inf
    return int(gains.argmax())


def _on_unit_interval(values: Tensor) -> Tensor:
    """Values shifted and scaled so that the least is 0 and the largest 1."""
    least = values.min()
    return (values - least) / (values.max() - least).clamp_min(1e-12)
