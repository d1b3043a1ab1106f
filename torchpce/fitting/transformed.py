"""One method with ``transform=``: its fit of the transformed output, weighed against its fit without a transform."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.expansion import Posterior
from torchpce.fitting.fit import Part
from torchpce.fitting.members import (
    Candidate,
    ProcessLatent,
    member_weights,
    process_candidate,
    states_candidate,
    weighted,
)
from torchpce.fitting.output import Output, spans_many_decades
from torchpce.fitting.runs import Runs
from torchpce.fitting.series_members import SeriesLatent, series_candidate
from torchpce.gp.fixed_transforms import Held, Linear
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import MarginalLikelihood
from torchpce.gp.search import best_hyperparameters
from torchpce.gp.transforms import Transform
from torchpce.inputs import Inputs
from torchpce.models.mixture import Mixture
from torchpce.models.process import Process

# A fit whose relative error is below this has only rounding left to gain.
_EXACT = 1e-24

#: A method's fit of an output under a transform, which it may refine. The last argument is the seed.
Method = Callable[[Output, Held, int], Candidate]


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


class MixtureWithoutIntervals(Mixture):
    """A mixture whose statistics are those of its prediction alone."""

    def posterior_under(self, inputs: Inputs) -> Posterior:
        return dataclasses.replace(super().posterior_under(inputs), draws=None)


def log_part(runs: Runs, method: Method, kind: type[Mixture], seed: int, column: Tensor) -> Part:
    """The fit of a ``(1,)`` column's logarithm. The column is not centred, which would round its least values away."""
    output = Output(runs, column, centre=False)
    seed += int(column)
    return _mixed(output, [method(output, output.logarithm(), seed)], [1.0], kind, seed)


def auto_part(runs: Runs, method: Method, kind: type[Mixture], seed: int, plain: Part) -> Part:
    """The ``plain`` fit of one column, mixed with a transformed fit if that earns any weight."""
    if plain.model.loo_residuals.square().mean() < _EXACT:
        return plain
    is_centred = bool(plain.shift != 0) and not spans_many_decades(runs, plain.columns)
    output = Output(runs, plain.columns, is_centred)
    seed += int(plain.columns)
    try:
        transform = output.likeliest_transform(seed)
        if transform is None:
            return plain
        transformed = method(output, transform, seed)
    except (ValueError, ArithmeticError, torch.linalg.LinAlgError):  # The runs don't support any transform.
        return plain
    if not math.isfinite(transformed.error * transformed.optimism):
        return plain
    candidates = [as_candidate(plain, output, None, seed), transformed]
    weights = member_weights(candidates)
    return _mixed(output, candidates, weights, kind, seed) if weights[1] else plain


def as_candidate(part: Part, output: Output, transform: Held | None, seed: int) -> Candidate:
    """A fit of the physical output, or of its transformed runs, as a candidate in the units of ``output``."""
    process = part.model
    if not isinstance(process, Process):
        return series_candidate(part, output, transform)
    source = process.likelihood
    rows = output.with_inputs(source.inputs).rows
    warp: Transform | None = None
    if transform is not None:
        transform = transform.on(rows.y, rows.derivatives)
        warp = transform
    elif part.shift != output.shift:
        warp = Linear(rows.y, rows.derivatives)
    # Only the unit of the modelled values changes, so the hyperparameters stay.
    likelihood = MarginalLikelihood(source.gram, rows.y, source.weights, source.settings, source.derivatives, warp)
    if source.mean is not None:
        likelihood = likelihood.with_trend(source.mean)

    raw_parameters = process.raw_parameters
    if transform is not None and transform.family.size and _maximises_posterior(likelihood):
        likelihood = likelihood.with_warp(transform.family)
        raw_parameters = best_hyperparameters(likelihood, torch.cat([raw_parameters, transform.raw_parameters])).x
    candidate = _process_candidate(
        likelihood, raw_parameters, rows.y, process.banded or _draws_transform(process, raw_parameters), seed
    )

    # Folds may have set the variance above the likelihood's own estimate. Leave-one-out is then that much too small.
    estimate = source.total_variance(process.state)
    latent = candidate.member.latent
    assert isinstance(latent, ProcessLatent)
    # Where a trend fits exactly, both estimates are rounding, and their ratio would be chance.
    latent.total_variances = process.total_variance * (latent.total_variances + _EXACT) / (estimate + _EXACT)
    return dataclasses.replace(candidate, optimism=float(process.total_variance / estimate))


def fitted_transform(part: Part) -> FittedTransform:
    """The transform in a part of one column."""
    members = part.model.members if isinstance(part.model, Mixture) else []
    for member in members:
        if member.transform is not None and not isinstance(member.transform, Linear):
            # A process has its best values first, and the states of a series lie evenly about them.
            best = member.parameters[0] if isinstance(member.latent, ProcessLatent) else member.parameters.mean(dim=0)
            parameters = member.transform.described(best, float(part.shift), float(part.scale))
            return FittedTransform(member.transform.name, parameters, member.weight)
    return FittedTransform("none", {})


def heaviest_model(model: object) -> object:
    """A model itself or, for a mixture, that of its heaviest member, at the best hyperparameters."""
    if not isinstance(model, Mixture):
        return model
    latent = model.members[0].latent
    if isinstance(latent, SeriesLatent):
        return latent.model
    assert isinstance(latent, ProcessLatent)
    return Process(latent.likelihood, latent.raw_states[0], latent.y, model.seed, integrate=False)


def _mixed(output: Output, candidates: list[Candidate], weights: list[float], kind: type[Mixture], seed: int) -> Part:
    members, residuals = weighted(candidates, weights)
    mixture = kind(members, output.runs.inputs, output.runs.x, residuals[:, None], seed)
    return Part(mixture, output.column, output.shift, output.scale)


def _maximises_posterior(likelihood: MarginalLikelihood) -> bool:
    """Leave-one-out errors don't compare across transforms, and the paper's search would ignore their prior."""
    is_geometric = isinstance(likelihood.gram, SeriesGram) and not likelihood.gram.is_adaptive
    return likelihood.settings.objective == "ml" and not is_geometric


def _draws_transform(process: Process, raw_parameters: Tensor) -> bool:
    """Whether a learned transform is uncertain, even where the kernel was given."""
    return process.integrate and len(raw_parameters) > len(process.raw_parameters)


def _process_candidate(likelihood: MarginalLikelihood, mode: Tensor, y: Tensor, drawn: bool, seed: int) -> Candidate:
    """A process over draws of its hyperparameters, or at their mode alone."""
    if drawn:
        return process_candidate("process", likelihood, mode, y, seed)
    return states_candidate("process", likelihood, likelihood.factorize(mode), [], y)
