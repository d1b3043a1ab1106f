"""Sparse regression as tensor functions, each ``solver(design, y, sample_weight=None) -> Solution``, and projection."""

from torchpce.solvers.distilling import project_module
from torchpce.solvers.greedy import lars, omp
from torchpce.solvers.laplace import bcs
from torchpce.solvers.ordinary import ols
from torchpce.solvers.pareto import spgl1
from torchpce.solvers.projection import Quadrature, project
from torchpce.solvers.regression import Solution
from torchpce.solvers.subspace import subspace_pursuit

__all__ = [
    "Quadrature",
    "Solution",
    "bcs",
    "lars",
    "ols",
    "omp",
    "project",
    "project_module",
    "spgl1",
    "subspace_pursuit",
]
