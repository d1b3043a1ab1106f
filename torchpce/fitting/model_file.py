"""Model files: tensors and plain values in torch's container, so that loading one runs no code."""

import io
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import TooLargeError
from torchpce.core.files import write_atomically
from torchpce.core.memory import check_memory
from torchpce.core.outputs import Outputs
from torchpce.fitting import model_records
from torchpce.fitting.fit import ConstantModel, Fit, Part
from torchpce.fitting.model_records import Record
from torchpce.fitting.runs import Runs
from torchpce.inputs import records as input_records
from torchpce.inputs.inputs import as_inputs

T = TypeVar("T")

# Version 2 adds gradients, in fields that a file of version 1 leaves at their defaults.
_FORMAT, _VERSION = "torchpce-model", 2


@dataclass(frozen=True)
class Unsaved:
    """Stands for a user's own solver or prior. The fit works without it, but a new fit does not."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        raise ValueError(f"{self.name} is code, which a model file does not hold. Give it again with set_params.")

    scales = __call__


def write_model_file(record: Record, path: str | os.PathLike[str]) -> None:
    """Write an estimator's record. A crash leaves the file as it was."""
    buffer = io.BytesIO()
    header = {"format": _FORMAT, "version": _VERSION}
    torch.save(_plain(header | record, torch.device("cpu")), buffer)
    write_atomically(path, buffer.getvalue())


def read_model_file(path: str | os.PathLike[str], device: torch.device | str, restore: Callable[[Record], T]) -> T:
    """What ``restore`` makes of a file's record, whose tensors are on the device."""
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
        return restore(record)
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error


def fit_to_record(fit: Fit, runs: Runs) -> Record:
    """A fit, and the runs as they were given to it."""
    parts = [
        vars(part) | {"model": model_records.to_record(part.model)}
        for part in fit.parts
        if not isinstance(part.model, ConstantModel)
    ]
    return {"runs": _runs_to_record(runs), "fitted_runs": _runs_to_record(fit.runs), "parts": parts}


def fit_from_record(record: Record) -> tuple[Fit, Runs]:
    """The inverse of ``fit_to_record``."""
    fitted = _runs_from_record(record["fitted_runs"])
    parts = [
        Part(**each | {"model": model_records.from_record(each["model"], fitted.inputs, fitted.x.device)})
        for each in record["parts"]
    ]
    return Fit(fitted, parts), _runs_from_record(record["runs"])


def _runs_to_record(runs: Runs) -> Record:
    return vars(runs) | {"inputs": input_records.to_record(runs.inputs), "outputs": vars(runs.outputs)}


def _runs_from_record(record: Record) -> Runs:
    restored: Record = {"inputs": input_records.from_record(record["inputs"]), "outputs": Outputs(**record["outputs"])}
    return Runs(**record | restored)


def option_to_record(name: str, value: Any) -> Any:
    """An estimator's option as plain values. Of code, only the name is kept."""
    if name == "device":
        return None
    if name == "inputs":
        return None if value is None else input_records.to_record(as_inputs(value))
    if name == "random_state" and not isinstance(value, (int, np.integer)):
        return None
    if type(value).__module__ == "torchpce.bayes.models":
        return {"class": type(value).__name__, "fields": vars(value)}
    return {"code": getattr(value, "__name__", type(value).__name__)} if callable(value) else value


def option_from_record(name: str, value: Any) -> Any:
    """The inverse of ``option_to_record``."""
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
