"""SPGL1 (van den Berg and Friedlander 2008): the least ``‖c‖₁`` whose residual is at most σ.

Spectral projected gradient steps solve the lasso at a radius τ, and Newton's method moves τ along the Pareto curve.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchpce.core.errors import check_number
from torchpce.solvers.cross_validation import by_folds, one_by_one
from torchpce.solvers.regression import Regression, Solution

#: Squared residuals to try, as shares of the outputs' sum of squares.
RESIDUAL_LEVELS = (0.3, 0.1, 0.03, *(10.0**-k for k in range(2, 17)))
PATIENCE = 2
# A full step may be no worse than the worst of this many before it.
_MEMORY = 10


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

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs([tp.Uniform(-1, 1)] * 3)
        >>> design = tp.Basis(inputs, degree=4)(inputs.sample(25, random_state=0))  # 35 terms, from 25 runs.
        >>> solution = tp.solvers.spgl1(design, 1 + 2 * design[:, 3] - design[:, 20], sigma=1e-4)
        >>> (solution.coefficients.abs() > 0.01).nonzero().flatten()
        tensor([ 0,  3, 20])
    """
    problem = Regression.of(design, y, sample_weight, intercept)
    if sigma is None:
        return by_folds(one_by_one(spgl1_path), problem, folds=5, patience=PATIENCE, random_state=random_state)
    sigma = check_number("sigma", sigma, least=0)
    coefficients = _denoised(problem, problem.zero_coefficients(), sigma, tolerance, max_steps)
    return Solution(problem.with_intercept(coefficients))


def spgl1_path(problem: Regression) -> Iterator[Solution]:
    """The solutions at falling σ, each started from the last."""
    coefficients = problem.zero_coefficients()
    for level in RESIDUAL_LEVELS:
        sigma = math.sqrt(level * problem.scatter)
        coefficients = _denoised(problem, coefficients, sigma, tolerance=0.05, max_steps=300)
        yield Solution(problem.with_intercept(coefficients))


def _denoised(problem: Regression, start: Tensor, sigma: float, tolerance: float, max_steps: int) -> Tensor:
    """``(terms,)`` the coefficients of least ℓ¹ norm whose centred residual has the norm σ."""
    if sigma**2 >= problem.scatter:
        return torch.zeros_like(start)
    design = problem.design
    usable = (problem.inverse_norms > 0).to(design)
    sigma_tolerance = tolerance * sigma + 1e-13 * math.sqrt(problem.scatter)

    coefficients = start
    residual = problem.centre(problem.residual(coefficients))
    radius = float(coefficients.abs().sum())
    step_length = 1 / len(residual)
    recent_losses: deque[float] = deque(maxlen=_MEMORY)
    is_settled = True  # Whether the loss at this radius has stopped falling.
    for _ in range(max_steps):
        descent = residual @ design * usable
        norm, steepest, along = torch.stack([residual.norm(), descent.abs().max(), descent @ coefficients]).tolist()
        duality_gap = radius * steepest - along
        distance = abs(norm - sigma)
        is_at_sigma = distance <= sigma_tolerance
        if is_at_sigma and duality_gap <= tolerance * norm**2:
            break
        if steepest <= 1e-10 * norm and norm > sigma:  # σ is out of reach, and this is the least-squares solution.
            break

        # Newton's step on the Pareto curve, once the lasso at this radius is solved well enough.
        is_solved = is_settled or duality_gap <= 0.2 * norm * distance
        moves_radius = is_solved and not is_at_sigma
        if moves_radius:
            radius = max(radius + norm * (norm - sigma) / steepest, 0)
            recent_losses.clear()
            if float(coefficients.abs().sum()) > radius:
                coefficients = _closest_in_ball(coefficients, radius)
                residual = problem.centre(problem.residual(coefficients))
                is_settled = False
                continue

        # A projected gradient step.
        step = _closest_in_ball(coefficients + step_length * descent, radius) - coefficients
        change = problem.centre(design @ step)
        slope, curvature, step_square = torch.stack([descent @ step, change @ change, step @ step]).tolist()
        if not (slope > 0 and curvature > 0):
            if is_at_sigma or moves_radius:
                break
            is_settled = True
            continue
        recent_losses.append(norm**2 / 2)
        share = _share_of_step(recent_losses, slope, curvature)
        coefficients = torch.add(coefficients, step, alpha=share)
        residual = torch.add(residual, change, alpha=-share)
        step_length = step_square / curvature  # Barzilai and Borwein's.
        decrease = share * slope - share**2 * curvature / 2
        is_settled = abs(decrease) <= 1e-4 * norm * distance
    return coefficients


def _share_of_step(recent_losses: deque[float], slope: float, curvature: float) -> float:
    """The full step stands unless it is worse than the last few; then the exact minimum along it does."""
    loss_after = recent_losses[-1] - slope + curvature / 2
    if loss_after <= max(recent_losses) - 1e-4 * slope:
        return 1.0
    return slope / curvature


def _closest_in_ball(x: Tensor, radius: float) -> Tensor:
    """The point of the ℓ¹ ball that is closest to a vector."""
    sizes = x.abs()
    counts = torch.arange(1, len(x) + 1, dtype=x.dtype, device=x.device)
    excesses = sizes.sort(descending=True).values.cumsum(dim=0) - radius
    threshold = (excesses / counts).max().clamp_min(0)
    return x.sign() * (sizes - threshold).clamp_min(0)
