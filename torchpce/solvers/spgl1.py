"""SPGL1 (van den Berg and Friedlander 2008): the least ``‖c‖₁`` whose residual is at most σ.

Spectral projected gradient steps solve the lasso at a radius τ, and Newton's method moves τ along the Pareto curve.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchpce.core.errors import check_number
from torchpce.solvers.cross_validation import by_folds
from torchpce.solvers.regression import Regression, Solution

#: Squared residuals to try, as shares of the outputs' sum of squares.
RESIDUAL_LEVELS = (0.3, 0.1, 0.03, *(10.0**-k for k in range(2, 17)))
PATIENCE = 2


def spgl1(
    design: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    sigma: float | None = None,
    tolerance: float = 1e-6,
    max_steps: int = 10_000,
    intercept: bool = True,
    random_state: int = 0,
) -> Solution:
    """Basis pursuit denoising.

    Args:
        design, y, sample_weight, intercept, random_state: As for ``lars``.
        sigma: The residual's norm. By default 5-fold cross-validation chooses it, at a looser tolerance.
        tolerance: The relative error in σ, and the relative duality gap, at which to stop.
        max_steps: Most gradient steps.
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    if sigma is None:
        return by_folds(spgl1_path, problem, 5, PATIENCE, random_state)
    start = problem.design.new_zeros(problem.design.shape[1])
    found = _denoise(problem, start, check_number("sigma", sigma, least=0), tolerance, max_steps)
    return Solution(problem.with_intercept(found))


def spgl1_path(problem: Regression) -> Iterator[Solution]:
    """The solutions at falling σ, each started from the last."""
    x = problem.design.new_zeros(problem.design.shape[1])
    for level in RESIDUAL_LEVELS:
        x = _denoise(problem, x, math.sqrt(level * problem.scatter), 0.05, 300)
        yield Solution(problem.with_intercept(x))


def _denoise(problem: Regression, x: Tensor, sigma: float, tolerance: float, max_steps: int) -> Tensor:
    if sigma**2 >= problem.scatter:
        return torch.zeros_like(x)
    design, usable = problem.design, problem.inverse_norms > 0
    residual = problem.centre(problem.y - design @ x)
    radius, length, history, settled = float(x.abs().sum()), 1 / len(residual), list[float](), True
    for _ in range(max_steps):
        descent = residual @ design * usable
        norm, steepest, along = torch.stack([residual.norm(), descent.abs().max(), descent @ x]).tolist()
        gap = radius * steepest - along
        close = abs(norm - sigma) <= tolerance * sigma + 1e-13 * math.sqrt(problem.scatter)
        # The second test is for σ out of reach, where this is the least-squares solution.
        if (close and gap <= tolerance * norm**2) or (steepest <= 1e-10 * norm and norm > sigma):
            break
        moved = not close and (settled or gap <= 0.2 * norm * abs(norm - sigma))
        if moved:
            radius, history = max(radius + norm * (norm - sigma) / steepest, 0), []
            if float(x.abs().sum()) > radius:
                x = _project(x, radius)
                residual, settled = problem.centre(problem.y - design @ x), False
                continue
        step = _project(x + length * descent, radius) - x
        change = problem.centre(design @ step)
        slope, curvature, size = torch.stack([descent @ step, change @ change, step @ step]).tolist()
        if not (slope > 0 and curvature > 0):
            if close or moved:
                break
            settled = True
            continue
        # The full step stands unless it is worse than the last few; then the exact minimum along it does.
        history = [*history[-9:], norm**2 / 2]
        share = 1.0 if history[-1] - slope + curvature / 2 <= max(history) - 1e-4 * slope else slope / curvature
        x, residual = torch.add(x, step, alpha=share), torch.add(residual, change, alpha=-share)
        length = size / curvature
        settled = abs(share * slope - share**2 * curvature / 2) <= 1e-4 * norm * abs(norm - sigma)
    return x


def _project(x: Tensor, radius: float) -> Tensor:
    """The closest point of the ℓ¹ ball."""
    sizes = x.abs()
    counts = torch.arange(1, len(x) + 1, dtype=x.dtype, device=x.device)
    threshold = ((sizes.sort(descending=True).values.cumsum(dim=0) - radius) / counts).max().clamp_min(0)
    return x.sign() * (sizes - threshold).clamp_min(0)
