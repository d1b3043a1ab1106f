"""Each kind of fitted model as tensors and plain values, and back. What is written here is the file format.

A new kind needs a writer, registered with ``to_record``, that sets ``"kind"``; and a reader, in ``_READERS``.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.expansion.derivatives import Derivatives
from torchpce.fitting.fit import Model
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kernels.kriging import LONGEST, KrigingKernel
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import MarginalLikelihood, Settings
from torchpce.gp.pce_mean import PCEMean
from torchpce.inputs import Inputs
from torchpce.models.chaos_process import ChaosProcess
from torchpce.models.components import Components
from torchpce.models.compressive import CompressiveModel
from torchpce.models.kriging import Kriging
from torchpce.models.linear import LinearModel
from torchpce.models.mixture import Mixture
from torchpce.models.process import Process
from torchpce.models.truncated import Solved, TruncatedProcess
from torchpce.stochastic import LambdaExpansion, StochasticExpansion
from torchpce.stochastic.functions import ChaosFunctions, LambdaFunctions
from torchpce.stochastic.response import Response
from torchpce.storage.mixture_records import OWN_KERNEL, read_mixture, write_mixture

Record = dict[str, Any]
Linear = TypeVar("Linear", bound=LinearModel)

_LINEAR = ("solver", "kept", "coefficients", "loo_residuals", "error", "root", "noise", "x", "bootstrap_seed", "pulls")
_COMPRESSIVE = (*_LINEAR, "seed", "scatter", "design", "y", "deviations")


@dataclass(frozen=True)
class _Context:
    """What a reader needs beside the record."""

    inputs: Inputs
    device: torch.device

    def basis(self, indices: Tensor) -> Basis:
        """The inverse of ``_indices``."""
        return Basis(self.inputs, indices=indices.long().cpu()).to(self.device)


@singledispatch
def to_record(model: object) -> Record:
    """The record of a part's model."""
    raise TypeError(f"A model file can't hold a {type(model).__name__}.")


def from_record(record: Record, inputs: Inputs, device: torch.device) -> Model:
    """The model again, from a record whose tensors are on the device."""
    read = _READERS[record["kind"]]
    return read(record, _Context(inputs, device))


@to_record.register
def _write_process(model: Process) -> Record:
    likelihood = model.likelihood
    if not isinstance(likelihood.gram, SeriesGram):
        raise TypeError(OWN_KERNEL)
    settings = likelihood.settings
    return {
        "kind": "process",
        **_attributes(likelihood, "x", "y", "weights"),
        "settings": {
            "prior": "adaptive" if likelihood.gram.is_adaptive else "geometric",
            "isotropic": likelihood.gram.prior.isotropic,
            "last_degrees": tuple(getattr(likelihood.gram.kernel, "last_degrees", ())),
            "noise": 0.0 if settings.nugget == 0 else settings.noise,
            **_attributes(settings, "objective", "variance", "folds"),
        },
        "derivatives": _write_derivatives(likelihood.derivatives),
        "free": model.raw_parameters,
        **_attributes(model, "seed", "integrate", "banded"),
    }


def _read_process(record: Record, context: _Context) -> ChaosProcess:
    rows = Rows(record["x"], record["y"], record["weights"], _read_derivatives(record))
    uncut = {"last_degrees": (sys.maxsize,) * len(context.inputs)}  # Before version 3, no series ended early.
    likelihood = ChaosOptions(**uncut | record["settings"]).likelihood(context.inputs, rows)
    banded = record.get("banded", False)  # Before version 3, bands took the hyperparameters as known.
    return ChaosProcess(likelihood, record["free"].cpu(), rows.y, record["seed"], record["integrate"], banded)


@to_record.register
def _write_truncated(model: TruncatedProcess) -> Record:
    return {
        "kind": "truncated",
        "pilot": to_record(model.pilot),
        "solved": vars(model.solved),
        "indices": _indices(model.basis),
        "derivatives": _write_derivatives(model.derivatives),
        **_attributes(model, "x", "y", "weights", "terms"),
    }


def _read_truncated(record: Record, context: _Context) -> TruncatedProcess:
    pilot = _read_process(record["pilot"], context)
    derivatives = _read_derivatives(record)
    model = TruncatedProcess(pilot, record["x"], record["y"], record["weights"], record["terms"], derivatives)
    model.basis = context.basis(record["indices"])
    model.solved = Solved(**record["solved"])
    return model


@to_record.register
def _write_components(model: Components) -> Record:
    processes = [to_record(process) for process in model.processes]
    return {"kind": "components", "processes": processes, "loadings": model.loadings}


def _read_components(record: Record, context: _Context) -> Components:
    processes = [
        _read_truncated(each, context) if each["kind"] == "truncated" else _read_process(each, context)
        for each in record["processes"]
    ]
    return Components(processes, [record["loadings"]])


@to_record.register
def _write_kriging(model: Kriging) -> Record:
    likelihood = model.likelihood
    if not isinstance(likelihood.gram, GermGram):
        raise TypeError(OWN_KERNEL)
    kernel = likelihood.gram.kernel
    return {
        "kind": "kriging",
        **_attributes(likelihood, "x", "y", "weights"),
        "settings": {
            "isotropic": kernel.pooled_prior.isotropic,
            "lengths": None if likelihood.gram.size else kernel.lengthscale[0],
            **_attributes(likelihood.settings, "objective", "nugget"),
        },
        "trend": _indices(model.trend),
        "kernel": _attributes(kernel, "correlation", "separable"),
        "free": model.raw_parameters + _length_offsets(likelihood),
        "variance": model.total_variance,
        **_attributes(model, "seed", "banded"),
    }


