"""The TOML file that describes the inputs."""

import inspect
import os
import re
from dataclasses import dataclass
from typing import Any

from torchpce.core.errors import about, check_number, suggest
from torchpce.core.toml import check_keys, read_toml, with_lowercase_keys
from torchpce.core.units import PURE, plain_unit
from torchpce.inputs import distributions
from torchpce.inputs.categorical import Categorical
from torchpce.inputs.empirical import Empirical
from torchpce.inputs.marginal import Marginal

DISTRIBUTIONS: dict[str, type[Marginal]] = {
    "normal": distributions.Normal,
    "uniform": distributions.Uniform,
    "lognormal": distributions.LogNormal,
    "loguniform": distributions.LogUniform,
    "gumbel": distributions.Gumbel,
    "weibull": distributions.Weibull,
    "gamma": distributions.Gamma,
    "beta": distributions.Beta,
    "exponential": distributions.Exponential,
    "triangular": distributions.Triangular,
    "truncatednormal": distributions.TruncatedNormal,
    "discrete": distributions.Discrete,
    "categorical": Categorical,
    "empirical": Empirical,
    "constant": distributions.Constant,
}
_EXAMPLE = 'such as [inputs.load] followed by distribution = "normal", mean = 5 and std = 1'


@dataclass(frozen=True)
class InputsFile:
    """What a file says, as the arguments of ``Inputs``, which checks the correlation and the families."""

    marginals: dict[str, Marginal]
    correlation: object
    families: list[str]
    units: dict[str, str]


def read_inputs(path: str | os.PathLike[str]) -> InputsFile:
    """The contents of an inputs file."""
    document = with_lowercase_keys(read_toml(path))
    check_keys(document, ("inputs", "correlation", "title", "description"))
    tables = document.get("inputs")
    if not isinstance(tables, dict) or not tables:
        raise ValueError(f"Expected one table for each input, {_EXAMPLE}.")

    marginals = {}
    families = []
    units = {}
    for name, table in tables.items():
        marginal, family = about(f"input {name}", marginal_and_family, table)
        marginals[name] = marginal
        families.append(family)
        if isinstance(table, dict):
            units[name] = plain_unit(str(with_lowercase_keys(table).get("unit", "")), PURE)
    correlation = about("correlation", _correlation, document.get("correlation"))
    return InputsFile(marginals, correlation, families, units)


def marginal_and_family(table: Any) -> tuple[Marginal, str]:
    """What one input's table, or its fixed value, describes."""
    if not isinstance(table, dict):
        return distributions.Constant(table), "auto"
    table = with_lowercase_keys(table)
    name = _distribution_name(table)
    kind = DISTRIBUTIONS[name]
    parameters = inspect.signature(kind).parameters
    other_keys = [key for key in table if key != "distribution"]
    check_keys(other_keys, (*parameters, "family", "unit", "description"))

    if name == "normal":  # A file has no use for the standard normal defaults, which would hide a forgotten line.
        required = list(parameters)
    else:
        required = [key for key, parameter in parameters.items() if parameter.default is parameter.empty]
    missing = [key for key in required if key not in table]
    if missing:
        raise ValueError(f"A {name} distribution needs {' and '.join(missing)}.")
    arguments = {key: value for key, value in table.items() if key in parameters}
    return kind(**arguments), table.get("family", "auto")


def _distribution_name(table: dict[str, Any]) -> str:
    """The key in ``DISTRIBUTIONS`` that an input's table names, however it is spelled."""
    if "distribution" not in table:
        close = [key for key in table if suggest(key, ["distribution"])]
        hint = f" Is {close[0]!r} misspelled?" if close else ""
        raise ValueError(f"The key 'distribution' is missing; expected a table {_EXAMPLE}.{hint}")
    given = table["distribution"]
    name = re.sub(r"[\s_-]", "", str(given)).lower()
    name = name.replace("gaussian", "normal")
    if name not in DISTRIBUTIONS:
        expected = ", ".join(DISTRIBUTIONS)
        raise ValueError(f"Unknown distribution {given!r}; expected one of {expected}.{suggest(name, DISTRIBUTIONS)}")
    return name


def _correlation(table: object) -> object:
    """The matrix, or the dict by pairs, that the ``correlation`` entry holds."""
    if not isinstance(table, dict):
        return table
    table = with_lowercase_keys(table)
    check_keys(table, ("matrix", "pairs"))
    if len(table) != 1:
        raise ValueError("Expected either matrix or pairs.")
    if "matrix" in table:
        return table["matrix"]
    entries = table["pairs"]
    if not isinstance(entries, list):
        entries = [entries]
    pairs: dict[tuple[str, str], float] = {}
    for entry in entries:
        match entry:
            case [str(first), str(second), value] if (first, second) not in pairs and (second, first) not in pairs:
                pairs[first, second] = check_number(f"The value for {first} and {second}", value)
            case _:
                raise ValueError(f'Expected each pair once, written as ["a", "b", 0.4]; got {entry!r}.')
    return pairs
