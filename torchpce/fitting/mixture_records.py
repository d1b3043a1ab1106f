"""A ``Mixture`` as tensors and plain values, and back: the part of the file format that version 3 adds."""

from collections.abc import Callable
from typing import Any

import torch

from torchpce.expansion.derivatives import Derivatives
from torchpce.fitting.fit import Model
from torchpce.fitting.members import LinearLatent, NoiseProfile, ProcessLatent, process_member
from torchpce.fitting.mixture import Member, Mixture, Score
from torchpce.fitting.transforms import Arcsinh, Log, MirroredPower, Power, ShiftedPower, Transform
from torchpce.gp.adaptive_kernel import AdaptivePCEKernel
from torchpce.gp.evidence import Evidence, Settings
from torchpce.gp.germ_kernel import GermGram
from torchpce.gp.gram import Gram
from torchpce.gp.noise import NoiseFeatures
from torchpce.gp.rough_kernel import RoughKernel
from torchpce.gp.series_gram import SeriesGram
from torchpce.inputs import Inputs
from torchpce.inputs import records as input_records
from torchpce.solvers.linear_model import LinearModel

Record = dict[str, Any]
#: Write and read the record of any other model.
Writer = Callable[[object], Record]
Reader = Callable[[Record, Inputs, torch.device], Model]

_TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind for kind in (Log, Power, ShiftedPower, MirroredPower, Arcsinh)
}


def write_mixture(mixture: Mixture, write: Writer) -> Record:
    """The record. The draws of the hyperparameters are stored, so that any machine predicts the same."""
    return {
        "kind": "mixture",
        "members": [
            {"weight": member.weight, "lead": member.lead, **_write_member(member, write)} for member in mixture.members
        ],
        "x": mixture.x,
        "loo_residuals": mixture.loo_residuals,
        "seed": mixture.seed,
        "scores": mixture.scores,
    }


def read_mixture(record: Record, inputs: Inputs, read: Reader) -> Mixture:
    """The mixture again."""
    members = []
    for each in record["members"]:
        member = _read_linear(each, read) if each["kind"] == "linear" else _read_process(each)
        members.append(Member(member.latent, member.transform, member.parameters, each["weight"], each["lead"]))
    scores = [Score(*score) for score in record["scores"]]
    return Mixture(members, inputs, record["x"], record["loo_residuals"], record["seed"], scores)


def _write_member(member: Member, write: Writer) -> Record:
    latent = member.latent
    if isinstance(latent, ProcessLatent):
        return _write_process(latent, member.transform)
    assert isinstance(latent, LinearLatent)
    return {
        "kind": "linear",
        "inputs": input_records.to_record(latent.model.basis.inputs),
        "model": write(latent.model),
        "noise_share": latent.noise_share,
        "shift": latent.shift,
        "scale": latent.scale,
        "profile": latent.profile and latent.profile._asdict() | {"features": vars(latent.profile.features)},
    }


def _read_linear(record: Record, read: Reader) -> Member:
    model = read(record["model"], input_records.from_record(record["inputs"]), record["scale"].device)
    assert isinstance(model, LinearModel)
    profile = record["profile"]
    if profile is not None:
        profile = NoiseProfile(NoiseFeatures(**profile["features"]), profile["slopes"], profile["offset"])
    return LinearLatent(model, record["noise_share"], record["shift"], record["scale"], profile).as_member()


def _write_process(latent: ProcessLatent, transform: Transform | None) -> Record:
    evidence = latent.evidence
    return {
        "kind": "process",
        "inputs": input_records.to_record(evidence.inputs),
        "kernel": _write_kernel(evidence.gram),
        "x": evidence.x,
        "y": evidence.y,
        "weights": evidence.weights,
        "settings": vars(evidence.settings),
        "derivatives": None if evidence.derivatives is None else vars(evidence.derivatives),
        "noise_features": None if evidence.noise_features is None else vars(evidence.noise_features),
        "transform": None if transform is None else _write_transform(transform),
        "frees": latent.frees,
    }


def _read_process(record: Record) -> Member:
    y = record["y"]
    derivatives = record["derivatives"] and Derivatives(**record["derivatives"])
    noise_features = record["noise_features"] and NoiseFeatures(**record["noise_features"])
    transform = record["transform"] and _read_transform(record["transform"], y, derivatives)
    gram = _read_kernel(record["kernel"], input_records.from_record(record["inputs"]), record["x"], derivatives)
    settings = Settings(**record["settings"])
    evidence = Evidence(gram, y, record["weights"], settings, derivatives, transform, noise_features)
    return process_member(evidence, [evidence.state(free) for free in record["frees"].cpu()], y)


def _write_kernel(gram: Gram) -> Record:
    kernel = gram.kernel
    if isinstance(gram, SeriesGram):
        return {"kind": "adaptive", "degree": kernel.degree}
    names = kernel.pooled_prior.names
    return {"kind": "rough", "bend": "bend" in names, "direction": "direction" in names}


def _read_kernel(record: Record, inputs: Inputs, x: torch.Tensor, derivatives: Derivatives | None) -> Gram:
    if record["kind"] == "adaptive":
        return SeriesGram(AdaptivePCEKernel.pooled(inputs, degree=record["degree"]), x, derivatives)
    return GermGram(RoughKernel(inputs, bend=record["bend"], direction=record["direction"]), x)


def _write_transform(transform: Transform) -> Record:
    return {"name": transform.name, "options": {"origin": transform.origin} if isinstance(transform, Power) else {}}


def _read_transform(record: Record, y: torch.Tensor, derivatives: Derivatives | None) -> Transform:
    return _TRANSFORMS[record["name"]](y, derivatives, **record["options"])
