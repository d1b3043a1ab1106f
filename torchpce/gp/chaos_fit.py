"""PCE-GPR from its options: the kernel, the evidence, and the process that is exact or, for many runs, truncated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchpce.core.errors import TooLargeError
from torchpce.core.memory import check_memory
from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.kernels.adaptive import AdaptivePCEKernel, identifiable_degrees, resolvable_degree
from torchpce.gp.kernels.gram import Gram
from torchpce.gp.kernels.module_gram import ModuleGram
from torchpce.gp.kernels.pce import PCEKernel
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import MarginalLikelihood, Settings
from torchpce.gp.search import best_hyperparameters, best_noise
from torchpce.inputs import Inputs
from torchpce.models.chaos_process import ChaosProcess
from torchpce.models.process import Process
from torchpce.models.truncated import TruncatedProcess

# With many runs, this many set the hyperparameters, or ten for each input.
_PILOT_RUNS = 500


class Rows(NamedTuple):
    """``(n, d)`` runs, ``(rows, m)`` values and then derivatives, their ``(rows,)`` weights, and what those are."""

    x: Tensor
    y: Tensor
    weights: Tensor
    derivatives: Derivatives | None


class Fitted(NamedTuple):
    """A process, and the loss at its hyperparameters."""

    process: Process | TruncatedProcess
    loss: float


@dataclass(frozen=True)
class ChaosOptions:
    """The checked options of ``PCEGPR``. ``noise`` is a variance in the units of the rows, or ``None`` to learn it."""

    prior: str = "adaptive"
    objective: str = "ml"
    isotropic: bool = False
    noise: float | None = None
    variance: str = "ml"
    folds: int = 5
    kernel: Kernel | None = None
    rho: Tensor | None = None  #: ``(d,)`` if the geometric prior's is fixed.
    integrate: bool = True
    max_exact_rows: int = 1000
    max_terms: int = 2000
    last_degrees: tuple[int, ...] | None = None  #: By default those that the runs identify.

    @property
    def settings(self) -> Settings:
        """What shapes the loss."""
        if self.noise == 0:
            return Settings(self.objective, self.variance, nugget=0.0, folds=self.folds)
        return Settings(self.objective, self.variance, noise=self.noise, folds=self.folds)

    @property
    def is_bayesian(self) -> bool:
        """Whether the best hyperparameters are the mode of a posterior that is also drawn from."""
        has_prior = self.prior == "adaptive" or self.kernel is not None
        return self.integrate and has_prior and self.objective == "ml"

    def gram(self, inputs: Inputs, rows: Rows) -> Gram:
        """The kernel at the runs."""
        if self.kernel is not None:
            return ModuleGram(self.kernel, inputs, rows.x)
        kernel: PCEKernel
        if self.prior == "adaptive":
            degree = resolvable_degree(inputs, len(rows.y))
            last = self.last_degrees or (identifiable_degrees(rows.x, degree) if rows.derivatives is None else None)
            kernel = AdaptivePCEKernel.pooled(inputs, isotropic=self.isotropic, degree=degree, last_degrees=last)
        else:
            kernel = PCEKernel.pooled(inputs, isotropic=self.isotropic)
        return SeriesGram(kernel, rows.x, rows.derivatives)

    def likelihood(self, inputs: Inputs, rows: Rows) -> MarginalLikelihood:
        """The loss over the hyperparameters."""
        return MarginalLikelihood(self.gram(inputs, rows), rows.y, rows.weights, self.settings, rows.derivatives)


def fit_process(inputs: Inputs, rows: Rows, options: ChaosOptions, seed: int) -> Fitted:
    """The process of outputs that share hyperparameters."""
    if len(rows.y) <= options.max_exact_rows:
        check_memory(12 * len(rows.y) ** 2, f"PCEGPR on {len(rows.x):,} runs", "Lower max_exact_runs.")
        return _fit_exact(inputs, rows, options, seed)
    check_memory(6 * options.max_terms**2, f"PCEGPR with {options.max_terms:,} terms", "Lower max_terms.")
    pilot, loss = _fit_exact(inputs, _pilot_rows(rows, options.max_exact_rows, seed), options, seed)
    if not isinstance(pilot, ChaosProcess):
        raise TooLargeError(
            f"This covar_module is not a polynomial series, so it can't be truncated, and {len(rows.x):,} runs are "
            f"more than max_exact_runs={options.max_exact_rows:,}. Raise that, or use the built-in kernel."
        )
    return Fitted(TruncatedProcess(pilot, rows.x, rows.y, rows.weights, options.max_terms, rows.derivatives), loss)


def _fit_exact(inputs: Inputs, rows: Rows, options: ChaosOptions, seed: int) -> Fitted:
    likelihood = options.likelihood(inputs, rows)
    best = best_hyperparameters(likelihood) if options.rho is None else best_noise(likelihood, options.rho)
    has_spectrum = likelihood.gram.spectrum(likelihood.split(best.x).kernel) is not None
    kind = ChaosProcess if has_spectrum else Process
    return Fitted(kind(likelihood, best.x, rows.y, seed, options.integrate, options.is_bayesian), best.loss)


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
