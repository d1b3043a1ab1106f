"""One method with ``transform=``: its fit of the transformed output, weighed against its fit without a transform."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpce.expansion.model import Part
from torchpce.fitting.learner import Candidate, candidate_weights, mix
from torchpce.fitting.output import Output
from torchpce.fitting.process_members import process_candidate
from torchpce.fitting.runs import Runs
from torchpce.fitting.series_members import series_candidate
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import MarginalLikelihood
from torchpce.gp.map_estimate import MAPEstimate, best_transform, has_plateau
from torchpce.gp.search import best_hyperparameters
from torchpce.gp.transforms import Held, Linear, Log, Transform
from torchpce.models.process import Process

# A fit whose relative error is below this has only rounding left to gain.
_EXACT = 1e-24

# So many rows are enough to choose a family of transforms.
_PILOT_ROWS = 200
# Centring would cost too many digits of a value this small beside the largest.
_WIDE_RANGE = 1e-6

#: A method's fit of an output under a transform, which it may refine. The last argument is the seed.
TransformedFit = Callable[[Output, Held, int], Candidate]


@dataclass(frozen=True)
class FittedTransform:
    """The transform of one output, up to a shift and a factor.

    Attributes:
        name: ``"none"``, ``"log"``, ``"power"``, ``"shifted power"``, ``"mirrored power"`` or ``"arcsinh"``.
        parameters: ``power``; ``power`` and ``origin``; or ``centre`` and ``width``. They are the likeliest
            values, and all but the power are in the units of the output.
        weight: The share of the prediction that has this transform. The rest has none.
    """

    name: str
    parameters: dict[str, float]
    weight: float = 1.0

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items())
        text = f"{self.name} ({values})" if values else self.name
        return text if self.weight == 1 else f"{text}, with weight {self.weight:.2f}"


def log_part(runs: Runs, method: TransformedFit, seed: int, column: Tensor) -> Part:
    """Return the fit of a ``(1,)`` column's logarithm. It is not centred, which would round its least values away."""
    output = Output(runs, column, centre=False)
    log = Log(output.rows.y, output.rows.derivatives, output.origin)
    seed += int(column)
    return mix(output, [method(output, Held(log, log.start()), seed)], seed)


def auto_part(runs: Runs, method: TransformedFit, seed: int, plain: Part) -> Part:
    """Return the ``plain`` fit of one column, mixed with a transformed fit if that earns any weight."""
    if plain.model.loo_residuals.square().mean() < _EXACT:
        return plain
    values = runs.y.detach()[:, plain.columns]
    spans_many_decades = _has_one_sign(values) and values.abs().min() < _WIDE_RANGE * values.abs().max()
    output = Output(runs, plain.columns, centre=bool(plain.shift != 0) and not spans_many_decades)
    seed += int(plain.columns)
    try:
        transform = _likeliest_transform(output, seed)
        if transform is None:
            return plain
        transformed = method(output, transform, seed)
    except (ValueError, ArithmeticError, torch.linalg.LinAlgError):  # The runs don't support any transform.
        return plain
    if not math.isfinite(transformed.error * transformed.optimism):
        return plain
    candidates = [as_candidate(plain, output, None, seed), transformed]
    return mix(output, candidates, seed) if candidate_weights(candidates)[1] else plain


