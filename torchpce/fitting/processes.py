"""PCE-GPR of all outputs: separate, shared or as principal components, and exact or, for many runs, truncated."""

import dataclasses
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import TooLargeError
from torchpce.core.memory import check_memory
from torchpce.expansion.model import Model, Part
from torchpce.fitting.fit import Fit
from torchpce.fitting.output import standardised
from torchpce.fitting.runs import JobMap, Runs
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.search import best_hyperparameters, best_noise
from torchpce.inputs import Inputs
from torchpce.models.chaos_process import ChaosProcess
from torchpce.models.components import Components, principal_directions
from torchpce.models.process import Process
from torchpce.models.truncated import TruncatedProcess

# Beyond this many outputs, they share one set of hyperparameters.
_MOST_SEPARATE = 8
# With many runs, this many set the hyperparameters, or ten for each input.
_PILOT_RUNS = 500


def fit_processes(runs: Runs, seed: int, options: ChaosOptions, map_jobs: JobMap) -> Fit:
    """Return the fit with the choice of polynomials that has the least loss."""
    varying = (~runs.constant).nonzero()[:, 0]
    is_separate = {"separate": True, "auto": len(varying) <= _MOST_SEPARATE}.get(options.multi_output, False)
    groups = runs.varying_columns() if is_separate or len(varying) < 2 else [varying]
    losses = []
    fits = []
    for inputs in runs.germ_choices() if options.kernel is None else [runs.inputs]:
        candidate = dataclasses.replace(runs, inputs=inputs)
        found = map_jobs(partial(_fit_part, candidate, seed, options, map_jobs), groups, runs)
        losses.append(sum(loss for _, loss in found))
        fits.append(Fit(candidate, [part for part, _ in found]))
    return fits[losses.index(min(losses))]


def _fit_part(runs: Runs, seed: int, options: ChaosOptions, map_jobs: JobMap, columns: Tensor) -> tuple[Part, float]:
    """Return the part for some columns, and its loss."""
    rows, shift, scale = standardised(runs, columns, centre=options.standardize)
    if options.noise:
        options = dataclasses.replace(options, noise=options.noise / float(scale) ** 2)
    if options.multi_output != "pca" or len(columns) < 2:
        process, loss = _fit_process(runs.inputs, rows, options, seed + int(columns[0]))
        return Part(process, columns, shift, scale), loss
    groups = principal_directions(rows.y, options.components)

    def fit_group(k: int) -> tuple[Model, float]:
        return _fit_process(runs.inputs, rows._replace(y=rows.y @ groups[k].T), options, seed + k)

    processes, losses = zip(*map_jobs(fit_group, range(len(groups)), runs, "Components"), strict=True)
    return Part(Components(processes, torch.cat(groups)), columns, shift, scale), sum(losses)


def _fit_process(inputs: Inputs, rows: Rows, options: ChaosOptions, seed: int) -> tuple[Model, float]:
    """Return the process of outputs that share hyperparameters, and the loss at those."""
    if len(rows.y) <= options.max_exact_rows:
        check_memory(12 * len(rows.y) ** 2, f"PCEGPR on {len(rows.x):,} runs", "Lower max_exact_runs.")
        return _fit_exact(inputs, rows, options, seed)
    check_memory(6 * options.max_terms**2, f"PCEGPR with {options.max_terms:,} terms", "Lower max_terms.")
    pilot, loss = _fit_exact(inputs, _pilot_rows(rows, options.max_exact_rows, seed), options, seed)
    if pilot.likelihood.gram.spectrum(pilot.likelihood.split(pilot.raw_parameters).kernel) is None:
        raise TooLargeError(
            f"This covar_module is not a polynomial series, so it can't be truncated, and {len(rows.x):,} runs are "
            f"more than max_exact_runs={options.max_exact_rows:,}. Raise that, or use the built-in kernel."
        )
    series = cast(ChaosProcess, pilot)
    return TruncatedProcess(series, rows.x, rows.y, rows.weights, options.max_terms, rows.derivatives), loss


def _fit_exact(inputs: Inputs, rows: Rows, options: ChaosOptions, seed: int) -> tuple[Process, float]:
    likelihood = options.likelihood(inputs, rows)
    best = best_hyperparameters(likelihood) if options.rho is None else best_noise(likelihood, options.rho)
    has_spectrum = likelihood.gram.spectrum(likelihood.split(best.x).kernel) is not None
    kind = ChaosProcess if has_spectrum else Process
    return kind(likelihood, best.x, rows.y, seed, options.integrate, options.is_bayesian), best.loss


def _pilot_rows(rows: Rows, most: int, seed: int) -> Rows:
    """Some runs at random. With derivatives, a third of the rows are values."""
    run_count, input_count = rows.x.shape
    count = min(most, max(_PILOT_RUNS, 10 * input_count))
    order = torch.from_numpy(np.random.default_rng(seed).permutation(run_count)).to(rows.y.device)
    if rows.derivatives is None:
        runs = order[:count]
        return Rows(rows.x[runs], rows.y[runs], rows.weights[runs], None)
    runs = order[: max(count // 3, 2)]
    derivatives, places = rows.derivatives.select(runs, run_count, most=count - len(runs))
    return Rows(rows.x[runs], rows.y[places], rows.weights[places], derivatives)
