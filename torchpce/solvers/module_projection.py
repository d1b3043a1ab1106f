"""A cheap function, such as a neural network, as an expansion: by least squares on many quasi-random points.

A sparse grid would need fewer points for a smooth function, but it has no measure of its error, and fails at the kinks
of a ReLU network.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import scipy.special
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
from torchpce.inputs.sampling import unit_sample
from torchpce.polynomials import count_terms
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.neighbours import forward_neighbours

_BATCH, _POINTS_PER_TERM, _MOST_DEGREE = 4096, 8, 30
_POOR = 1e-2
# A function may not be defined further out in a tail than this normal score.
_REACH = 5.5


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
    """
    inputs, tolerance, rng = as_inputs(inputs), check_number("tolerance", tolerance, least=0), make_rng(random_state)
    n = check_count("points", points, _POINTS_PER_TERM * (2 * len(inputs) + 1))
    check_memory(4 * n * n / _POINTS_PER_TERM, f"A projection on {n:,} points", "Use fewer points.")
    x, weights = map(torch.cat, zip(*(_widened(inputs, count, rng) for count in (n, n // 4)), strict=True))
    with evaluating(module) as call, torch.set_grad_enabled(differentiable):
        y = torch.cat([call(batch) for batch in x.split(_BATCH)])
    if y.ndim not in (1, 2) or len(y) != len(x):
        raise ValueError(f"The module must map n points to (n,) or (n, m) outputs; got {(*y.shape,)} for {len(x)}.")
    columns = y.reshape(len(y), -1)
    if (failed := ~columns.isfinite().all(dim=1)).any():
        raise ValueError(
            f"The module gives NaN or infinity at {x[first_true(failed)].tolist()}. Bound the inputs' laws."
        )
    roots, level = weights.sqrt().to(y.device)[:, None], columns.median(dim=0).values.detach()
    centred = (columns - level).detach()
    centred = (centred - (roots.square() * centred).mean(dim=0)) * roots
    unit = centred / centred.square().mean(dim=0).sqrt().clamp_min(1e-300)
    basis, fit, errors = _grow(inputs, x.to(y.device), roots, unit, n, tolerance)
    if (error := float(errors.max())) > max(_POOR, tolerance):
        warn(
            f"The expansion misses {error:.1%} of the module's variance, and its statistics are off by about as much. "
            "Raise points; a jump or a fast oscillation needs very many.",
            FitWarning,
        )
    coefficients = fit.coefficients((columns[:n] - level) * roots[:n]) + basis.is_constant[:, None] * level
    return Expansion(basis, coefficients.reshape(-1, *y.shape[1:]))


@contextmanager
def evaluating(module: Callable[[Tensor], Any]) -> Iterator[Callable[[Tensor], Tensor]]:
    """A function or a module, as a function from float64 points to float64 outputs."""
    like, modes = None, {}
    if isinstance(module, nn.Module):
        like = next((t for t in chain(module.parameters(), module.buffers()) if t.is_floating_point()), None)
        modes = {each: each.training for each in module.modules()}
        module.eval()
    try:
        yield lambda x: as_tensor(module(x if like is None else x.to(like)), "The output")
    finally:
        for each, training in modes.items():
            each.training = training


def _widened(inputs: Inputs, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Points of which half reach further into open tails, where high degrees would run wild, and their weights."""
    scores = torch.from_numpy(scipy.special.ndtri(unit_sample(count, len(inputs), "sobol", rng)))
    tails = [i for i, law in enumerate(inputs.marginals) if not law.is_bounded and not law.is_discrete]
    wider, half = 1 + 0.8 / max(len(tails), 1) ** 0.33, count // 2
    scores[:half, tails] = scores[:half, tails] * wider
    ratios = (scores[:, tails].square().sum(dim=1) * (1 - wider**-2) / 2 - len(tails) * np.log(wider)).exp()
    return inputs.from_scores(scores.clamp(-_REACH, _REACH)), count / (count - half + half * ratios)


def _grow(
    inputs: Inputs, x: Tensor, roots: Tensor, y: Tensor, n: int, tolerance: float
) -> tuple[Basis, LinearFit, Tensor]:
    """The best basis for standardised outputs, its weighted fit to the first ``n``, and its errors on the rest."""
    caps, most = [min(top, _MOST_DEGREE) for top in inputs.max_degrees], n // _POINTS_PER_TERM
    indices, best, misses = Basis(inputs, 1).indices, None, 0
    for _ in progress(range(2 * _MOST_DEGREE), "Growing the basis"):
        basis = Basis(inputs, indices=indices).to(x.device)
        fit = LinearFit(basis(x[:n]).mul_(roots[:n]))
        coefficients = fit.coefficients(y[:n])
        errors = (basis(x[n:]) @ coefficients * roots[n:] - y[n:]).square().mean(dim=0)
        misses = 0 if best is None or errors.sum() < 0.85 * best[2].sum() else misses + 1
        if best is None or errors.sum() < best[2].sum():
            best = basis, fit, errors
        # Until the fit has found something, the terms that matter may all lie higher.
        if errors.max() <= tolerance or misses >= (2 if errors.max() < _POOR else 4):
            break
        # A coefficient near its own error is noise. High degrees in open tails have large errors, and so drop out.
        sizes = coefficients.square().sum(dim=1)
        clear = (sizes > 3 * errors.sum() * fit.root.square().sum(dim=1)) | basis.is_constant
        kept = torch.where(clear, sizes + basis.is_constant * 1e9, -1.0).topk(min(int(clear.sum()), most // 2)).indices
        count = min(most - len(kept), max(64, 2 * len(kept)))
        grown = forward_neighbours(indices[kept.cpu()], sizes[kept].sqrt().cpu(), count, caps, len(inputs))
        indices = unique_indices(torch.cat([grown, _lowest(inputs, (misses + 1) * 64)]))[0][:most]
    assert best is not None
    return best


def _lowest(inputs: Inputs, count: int) -> Tensor:
    """The largest total-degree set of up to ``count`` terms, which finds interactions that have no main effect."""
    degrees = (
        p for p in range(_MOST_DEGREE, 0, -1) if count_terms(len(inputs), p, max_degrees=inputs.max_degrees) <= count
    )
    return Basis(inputs, next(degrees, 0)).indices
