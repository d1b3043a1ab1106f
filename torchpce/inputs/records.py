"""``Inputs`` as plain numbers, text, lists and dicts, and back. The keys are part of the model file's format."""

from typing import Any

import scipy.stats

from torchpce.inputs.empirical import Empirical
from torchpce.inputs.frozen import FrozenDistribution
from torchpce.inputs.inputs import Inputs
from torchpce.inputs.marginal import Marginal
from torchpce.inputs.toml_file import DISTRIBUTIONS


def to_record(inputs: Inputs) -> dict[str, Any]:
    """The record of some inputs. A distribution that is defined by code can't be recorded."""
    for name, marginal in zip(inputs.names, inputs.marginals, strict=True):
        if _is_defined_by_code(marginal):
            raise ValueError(
                f"{name} follows a distribution that is defined by code, {marginal.name}, and a model file holds no "
                "code. Use pickle, or give the distribution as torchpce.Empirical or as one of scipy.stats."
            )
    return {
        "names": inputs.names,
        "laws": [(marginal.name, dict(marginal.parameters)) for marginal in inputs.marginals],
        "correlation": None if inputs.correlation is None else inputs.correlation.tolist(),
        "families": list(inputs.family_choices),
        "aliases": list(inputs.aliases),
        "units": dict(inputs.units),
        "keep_bounds": [name for name in inputs.names if getattr(inputs[name], "keeps_bounds", False)],
    }


def from_record(record: dict[str, Any]) -> Inputs:
    """The inputs again."""
    marginals = {name: _distribution(*entry) for name, entry in zip(record["names"], record["laws"], strict=True)}
    for name, (kind, parameters) in zip(record["names"], record["laws"], strict=True):
        if kind == "Empirical" and name not in record.get("keep_bounds", ()):  # From version 4.
            marginals[name] = Empirical.as_stored(**parameters)
    inputs = Inputs(marginals, record["correlation"], families=record["families"], units=record.get("units"))
    return inputs.with_aliases(record.get("aliases", ()))  # Units and aliases came with version 3.


def _is_defined_by_code(marginal: Marginal) -> bool:
    has_known_name = marginal.name.lower() in DISTRIBUTIONS or marginal.name.startswith("scipy.stats.")
    return "law" in marginal.parameters or not has_known_name


def _distribution(name: str, parameters: dict[str, Any]) -> Marginal | FrozenDistribution:
    if name.lower() in DISTRIBUTIONS:
        return DISTRIBUTIONS[name.lower()](**parameters)
    family = getattr(scipy.stats, name.removeprefix("scipy.stats."), None)
    if not isinstance(family, (scipy.stats.rv_continuous, scipy.stats.rv_discrete)):
        raise ValueError(f"There is no distribution {name!r}.")
    return family(**parameters)
