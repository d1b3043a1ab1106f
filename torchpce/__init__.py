"""Polynomial chaos for uncertainty quantification, in PyTorch.

Names load on first use, so importing the package costs nothing. Each is therefore listed twice: in a table for the
running program, and as an import for type checkers and editors. A test checks that the two agree.
"""

import importlib
from typing import TYPE_CHECKING

from torchpce.core.version import VERSION

__version__ = VERSION

_NAMES_BY_MODULE = {
    "core.errors": [
        "ExtrapolationWarning",
        "FitWarning",
        "InputWarning",
        "NumericalWarning",
        "RunWarning",
        "TooLargeError",
        "TorchPCEWarning",
    ],
    "core.estimate": ["Estimate"],
    "designs": ["make_design"],
    "estimators": [
        "AutoPCE",
        "BayesianPCE",
        "GLaM",
        "MultiFidelityPCE",
        "PCEGPR",
        "PCKriging",
        "SparsePCE",
        "StochasticPCE",
        "load",
    ],
    "estimators.given": ["from_function"],
    "estimators.gpytorch_model": ["from_gpytorch"],
    "expansion": ["Basis", "Expansion"],
    "checks.finding": ["Finding"],
    "checks.verdict": ["Verdict"],
    "gp.kernels.adaptive": ["AdaptivePCEKernel"],
    "gp.kernels.pce": ["HermiteKernel", "LegendreKernel", "PCEKernel"],
    "gp.kernels.kriging": ["KrigingKernel"],
    "gp.pce_mean": ["PCEMean"],
    "gp.kernels.rough": ["RoughKernel"],
    "inputs": [
        "Beta",
        "Categorical",
        "Constant",
        "Discrete",
        "Empirical",
        "Exponential",
        "Gamma",
        "Gumbel",
        "Inputs",
        "LogNormal",
        "LogUniform",
        "Marginal",
        "Normal",
        "Triangular",
        "TruncatedNormal",
        "Uniform",
        "Weibull",
    ],
    "solvers": ["Quadrature", "project", "project_module"],
    "statistics": ["wasserstein_error"],
    "stochastic": ["StochasticExpansion", "StochasticHead"],
    "study.report": ["write_report"],
    "study.simulators.active_learning": ["learn"],
    "study.simulators.evaluate": ["evaluate"],
    "study.simulators.external": ["ExternalSimulator"],
    "study.simulators.gradients": ["differentiate"],
    "study.simulators.journal": ["read_journal"],
}
_MODULE_OF_NAME = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
_SUBMODULES = {
    "bayes": "bayes",
    "designs": "designs",
    "plots": "study.plots",
    "polynomials": "polynomials",
    "problems": "problems",
    "solvers": "solvers",
    "statistics": "statistics",
    "stochastic": "stochastic",
}

if TYPE_CHECKING:
    from torchpce import bayes as bayes
    from torchpce import designs as designs
    from torchpce import polynomials as polynomials
    from torchpce import problems as problems
    from torchpce import solvers as solvers
    from torchpce import statistics as statistics
    from torchpce import stochastic as stochastic
    from torchpce.checks.finding import Finding as Finding
    from torchpce.checks.verdict import Verdict as Verdict
    from torchpce.core.errors import ExtrapolationWarning as ExtrapolationWarning
    from torchpce.core.errors import FitWarning as FitWarning
    from torchpce.core.errors import InputWarning as InputWarning
    from torchpce.core.errors import NumericalWarning as NumericalWarning
    from torchpce.core.errors import RunWarning as RunWarning
    from torchpce.core.errors import TooLargeError as TooLargeError
    from torchpce.core.errors import TorchPCEWarning as TorchPCEWarning
    from torchpce.core.estimate import Estimate as Estimate
    from torchpce.designs import make_design as make_design
    from torchpce.estimators import PCEGPR as PCEGPR
    from torchpce.estimators import AutoPCE as AutoPCE
    from torchpce.estimators import BayesianPCE as BayesianPCE
    from torchpce.estimators import GLaM as GLaM
    from torchpce.estimators import MultiFidelityPCE as MultiFidelityPCE
    from torchpce.estimators import PCKriging as PCKriging
    from torchpce.estimators import SparsePCE as SparsePCE
    from torchpce.estimators import StochasticPCE as StochasticPCE
    from torchpce.estimators import load as load
    from torchpce.estimators.given import from_function as from_function
    from torchpce.estimators.gpytorch_model import from_gpytorch as from_gpytorch
    from torchpce.expansion import Basis as Basis
    from torchpce.expansion import Expansion as Expansion
    from torchpce.gp.kernels.adaptive import AdaptivePCEKernel as AdaptivePCEKernel
    from torchpce.gp.kernels.kriging import KrigingKernel as KrigingKernel
    from torchpce.gp.kernels.pce import HermiteKernel as HermiteKernel
    from torchpce.gp.kernels.pce import LegendreKernel as LegendreKernel
    from torchpce.gp.kernels.pce import PCEKernel as PCEKernel
    from torchpce.gp.kernels.rough import RoughKernel as RoughKernel
    from torchpce.gp.pce_mean import PCEMean as PCEMean
    from torchpce.inputs import Beta as Beta
    from torchpce.inputs import Categorical as Categorical
    from torchpce.inputs import Constant as Constant
    from torchpce.inputs import Discrete as Discrete
    from torchpce.inputs import Empirical as Empirical
    from torchpce.inputs import Exponential as Exponential
    from torchpce.inputs import Gamma as Gamma
    from torchpce.inputs import Gumbel as Gumbel
    from torchpce.inputs import Inputs as Inputs
    from torchpce.inputs import LogNormal as LogNormal
    from torchpce.inputs import LogUniform as LogUniform
    from torchpce.inputs import Marginal as Marginal
    from torchpce.inputs import Normal as Normal
    from torchpce.inputs import Triangular as Triangular
    from torchpce.inputs import TruncatedNormal as TruncatedNormal
    from torchpce.inputs import Uniform as Uniform
    from torchpce.inputs import Weibull as Weibull
    from torchpce.solvers import Quadrature as Quadrature
    from torchpce.solvers import project as project
    from torchpce.solvers import project_module as project_module
    from torchpce.statistics import wasserstein_error as wasserstein_error
    from torchpce.stochastic import StochasticExpansion as StochasticExpansion
    from torchpce.stochastic import StochasticHead as StochasticHead
    from torchpce.study import plots as plots
    from torchpce.study.report import write_report as write_report
    from torchpce.study.simulators.active_learning import learn as learn
    from torchpce.study.simulators.evaluate import evaluate as evaluate
    from torchpce.study.simulators.external import ExternalSimulator as ExternalSimulator
    from torchpce.study.simulators.gradients import differentiate as differentiate
    from torchpce.study.simulators.journal import read_journal as read_journal
else:
    # A type checker must not see these: it would accept any misspelt name, and it can't compute ``__all__``.
    __all__ = sorted(_MODULE_OF_NAME)

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f"torchpce.{_SUBMODULES[name]}")
        if name not in _MODULE_OF_NAME:
            raise AttributeError(f"module 'torchpce' has no attribute {name!r}")
        module = importlib.import_module(f"torchpce.{_MODULE_OF_NAME[name]}")
        value = getattr(module, name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, *_SUBMODULES]
