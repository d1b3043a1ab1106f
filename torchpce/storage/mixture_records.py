"""A ``Mixture`` as tensors and plain values, and back: the part of the file format that version 3 adds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from torchpce.expansion import Basis
from torchpce.expansion.derivatives import Derivatives
from torchpce.fitting.fidelity_members import OverCheapLatent
from torchpce.fitting.fit import Model
from torchpce.fitting.members import ProcessLatent, process_member
from torchpce.fitting.series_members import SeriesLatent
from torchpce.fitting.sparse_member import LinearLatent, NoiseProfile
from torchpce.fitting.transformed import MixtureWithoutIntervals
from torchpce.gp.fixed_transforms import Held, Linear
from torchpce.gp.kernels.adaptive import AdaptivePCEKernel
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kernels.gram import Gram
from torchpce.gp.kernels.kriging import KrigingKernel
from torchpce.gp.kernels.pce import PCEKernel
from torchpce.gp.kernels.rough import RoughKernel
from torchpce.gp.kernels.rough_gram import RoughGram
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import MarginalLikelihood, Settings
from torchpce.gp.noise import NoiseFeatures
from torchpce.gp.pce_mean import PCEMean
from torchpce.gp.transforms import Arcsinh, Log, MirroredPower, Power, ShiftedPower, Transform
from torchpce.inputs import Inputs
from torchpce.inputs import records as input_records
from torchpce.models.linear import LinearModel
from torchpce.models.mixture import Member, Mixture, Score
from torchpce.models.truncated import TruncatedProcess

Record = dict[str, Any]
#: Write and read the record of any other model.
Writer = Callable[[object], Record]
Reader = Callable[[Record, Inputs, torch.device], Model]

OWN_KERNEL = (
    "A model file holds no code, so it can't hold a fit with your own GPyTorch kernel or model. "
    "Store the estimator with pickle or joblib instead."
)
_MEMBER_FIELDS = ("weight", "lead", "bounds", "passes_bounds")
_LINE_FIELDS = ("shift", "slope", "scale", "sensitivity")
_TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind for kind in (Linear, Log, Power, ShiftedPower, MirroredPower, Arcsinh)
}


def write_mixture(mixture: Mixture, write: Writer) -> Record:
    """The record. The draws of the hyperparameters are stored, so that any machine predicts the same."""
    return {
        "kind": "mixture",
        "members": [
            {name: getattr(member, name) for name in _MEMBER_FIELDS} | _write_member(member, write)
            for member in mixture.members
        ],
        "x": mixture.x,
        "loo_residuals": mixture.loo_residuals,
        "seed": mixture.seed,
        "scores": mixture.scores,
        "intervals": not isinstance(mixture, MixtureWithoutIntervals),
    }


def read_mixture(record: Record, inputs: Inputs, read: Reader) -> Mixture:
    """The mixture again."""
    members = []
    for each in record["members"]:
        member = _read_member(each, read)
        members.append(dataclasses.replace(member, **{name: each[name] for name in _MEMBER_FIELDS}))
    scores = [Score(*score) for score in record["scores"]]
    kind = Mixture if record["intervals"] else MixtureWithoutIntervals
    return kind(members, inputs, record["x"], record["loo_residuals"], record["seed"], scores)


def _write_member(member: Member, write: Writer) -> Record:
    latent = member.latent
    if isinstance(latent, ProcessLatent):
        return _write_process(latent, member.transform)
    if isinstance(latent, OverCheapLatent):
        line = {name: getattr(latent, name) for name in _LINE_FIELDS}
        inputs = input_records.to_record(latent.inputs)
        return {"kind": "over cheap", "process": _write_process(latent.process, None), "inputs": inputs, "line": line}
    if isinstance(latent, SeriesLatent):
        return _write_series(latent, member, write)
    assert isinstance(latent, LinearLatent)
    return {
        "kind": "linear",
        "inputs": input_records.to_record(latent.model.basis.inputs),
        "model": write(latent.model),
        "noise_share": latent.noise_share,
        "shift": latent.shift,
        "scale": latent.scale,
        "held_out": latent.held_out,
        "profile": latent.profile and latent.profile._asdict() | {"features": vars(latent.profile.features)},
    }


def _read_member(record: Record, read: Reader) -> Member:
    if record["kind"] == "process":
        return _read_process(record)
    if record["kind"] == "over cheap":
        member = _read_process(record["process"])
        assert isinstance(member.latent, ProcessLatent)
        latent = OverCheapLatent(member.latent, input_records.from_record(record["inputs"]), **record["line"])
        return dataclasses.replace(member, latent=latent)
    return _read_series(record, read) if record["kind"] == "series" else _read_linear(record, read)


def _write_series(latent: SeriesLatent, member: Member, write: Writer) -> Record:
    transform = member.transform
    return {
        "kind": "series",
        "inputs": input_records.to_record(latent.model.basis.inputs),
        "model": write(latent.model),
        "coefficients": latent.coefficients,
        "factors": latent.factors,
        "transform": None if transform is None else _write_transform(transform),
        "values": None if transform is None else transform.values,
        "parameters": member.parameters,
    }


def _read_series(record: Record, read: Reader) -> Member:
    model = read(record["model"], input_records.from_record(record["inputs"]), record["factors"].device)
    assert isinstance(model, LinearModel | TruncatedProcess)
    transform = record["transform"] and _read_transform(record["transform"], record["values"][:, None], None)
    return Member(SeriesLatent(model, record["coefficients"], record["factors"]), transform, record["parameters"].cpu())


def _read_linear(record: Record, read: Reader) -> Member:
    model = read(record["model"], input_records.from_record(record["inputs"]), record["scale"].device)
    assert isinstance(model, LinearModel)
    profile = record["profile"]
    if profile is not None:
        profile = NoiseProfile(NoiseFeatures(**profile["features"]), profile["slopes"], profile["offset"])
    latent = LinearLatent(model, record["noise_share"], record["shift"], record["scale"], record["held_out"], profile)
    return latent.as_member()


def _write_process(latent: ProcessLatent, transform: Transform | None) -> Record:
    likelihood = latent.likelihood
    return {
        "kind": "process",
        "inputs": input_records.to_record(likelihood.inputs),
        "kernel": _write_kernel(likelihood.gram),
        "x": likelihood.x,
        "y": likelihood.y,
        "weights": likelihood.weights,
        "settings": vars(likelihood.settings),
        "derivatives": None if likelihood.derivatives is None else vars(likelihood.derivatives),
        "noise_features": None if likelihood.noise_features is None else vars(likelihood.noise_features),
        "transform": None if transform is None else _write_transform(transform),
        "frees": latent.raw_states,
        "trend": None if likelihood.mean is None else likelihood.mean.basis.indices,
        "total_variances": latent.total_variances,
    }


def _read_process(record: Record) -> Member:
    y = record["y"]
    derivatives = record["derivatives"] and Derivatives(**record["derivatives"])
    noise_features = record["noise_features"] and NoiseFeatures(**record["noise_features"])
    transform = record["transform"] and _read_transform(record["transform"], y, derivatives)
    gram = _read_kernel(record["kernel"], input_records.from_record(record["inputs"]), record["x"], derivatives)
    settings = Settings(**record["settings"])
    likelihood = MarginalLikelihood(gram, y, record["weights"], settings, derivatives, transform, noise_features)
    if record["trend"] is not None:
        likelihood = likelihood.with_trend(PCEMean(Basis(gram.inputs, indices=record["trend"].cpu()).to(y.device)))
    member = process_member(
        likelihood, [likelihood.factorize(raw_parameters) for raw_parameters in record["frees"].cpu()], y
    )
    assert isinstance(member.latent, ProcessLatent)
    member.latent.total_variances = record["total_variances"]
    return member


def _write_kernel(gram: Gram) -> Record:
    kernel = gram.kernel
    if isinstance(gram, SeriesGram):
        if not gram.is_adaptive:
            return {"kind": "geometric", "isotropic": gram.prior.isotropic}
        options = {"degree": kernel.degree, "last_degrees": kernel.last_degrees, "isotropic": gram.prior.isotropic}
        return {"kind": "adaptive", "options": options}
    if not isinstance(gram, GermGram):
        raise TypeError(OWN_KERNEL)
    if isinstance(kernel, KrigingKernel):
        options = {
            "correlation": kernel.correlation,
            "separable": kernel.separable,
            "isotropic": kernel.pooled_prior.isotropic,
            "lengths": None if gram.size else kernel.lengthscale[0],
        }
        return {"kind": "kriging", "options": options}
    names = kernel.pooled_prior.names
    return {"kind": "rough", "bend": "bend" in names, "direction": "direction" in names}


def _read_kernel(record: Record, inputs: Inputs, x: torch.Tensor, derivatives: Derivatives | None) -> Gram:
    if record["kind"] == "adaptive":
        return SeriesGram(AdaptivePCEKernel.pooled(inputs, **record["options"]), x, derivatives)
    if record["kind"] == "geometric":
        return SeriesGram(PCEKernel.pooled(inputs, isotropic=record["isotropic"]), x, derivatives)
    if record["kind"] == "kriging":
        return GermGram(KrigingKernel.pooled(inputs, **record["options"]), x)
    return RoughGram(RoughKernel(inputs, bend=record["bend"], direction=record["direction"]), x)


def _write_transform(transform: Transform) -> Record:
    if isinstance(transform, Held):
        return _write_transform(transform.family) | {"held": transform.raw_parameters}
    return {"name": transform.name, "options": {"origin": transform.origin} if isinstance(transform, Power) else {}}


def _read_transform(record: Record, y: torch.Tensor, derivatives: Derivatives | None) -> Transform:
    family = _TRANSFORMS[record["name"]](y, derivatives, **record["options"])
    return Held(family, record["held"].cpu()) if "held" in record else family
