"""The TOML file that describes the inputs."""

import inspect
import os
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from torchpce.core.decode import read_text
from torchpce.core.errors import about, check_number, suggest
from torchpce.inputs import distributions
from torchpce.inputs.marginal import Marginal

LAWS: dict[str, type[Marginal]] = {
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
    "empirical": distributions.Empirical,
    "constant": distributions.Constant,
}
_EXAMPLE = 'such as [inputs.load] followed by distribution = "normal", mean = 5 and std = 1'


def read_inputs(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of ``Inputs`` that a file holds."""
    try:
        document = _lowered(tomllib.loads(read_text(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"Not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point, as in 0.5."
        ) from None
    _check_keys(document, ("inputs", "correlation", "title", "description"))
    tables = document.get("inputs")
    if not isinstance(tables, dict) or not tables:
        raise ValueError(f"Expected one table for each input, {_EXAMPLE}.")
    entries = {name: about(f"input {name}", _read_input, table) for name, table in tables.items()}
    return {
        "marginals": {name: marginal for name, (marginal, _) in entries.items()},
        "correlation": about("correlation", _read_correlation, document.get("correlation")),
        "families": [family for _, family in entries.values()],
    }


def _read_input(table: Any) -> tuple[Marginal, str]:
    if not isinstance(table, dict):
        return distributions.Constant(table), "auto"
    table = _lowered(table)
    if "distribution" not in table:
        close = [key for key in table if suggest(key, ["distribution"])]
        hint = f" Is {close[0]!r} misspelled?" if close else ""
        raise ValueError(f"The key 'distribution' is missing; expected a table {_EXAMPLE}.{hint}")
    given = table.pop("distribution")
    name = re.sub(r"[\s_-]", "", str(given)).lower().replace("gaussian", "normal")
    if name not in LAWS:
        raise ValueError(f"Unknown distribution {given!r}; expected one of {', '.join(LAWS)}.{suggest(name, LAWS)}")
    parameters = inspect.signature(LAWS[name]).parameters
    _check_keys(table, (*parameters, "family", "unit", "description"))
    # A file has no use for the standard normal defaults, which would hide a forgotten line.
    needed = [k for k, p in parameters.items() if p.default is p.empty or name == "normal"]
    if missing := [key for key in needed if key not in table]:
        raise ValueError(f"A {name} distribution needs {' and '.join(missing)}.")
    return LAWS[name](**{k: v for k, v in table.items() if k in parameters}), table.get("family", "auto")


def _read_correlation(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    table = _lowered(table)
    _check_keys(table, ("matrix", "pairs"))
    if len(table) != 1:
        raise ValueError("Expected either matrix or pairs.")
    if "matrix" in table:
        return table["matrix"]
    pairs: dict[tuple[str, str], float] = {}
    for entry in table["pairs"] if isinstance(table["pairs"], list) else [table["pairs"]]:
        match entry:
            case [str(first), str(second), value] if not {(first, second), (second, first)} & pairs.keys():
                pairs[first, second] = check_number(f"The value for {first} and {second}", value)
            case _:
                raise ValueError(f'Expected each pair once, written as ["a", "b", 0.4]; got {entry!r}.')
    return pairs


def _lowered(table: dict[str, Any]) -> dict[str, Any]:
    lowered = {key.strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise ValueError(f"A key appears twice, in different letter case, among {', '.join(table)}.")
    return lowered


def _check_keys(table: dict[str, Any], known: Iterable[str]) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            raise ValueError(f"Unknown key {key!r}; expected {', '.join(known)}.{suggest(key, known)}")
