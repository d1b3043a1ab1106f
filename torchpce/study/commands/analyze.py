"""``torchpce analyze``: fit a table of runs, or open a saved model, and answer questions about its outputs."""

from __future__ import annotations

import dataclasses
import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from torchpce.study.commands.questions import add_question_flags, questions_from_flags, select_outputs, validation_runs
from torchpce.study.commands.shared import (
    add_column_flags,
    add_fidelity_flag,
    add_missing_flag,
    add_report_flag,
    add_seed_flag,
    add_table_flags,
    fitted_outputs,
    has_all_outputs,
    print_note,
    refuse_flags,
)

if TYPE_CHECKING:
    import pandas

    from torchpce.core.arrays import FloatArray
    from torchpce.inputs import Inputs
    from torchpce.study.answers.answers import Model, Questions
    from torchpce.study.commands.runs_table import RunsTable

HELP = "give each output's mean, standard deviation, tails and Sobol' indices from a table of runs"

#: Each ``--method`` and the estimator behind it.
METHODS = {
    "auto": "AutoPCE",
    "pce-gpr": "PCEGPR",
    "sparse": "SparsePCE",
    "pc-kriging": "PCKriging",
    "stochastic": "StochasticPCE",
}


@dataclass(frozen=True)
class _Study:
    """A fitted model, what is asked of it, the runs to validate it on, notes on its table, and what is saved."""

    model: Model
    questions: Questions
    separate_runs: tuple[pandas.DataFrame, pandas.DataFrame] | None
    run_count: int
    notes: list[str]
    with_all_outputs: Model


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("runs", metavar="RUNS", help="table with a row for each run, - for standard input, or a model")
    parser.add_argument(
        "--inputs",
        metavar="FILE",
        help="TOML file of the inputs' distributions (default: infer them); for a model, others to try",
    )
    add_column_flags(parser)
    add_fidelity_flag(parser)
    parser.add_argument("--drop-failed", action="store_true", help="leave out runs whose outputs are missing")
    add_missing_flag(parser)
    add_table_flags(parser)
    parser.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    add_seed_flag(parser)
    add_question_flags(parser)
    add_report_flag(parser)
    parser.add_argument("--title", metavar="TEXT", help="the report's title (default: the name of RUNS)")
    parser.add_argument("--table", metavar="FILE", help="write the results for a spreadsheet, as CSV or xlsx")
    parser.add_argument("--save", metavar="FILE", help="write the fitted model, to ask it more later")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of tables")


def run(options: Namespace) -> None:
    """Check the files to write, fit or open the model, and give the answers."""
    from torchpce.study.answers.as_table import RESULTS_TABLE
    from torchpce.study.targets import MODEL, REPORT, check_targets, is_model

    if not options.report:
        refuse_flags(options, ["title"], "with --report")
    if options.method == "stochastic":
        refuse_flags(options, ["shapley"], "to a deterministic simulator")
    if options.method != "auto":
        refuse_flags(options, ["fidelity"], "with --method auto")
    targets = [(options.report, REPORT), (options.save, MODEL), (options.table, RESULTS_TABLE)]
    check_targets(targets, [options.runs, options.inputs, options.outputs_from, options.validate])
    with (_saved_study if is_model(options.runs) else _fitted_study)(options) as study:
        _give_answers(study, options)


@contextmanager
def _fitted_study(options: Namespace) -> Iterator[_Study]:
    """Within it, messages name the table's lines."""
    from torchpce import estimators
    from torchpce.inputs import Inputs

    inputs = Inputs.from_file(options.inputs) if options.inputs else None
    runs, levels = _read_runs(inputs, options)
    questions = questions_from_flags(options, list(runs.y.columns))
    units = {name: unit for name, unit in (runs.input_units | runs.output_units).items() if unit}
    finished_levels = [] if levels is None else levels[has_all_outputs(runs.y)].tolist()
    separate_runs = validation_runs(options, inputs or runs.X, runs.y, units, finished_levels)

    drops_failed = options.drop_failed or bool(options.missing) or runs.has_failed_runs
    kind = METHODS[options.method] if levels is None else "MultiFidelityPCE"
    more = {} if levels is None else {"fidelity": levels}
    model = getattr(estimators, kind)(inputs, drop_failed=drops_failed, random_state=options.seed)
    with runs.tables[0].naming_lines():
        model.fit(runs.X, runs.y.iloc[:, 0] if runs.y.shape[1] == 1 else runs.y, runs.tables[0].weights, **more)
        model.units_ = units | model.units_
        yield _Study(model, questions, separate_runs, int(has_all_outputs(runs.y).sum()), runs.notes, model)


