"""Calibrating a simulator's inputs to measurements, through a fitted surrogate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchpce.core.arrays import Result, as_tensor, as_vector, to_numpy
from torchpce.core.errors import FitWarning, about, check_count, check_level, listing, suggest, warn
from torchpce.core.estimate import Estimate, format_estimates
from torchpce.core.labels import is_table, labelled_columns, labelled_row
from torchpce.core.memory import check_memory
from torchpce.core.modes import lasting_tensors
from torchpce.core.outputs import Outputs
from torchpce.fitting.fit import Fit
from torchpce.inputs import Inputs
from torchpce.inputs.domain import check_points

if TYPE_CHECKING:
    import pandas

    from torchpce.bayes.inverse import InverseProblem

# Below this chance of so large a misfit, the measurements are taken to disagree with the model.
_SURPRISING = 1e-4
# The misfit is the least among about this many draws.
_MISFIT_DRAWS = 16
_MOST_R_HAT = 1.1


@dataclass(frozen=True, repr=False)
class InputPosterior:
    """What measurements say about the unknown inputs.

    Attributes:
        inputs: Each unknown input's posterior mean, standard deviation and interval.
        draws: ``(chains * draws, unknowns)`` in physical units, in the order of ``inputs.names``.
        noise: The same as ``inputs`` for a measurement's standard deviation, if that had a prior.
        diagnostics: NUTS's ``r_hat``, ``effective_draws`` and ``divergences``.
        model: The Pyro model, for other inference.
    """

    inputs: Estimate
    draws: Result
    noise: Estimate | None
    diagnostics: dict[str, float]
    model: "InverseProblem"

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each unknown input."""
        return self.inputs.to_frame()

    def __repr__(self) -> str:
        blocks = [format_estimates({"mean": self.inputs})]
        if self.noise is not None:
            blocks.append(format_estimates({"noise": self.noise}))
        effective_draws = self.diagnostics["effective_draws"]
        blocks.append(f"{effective_draws:.0f} effective draws; r_hat {self.diagnostics['r_hat']:.2f}")
        return "\n\n".join(blocks)


@lasting_tensors()
def calibrate(
    fit: Fit, measurements: object, noise: object, known: object, draws: int, chains: int, level: float, seed: int
) -> InputPosterior:
    """The posterior for the arguments of ``Surrogate.calibrate``, which are checked here."""
    from torchpce.bayes.inverse import sample_inverse

    level = check_level(level)
    draws = check_count("draws", draws, 10)
    chains = check_count("chains", chains)
    problem = _inverse_problem(fit, measurements, noise, known)

    sites, diagnostics = sample_inverse(problem, draws, chains, seed)
    warn_of_chains(diagnostics, "the inputs", "Several solutions may fit: look at .draws, or raise draws.")
    input_draws = problem.prior.from_scores(sites["scores"])

    outputs = fit.runs.outputs
    if isinstance(problem.noise, Tensor):
        noise_std = problem.noise
        noise_estimate = None
    else:
        noise_std = sites["noise"].mean(dim=0)
        noise_estimate = _noise_estimate(sites["noise"], level, outputs)
    _warn_of_misfit(problem, input_draws, noise_std)

    input_estimate = _mean_estimate(input_draws, level, outputs, names=tuple(problem.prior.names))
    return InputPosterior(input_estimate, outputs.in_kind(input_draws), noise_estimate, diagnostics, problem)


def warn_of_chains(diagnostics: Mapping[str, Any], subject: str, advice: str) -> None:
    """Warn if NUTS ran, and its chains disagree or diverged."""
    if diagnostics.get("r_hat", 1) > _MOST_R_HAT or diagnostics.get("divergences"):
        warn(
            f"NUTS may have missed part of the posterior of {subject}: r_hat is {diagnostics['r_hat']:.2f}, and "
            f"{diagnostics['divergences']} draws diverged. {advice}",
            FitWarning,
        )


