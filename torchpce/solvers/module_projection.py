"""A cheap function, such as a neural network, as an expansion: by least squares on many quasi-random points.

A sparse grid would need fewer points for a smooth function, but it has no measure of its error, and fails at the kinks
of a ReLU network.
"""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpce.core.arrays import as_tensor, first_true
from torchpce.core.errors import FitWarning, check_count, check_number, warn
from torchpce.core.memory import check_memory
from torchpce.core.progress import progress
from torchpce.core.random import RandomState, make_rng
from torchpce.expansion import Basis, Expansion
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.inputs.widened import widened_sample
from torchpce.polynomials.indices import highest_degree, unique_indices
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.neighbours import forward_neighbours

_BATCH = 4096
_POINTS_PER_TERM = 8
_MOST_DEGREE = 30
# A fit that misses more than this share of a variance is poor.
_POOR = 1e-2
# A polynomial is unseen if its variance is this many times that at the points. Chance alone gives up to 2.4.
_UNSEEN = 4.0


@dataclass(frozen=True)
class Projection:
    """Some outputs as polynomials.

    Attributes:
        basis: The terms.
        fit: Weighted least squares on them.
        errors: ``(m,)`` each output's relative error on the points that check the fit.
        level: ``(m,)`` each output's median. It is taken out before the fit, so that a large mean costs no digits.
        coefficients: ``(terms, m)`` in the outputs' autograd graph.
    """

    basis: Basis
    fit: LinearFit
    errors: Tensor
    level: Tensor
    coefficients: Tensor


def project_module(
    module: Callable[[Tensor], Any],
    inputs: Inputs | Any,
    *,
    points: int = 8192,
    tolerance: float = 1e-6,
    differentiable: bool = False,
    random_state: RandomState = 0,
) -> Expansion:
    """An expansion of any module, for its moments and indices. It warns if it misses over 1% of a variance.

    The basis grows from the terms that matter, until the error on further points is small enough or stops falling.

    Args:
        module: Maps ``(n, d)`` physical values to ``(n,)`` or ``(n, m)`` outputs. An ``nn.Module`` runs in evaluation
            mode, on its own device and in its own dtype, and is left as it was.
        inputs: The inputs.
        points: How many points to fit. They support an eighth as many terms, and a quarter more check the fit.
        tolerance: The mean squared error, over the variance, that is small enough.
        differentiable: Whether the coefficients stay in the autograd graph of the module's parameters.
        random_state: Seeds the points.

    Examples:
        >>> import torch
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> layer = torch.nn.Linear(2, 1)
        >>> layer.weight.data = torch.tensor([[1.0, 2.0]])
        >>> expansion = tp.project_module(layer, inputs, points=256)
        >>> tp.statistics.sobol(expansion).total.value.detach().numpy().round(2).ravel()
        array([0.2, 0.8])
    """
    inputs = as_inputs(inputs)
    tolerance = check_number("tolerance", tolerance, least=0)
    rng = make_rng(random_state)
    n = check_count("points", points, _POINTS_PER_TERM * (2 * len(inputs) + 1))
    check_memory(4 * n * n / _POINTS_PER_TERM, f"A projection on {n:,} points", "Use fewer points.")

    x, roots = projection_points(inputs, n, rng)
    with evaluating(module) as call, torch.set_grad_enabled(differentiable):
        y = torch.cat([call(batch) for batch in x.split(_BATCH)])
    best = best_projection(inputs, x.to(y.device), roots.to(y.device), checked_columns(x, y), n, tolerance)
    error = float(best.errors.max())
    if error > max(_POOR, tolerance):
        warn(
            f"The expansion misses {error:.1%} of the module's variance, and its statistics are off by about as much. "
            "Raise points; a jump or a fast oscillation needs very many.",
            FitWarning,
        )
    return Expansion(best.basis, best.coefficients.reshape(-1, *y.shape[1:]))


