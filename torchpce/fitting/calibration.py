"""Calibrating a simulator's inputs to measurements, through a fitted surrogate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, as_vector, column_names, in_kind, to_numpy
from torchpce.core.errors import FitWarning, check_count, check_level, listing, suggest, warn
from torchpce.core.estimate import Estimate, format_estimates
from torchpce.core.memory import check_memory
from torchpce.core.outputs import Outputs
from torchpce.fitting.fit import Fit
from torchpce.fitting.summary import warn_of_chains
from torchpce.inputs import Inputs
from torchpce.inputs.domain import check_points

# Below this chance of so large a misfit, the measurements are taken to disagree with the model.
_SURPRISING = 1e-4


@dataclass(frozen=True, repr=False)
class InputPosterior:
    """What measurements say about the unknown inputs.

    Attributes:
        inputs: Each unknown input's posterior mean, deviation and interval.
        draws: ``(chains * draws, unknowns)`` in physical units, in the order of ``inputs.names``.
        noise: The same as ``inputs`` for a measurement's deviation, if that had a prior.
        diagnostics: NUTS's ``r_hat``, ``effective_draws`` and ``divergences``.
        model: The Pyro model, for other inference.
    """

    inputs: Estimate
    draws: Any
    noise: Estimate | None
    diagnostics: dict[str, Any]
    model: Any

    def to_frame(self) -> Any:
        """A row for each unknown input."""
        return self.inputs.to_frame()

    def __repr__(self) -> str:
        noise = "" if self.noise is None else f"\n\n{format_estimates({'noise': self.noise})}"
        chains = f"{self.diagnostics['effective_draws']:.0f} effective draws; r_hat {self.diagnostics['r_hat']:.2f}"
        return f"{format_estimates({'mean': self.inputs})}{noise}\n\n{chains}"


def calibrate(
    fit: Fit, measurements: Any, noise: Any, known: Any, draws: int, chains: int, level: float, seed: int
) -> InputPosterior:
    """Check the arguments of ``Surrogate.calibrate``, and sample."""
    from torchpce.bayes.inverse import InverseProblem, sample_inverse

    outputs, device, level = fit.runs.outputs, fit.runs.x.device, check_level(level)
    draws, chains = check_count("draws", draws, 10), check_count("chains", chains)
    table = _read_measurements(measurements, outputs, device)
    rows, measured = (~table.isnan()).nonzero().T
    check_memory(12 * len(rows) ** 2, f"The covariance of {len(rows):,} measurements", "Average the repeated ones.")
    prior, columns, points = _read_known(fit.runs.inputs, known, len(table), device)
    distinct, settings = (
        torch.from_numpy(a).to(device) for a in np.unique(to_numpy(points), return_inverse=True, axis=0)
    )
    problem = InverseProblem(
        prior,
        distinct,
        columns,
        partial(_surrogate, fit),
        _error_correlation(fit),
        table[rows, measured],
        settings.flatten()[rows],
        measured,
        _read_noise(noise, outputs, device),
    )
    sites, diagnostics = sample_inverse(problem, draws, chains, seed)
    warn_of_chains(diagnostics, "the inputs", "Several solutions may fit: look at .draws, or raise draws.")
    x, deviations = prior.from_scores(sites["scores"]), sites.get("noise")
    _warn_of_misfit(problem, x, problem.noise if deviations is None else deviations.mean(dim=0))

    def estimate(values: Tensor, **labels: Any) -> Estimate:
        return Estimate.from_draws(values.mean(dim=0), values, level, **labels).in_kind(outputs.tensor, single=False)

    scatter = None
    if deviations is not None:
        scatter = (
            estimate(deviations, outputs=outputs.names) if deviations[0].numel() > 1 else estimate(deviations.flatten())
        )
    return InputPosterior(
        estimate(x, names=tuple(prior.names)), in_kind(x, outputs.tensor), scatter, diagnostics, problem
    )


def _surrogate(fit: Fit, x: Tensor) -> tuple[Tensor, Tensor]:
    """What a fit puts down to noise is mostly its own error, where the simulator is deterministic."""
    return fit.predict(x)[0], fit.covariance(x, noise=True)


def _error_correlation(fit: Fit) -> Tensor:
    """From the leave-one-out residuals, shrunk by about its own sampling error."""
    residuals = fit.gather(lambda part: part.model.loo_residuals).detach()
    unit = residuals / residuals.norm(dim=0).clamp_min(1e-300)
    correlation = unit.T @ unit * (1 - len(unit) ** -0.5)
    return correlation + (1 - correlation.diagonal()).diag()


def _read_measurements(measurements: Any, outputs: Outputs, device: torch.device) -> Tensor:
    """``(experiments, m)`` with NaN for what was not measured."""
    if outputs.complex:
        raise ValueError("Calibration needs real outputs. Fit the magnitude, or the real and imaginary parts.")
    m, names = len(outputs.names), column_names(measurements) if hasattr(measurements, "columns") else None
    if names is not None:
        if unknown := [name for name in names if name not in outputs.names]:
            raise ValueError(
                f"No output {unknown[0]!r} among {listing(outputs.names)}.{suggest(unknown[0], outputs.names)}"
            )
        measurements = measurements.reindex(columns=list(outputs.names))
    table = as_tensor(measurements, "measurements", device).detach()
    table = table.reshape(-1, 1) if m == 1 and table.ndim < 2 else table[None] if table.ndim == 1 else table
    if table.ndim != 2 or table.shape[1] != m:
        raise ValueError(
            f"measurements must have shape (experiments, {m}), a column for each output; got {(*table.shape,)}."
        )
    if table.isinf().any() or table.isnan().all():
        raise ValueError(
            "measurements must be finite, with NaN for what was not measured, and hold at least one value."
        )
    return table


def _read_known(inputs: Inputs, known: Any, count: int, device: torch.device) -> tuple[Inputs, Tensor, Tensor]:
    """The prior of the unknown inputs, their columns, and ``(count, d)`` points with the known values in place."""
    if known is not None and not (isinstance(known, Mapping) or hasattr(known, "columns")):
        raise TypeError(f"known must be a dict or a data frame of values by input name; got {type(known).__name__}.")
    given = {
        inputs.index(name): as_vector(known[name], f"known[{name!r}]", device)
        for name in (() if known is None else known)
    }
    points = as_tensor([law.icdf(0.5) for law in inputs.marginals], "The medians", device).repeat(count, 1)
    for i, values in given.items():
        if values.numel() not in (1, count):
            raise ValueError(f"known has {len(values)} values of {inputs.names[i]}, but there are {count} experiments.")
        points[:, i] = values.detach()
    check_points(points, inputs.names, inputs.marginals)
    free = [i for i, law in enumerate(inputs.marginals) if i not in given and not law.is_constant]
    if not free:
        raise ValueError("Every input is known or constant, so there is nothing to calibrate.")
    if discrete := [inputs.names[i] for i in free if inputs[i].is_discrete]:
        raise ValueError(f"NUTS needs continuous unknowns, and {listing(discrete)} is discrete. Give it in known.")
    matrix = inputs.correlation
    if matrix is not None and (linked := [inputs.names[i] for i in given if matrix[i, free].any()]):
        raise ValueError(f"{listing(linked)} is known, but correlated with an unknown input. Leave it unknown too.")
    prior = Inputs({inputs.names[i]: inputs[i] for i in free}, None if matrix is None else matrix[free][:, free])
    return prior, torch.tensor(free).to(device), points


def _read_noise(noise: Any, outputs: Outputs, device: torch.device) -> Any:
    m = len(outputs.names)
    if not isinstance(noise, torch.distributions.Distribution):
        noise = as_vector(noise, "noise", device).detach()
        if noise.numel() not in (1, m) or not (noise > 0).all():
            raise ValueError(
                f"noise must be one positive deviation, or one for each of {m} outputs; got {noise.tolist()}."
            )
        return noise
    if not hasattr(noise, "to_event"):
        raise TypeError(
            f"A prior on the noise must come from pyro.distributions, such as HalfNormal(0.1); got {noise}."
        )
    shape = noise.batch_shape + noise.event_shape
    if shape not in ((), (1,), (m,)) or noise.support is None or noise.support.check(torch.full(shape, -1e-30)).any():
        raise ValueError(f"A prior on the noise must be on positive numbers, one or {m} of them; got {noise}.")
    return noise.to_event()


@torch.no_grad()
def _warn_of_misfit(problem: Any, draws: Tensor, noise: Tensor) -> None:
    """The smallest chi-square among some draws is below that of the truth, so this errs toward silence."""
    scatter, squares = noise.to(draws).expand(len(problem.correlation))[problem.outputs].square().diag(), []
    for x in draws[:: max(1, len(draws) // 16)]:
        mean, covariance = problem.predictive(x)
        squares.append((problem.values - mean) @ torch.linalg.solve(covariance + scatter, problem.values - mean))
    least, count = torch.stack(squares).min().cpu(), len(problem.values)
    if torch.special.gammaincc(least.new_tensor(count / 2), least / 2) < _SURPRISING:
        warn(
            f"No inputs explain the measurements: they miss by {float(least / count) ** 0.5:.1f} deviations on "
            "average, so the intervals are too narrow. Check the units, the noise and the inputs' ranges.",
            FitWarning,
        )
