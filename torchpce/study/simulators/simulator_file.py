"""The TOML file that says how to run a program, and where its outputs are."""

import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from torchpce.core.errors import about, check_choice, check_count, check_number
from torchpce.core.toml import check_keys, read_toml, with_lowercase_keys
from torchpce.study.simulators.output_readers import STDERR, STDOUT, ColumnOutput, PatternOutput
from torchpce.study.simulators.templates import Template

Output = PatternOutput | ColumnOutput
_COMMON_KEYS = ("file", "decimal", "unit", "description")
_OUTPUT_EXAMPLE = r"such as [outputs.gain] followed by pattern = 'gain\s*=\s*(\S+)'"


@dataclass(frozen=True)
class SimulatorFile:
    """What a simulator file says, checked.

    Attributes:
        command: The program and its arguments, as they were written.
        found: The full paths of those among them that lie outside a run's folder, by position.
        templates: What is filled in, by its path within a run's folder.
        sources: Where the templates and the other files come from, by the same path.
        timeout: The seconds that a run may take.
        outputs: How each output or series is read.
        units: Their units, by name.
    """

    command: list[Template]
    found: dict[int, str]
    templates: dict[str, Template]
    sources: dict[str, Path]
    timeout: float | None
    outputs: list[Output]
    units: dict[str, str]

    @property
    def own_programs(self) -> dict[int, str]:
        """Those of ``found`` that are the user's own files, and no installed program."""
        written = self.command[0].text
        is_installed = Path(written).is_absolute() or shutil.which(written) == self.found.get(0)
        return {position: path for position, path in self.found.items() if position or not is_installed}

    def placeholders(self, known: list[str]) -> list[str]:
        """The names that the templates and the command ask for."""
        templates = [*self.templates.values(), *self.command]
        return list(dict.fromkeys(name for template in templates for name in template.placeholders(known)))


def read_simulator_file(path: str | os.PathLike[str]) -> SimulatorFile:
    """The contents of a simulator file, whose paths are relative to it."""
    document = with_lowercase_keys(read_toml(path))
    check_keys(document, ("command", "templates", "files", "timeout", "decimal", "outputs", "title", "description"))
    home = Path(path).absolute().parent
    arguments = document.get("command")
    if not (isinstance(arguments, list) and arguments and all(type(each) in (str, int, float) for each in arguments)):
        raise ValueError('command must be a list, such as ["ngspice", "-b", "deck.cir"]. No shell is involved.')
    command = [Template("command", str(argument)) for argument in arguments]

    tables = document.get("outputs")
    if not isinstance(tables, dict) or not tables or not all(isinstance(each, dict) for each in tables.values()):
        raise ValueError(f"Expected one table for each output, {_OUTPUT_EXAMPLE}.")
    tables = {name: with_lowercase_keys(table) for name, table in tables.items()}
    decimal = document.get("decimal")
    outputs = [about(f"output {name}", _output, name, {"decimal": decimal} | table) for name, table in tables.items()]
    units = {name: str(table["unit"]) for name, table in tables.items() if table.get("unit")}

    sources: dict[str, Path] = {}
    template_names = _add_sources(sources, document, "templates", home)
    _add_sources(sources, document, "files", home)
    templates = {name: Template.from_file(name, sources[name]) for name in template_names}
    found = _resolve_command(command, sources, home, {output.file for output in outputs})
    timeout = check_number("timeout", document["timeout"], above=0) if "timeout" in document else None
    return SimulatorFile(command, found, templates, sources, timeout, outputs, units)


def _output(name: str, table: dict[str, Any]) -> Output:
    if ("pattern" in table) == ("column" in table):
        check_keys(table, ("pattern", "column", "axis", "at", "after", *_COMMON_KEYS))
        raise ValueError(f"Expected either a pattern or a column, {_OUTPUT_EXAMPLE}.")
    file = PurePath(str(table.get("file", STDOUT)))
    if not _is_inside(file):
        raise ValueError(f"file must lie in the run's own folder, or runs would read each other's; got {file}.")
    decimal = table["decimal"] and check_choice("decimal", table["decimal"], (".", ","))
    if "pattern" in table:
        check_keys(table, ("pattern", *_COMMON_KEYS))
        pattern = _pattern(str(table["pattern"]))
        if not pattern.groups:
            raise ValueError(rf"The pattern needs brackets around the number, as in (\S+); got {pattern.pattern!r}.")
        return PatternOutput(name, file.as_posix(), pattern, decimal)

    check_keys(table, ("column", "axis", "at", "after", *_COMMON_KEYS))
    for key in {"column", "axis"} & table.keys():
        if "after" in table or not isinstance(table[key], str):  # A block has no names.
            check_count(key, table[key])
    at = table.get("at", [])
    if not isinstance(at, list) or (at and "axis" not in table):
        raise ValueError("at must be a list of numbers, and needs an axis: the column that they are values of.")
    places = tuple(check_number("at", place) for place in at)
    after = _pattern(str(table["after"])) if "after" in table else None
    return ColumnOutput(name, file.as_posix(), table["column"], table.get("axis"), places, after, decimal)


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"The pattern is not a valid regular expression: {error}.") from None


def _is_inside(path: PurePath) -> bool:
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def _add_sources(sources: dict[str, Path], document: dict[str, Any], key: str, home: Path) -> list[str]:
    """Add the paths under a key, and return their names in a run's folder. One from elsewhere goes to its top."""
    entries = document.get(key, [])
    if not isinstance(entries, list) or not all(isinstance(entry, str) for entry in entries):
        raise ValueError(f'{key} must be a list of paths, such as ["deck.cir"].')
    names = []
    for entry in entries:
        source = home / entry
        if not (source.is_file() or (key == "files" and source.is_dir())):
            raise ValueError(f"{key}: there is no file {source}.")
        if home.resolve().is_relative_to(source.resolve()):
            raise ValueError(f"{key}: {entry} holds the whole study. Name the files in it.")
        name = PurePath(entry).as_posix() if _is_inside(PurePath(entry)) else source.name
        if name in sources or name in (STDOUT, STDERR):
            raise ValueError(f"{key}: a run's folder would hold two files {name}.")
        sources[name] = source
        names.append(name)
    return names


def _resolve_command(
    command: list[Template], sources: dict[str, Path], home: Path, results: set[str]
) -> dict[int, str]:
    """The full paths of the program and of arguments that lead out of the folder, by position.

    A file beside the simulator file that the command names joins the ``sources``, unless outputs are read from it.
    """
    found = {}
    for position, argument in enumerate(command):
        path = PurePath(argument.text)
        is_copied = any(path.is_relative_to(name) for name in sources)
        is_on_search_path = position == 0 and path.name == argument.text and shutil.which(argument.text)
        if is_on_search_path:
            found[position] = os.path.abspath(is_on_search_path)
        elif is_copied or path.as_posix() in results:
            continue
        elif not os.path.isfile(home / path):
            if position == 0:
                raise ValueError(f"command: there is no program {argument.text}, on the PATH or beside this file.")
        elif position > 0 and _is_inside(path):
            sources[path.as_posix()] = home / path
        else:
            found[position] = str(home / path)
    return found
