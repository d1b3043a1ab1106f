"""Model files: tensors and plain values in torch's container, so that loading one runs no code."""

import dataclasses
import io
import os
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import TooLargeError, silenced
from torchpce.core.files import write_atomically
from torchpce.core.labels import plain_text
from torchpce.core.memory import check_memory
from torchpce.core.outputs import Outputs
from torchpce.expansion.model import READERS, Model, Part, Reader, Record
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import Runs
from torchpce.inputs import records as input_records
from torchpce.inputs.inputs import as_inputs
from torchpce.storage.old_formats import OLD_READERS

T = TypeVar("T")

_FORMAT = "torchpce-model"
# Version 2 adds gradients, in fields that a file of version 1 leaves at their defaults.
# Version 3 adds bands with the uncertainty of hyperparameters, and mixtures, for transforms and blends.
# Version 4 nests the records of wrappers, and has one record for the likelihood of any process.
_VERSION = 4
_STORED_PRIORS = ("LaplaceModel", "HorseshoeModel")


@dataclass(frozen=True)
class Unsaved:
    """Stands for a user's own solver or prior. The fit works without it, but a new fit does not."""

    name: str

    def __call__(self, *arguments: object) -> NoReturn:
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
    name = os.fspath(path)
    data = Path(path).read_bytes()
    damaged = f"{name} is not a torchpce model file, or it is damaged. Fit the model and save it again."
    try:
        record = _unpacked(data, name)
        version = int(record["version"]) if record["format"] == _FORMAT else 0
    except TooLargeError:
        raise
    except Exception:  # zipfile and torch raise a dozen kinds between them.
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


def _unpacked(data: bytes, name: str) -> Record:
    """The content of torch's container, on the host, if it fits in memory and its checksums hold."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size_in_bytes = sum(member.file_size for member in archive.infolist())
        check_memory(size_in_bytes / 8, name, "Load it on a larger machine.")
        if archive.testzip() is not None:  # torch does not check the sums.
            raise ValueError("A checksum is wrong.")
    with silenced():
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def fit_to_record(fit: Fit, runs: Runs) -> Record:
    """A fit, and the runs as they were given to it."""
    parts = [vars(part) | {"model": part.model.record()} for part in fit.varying]
    fitted = fit.runs if fit.fitted_inputs is None else dataclasses.replace(fit.runs, inputs=fit.fitted_inputs)
    return {"runs": _runs_to_record(runs), "fitted_runs": _runs_to_record(fitted), "parts": parts}


def fit_from_record(record: Record, lower: Fit | None = None) -> tuple[Fit, Runs]:
    """Return the fit and the runs of ``fit_to_record``. Its models may build on a ``lower`` level of fidelity."""
    runs = _runs_from_record(record["fitted_runs"])
    parts = []
    for fields in record["parts"]:
        cheap = partial(_cheap_model, lower, fields["columns"])
        reader = Reader(READERS | OLD_READERS, runs.inputs, runs.x.device, cheap)
        parts.append(Part(**fields | {"model": reader.model(fields["model"])}))
    given = _runs_from_record(record["runs"])
    return Fit(runs, parts).with_dependence_of(given.inputs), given


def _cheap_model(lower: Fit | None, column: Tensor) -> Model:
    if lower is None:
        raise ValueError("A model builds on a level of fidelity that is missing.")
    return lower.column(int(column)).model


def _runs_to_record(runs: Runs) -> Record:
    return vars(runs) | {"inputs": input_records.to_record(runs.inputs), "outputs": vars(runs.outputs)}


def _runs_from_record(record: Record) -> Runs:
    # Before version 4, outliers were called wild.
    fields = {"outliers" if name == "wild" else name: value for name, value in record.items()}
    fields["inputs"] = input_records.from_record(record["inputs"])
    fields["outputs"] = Outputs(**record["outputs"])
    return Runs(**fields)


def held_out_to_record(results_by_folds: Mapping[int, list[Tensor]]) -> Record:
    """The results of cross-validation, which are costly and small."""
    return {f"held out {folds}": results for folds, results in results_by_folds.items()}


def held_out_from_record(record: Record) -> dict[int, list[Tensor]]:
    """The inverse of ``held_out_to_record``."""
    return {int(key.removeprefix("held out ")): results for key, results in record.items()}


def option_to_record(name: str, value: Any) -> object:
    """An estimator's option as plain values. Of code, only the name is kept."""
    if value is None or name == "device":
        return None
    if name == "inputs":
        return input_records.to_record(as_inputs(value))
    if name == "random_state" and not isinstance(value, (int, np.integer)):
        return None
    if type(value).__module__ == "torchpce.bayes.models":
        return {"class": type(value).__name__, "fields": vars(value)}
    if callable(value):
        return {"code": getattr(value, "__name__", type(value).__name__)}
    return value


def option_from_record(name: str, value: Any) -> object:
    """The inverse of ``option_to_record``."""
    if name == "inputs" and value is not None:
        return input_records.from_record(value)
    if name not in ("solver", "prior") or not isinstance(value, dict):
        return value
    if value.get("class") in _STORED_PRIORS:
        from torchpce import bayes

        return getattr(bayes, value["class"])(**value["fields"])
    return Unsaved(value["code"])


def _plain(value: Any, device: torch.device) -> Any:
    """Only what a weights-only load accepts, which even NumPy's scalars are not."""
    if isinstance(value, Tensor):
        return value.detach().to(device)
    if isinstance(value, Mapping):
        return {_plain(key, device): _plain(each, device) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(_plain(each, device) for each in value)
    if isinstance(value, (list, range, set)):
        return [_plain(each, device) for each in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, str):
        return plain_text(value)
    if isinstance(value, Enum):
        return _plain(value.value, device)
    return value
