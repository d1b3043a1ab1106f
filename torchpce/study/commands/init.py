"""``torchpce init``: a first draft of the inputs file."""

from __future__ import annotations

import os
import textwrap
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torchpce.core.text import WIDTH
from torchpce.study.commands.shared import (
    add_column_flags,
    add_fidelity_flag,
    add_table_flags,
    print_note,
    refuse_flags,
    shell_command,
)

if TYPE_CHECKING:
    from torchpce.study.commands.runs_table import RunsTable
    from torchpce.study.drafts.draft import Draft
    from torchpce.study.tables import Table

HELP = "write an inputs file to edit: from a table of runs, a deck, or a SALib or Dakota file"

_SIMULATOR_FILE = "simulator.toml"
_LARGEST_DECK = 100_000_000
_MOST_NAMES_SHOWN = 60


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    source_help = "table of runs, deck with {{placeholders}}, simulator file, SALib parameter file or Dakota input file"
    parser.add_argument("source", metavar="RUNS", help=source_help)
    parser.add_argument("-o", "--out", metavar="FILE", default="inputs.toml", help="default: inputs.toml")
    add_column_flags(parser)
    add_fidelity_flag(parser)
    add_table_flags(parser)


def run(options: Namespace) -> None:
    """Write the draft, say what it holds, and give the next command."""
    from torchpce.core.errors import about, listing
    from torchpce.core.files import write_atomically
    from torchpce.study.drafts.draft import UNEDITED_DRAFT
    from torchpce.study.targets import check_targets

    check_targets([(options.out, UNEDITED_DRAFT)], [options.source, options.outputs_from])
    described = about(options.source, _draft_from_description, options)
    draft, next_command = described or _draft_from_table(options)
    names = [each.name for each in draft.inputs]
    if len(set(names)) < len(names):
        raise ValueError(f"{options.source} has several inputs named {max(names, key=names.count)!r}.")
    write_atomically(options.out, draft.text().encode(errors="replace"))

    lines = [f"Inputs: {listing(names, _MOST_NAMES_SHOWN)}."] if described else []
    lines += draft.sentences
    guesses = [each.name for each in draft.inputs if each.is_guess]
    lacking = [each.name for each in draft.inputs if not each.entries]
    if described and guesses:
        lines.append(f"The distribution is a guess for {listing(guesses, _MOST_NAMES_SHOWN)}.")
    if lacking:
        lines.append(f"The distribution is missing for {listing(lacking, _MOST_NAMES_SHOWN)}.")
    if not described:
        lines.append("To the command below, add --above or --below with your limit, and --output to pick outputs.")
    lines.append(f"Wrote {options.out}. Check and edit it. Next:")
    print(*(textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False) for line in lines), sep="\n")
    print(shell_command(*next_command))


def _draft_from_description(options: Namespace) -> tuple[Draft, list[str]] | None:
    """The draft and the next command, for a file that describes the inputs. ``None`` for a table."""
    from torchpce.core.decode import read_text
    from torchpce.study.drafts.dakota import draft_from_dakota
    from torchpce.study.drafts.from_deck import draft_from_placeholders
    from torchpce.study.drafts.salib import draft_from_salib
    from torchpce.study.simulators.simulator_file import read_simulator_file
    from torchpce.study.simulators.templates import Template

    source = options.source
    if options.outputs_from or not os.path.isfile(source) or os.path.getsize(source) > _LARGEST_DECK:
        return None
    try:
        text = read_text(source)
    except ValueError:
        return None

    simulator = source
    if source.lower().endswith(".toml") and "command" in text:
        names = read_simulator_file(source).placeholders([])
        if not names:
            raise ValueError("No template has a placeholder. Write {{name}} in place of each uncertain number.")
    elif names := Template(source, text).placeholders():
        simulator = _write_simulator_file(source, options.out)
    draft = draft_from_placeholders(names) if names else draft_from_dakota(text) or draft_from_salib(text)
    if draft is None:
        if source.lower().endswith((".cir", ".sp", ".inp")):
            raise ValueError("This deck has no placeholder. Write {{name}} in place of each uncertain number.")
        return None
    refuse_flags(options, ["output", "input_columns", "ignore"], "to a table")
    if names:
        return draft, ["run", simulator, "--inputs", options.out, "-n", "40", "-o", "runs.csv"]
    return draft, ["design", options.out, "-n", str(max(30, 10 * len(draft.inputs))), "-o", "runs.csv"]


