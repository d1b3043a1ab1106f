"""A marginal likelihood, with its runs, kernel, trend and transform, as tensors and plain values, and back."""

from torch import Tensor

from torchpce.expansion import Basis
from torchpce.expansion.derivatives import Derivatives
from torchpce.expansion.model import Record, attributes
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
from torchpce.gp.transforms import Arcsinh, Held, Linear, Log, MirroredPower, Power, ShiftedPower, Transform
from torchpce.inputs import Inputs
from torchpce.inputs import records as input_records

OWN_KERNEL = (
    "A model file holds no code, so it can't hold a fit with your own GPyTorch kernel or model. "
    "Store the estimator with pickle or joblib instead."
)
_TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind for kind in (Linear, Log, Power, ShiftedPower, MirroredPower, Arcsinh)
}


def likelihood_record(likelihood: MarginalLikelihood) -> Record:
    """Return the record of a marginal likelihood."""
    return {
        "inputs": input_records.to_record(likelihood.inputs),
        "kernel": _kernel_record(likelihood.gram),
        **attributes(likelihood, "x", "y", "weights"),
        "settings": vars(likelihood.settings),
        "derivatives": None if likelihood.derivatives is None else vars(likelihood.derivatives),
        "noise_features": None if likelihood.noise_features is None else vars(likelihood.noise_features),
        "transform": None if likelihood.warp is None else transform_record(likelihood.warp),
        "trend": None if likelihood.mean is None else likelihood.mean.basis.indices,
    }


def read_likelihood(record: Record) -> MarginalLikelihood:
    """Return the marginal likelihood of ``likelihood_record``."""
    y = record["y"]
    derivatives = record["derivatives"] and Derivatives(**record["derivatives"])
    noise_features = record["noise_features"] and NoiseFeatures(**record["noise_features"])
    transform = record["transform"] and read_transform(record["transform"], y, derivatives)
    gram = _read_kernel(record["kernel"], input_records.from_record(record["inputs"]), record["x"], derivatives)
    settings = Settings(**record["settings"])
    likelihood = MarginalLikelihood(gram, y, record["weights"], settings, derivatives, transform, noise_features)
    if record["trend"] is None:
        return likelihood
    return likelihood.with_trend(PCEMean(Basis(gram.inputs, indices=record["trend"].cpu()).to(y.device)))


def _kernel_record(gram: Gram) -> Record:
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


def _read_kernel(record: Record, inputs: Inputs, x: Tensor, derivatives: Derivatives | None) -> Gram:
    if record["kind"] == "adaptive":
        return SeriesGram(AdaptivePCEKernel.pooled(inputs, **record["options"]), x, derivatives)
    if record["kind"] == "geometric":
        return SeriesGram(PCEKernel.pooled(inputs, isotropic=record["isotropic"]), x, derivatives)
    if record["kind"] == "kriging":
        return GermGram(KrigingKernel.pooled(inputs, **record["options"]), x)
    return RoughGram(RoughKernel(inputs, bend=record["bend"], direction=record["direction"]), x)


def transform_record(transform: Transform) -> Record:
    """Return the record of a family of transforms, without the outputs that it was made for."""
    if isinstance(transform, Held):
        return transform_record(transform.family) | {"held": transform.raw_parameters}
    return {"name": transform.name, "options": {"origin": transform.origin} if isinstance(transform, Power) else {}}


def read_transform(record: Record, y: Tensor, derivatives: Derivatives | None) -> Transform:
    """Return the transforms of ``transform_record``, for ``(rows, 1)`` outputs."""
    family = _TRANSFORMS[record["name"]](y, derivatives, **record["options"])
    return Held(family, record["held"].cpu()) if "held" in record else family
