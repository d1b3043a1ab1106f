"""Sparse regression as tensor functions, each ``solver(design, y, sample_weight=None) -> Solution``, and projection."""

from torchpce.solvers.fast_laplace import bcs
from torchpce.solvers.lars import lars
from torchpce.solvers.least_squares import ols
from torchpce.solvers.module_projection import project_module
from torchpce.solvers.omp import omp
from torchpce.solvers.projection import Quadrature, project
from torchpce.solvers.regression import Solution
from torchpce.solvers.spgl1 import spgl1
from torchpce.solvers.subspace_pursuit import subspace_pursuit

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
