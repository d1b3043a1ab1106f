"""Pyro models, of compressive sensing and of inverse problems, and inference on them."""

from torchpce.bayes.guides import PosteriorGuide
from torchpce.bayes.inference import Inferred, fit_svi, run_nuts
from torchpce.bayes.inverse import InverseProblem
from torchpce.bayes.models import HorseshoeModel, LaplaceModel, SparseRegression

__all__ = [
    "HorseshoeModel",
    "Inferred",
    "InverseProblem",
    "LaplaceModel",
    "PosteriorGuide",
    "SparseRegression",
    "fit_svi",
    "run_nuts",
]