def projection_points(inputs: Inputs, n: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return ``n`` points to fit and then a quarter as many to check, with the roots of their weights as a column."""
    points, weights = zip(*(widened_sample(inputs, count, rng) for count in (n, n // 4)), strict=True)
    return torch.cat(points), torch.cat(weights).sqrt()[:, None]


@contextmanager
def evaluating(module: Callable[[Tensor], Any]) -> Iterator[Callable[[Tensor], Tensor]]:
    """A function or a module, as a function from float64 points to float64 outputs."""
    like = None
    was_training = {}
    if isinstance(module, nn.Module):
        tensors = chain(module.parameters(), module.buffers())
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        was_training = {part: part.training for part in module.modules()}
        module.eval()

    def call(x: Tensor) -> Tensor:
        if like is not None:
            x = x.to(like)
        return as_tensor(module(x), "The output")

    try:
        yield call
    finally:
        for part, training in was_training.items():
            part.training = training


def checked_columns(x: Tensor, y: Tensor) -> Tensor:
    """``(n, m)`` the module's outputs at ``(n, d)`` points."""
    if y.ndim not in (1, 2) or len(y) != len(x):
        raise ValueError(
            f"The function must map n points to (n,) or (n, m) outputs; got {tuple(y.shape)} for {len(x)}."
        )
    columns = y[:, None] if y.ndim == 1 else y
    failed = ~columns.isfinite().all(dim=1)
    if failed.any():
        point = x[first_true(failed)].tolist()
        raise ValueError(f"The function gives NaN or infinity at {point}. Bound the inputs' distributions.")
    return columns


def _standardised(columns: Tensor, roots: Tensor) -> Tensor:
    """``(n, m)`` columns with weighted mean 0 and variance 1, times the ``(n, 1)`` roots of the weights."""
    mean = (roots.square() * columns).mean(dim=0)
    centred = (columns - mean) * roots
    std = centred.square().mean(dim=0).sqrt()
    return centred / std.clamp_min(1e-300)


def best_projection(
    inputs: Inputs, x: Tensor, roots: Tensor, y: Tensor, n: int, tolerance: float, hasty: bool = False
) -> Projection:
    """Grow a basis while that helps.

    Args:
        inputs: The inputs.
        x: ``(points, d)``.
        roots: ``(points, 1)`` the roots of their weights.
        y: ``(points, m)`` outputs.
        n: The first ``n`` points are fitted, and the rest check the fit.
        tolerance: The error that is small enough.
        hasty: Whether a good fit ends at the first round that does not halve its error.
    """
    level = y.detach().median(dim=0).values
    about_level = (y[:n] - level) * roots[:n]
    y = _standardised(y.detach() - level, roots)
    most_terms = n // _POINTS_PER_TERM
    indices = Basis(inputs, 1).indices
    best = None
    least_error = least_risk = y.new_tensor(torch.inf)
    misses = 0
    for _round in progress(range(2 * _MOST_DEGREE), "Growing the basis"):
        basis = Basis(inputs, indices=indices).to(x.device)
        fit = LinearFit(basis(x[:n]).mul_(roots[:n]))
        coefficients = fit.coefficients(y[:n])
        residuals = basis(x[n:]) @ coefficients * roots[n:] - y[n:]
        errors = residuals.square().mean(dim=0)
        current = Projection(basis, fit, errors, level, coefficients)

        is_good = errors.max() < _POOR
        is_progress = errors.sum() < (0.5 if hasty and is_good else 0.85) * least_error
        least_error = least_error.minimum(errors.sum())
        misses = 0 if is_progress else misses + 1
        risk = errors.sum() + _unseen_variance(fit, coefficients, errors)
        if best is None or risk < least_risk:
            best, least_risk = current, risk
        # Until the fit has found something, the terms that matter may all lie higher.
        patience = (2 if is_good else 4) - hasty
        if errors.max() <= tolerance or misses >= patience:
            break

        grown = _grown_indices(current, most_terms)
        lowest = _lowest_indices(inputs, 64 * (misses + 1))
        indices, _ = unique_indices(torch.cat([grown, lowest]))
        indices = indices[:most_terms]
    assert best is not None
    coefficients = best.fit.coefficients(about_level) + torch.where(best.basis.is_constant[:, None], level, 0.0)
    return dataclasses.replace(best, coefficients=coefficients)


def _unseen_variance(fit: LinearFit, coefficients: Tensor, errors: Tensor) -> Tensor:
    """The variance that polynomials have beyond the points, far in open tails, as far as their errors explain it."""
    if len(fit.q) * fit.root.square().sum() < _UNSEEN + 1.2 * len(fit.root):
        return errors.new_zeros(())
    gains, directions = torch.linalg.eigh(len(fit.q) * fit.root @ fit.root.T)
    squares = (directions.T @ coefficients).square().minimum(gains[:, None] * errors)
    return squares[gains > _UNSEEN].sum()


def _grown_indices(projection: Projection, most_terms: int) -> Tensor:
    """The terms whose ``(terms, m)`` coefficients stand clear of their errors, and their neighbours."""
    basis = projection.basis
    squares = projection.coefficients.square().sum(dim=1)
    # A coefficient near its own error is noise. High degrees in open tails have large errors, and so drop out.
    noise = 3 * projection.errors.sum() * projection.fit.root.square().sum(dim=1)
    is_clear = (squares > noise) | basis.is_constant
    priorities = torch.where(is_clear, squares, -1.0)
    priorities = torch.where(basis.is_constant, squares + 1e9, priorities)  # The constant always stays.
    kept = priorities.topk(min(int(is_clear.sum()), most_terms // 2)).indices
    count = min(most_terms - len(kept), max(64, 2 * len(kept)))
    indices, sizes = basis.indices[kept].cpu(), squares[kept].sqrt().cpu()
    limits = {"most_degree": _MOST_DEGREE, "max_interaction": len(basis.inputs)}
    return forward_neighbours(indices, sizes, count=count, inputs=basis.inputs, **limits)


def _lowest_indices(inputs: Inputs, count: int) -> Tensor:
    """The largest total-degree set of up to ``count`` terms, which finds interactions that have no main effect."""
    degree = highest_degree(len(inputs), count, 0, _MOST_DEGREE, **inputs.limits)
    return Basis(inputs, degree).indices
