"""The sums of the Hermite and Legendre series with geometric weights.

Manfredi (2025) misprints both. The series in eq. 27 and 28 are the definition, and these equal them.
"""

import math

import torch
from torch import Tensor


def mehler(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    """``Σ_k ρ^k ψ_k(x) ψ_k(y)`` over the orthonormal Hermite polynomials: Mehler's formula."""
    gap = (1 - rho) * (1 + rho)
    return (rho * x * y / (1 + rho) - (rho * (x - y)).square() / (2 * gap)).exp() / gap.sqrt()


def legendre_sum(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    """``Σ_k ρ^k P_k(x) P_k(y) = 1 / AGM(√(a - b), √(a + b))``, with ``a`` and ``b`` of eq. 30 and 31.

    The first step of the mean is taken by hand. It leaves only ``b²``, a polynomial, so the gradient is
    finite at ±1. Where the series diverges, far outside [-1, 1], the result is NaN.
    """
    gap, cross = (1 - rho).square(), 2 * rho * (1 - x * y)
    root = (gap * (gap + 2 * cross) + (2 * rho * (x - y)).square()).sqrt()  # √(a² - b²)
    high, low = ((gap + cross + root) / 2).sqrt(), root.sqrt()
    # Convergence is quadratic: these steps reach rounding for every ρ that the dtype tells from 1.
    for _ in range(math.ceil(math.log2(-math.log(torch.finfo(high.dtype).eps))) + 1):
        high, low = (high + low) / 2, (high * low).sqrt()
    return 2 / (high + low)
