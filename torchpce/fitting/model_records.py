"""Each kind of fitted model as tensors and plain values, and back. What is written here is the file format."""

import dataclasses
from typing import Any

import numpy as np
import torch

from torchpce.bayes.compressive import CompressiveModel
from torchpce.expansion import Basis
from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.chaos_process import ChaosProcess
from torchpce.gp.components import Components
from torchpce.gp.evidence import Evidence, Settings
from torchpce.gp.kriging import Kriging, KrigingEvidence, KrigingSettings
from torchpce.gp.kriging_kernel import KrigingKernel
from torchpce.gp.truncated import Solved, TruncatedProcess
from torchpce.inputs import Inputs
from torchpce.solvers.linear_model import LinearModel
from torchpce.stochastic import LambdaExpansion, StochasticExpansion
from torchpce.stochastic.functions import ChaosFunctions, LambdaFunctions
from torchpce.stochastic.response import Response

Record = dict[str, Any]
_LINEAR = ("solver", "kept", "coefficients", "loo_residuals", "error", "root", "noise", "x", "bootstrap_seed", "pulls")
_COMPRESSIVE = (*_LINEAR, "seed", "scatter", "design", "y", "deviations")


def to_record(model: Any) -> Record:
    """The record of a part's model."""
    if isinstance(model, ChaosProcess):
        return {
            "kind": "process",
            **_evidence(model.evidence),
            **_derivatives(model.evidence),
            **_take(model, "free", "seed", "integrate"),
        }
    if isinstance(model, TruncatedProcess):
        known = {"pilot": to_record(model.pilot), "solved": vars(model.solved), "indices": _terms(model.basis)}
        return {"kind": "truncated", **known, **_derivatives(model), **_take(model, "x", "y", "weights", "terms")}
    if isinstance(model, Components):
        return {"kind": "components", "processes": list(map(to_record, model.processes)), "loadings": model.loadings}
    if isinstance(model, Kriging):
        kernel = _take(model.evidence.kernel, "correlation", "separable")
        known = {"trend": _terms(model.trend), "kernel": kernel, **_take(model, "free", "seed", "variance")}
        return {"kind": "kriging", **_evidence(model.evidence), **known}
    if isinstance(model, CompressiveModel):
        diagnostics = {key: np.asarray(value).tolist() for key, value in model.diagnostics.items()}
        return {
            "kind": "compressive",
            "candidates": _terms(model.candidates),
            "diagnostics": diagnostics,
            **_take(model, *_COMPRESSIVE),
        }
    if isinstance(model, LinearModel):
        return {"kind": "linear", "candidates": _terms(model.candidates), **_take(model, *_LINEAR)}
    shared = {"coefficients": model.functions.coefficients, "loo_residuals": model.loo_residuals}
    if isinstance(model.functions, LambdaFunctions):
        return {"kind": "lambda", "indices": _terms(model.functions.basis), **shared}
    return {"kind": "stochastic", **_take(model.module, "indices", "latent", "sigma"), **shared}


def from_record(record: Record, inputs: Inputs, device: torch.device) -> Any:
    """The model again, from a record whose tensors are on the device."""

    def basis(indices: Any) -> Basis:
        return Basis(inputs, indices=indices.long().cpu()).to(device)

    model: Any
    kind = record["kind"]
    runs: list[Any] = [record.get(name) for name in ("x", "y", "weights")]
    x, y, weights = runs
    derivatives = Derivatives(**record["derivatives"]) if record.get("derivatives") else None
    if kind == "process":
        evidence = Evidence(inputs, x, y, weights, Settings(**record["settings"]), derivatives)
        return ChaosProcess(evidence, record["free"].cpu(), y, record["seed"], record["integrate"])
    if kind == "truncated":
        model = TruncatedProcess(
            from_record(record["pilot"], inputs, device), x, y, weights, record["terms"], derivatives
        )
        model.basis, model.solved = basis(record["indices"]), Solved(**record["solved"])
        return model
    if kind == "components":
        return Components([from_record(each, inputs, device) for each in record["processes"]], [record["loadings"]])
    if kind == "kriging":
        kernel, settings = KrigingKernel(inputs, **record["kernel"]).to(x), KrigingSettings(**record["settings"])
        known = record["free"].cpu(), basis(record["trend"]), y, record["seed"], record["variance"]
        return Kriging(KrigingEvidence(kernel, x, y, weights, settings), *known)
    if kind in ("linear", "compressive"):
        model = object.__new__(LinearModel if kind == "linear" else CompressiveModel)
        vars(model).update(
            {name: record[name] for name in (_LINEAR if kind == "linear" else (*_COMPRESSIVE, "diagnostics"))}
        )
        model.candidates, model.basis = basis(record["candidates"]), basis(record["candidates"][record["kept"]])
        return model
    c = record["coefficients"]
    if kind == "lambda":
        terms = basis(record["indices"])
        return Response(
            LambdaExpansion(terms, c[0]).requires_grad_(False), LambdaFunctions(terms, c), record["loo_residuals"]
        )
    options = {name: record[name] for name in ("indices", "latent", "sigma")}
    module = StochasticExpansion(inputs, coefficients=c[:, 0], **options).to(device).requires_grad_(False)
    return Response(module, ChaosFunctions(module, c), record["loo_residuals"])


def _take(source: Any, *names: str) -> Record:
    return {name: getattr(source, name) for name in names}


def _derivatives(source: Evidence | TruncatedProcess) -> Record:
    return {"derivatives": None if source.derivatives is None else vars(source.derivatives)}


def _terms(basis: Basis) -> torch.Tensor:
    return basis.indices.to(torch.int16)


def _evidence(evidence: Evidence | KrigingEvidence) -> Record:
    return {**_take(evidence, "x", "y", "weights"), "settings": dataclasses.asdict(evidence.settings)}
