"""PCE-GPR from its options: the kernel at the runs, and its marginal likelihood."""

from dataclasses import dataclass
from typing import NamedTuple

from gpytorch.kernels import Kernel
from torch import Tensor

from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.kernels.adaptive import AdaptivePCEKernel, identifiable_degrees, resolvable_degree
from torchpce.gp.kernels.gram import Gram
from torchpce.gp.kernels.module_gram import ModuleGram
from torchpce.gp.kernels.pce import PCEKernel
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import MarginalLikelihood, Settings
from torchpce.inputs import Inputs


class Rows(NamedTuple):
    """``(n, d)`` runs, ``(rows, m)`` values and then derivatives, their ``(rows,)`` weights, and what those are."""

    x: Tensor
    y: Tensor
    weights: Tensor
    derivatives: Derivatives | None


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
    standardize: bool = True
    multi_output: str = "auto"
    components: int | None = None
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
