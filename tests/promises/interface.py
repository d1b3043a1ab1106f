"""What the package offers to programs, as plain data, and how two such records can disagree.

Run it at a release to record that release: ``python tests/promises/interface.py > interface-VERSION.json``.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import tempfile
from pathlib import Path
from unittest import mock

import torchpce
from torchpce.study.cli import main

PACKAGES = (
    "bayes designs estimators expansion inputs plots polynomials problems solvers statistics stochastic study.plots"
)
# The other paths that the manual shows.
PATHS = (
    "estimators.base:Estimator",
    "estimators.calibrating:InputPosterior",
    "estimators.stochastic_base:StochasticEstimator",
    "estimators.surrogate:Surrogate",
    "problems.frame:frame",
    "problems.plate:plate",
    "statistics.density:density",
    "statistics.distribution:distribution",
    "statistics.moments:moments",
    "statistics.shapley:shapley",
    "statistics.sobol:sobol",
    "study.cli:main",
)
PROTOCOLS = ("__array__", "__call__", "__float__", "__getitem__", "__iter__", "__len__")
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def public_paths():
    paths = [f"torchpce:{name}" for name in torchpce.__all__]
    paths += [f"torchpce.{path}" for path in PATHS]
    for package in PACKAGES.split():
        prefix = "torchpce:plots." if package == "plots" else f"torchpce.{package}:"
        paths += [prefix + name for name in pkgutil.resolve_name(prefix[:-1]).__all__]
    return paths


def parameters(function):
    """Each parameter as [name, kind, default], where a required one has None for its default."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in signature.parameters.items()
    ]


def own_members(kind):
    """The public members that a class has from this package, and not from torch or scikit-learn."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchpce")]
    names = {name for base in ours for name in vars(base)}
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def field_names(kind):
    return [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []


def describe_names(paths):
    """Parameters by path; None for what is not called."""
    found = {}
    for path in paths:
        value = pkgutil.resolve_name(path)
        found[path] = parameters(value) if callable(value) else None
        if inspect.isclass(value):
            found |= {f"{path}.{name}": None for name in field_names(value)}
            found |= {f"{path}.{name}": member_parameters(value, name) for name in own_members(value)}
    return found


def member_parameters(kind, name):
    member = getattr(kind, name)
    return parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None


def look_up(path):
    """What `describe_names` gives for one path today. Raises if the path is gone."""
    owner_path, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(owner_path) if ":" in owner_path else None
    if inspect.isclass(owner):
        return None if name in field_names(owner) else member_parameters(owner, name)
    value = pkgutil.resolve_name(path)
    return parameters(value) if callable(value) else None


def signature_breaks(old, new):
    """Why a call that suited the old parameters may fail, or change its meaning, with the new ones."""
    if old is None or new is None:
        return [] if old is None else ["can no longer be called"]
    breaks = []
    places = {name: place for place, (name, _, _) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in [each[1] for each in new]:
                breaks.append(f"lost its further arguments, {name}")
            continue
        if name not in places:
            breaks.append(f"lost the argument {name}")
            continue
        _, new_kind, new_default = new[places[name]]
        if kind in BY_PLACE and (new_kind not in BY_PLACE or places[name] != place):
            breaks.append(f"moved the argument {name}")
        if kind != "POSITIONAL_ONLY" and new_kind == "POSITIONAL_ONLY":
            breaks.append(f"no longer takes {name} by name")
        if default is not None and new_default != default:
            breaks.append(f"changed the default of {name} from {default} to {new_default}")
    known = [name for name, _, _ in old]
    required = [name for name, kind, default in new if default is None and kind not in VARIADIC]
    return breaks + [f"gained the required argument {name}" for name in required if name not in known]


def describe_commands():
    """Each command's flags, and its positional arguments by their place."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse:
        with contextlib.suppress(SystemExit):
            main([])
        parser = parse.call_args.args[0]
    (commands,) = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    return {name: describe_arguments(each) for name, each in {"": parser, **commands.choices}.items()}


def describe_arguments(parser):
    arguments = {}
    positional = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        for name in action.option_strings or [f"argument {positional.index(action) + 1}"]:
            choices = action.choices and list(action.choices)
            arguments[name] = {"required": action.required, "values": action.nargs, "choices": choices}
    return arguments


def command_breaks(old, new):
    """Why a command line that suited the old arguments may fail with the new ones."""
    breaks = [f"lost {name}" for name in old if name not in new]
    for name, now in new.items():
        then = old.get(name)
        if now["required"] and not (then and then["required"]):
            breaks.append(f"now requires {name}")
        if then is None:
            continue
        if now["values"] != then["values"]:
            breaks.append(f"takes another number of values for {name}")
        if now["choices"] and not (then["choices"] and set(then["choices"]) <= set(now["choices"])):
            breaks.append(f"lost a choice of {name}")
    return breaks


def json_keys():
    """The path of every key that `analyze --json` prints, with its value's type."""
    rows = [f"{k},{k * 7 % 12},{k + (k * 7 % 12) ** 2 / 9}" for k in range(12)]
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(printed):
        table = Path(folder) / "runs.csv"
        table.write_text("\n".join(["a,b,y", *rows]))
        inputs = Path(folder) / "inputs.toml"
        inputs.write_text("".join(f'[inputs.{name}]\ndistribution = "uniform"\nlow = 0\nhigh = 11\n' for name in "ab"))
        main(["analyze", str(table), "--inputs", str(inputs), "--method", "pce-gpr", "--json"])
    return dict(leaves(json.loads(printed.getvalue()), ""))


def leaves(value, path):
    if not isinstance(value, dict):
        yield path, type(value).__name__
        return
    for key, each in value.items():
        yield from leaves(each, f"{path}/{key}")


if __name__ == "__main__":
    sections = {"names": describe_names(public_paths()), "commands": describe_commands(), "json": json_keys()}
    blocks = []
    for title, entries in sections.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        blocks.append(f'"{title}": {{\n{lines}\n}}')
    print("{\n" + ",\n".join(blocks) + "\n}")
