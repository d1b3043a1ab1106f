"""Polynomial chaos for uncertainty quantification, in PyTorch.

Names load on first use, so importing the package costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "core.errors": "ExtrapolationWarning FitWarning InputWarning NumericalWarning RunWarning "
    "TooLargeError TorchPCEWarning",
    "core.estimate": "Estimate",
    "inputs": "Beta Constant Discrete Empirical Exponential Gamma Gumbel Inputs LogNormal LogUniform Marginal "
    "Normal Triangular TruncatedNormal Uniform Weibull",
    "expansion": "Basis Expansion",
    "gp": "AdaptivePCEKernel HermiteKernel KrigingKernel LegendreKernel PCEKernel PCEMean",
    "solvers": "Quadrature project project_module",
    "statistics": "wasserstein_error",
    "stochastic": "StochasticExpansion StochasticHead",
    "study.report": "write_report",
    "designs": "make_design",
    "study.simulators.gradients": "differentiate",
    "study.simulators.journal": "read_journal",
    "study.simulators.active_learning": "learn",
    "study.simulators.evaluate": "evaluate",
    "estimators": "AutoPCE BayesianPCE GLaM PCEGPR PCKriging SparsePCE StochasticPCE load",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
_SUBPACKAGES = ("bayes", "designs", "polynomials", "problems", "solvers", "statistics", "stochastic")

__all__ = sorted(_HOME_OF)

if TYPE_CHECKING:
    from torchpce.core.errors import *  # noqa: F403
    from torchpce.core.estimate import Estimate as Estimate
    from torchpce.designs import make_design as make_design
    from torchpce.estimators import *  # noqa: F403
    from torchpce.estimators import load as load
    from torchpce.expansion import *  # noqa: F403
    from torchpce.gp.adaptive_kernel import AdaptivePCEKernel as AdaptivePCEKernel
    from torchpce.gp.kernels import *  # noqa: F403
    from torchpce.gp.kriging_kernel import *  # noqa: F403
    from torchpce.inputs import *  # noqa: F403
    from torchpce.solvers import Quadrature as Quadrature
    from torchpce.solvers import project as project
    from torchpce.solvers import project_module as project_module
    from torchpce.statistics import wasserstein_error as wasserstein_error
    from torchpce.stochastic import *  # noqa: F403
    from torchpce.study.report import write_report as write_report
    from torchpce.study.simulators.active_learning import learn as learn
    from torchpce.study.simulators.evaluate import evaluate as evaluate
    from torchpce.study.simulators.gradients import differentiate as differentiate
    from torchpce.study.simulators.journal import read_journal as read_journal


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"torchpce.{name}")
    if name == "plots":
        return importlib.import_module("torchpce.study.plots")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'torchpce' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"torchpce.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "plots"]
