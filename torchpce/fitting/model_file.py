"""Model files: tensors and plain values in torch's container, so that loading one runs no code."""

import io
import os
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce import estimators
from torchpce.core.errors import TooLargeError
from torchpce.core.files import write_atomically
from torchpce.core.memory import check_memory
from torchpce.core.outputs import Outputs
from torchpce.estimators import records
from torchpce.estimators.auto import AutoPCE, Comparison
from torchpce.estimators.base import Estimator
from torchpce.fitting.fit import ConstantModel, Fit, Part
from torchpce.fitting.runs import Runs
from torchpce.inputs import records as input_records
from torchpce.inputs.inputs import as_inputs

# Version 2 adds gradients, in fields that a file of version 1 leaves at their defaults.
_FORMAT, _VERSION = "torchpce-model", 2


@dataclass(frozen=True)
class Unsaved:
    """Stands for a user's own solver or prior. The fit works without it, but a new fit does not."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        raise ValueError(f"{self.name} is code, which a model file does not hold. Give it again with set_params.")

    scales = __call__


def save(model: Estimator, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator. A crash leaves the file as it was."""
    buffer = io.BytesIO()
    header = {"format": _FORMAT, "version": _VERSION}
    torch.save(_plain(header | _to_record(model), torch.device("cpu")), buffer)
    write_atomically(path, buffer.getvalue())


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """The estimator that ``save`` wrote, on a device."""
    name, data = os.fspath(path), Path(path).read_bytes()
    damaged = f"{name} is not a torchpce model file, or it is damaged. Fit the model and save it again."
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_memory(sum(each.file_size for each in archive.infolist()) / 8, name, "Load it on a larger machine.")
            if archive.testzip() is not None:  # torch does not check the sums.
                raise ValueError
        with warnings.catch_warnings(action="ignore"):
            record = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
        version = int(record["version"]) if record["format"] == _FORMAT else 0
    except TooLargeError:
        raise
    except Exception:  # The two readers raise a dozen kinds between them.
        raise ValueError(damaged) from None
    if version > _VERSION:
        raise ValueError(f"{name} has format version {version}; this torchpce reads up to {_VERSION}. Upgrade it.")
    if version < 1:
        raise ValueError(damaged)
    record = _plain(record, torch.device(device))
    try:
        return _from_record(record)
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error


def _to_record(model: Estimator) -> dict[str, Any]:
    fit = model._checked_fit()
    kind = next(each.__name__ for each in type(model).__mro__ if each.__name__ in estimators.__all__)
    options = {name: _option(name, value) for name, value in model.get_params(deep=False).items()}
    record = {"estimator": kind, "options": options | {"device": None}}
    if isinstance(model, AutoPCE):
        return record | {"best": _to_record(model.best_), "comparison": model.comparison_.rows}
    parts = [
        vars(part) | {"model": records.to_record(part.model)}
        for part in fit.parts
        if not isinstance(part.model, ConstantModel)
    ]
    runs = [
        vars(each) | {"inputs": input_records.to_record(each.inputs), "outputs": vars(each.outputs)}
        for each in (model._runs, fit.runs)
    ]
    known = {"seed": model._seed, "named": hasattr(model, "feature_names_in_"), "checks": model._checks()}
    return record | known | {"runs": runs[0], "fitted_runs": runs[1], "parts": parts}


def _from_record(record: dict[str, Any]) -> Any:
    if record["estimator"] not in estimators.__all__:
        raise ValueError
    model = getattr(estimators, record["estimator"])()
    for name, value in record["options"].items():
        if name in model.get_params(deep=False):
            setattr(model, name, _restored_option(name, value))
    if isinstance(model, AutoPCE):
        best = model.best_ = _from_record(record["best"])
        model._adopt(best._fitted, best._runs, best._seed, hasattr(best, "feature_names_in_"))
        model.comparison_, model._cache = Comparison([tuple(row) for row in record["comparison"]]), best._cache
        return model
    runs, fitted = (
        Runs(**each | {"inputs": input_records.from_record(each["inputs"]), "outputs": Outputs(**each["outputs"])})
        for each in (record["runs"], record["fitted_runs"])
    )
    parts = [
        Part(**each | {"model": records.from_record(each["model"], fitted.inputs, runs.x.device)})
        for each in record["parts"]
    ]
    model._adopt(Fit(fitted, parts), runs, record["seed"], record["named"])
    model._cache.update(record["checks"])
    return model


def _option(name: str, value: Any) -> Any:
    if name == "inputs":
        return None if value is None else input_records.to_record(as_inputs(value))
    if name == "random_state" and not isinstance(value, (int, np.integer)):
        return None
    if type(value).__module__ == "torchpce.bayes.models":
        return {"class": type(value).__name__, "fields": vars(value)}
    return {"code": getattr(value, "__name__", type(value).__name__)} if callable(value) else value


def _restored_option(name: str, value: Any) -> Any:
    if name == "inputs":
        return None if value is None else input_records.from_record(value)
    if name not in ("solver", "prior") or not isinstance(value, dict):
        return value
    if value.get("class") in ("LaplaceModel", "HorseshoeModel"):
        from torchpce import bayes

        return getattr(bayes, value["class"])(**value["fields"])
    return Unsaved(value["code"])


def _plain(value: Any, device: torch.device) -> Any:
    """Only what a weights-only load accepts, which even NumPy's scalars are not."""
    if isinstance(value, Tensor):
        return value.detach().to(device)
    if isinstance(value, Mapping):
        return {_plain(key, device): _plain(each, device) for key, each in value.items()}
    if isinstance(value, (list, tuple, range, set)):
        return (tuple if isinstance(value, tuple) else list)(_plain(each, device) for each in value)
    return value.tolist() if hasattr(value, "tolist") else value