def as_candidate(part: Part, output: Output, transform: Held | None, seed: int) -> Candidate:
    """Return a fit of the physical output, or of its transformed runs, as a candidate in the units of ``output``."""
    if part.model.is_polynomial:
        return series_candidate(part, output, transform)
    process = cast(Process, part.model)
    source = process.likelihood
    rows = output.with_inputs(source.inputs).rows
    warp: Transform | None = None
    if transform is not None:
        warp = transform = transform.on(rows.y, rows.derivatives)
    elif part.shift != output.shift:
        warp = Linear(rows.y, rows.derivatives)
    # Only the unit of the modelled values changes, so the hyperparameters stay.
    likelihood = dataclasses.replace(source, y=rows.y, warp=warp, noise_features=None)
    if source.mean is not None:
        likelihood = likelihood.with_trend(source.mean)
    best = process.raw_parameters
    is_drawn = process.banded
    if transform is not None and transform.family.size and _maximises_posterior(likelihood):
        likelihood = likelihood.with_warp(transform.family)
        best = best_hyperparameters(likelihood, torch.cat([best, transform.raw_parameters])).x
        is_drawn = is_drawn or process.integrate  # A learned transform is uncertain, even where the kernel was given.

    # Folds may have set the variance above the likelihood's own estimate. Leave-one-out is then that much too small.
    estimate = source.total_variance(process.state)
    optimism = float(process.total_variance / estimate)

    def rescale(variances: Tensor) -> Tensor:
        # Where a trend fits exactly, both estimates are rounding, and their ratio would be chance.
        return process.total_variance * (variances + _EXACT) / (estimate + _EXACT)

    found = MAPEstimate(likelihood, best, 0.0)
    return process_candidate("process", found, rows.y, seed if is_drawn else None, optimism, rescale)


def transformed_runs(output: Output, transform: Held) -> Runs:
    """Return the runs with one output alone, transformed, and any gradients by the chain rule."""
    runs = output.runs
    z, slopes = transform.forward(transform.start(), output.rows.y[: len(runs.x)])
    gradients = None
    if runs.gradients is not None:
        given = runs.gradients[..., output.column]
        # A NaN that met the slopes would spread to their derivatives.
        products = torch.where(given.isnan(), 0.0, given) * (slopes / output.scale)[:, None]
        gradients = torch.where(given.isnan(), torch.nan, products)
    name = runs.outputs.of_column(int(output.column))
    outputs = dataclasses.replace(runs.outputs, names=(name,), complex=False)
    return dataclasses.replace(runs, y=z, outputs=outputs, constant=runs.constant[output.column], gradients=gradients)


def check_logarithms(runs: Runs) -> None:
    """Refuse outputs that vary and have no logarithm."""
    if runs.outputs.complex:
        raise ValueError('transform="log" needs real outputs. Fit the magnitude, or use transform="auto".')
    for column in (~runs.constant).nonzero()[:, 0].tolist():
        values = runs.y.detach()[:, column]
        if not _has_one_sign(values):
            raise ValueError(
                f'transform="log" needs an output that is always positive or always negative, but '
                f"{runs.outputs.of_column(column)} goes from {float(values.min()):.6g} to {float(values.max()):.6g}. "
                'Use transform="auto", which can shift it.'
            )


def _likeliest_transform(output: Output, seed: int) -> Held | None:
    """Return the transform of most evidence under PCE-GPR on some of the runs, or ``None`` if they can't tell."""
    rows = pilot = output.rows
    if len(rows.y) > _PILOT_ROWS:  # The least and the greatest value stay, since they bound a transform.
        by_value = rows.y.detach()[: len(rows.x), 0].cpu().argsort()
        others = np.random.default_rng(seed).permutation(by_value[1:-1].numpy())[: _PILOT_ROWS - 2]
        picks = torch.cat([by_value[[0, -1]], torch.from_numpy(others)]).to(rows.y.device)
        pilot = Rows(rows.x[picks], rows.y[picks], rows.weights[picks], None)
    likelihoods = [ChaosOptions().likelihood(inputs, pilot) for inputs in output.runs.germ_choices()]
    if has_plateau(likelihoods[0]):
        return None
    likelihood, best, _ = best_transform([MAPEstimate.of(each) for each in likelihoods], output.origin)
    assert likelihood.warp is not None
    return Held(likelihood.warp.on(rows.y, rows.derivatives), likelihood.split(best).warp)


def _has_one_sign(values: Tensor) -> bool:
    return bool(values.min() > 0) or bool(values.max() < 0)


def _maximises_posterior(likelihood: MarginalLikelihood) -> bool:
    """Leave-one-out errors don't compare across transforms, and the paper's search would ignore their prior."""
    is_geometric = isinstance(likelihood.gram, SeriesGram) and not likelihood.gram.is_adaptive
    return likelihood.settings.objective == "ml" and not is_geometric