def _read_kriging(record: Record, context: _Context) -> Kriging:
    options = record["settings"]
    kernel = KrigingKernel.pooled(
        context.inputs, **record["kernel"], isotropic=options["isotropic"], lengths=options["lengths"]
    )
    settings = Settings(options["objective"], options["objective"], options["nugget"])
    likelihood = MarginalLikelihood(GermGram(kernel, record["x"]), record["y"], record["weights"], settings)
    likelihood = likelihood.with_trend(PCEMean(context.basis(record["trend"])))
    raw_parameters = record["free"].cpu() - _length_offsets(likelihood)
    banded = record.get("banded", False)
    return Kriging(likelihood, raw_parameters, record["y"], record["seed"], banded, banded, record["variance"])


def _length_offsets(likelihood: MarginalLikelihood) -> Tensor:
    """The file holds about the log of each length, where the kernel's raw value is the logit of its share."""
    offsets = [math.log(LONGEST)] * likelihood.gram.size + [0.0] * likelihood.noise.size
    return torch.tensor(offsets, dtype=torch.float64, device="cpu")


@to_record.register
def _write_linear(model: LinearModel) -> Record:
    return {"kind": "linear", "candidates": _indices(model.candidates), **_attributes(model, *_LINEAR)}


def _read_linear(record: Record, context: _Context) -> LinearModel:
    return _linear_without_fitting(LinearModel, _LINEAR, record, context)


@to_record.register
def _write_compressive(model: CompressiveModel) -> Record:
    return {
        "kind": "compressive",
        "candidates": _indices(model.candidates),
        "diagnostics": {name: np.asarray(value).tolist() for name, value in model.diagnostics.items()},
        **_attributes(model, *_COMPRESSIVE, "site_centres", "site_spreads"),
    }


def _read_compressive(record: Record, context: _Context) -> CompressiveModel:
    model = _linear_without_fitting(CompressiveModel, (*_COMPRESSIVE, "diagnostics"), record, context)
    # A file may lack these, and its guide then takes its sites from the coefficients.
    model.site_centres = record.get("site_centres", {})
    model.site_spreads = record.get("site_spreads", {})
    return model


@to_record.register
def _write_response(model: Response) -> Record:
    """Both stochastic methods give a ``Response``, and its functions tell them apart."""
    if isinstance(model.functions, LambdaFunctions):
        return _write_lambda(model, model.functions)
    assert isinstance(model.functions, ChaosFunctions)
    return _write_stochastic(model, model.functions)


def _write_lambda(model: Response, functions: LambdaFunctions) -> Record:
    return {
        "kind": "lambda",
        "indices": _indices(functions.basis),
        "coefficients": functions.coefficients,
        "loo_residuals": model.loo_residuals,
    }


def _read_lambda(record: Record, context: _Context) -> Response:
    basis = context.basis(record["indices"])
    mode_and_draws = record["coefficients"]
    module = LambdaExpansion(basis, mode_and_draws[0]).requires_grad_(False)
    return Response(module, LambdaFunctions(basis, mode_and_draws), record["loo_residuals"])


def _write_stochastic(model: Response, functions: ChaosFunctions) -> Record:
    return {
        "kind": "stochastic",
        **_attributes(model.module, "indices", "latent", "sigma"),
        "cv_score": model.cv_score,
        "coefficients": functions.coefficients,
        "loo_residuals": model.loo_residuals,
    }


def _read_stochastic(record: Record, context: _Context) -> Response:
    mode_and_draws = record["coefficients"]
    module = StochasticExpansion(
        context.inputs,
        coefficients=mode_and_draws[:, 0],
        indices=record["indices"],
        latent=record["latent"],
        sigma=record["sigma"],
    )
    module = module.to(context.device).requires_grad_(False)
    cv_score = record.get("cv_score", math.nan)  # Files before version 3 lack it.
    return Response(module, ChaosFunctions(module, mode_and_draws), record["loo_residuals"], cv_score)


@to_record.register
def _write_mixture(model: Mixture) -> Record:
    return write_mixture(model, to_record)


def _read_mixture(record: Record, context: _Context) -> Mixture:
    return read_mixture(record, context.inputs, from_record)


_READERS: dict[str, Callable[[Record, _Context], Model]] = {
    "mixture": _read_mixture,
    "process": _read_process,
    "truncated": _read_truncated,
    "components": _read_components,
    "kriging": _read_kriging,
    "linear": _read_linear,
    "compressive": _read_compressive,
    "lambda": _read_lambda,
    "stochastic": _read_stochastic,
}


def _attributes(source: object, *names: str) -> Record:
    return {name: getattr(source, name) for name in names}


def _indices(basis: Basis) -> Tensor:
    return basis.indices.to(torch.int16)


def _write_derivatives(derivatives: Derivatives | None) -> Record | None:
    return None if derivatives is None else vars(derivatives)


def _read_derivatives(record: Record) -> Derivatives | None:
    fields = record.get("derivatives")  # A file of version 1 has no such key.
    return Derivatives(**fields) if fields else None


def _linear_without_fitting(kind: type[Linear], names: tuple[str, ...], record: Record, context: _Context) -> Linear:
    """A model with the stored attributes. Its constructor would need the search, which is not stored."""
    model = object.__new__(kind)
    for name in names:
        setattr(model, name, record[name])
    model.candidates = context.basis(record["candidates"])
    model.basis = context.basis(record["candidates"][record["kept"]])
    return model