def _inverse_problem(fit: Fit, measurements: object, noise: object, known: object) -> "InverseProblem":
    from torchpce.bayes.inverse import InverseProblem

    inputs = fit.runs.inputs
    device = fit.runs.x.device
    table = _read_measurements(measurements, fit.runs.outputs, device)
    experiments, measured_outputs = (~table.isnan()).nonzero().T
    count = len(experiments)
    check_memory(12 * count**2, f"The covariance of {count:,} measurements", "Average the repeated ones.")

    known_values = _read_known(inputs, known, device)
    points = _experiment_points(inputs, known_values, len(table), device)
    unknown_columns = _unknown_columns(inputs, list(known_values))
    distinct_points, point_of_experiment = np.unique(to_numpy(points), return_inverse=True, axis=0)
    settings = torch.from_numpy(point_of_experiment).to(device).flatten()
    return InverseProblem(
        prior=_prior(inputs, unknown_columns, list(known_values)),
        points=torch.from_numpy(distinct_points).to(device),
        columns=torch.tensor(unknown_columns, device=device),
        surrogate=fit.predict_jointly,  # Where the simulator is deterministic, a fit's noise is mostly its own error.
        correlation=_error_correlation(fit),
        values=table[experiments, measured_outputs],
        settings=settings[experiments],
        outputs=measured_outputs,
        noise=_read_noise(fit.runs.outputs.matched(noise, "noise"), len(fit.runs.outputs.names), device),
    )


def _mean_estimate(draws: Tensor, level: float, user_outputs: Outputs, **labels: tuple[str, ...]) -> Estimate:
    estimate = Estimate.from_draws(draws.mean(dim=0), draws, level, **labels)
    return estimate.in_kind(user_outputs.tensor, single=False)


def _noise_estimate(draws: Tensor, level: float, outputs: Outputs) -> Estimate:
    """From the draws of one standard deviation, or of one for each output."""
    if draws[0].numel() > 1:
        return _mean_estimate(draws, level, outputs, outputs=outputs.names)
    return _mean_estimate(draws.flatten(), level, outputs)


def _error_correlation(fit: Fit) -> Tensor:
    """``(m, m)`` from the leave-one-out residuals, shrunk by about its own sampling error."""
    residuals = fit.gather(lambda part: part.model.loo_residuals).detach()
    directions = residuals / residuals.norm(dim=0).clamp_min(1e-300)
    shrinkage = 1 - len(residuals) ** -0.5
    correlation = directions.T @ directions * shrinkage
    return correlation + (1 - correlation.diagonal()).diag()


def _read_measurements(measurements: Any, outputs: Outputs, device: torch.device) -> Tensor:
    """``(experiments, m)`` with NaN for what was not measured."""
    if outputs.complex:
        raise ValueError("Calibration needs real outputs. Fit the magnitude, or the real and imaginary parts.")
    given = labelled_columns(measurements) or labelled_row(measurements)
    is_column = not is_table(measurements) and len(outputs.names) == 1 and outputs.names[0] not in (given or ())
    if given is not None and not is_column:
        for name in given:
            if name not in outputs.names:
                raise ValueError(f"No output {name!r} among {listing(outputs.names)}.{suggest(name, outputs.names)}")
        measurements = {name: given.get(name, math.nan) for name in outputs.names}

    m = len(outputs.names)
    table = as_tensor(measurements, "measurements", device).detach()
    if m == 1 and table.ndim < 2:
        table = table.reshape(-1, 1)
    elif table.ndim == 1:
        table = table[None]
    if table.ndim != 2 or table.shape[1] != m:
        raise ValueError(
            f"measurements must have shape (experiments, {m}), a column for each output; got {tuple(table.shape)}."
        )
    if table.isinf().any() or table.isnan().all():
        raise ValueError(
            "measurements must be finite, with NaN for what was not measured, and hold at least one value."
        )
    return table


def _read_known(inputs: Inputs, known: Any, device: torch.device) -> dict[int, Tensor]:
    """The values of the known inputs, by column."""
    if known is None:
        return {}
    if not isinstance(known, Mapping):
        known = labelled_columns(known) or labelled_row(known) or known
    if not (isinstance(known, Mapping) or hasattr(known, "columns")):
        raise TypeError(f"known must be a dict or a data frame of values by input name; got {type(known).__name__}.")
    values = {inputs.index(name): known[name] for name in known}
    for i in values.keys() & inputs.categories.keys():
        values[i] = about(inputs.names[i], inputs.categories[i].positions, values[i])
    return {i: as_vector(each, f"known[{inputs.names[i]!r}]", device) for i, each in values.items()}


