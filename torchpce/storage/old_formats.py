"""The readers of the kinds of record that only model files before version 4 hold."""

import math
import sys

from torchpce.expansion.derivatives import Derivatives
from torchpce.expansion.model import UNBOUNDED, Model, Reader, Record, Score
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kernels.kriging import LONGEST, KrigingKernel
from torchpce.gp.likelihood import MarginalLikelihood, Settings
from torchpce.gp.noise import NoiseProfile
from torchpce.gp.pce_mean import PCEMean
from torchpce.gp.records import read_likelihood, read_transform
from torchpce.inputs import records as input_records
from torchpce.models.chaos_process import ChaosProcess
from torchpce.models.kriging import Kriging
from torchpce.models.mapped import Bounded, Transformed
from torchpce.models.mixture import Member, Mixture
from torchpce.models.over_cheap import OverCheap
from torchpce.models.states import ProcessStates, SeriesStates


def _read_process(record: Record, reader: Reader) -> Model:
    derivatives = record.get("derivatives") and Derivatives(**record["derivatives"])  # From version 2.
    rows = Rows(record["x"], record["y"], record["weights"], derivatives)
    uncut = {"last_degrees": (sys.maxsize,) * len(reader.inputs)}  # Before version 3, no series ended early.
    likelihood = ChaosOptions(**uncut | record["settings"]).likelihood(reader.inputs, rows)
    banded = record.get("banded", False)  # Before version 3, bands took the hyperparameters as known.
    return ChaosProcess(likelihood, record["free"].cpu(), rows.y, record["seed"], record["integrate"], banded)


def _read_kriging(record: Record, reader: Reader) -> Model:
    options = record["settings"]
    shape = record["kernel"] | {name: options[name] for name in ("isotropic", "lengths")}
    kernel = KrigingKernel.pooled(reader.inputs, **shape)
    settings = Settings(options["objective"], options["objective"], options["nugget"])
    likelihood = MarginalLikelihood(GermGram(kernel, record["x"]), record["y"], record["weights"], settings)
    likelihood = likelihood.with_trend(PCEMean(reader.basis(record["trend"])))
    # The file holds about the log of each length, where the kernel's raw value is the logit of its share.
    stored = record["free"].cpu()
    offsets = stored.new_tensor([math.log(LONGEST)] * likelihood.gram.size + [0.0] * likelihood.noise.size)
    banded = record.get("banded", False)
    return Kriging(likelihood, stored - offsets, record["y"], record["seed"], banded, banded, record["variance"])


def _read_mixture(record: Record, reader: Reader) -> Model:
    members = []
    for each in record["members"]:
        model = _read_member(each, reader)
        if tuple(each["bounds"]) != UNBOUNDED:
            model = Bounded(model, each["bounds"], each["passes_bounds"])
        members.append(Member(model, each["weight"], each["lead"]))
    scores = [Score(*score) for score in record["scores"]]
    return Mixture(members, record["x"], record["loo_residuals"], record["seed"], scores, record["intervals"])


def _read_member(record: Record, reader: Reader) -> Model:
    """Return a member of a mixture, whose record held its transform too."""
    inputs = input_records.from_record(record["inputs"])
    if record["kind"] == "over cheap":
        return OverCheap(_read_member(record["process"], reader), reader.cheap(), inputs, **record["line"])
    if record["kind"] == "process":
        likelihood = read_likelihood(record)
        raw_states = record["frees"].cpu()
        process = ProcessStates.at(likelihood, raw_states, likelihood.y, record["total_variances"])
        transform = likelihood.warp
        return process if transform is None else Transformed(process, transform, likelihood.split(raw_states).warp)
    model = reader.model(record["model"], inputs)
    if record["kind"] == "linear":
        series = SeriesStates.of(model, record["shift"], record["scale"])
        profile = NoiseProfile.from_record(record["profile"])
        return series.with_noise_share(record["noise_share"], record["held_out"], profile)
    series = SeriesStates(model, record["coefficients"], record["factors"])
    if record["transform"] is None:
        return series
    transform = read_transform(record["transform"], record["values"][:, None], None)
    return Transformed(series, transform, record["parameters"].cpu())


#: By the kind of record.
OLD_READERS = {"process": _read_process, "kriging": _read_kriging, "mixture": _read_mixture}