def _read_runs(inputs: Inputs | None, options: Namespace) -> tuple[RunsTable, FloatArray | None]:
    """The runs, and their levels if they have any."""
    from torchpce.core.errors import InputWarning, warn
    from torchpce.study.commands.runs_table import (
        doubt_about,
        read_tables,
        split_tables,
        suspected_outputs,
        take_levels,
    )
    from torchpce.study.drafts.draft import holds_only_guesses

    tables = read_tables(options.runs, None if options.input_columns else inputs, options)
    tables, levels = take_levels(tables, options.fidelity)
    runs = split_tables(tables, inputs, options)
    if options.inputs and holds_only_guesses(options.inputs):
        tables[0].notes.append(
            f"The distributions in {options.inputs} are still init's guesses from the runs. Every result depends on "
            "them, and the intervals do not allow for an error in them."
        )
    for note in runs.notes:
        print_note(note)
    is_choice_open = inputs is None and not (options.input_columns or options.outputs_from or tables[0].outputs)
    if is_choice_open and (suspects := suspected_outputs(runs)):
        warn(doubt_about(suspects, runs), InputWarning)
        tables[0].notes.append(doubt_about(suspects, runs))
    return runs, levels


@contextmanager
def _saved_study(options: Namespace) -> Iterator[_Study]:
    """Within it, messages count the runs from 1."""
    from torchpce.core.errors import about
    from torchpce.core.wording import command_line_wording
    from torchpce.estimators import load
    from torchpce.inputs import Inputs

    refuse_flags(options, ["input_columns", "ignore", "outputs_from"], "to a table of runs")
    if options.method != "auto":
        raise ValueError("--method applies only to a table of runs. A saved model is not fitted again.")
    model = load(options.runs)
    if options.inputs:
        model = about(options.inputs, model.under, Inputs.from_file(options.inputs))
    levels = getattr(getattr(model, "original_", model), "levels_", ())
    if not (levels and options.validate):
        refuse_flags(options, ["fidelity"], "to a table of runs")
    whole = model
    questions = questions_from_flags(options, model.output_names_)
    if options.output:
        names = select_outputs(options.output, model.output_names_)
        model = model._of_outputs(names)
        limits = [limit for limit in questions.limits if limit.output in (None, *names)]
        questions = dataclasses.replace(questions, limits=limits)
    separate_runs = validation_runs(options, model.inputs_, fitted_outputs(model), model.units_, levels)
    with command_line_wording(lambda rows: ("run", [row + 1 for row in rows])):
        yield _Study(model, questions, separate_runs, len(model.runs_[0]), [], whole)


def _give_answers(study: _Study, options: Namespace) -> None:
    """The model is saved first, so that no question that fails can cost the fit."""
    from torchpce.study.answers.answers import Answers
    from torchpce.study.answers.as_json import answers_as_json
    from torchpce.study.answers.as_table import write_results_table
    from torchpce.study.answers.as_text import answers_as_text
    from torchpce.study.answers.validation import Validation

    model = study.model
    model.cv_error()  # The model keeps the result, for its file and its summary.
    if options.save:
        study.with_all_outputs.save(options.save)
    validation = None if study.separate_runs is None else Validation.of(model, *study.separate_runs, options.level)
    answers = Answers(model, study.questions, validation)
    if options.table:
        write_results_table(answers, options.table)
    if options.report:
        from torchpce.study.report.page import write_answers

        write_answers(answers, options.report, options.title or Path(options.runs).name, study.notes)
    if options.json:
        print(json.dumps(answers_as_json(answers, _method_name(model), study.run_count), indent=2, allow_nan=False))
    else:
        print(answers_as_text(answers))


def _method_name(model: Model) -> str:
    """The ``--method`` that gives this model; for ``auto``, the one that it chose, unless it blends."""
    fitted = getattr(model, "original_", model)
    chosen = getattr(fitted, "best_", fitted)
    method_of = {estimator: method for method, estimator in METHODS.items()}
    return method_of.get(type(chosen).__name__, "auto")
