"""Skewness and kurtosis: exact from the square of the expansion, or by quasi-Monte Carlo where that is too large."""

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import FitWarning, TooLargeError, warn
from torchpce.expansion import Basis, Expansion
from torchpce.expansion.product import Square
from torchpce.statistics.analysis import Analysis, Sampled
from torchpce.statistics.quasi_monte_carlo import REPLICATES, quasi_points, sampling_errors

_POINTS, _POINTS_FOR_DRAWS = 2**14, 2**13
_LEADING = 300
# A fitted polynomial whose kurtosis is this many times the sampled one owes it to tails that no run has seen.
_RUNAWAY = 10


def shape_moments(analysis: Analysis) -> Sampled:
    """``(2, m)`` skewness and kurtosis, with draws for the posterior and for any error of sampling."""
    if analysis.outputs.complex:
        raise ValueError("Skewness and kurtosis need real outputs. Fit the magnitude, or the two parts.")
    values, draws = [], []
    for k, part in enumerate(analysis.parts):
        drawn = analysis.thinned(k)[0]
        value, replicates = shape_of(part.basis, part.mean, fitted=drawn is not None)
        values.append(torch.where((part.mean != 0)[~part.basis.is_constant].any(dim=0), value, torch.nan))
        errors = [] if drawn is None else [analysis.magnify * _scatter(part.basis, part.mean, drawn)]
        if replicates is not None:
            errors.append(sampling_errors(replicates, analysis.thinned_count, np.random.default_rng(0)))
        draws.append(sum(errors, start=values[-1].detach()) if errors else None)
    return analysis.join(values, draws)


def shape_of(basis: Basis, coefficients: Tensor, fitted: bool = False) -> tuple[Tensor, Tensor | None]:
    """``(2, m)`` skewness and kurtosis of ``(terms, m)`` coefficients, and their replicates if they were sampled.

    Where the square of all terms is too large, the largest terms are exact, and only what the others add is sampled.
    With ``fitted``, a kurtosis that comes from far tails alone is not believed.
    """
    sizes, count = _unit(basis, coefficients.detach()).square().amax(dim=1), len(basis)
    order = sizes.argsort(descending=True)
    while True:
        rows = order[:count].sort().values
        lead = basis if count == len(basis) else Basis(basis.inputs, indices=basis.indices[rows]).to(rows.device)
        try:
            value = _exact_shape(Square(lead), lead, coefficients[rows])
            break
        except TooLargeError:
            if count == 1:
                value = _sampled_shape(lead, coefficients[rows], _POINTS, 0)
                break
            count = max(1, min(count // 2, _LEADING, int((sizes > 1e-12).sum())))
    suspect = fitted and bool((value[1] > _RUNAWAY).any())
    if count == len(basis) and not suspect:
        return value, None
    points = _POINTS if suspect or sizes[order[count:]].sum() > 1e-8 else _POINTS // 16
    whole, part = (
        torch.stack([_sampled_shape(terms, c, points, seed) for seed in range(REPLICATES)])
        for terms, c in ((basis, coefficients), (lead, coefficients[rows]))
    )
    runaway = (value[1] > _RUNAWAY * part[:, 1].mean(dim=0)) & suspect
    if runaway.any():
        warn("The fitted polynomial grows fast in far tails, so its skewness and kurtosis were sampled.", FitWarning)
    replicates = torch.where(runaway, whole, value + (whole - part))
    return replicates.mean(dim=0), replicates


def _exact_shape(square: Square, basis: Basis, coefficients: Tensor) -> Tensor:
    unit = _unit(basis, coefficients)
    squared = square(unit)
    return torch.stack([(square.on_factors(squared) * unit).sum(dim=0), squared.square().sum(dim=0)])


@torch.no_grad()
def _scatter(basis: Basis, mean: Tensor, drawn: Tensor) -> Tensor:
    """``(draws, 2, m)`` how far the shapes of ``(draws, terms, m)`` draws lie from that of their mean."""
    columns = torch.cat([mean[None], drawn]).movedim(0, 1).flatten(1)
    shapes = _sampled_shape(basis, columns, _POINTS_FOR_DRAWS, 0).view(2, -1, mean.shape[1]).movedim(1, 0)
    return shapes[1:] - shapes[0]


def _unit(basis: Basis, coefficients: Tensor) -> Tensor:
    """The coefficients of the output with mean 0 and variance 1, or zeros for a constant one."""
    centred = coefficients * ~basis.is_constant[:, None]
    centred = centred / centred.detach().abs().amax(dim=0).clamp_min(1e-300)
    return centred / centred.square().sum(dim=0).clamp_min(1e-30).sqrt()


def _sampled_shape(basis: Basis, coefficients: Tensor, count: int, seed: int) -> Tensor:
    unit, points, rows = _unit(basis, coefficients), quasi_points(basis, count, seed), []
    for start in range(0, unit.shape[1], 512):
        block = unit[:, start : start + 512]
        y = Expansion(basis, block).requires_grad_(block.requires_grad)(points)
        y = y - y.mean(dim=0)
        y = y / y.square().mean(dim=0).clamp_min(1e-30).sqrt()
        rows.append(torch.stack([(y**3).mean(dim=0), (y**4).mean(dim=0)]))
    return torch.cat(rows, dim=1)
