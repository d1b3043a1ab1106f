"""``Inputs`` as plain numbers, text, lists and dicts, and back."""

from typing import Any

import scipy.stats

from torchpce.inputs.inputs import Inputs
from torchpce.inputs.marginal import Marginal
from torchpce.inputs.toml_file import LAWS


def to_record(inputs: Inputs) -> dict[str, Any]:
    """A law that is defined by code can't be recorded."""
    for name, law in zip(inputs.names, inputs.marginals, strict=True):
        if "law" in law.parameters or not (law.name.lower() in LAWS or law.name.startswith("scipy.stats.")):
            raise ValueError(
                f"{name} follows a law that is defined by code, {law.name}, and a model file holds no code. Use "
                "pickle, or give the law as torchpce.Empirical or as one of scipy.stats."
            )
    return {
        "names": inputs.names,
        "laws": [(law.name, dict(law.parameters)) for law in inputs.marginals],
        "correlation": None if inputs.correlation is None else inputs.correlation.tolist(),
        "families": list(inputs.family_choices),
    }


def from_record(record: dict[str, Any]) -> Inputs:
    """The inputs again."""
    laws = {name: _law(*law) for name, law in zip(record["names"], record["laws"], strict=True)}
    return Inputs(laws, record["correlation"], families=record["families"])


def _law(name: str, parameters: dict[str, Any]) -> Marginal | Any:
    if name.lower() in LAWS:
        return LAWS[name.lower()](**parameters)
    family = getattr(scipy.stats, name.removeprefix("scipy.stats."), None)
    if not isinstance(family, (scipy.stats.rv_continuous, scipy.stats.rv_discrete)):
        raise ValueError(f"There is no law {name!r}.")
    return family(**parameters)
