"""Linear algebra that holds up on ill-conditioned and rank-deficient input."""

import torch
from torch import Tensor

EPSILON = torch.finfo(torch.float64).eps
# Where no column is this much longer than its part outside the others, a Gram matrix loses no digits that matter.
_WELL_CONDITIONED = 10.0
_TALL = 4
_LARGE = 2**15


def eye_like(size: int, like: Tensor) -> Tensor:
    """The identity matrix, with the dtype and the device of a tensor."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def psd_root(matrix: Tensor) -> Tensor:
    """``R`` with ``R Rᵀ = matrix``, for a matrix that is positive semi-definite up to rounding."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed:
        return factor
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(0).sqrt()


def thin_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The QR factors. Those of a large, tall and well-conditioned matrix come faster from its Gram matrix."""
    rows, columns = matrix.shape
    if rows >= _TALL * columns and matrix.numel() >= _LARGE:
        r, failed = torch.linalg.cholesky_ex(matrix.T @ matrix, upper=True)
        inverse = torch.linalg.solve_triangular(r, eye_like(columns, r), upper=True)
        amplifications = inverse.norm(dim=1) * r.norm(dim=0)
        if not failed and amplifications.max() < _WELL_CONDITIONED:
            return matrix @ inverse, r
    return torch.linalg.qr(matrix)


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