def _write_simulator_file(deck: str, inputs_path: str) -> str:
    """Beside the inputs file, unless there is one. Returns its path."""
    from torchpce.study.drafts.from_deck import simulator_draft

    path = Path(inputs_path).with_name(_SIMULATOR_FILE)
    if not os.path.lexists(path) and path != Path(inputs_path):
        with open(path, "x", encoding="utf-8") as file:
            file.write(simulator_draft(Path(os.path.relpath(deck, path.parent)).as_posix()))
        print(f"Wrote {path}. Check the command in it, and say where the solver's outputs are.")
    return str(path)


def _draft_from_table(options: Namespace) -> tuple[Draft, list[str]]:
    from torchpce.core.errors import listing
    from torchpce.study.drafts.draft import ALL_GUESSED
    from torchpce.study.drafts.from_runs import draft_from_runs

    runs, is_guess = _chosen_runs(options)
    skipped = {name: reason for table in runs.tables for name, reason in table.skipped.items()}
    for note in dict.fromkeys(runs.notes):
        if not note.startswith(("Skipped the column", "Took ")):  # The sentences below say that.
            print_note(note)
    sentences = [
        f"Inputs: {listing(runs.X.columns, _MOST_NAMES_SHOWN)}.",
        f"Outputs: {listing(runs.y.columns, _MOST_NAMES_SHOWN)}.",
        f"Left out, as ids or notes: {listing(skipped, _MOST_NAMES_SHOWN) or 'none'}.",
    ]
    if is_guess:
        sentences.append(
            "The split into inputs and outputs is a guess. If it is wrong, run init again with "
            "--input-columns FIRST:LAST. Any column that the inputs file does not name counts as an output."
        )
    sentences.append(ALL_GUESSED)
    command = ["analyze", options.source, "--inputs", options.out]
    for flag in ("outputs_from", "decimal", "sheet", "fidelity", "ignore", "output"):
        if value := getattr(options, flag):
            command += [f"--{flag.replace('_', '-')}", *(value if isinstance(value, list) else [value])]
    if runs.y.isna().any(axis=None) and not runs.has_failed_runs:
        command.append("--drop-failed")
    return draft_from_runs(runs.X, runs.input_units, sentences), [*command, "--report", "report.html"]


def _chosen_runs(options: Namespace) -> tuple[RunsTable, bool]:
    """The runs, and whether the choice of their columns is a guess."""
    from torchpce.study.commands.runs_table import read_tables, split_tables, take_levels
    from torchpce.study.tables.column_kinds import TEXT
    from torchpce.study.tables.first_output import first_output

    tables, _ = take_levels(read_tables(options.source, None, options), options.fidelity)
    table = tables[0]
    if options.output or options.input_columns or options.outputs_from or table.outputs:
        return split_tables(tables, None, options), False
    names = table.data_columns()
    if len(names) < 2:
        raise ValueError(f"{table.path} needs a column of numbers for an input, and one for an output.")
    end = first_output(table.results(names).to_numpy())
    order = list(table.columns)
    words = [
        name
        for name in order[: order.index(names[end])]
        if table.skipped.get(name) == TEXT and _varies_in_labels(table, name)
    ]
    for name in words:
        del table.skipped[name]
    guessed = Namespace(**vars(options) | {"input_columns": sorted(names[:end] + words, key=order.index)})
    return split_tables(tables, None, guessed), True


def _varies_in_labels(table: Table, name: str) -> bool:
    return table.holds_labels(name) and len(set(table.columns[name])) > 1
