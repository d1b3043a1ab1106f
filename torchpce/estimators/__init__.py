"""scikit-learn estimators: they check input, call the numerical floors, and report."""

import os
import sys

import torch

from torchpce.core.modes import lasting_tensors
from torchpce.estimators import base
from torchpce.estimators.auto import AutoPCE
from torchpce.estimators.bayesian import BayesianPCE
from torchpce.estimators.blend import Blend
from torchpce.estimators.glam import GLaM
from torchpce.estimators.multi_fidelity import MultiFidelityPCE
from torchpce.estimators.pcegpr import PCEGPR
from torchpce.estimators.pckriging import PCKriging
from torchpce.estimators.sparse import SparsePCE
from torchpce.estimators.stochastic import StochasticPCE
from torchpce.estimators.stochastic_base import StochasticEstimator, StochasticUnder
from torchpce.estimators.surrogate import Surrogate, SurrogateUnder
from torchpce.expansion.model import Record
from torchpce.fitting import calibration
from torchpce.storage.model_file import read_model_file

__all__ = [
    "PCEGPR",
    "AutoPCE",
    "BayesianPCE",
    "Blend",
    "GLaM",
    "MultiFidelityPCE",
    "PCKriging",
    "SparsePCE",
    "StochasticPCE",
]

# Release 0.1.0 documents InputPosterior under this path, and 0.2.0 has the verdict in a class of its own.
sys.modules[f"{__name__}.calibrating"] = calibration
sys.modules[f"{__name__}.judged"] = base

# A model file names its estimator's class.
_ESTIMATORS: dict[str, type[Surrogate | StochasticEstimator]] = {name: globals()[name] for name in __all__}
_ESTIMATORS |= {kind.__name__: kind for kind in (SurrogateUnder, StochasticUnder)}


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Surrogate | StochasticEstimator:
    """The estimator that ``save`` wrote, on a device.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> X = inputs.sample(20, random_state=0).numpy()
        >>> model = tp.PCEGPR(inputs).fit(X, X[:, 0] + 2 * X[:, 1])
        >>> model.save("model.pt")
        >>> tp.load("model.pt").predict([[0.5, 0.1]]).round(2)
        array([0.7])
    """
    with lasting_tensors():
        return read_model_file(path, device, _restore)


def _restore(record: Record) -> Surrogate | StochasticEstimator:
    kind = _ESTIMATORS[record["estimator"]]
    return kind._from_record(record, _restore)