def _experiment_points(inputs: Inputs, known: dict[int, Tensor], count: int, device: torch.device) -> Tensor:
    """``(count, d)`` points with the known values in place, and the other inputs at their medians."""
    medians = as_tensor([marginal.icdf(0.5) for marginal in inputs.marginals], "The medians", device)
    points = medians.repeat(count, 1)
    for i, values in known.items():
        if values.numel() not in (1, count):
            raise ValueError(f"known has {len(values)} values of {inputs.names[i]}, but there are {count} experiments.")
        points[:, i] = values.detach()
    check_points(points, inputs.names, inputs.marginals)
    return points


def _unknown_columns(inputs: Inputs, known: list[int]) -> list[int]:
    unknown = [i for i, marginal in enumerate(inputs.marginals) if i not in known and not marginal.is_constant]
    if not unknown:
        raise ValueError("Every input is known or constant, so there is nothing to calibrate.")
    discrete = [inputs.names[i] for i in unknown if inputs[i].is_discrete]
    if discrete:
        raise ValueError(f"NUTS needs continuous unknowns, and {listing(discrete)} is discrete. Give it in known.")
    return unknown


def _prior(inputs: Inputs, unknown: list[int], known: list[int]) -> Inputs:
    """The joint distribution of the unknown inputs, which must not depend on the known ones."""
    marginals = {inputs.names[i]: inputs[i] for i in unknown}
    correlation = inputs.correlation
    if correlation is None:
        return Inputs(marginals)
    linked = [inputs.names[i] for i in known if correlation[i, unknown].any()]
    if linked:
        raise ValueError(f"{listing(linked)} is known, but correlated with an unknown input. Leave it unknown too.")
    return Inputs(marginals, correlation[unknown][:, unknown])


def _read_noise(noise: object, m: int, device: torch.device) -> Tensor | Distribution:
    """One or ``m`` standard deviations, or a prior on them as one event."""
    if not isinstance(noise, Distribution):
        stds = as_vector(noise, "noise", device).detach()
        if stds.numel() not in (1, m) or not (stds > 0).all():
            raise ValueError(
                f"noise must be one positive standard deviation, or one for each of {m} outputs; got {stds.tolist()}."
            )
        return stds
    if not hasattr(noise, "to_event"):
        raise TypeError(
            f"A prior on the noise must come from pyro.distributions, such as HalfNormal(0.1); got {noise}."
        )
    shape = noise.batch_shape + noise.event_shape
    if shape not in ((), (1,), (m,)) or _may_be_negative(noise, shape):
        raise ValueError(f"A prior on the noise must be on positive numbers, one or {m} of them; got {noise}.")
    return noise.to_event()


def _may_be_negative(prior: Distribution, shape: tuple[int, ...]) -> bool:
    if prior.support is None:
        return True
    return bool(prior.support.check(torch.full(shape, -1e-30, device="cpu")).any())


@torch.no_grad()
def _warn_of_misfit(problem: "InverseProblem", draws: Tensor, noise_std: Tensor) -> None:
    """The smallest chi-square among some draws is below that of the truth, so this errs toward silence."""
    std_by_output = noise_std.to(draws).expand(len(problem.correlation))
    noise_covariance = std_by_output[problem.outputs].square().diag()
    stride = max(1, len(draws) // _MISFIT_DRAWS)
    chi_squares = []
    for x in draws[::stride]:
        mean, covariance = problem.predictive(x)
        misfit = problem.values - mean
        chi_squares.append(misfit @ torch.linalg.solve(covariance + noise_covariance, misfit))

    least = torch.stack(chi_squares).min().cpu()
    count = len(problem.values)
    p_value = torch.special.gammaincc(least.new_tensor(count / 2), least / 2)
    if p_value < _SURPRISING:
        warn(
            f"No inputs explain the measurements: they miss by {float(least / count) ** 0.5:.1f} standard deviations "
            "on average, so the intervals are too narrow. Check the units, the noise and the inputs' ranges.",
            FitWarning,
        )
