"""Linear algebra that holds up on ill-conditioned and rank-deficient input."""

import torch
from torch import Tensor

EPSILON = torch.finfo(torch.float64).eps


def psd_root(matrix: Tensor) -> Tensor:
    """``R`` with ``R Rᵀ = matrix``, for a matrix that is positive semi-definite up to rounding."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed:
        return factor
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(0).sqrt()


def least_squares(design: Tensor, y: Tensor) -> Tensor:
    """The ``(terms, m)`` solution of least norm for ``(n, m)`` outputs. Differentiable in ``y``.

    ``torch.linalg.lstsq`` is randomly wrong on rank-deficient input on the CPU, and assumes full rank on CUDA.
    """
    runs, terms = design.shape
    if runs >= terms > 0:
        q, r = torch.linalg.qr(design)
        has_full_rank = (r.diagonal().abs() > 1e-8 * design.norm(dim=0)).all()
        if has_full_rank:
            return torch.linalg.solve_triangular(r, q.T @ y, upper=True)
    return torch.linalg.pinv(design, rtol=max(runs, terms) * EPSILON) @ y
