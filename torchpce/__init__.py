"""Polynomial chaos for uncertainty quantification, in PyTorch.

Names load on first use, so importing the package costs nothing. They are listed once, as the imports that type
checkers and editors follow, and the running program reads that list from this file.
"""

import ast
import importlib
from typing import TYPE_CHECKING

from torchpce.core.version import VERSION

__version__ = VERSION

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
    _HOMES = {
        alias.asname: node.module
        for node in ast.walk(ast.parse(__loader__.get_source(__name__)))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.asname
    }
    _SUBMODULES = [name for name, home in _HOMES.items() if home in ("torchpce", "torchpce.study")]
    __all__ = sorted(_HOMES.keys() - _SUBMODULES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'torchpce' has no attribute {name!r}")
        if name in _SUBMODULES:
            return importlib.import_module(f"{_HOMES[name]}.{name}")
        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return list(_HOMES)
