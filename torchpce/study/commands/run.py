"""``torchpce run``: design the runs, make them with the user's program, and write the table."""

from __future__ import annotations

import signal
import sys
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from torchpce.study.commands.shared import (
    add_seed_flag,
    add_table_flags,
    print_note,
    refuse_flags,
    shell_command,
)

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from torchpce.core.arrays import FloatArray
    from torchpce.study.simulators.campaign import Campaign
    from torchpce.study.simulators.external import ExternalSimulator

HELP = "run your simulator on a design, and write the table of runs"

_SECONDS_TO_CONNECT = 10


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("simulator", metavar="SIMULATOR", help="TOML file with the command, templates and outputs")
    parser.add_argument("--inputs", metavar="FILE", required=True, help="TOML file of the inputs' distributions")
    parser.add_argument("-n", type=int, help="number of runs; a larger one adds runs to the study")
    parser.add_argument("-o", "--out", metavar="FILE", default="runs.csv", help="CSV file to write (default: runs.csv)")
    parser.add_argument("--jobs", type=int, help="runs at a time (default: 1)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    parser.add_argument("--design", metavar="FILE", help="table of the points to run (default: a Latin hypercube)")
    parser.add_argument(
        "--until", metavar="WIDTH", type=float, help="stop before -n once the total indices' intervals are this narrow"
    )
    parser.add_argument("--threshold", type=float, help="with --until, aim at the probability of exceeding this")
    parser.add_argument("--retry-failed", action="store_true", help="repeat the runs that failed before")
    parser.add_argument("--keep", action="store_true", help="keep the folders of the runs that succeed too")
    add_table_flags(parser)
    add_seed_flag(parser)


def run(options: Namespace) -> None:
    """Make the runs that the study lacks, and write its table. That is written after an interruption too."""
    from torchpce.inputs import Inputs
    from torchpce.study.commands.given_design import given_design
    from torchpce.study.simulators.campaign import Campaign, without_error_class
    from torchpce.study.simulators.external import ExternalSimulator
    from torchpce.study.simulators.study_folder import StudyFolder, parts_of
    from torchpce.study.targets import Kind, check_targets

    _check_flags(options)
    inputs = Inputs.from_file(options.inputs)
    study = StudyFolder(options.out)
    design = given_design(inputs, options) if options.design else None
    inputs = design.inputs if design else inputs
    live = ExternalSimulator(options.simulator, inputs, folder=study.path, keep=options.keep)
    live.keeps_results = True
    sources = [options.simulator, options.inputs, options.design, *map(str, live.file.sources.values())]
    check_targets([(options.out, Kind("table", lambda _: True))], sources)  # The study knows its own tables.
    origin = {"--seed or --design": "given" if design else f"seed {options.seed}"}

    with study.opened(), live.frozen() as simulator, _executor(options) as executor, _stopping(simulator):
        campaign = Campaign(simulator, study, executor, options.retry_failed)
        study.settle(parts_of(simulator) | origin, campaign.read_again)
        ended = sum(len(journal.runs) for journal in study.journals())
        if ended:
            print_note(f"Resuming from {study.path}, which has {ended} of the runs.")
        try:
            _make_runs(campaign, design.points if design else None, options)
        except ValueError as error:
            where = "" if study.has_results() or not study.journals() else f" (See {study.path}.)"
            raise ValueError(without_error_class(str(error)) + where) from None
        except KeyboardInterrupt:
            print_note("Stopped. Run the same command again to resume.")
            raise
        finally:
            errors = campaign.write_table(design.carried if design else {})
    for note in campaign.notes:
        print_note(note)
    _print_outcome(errors, options)


def _check_flags(options: Namespace) -> None:
    from torchpce.core.errors import check_count, check_number

    if options.n is None and not options.design:
        raise ValueError("Give the number of runs with -n, or the points with --design.")
    for flag in ("n", "jobs"):
        if getattr(options, flag) is not None:
            check_count("-n" if flag == "n" else "--jobs", getattr(options, flag))
    if options.until is None:
        refuse_flags(options, ["threshold"], "with --until")
    else:
        check_number("--until", options.until, above=0)
        check_count("With --until, -n", options.n, 3)
        refuse_flags(options, ["design"], "without --until")
    if options.scheduler:
        refuse_flags(options, ["jobs"], "without --scheduler, whose workers set the runs at a time")
    if options.out.lower().endswith((".xlsx", ".parquet", ".mat", ".npz", ".gz", ".h5", ".nc")):
        raise ValueError(f"The table is written as CSV, so {options.out} would be a misleading name.")


@contextmanager
def _executor(options: Namespace) -> Iterator[Executor]:
    from concurrent.futures import ThreadPoolExecutor

    from torchpce.core.extras import import_extra

    if options.scheduler:
        distributed = import_extra("distributed", "--scheduler")
        with distributed.Client(options.scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False) as client:
            yield client.get_executor()
    else:
        with ThreadPoolExecutor(options.jobs or 1) as pool:
            yield pool


@contextmanager
def _stopping(simulator: ExternalSimulator) -> Iterator[None]:
    """Let Ctrl-C end the programs too. In their own process groups, they don't hear the terminal."""

    def interrupt(*details: object) -> None:
        simulator.stop()
        raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, interrupt) if is_main else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)


def _make_runs(campaign: Campaign, given: FloatArray | None, options: Namespace) -> None:
    import numpy as np

    from torchpce.study.simulators.active_learning import first_batch_size

    inputs = campaign.simulator.inputs

    def latin_hypercube(start: int, count: int) -> FloatArray:
        return inputs.sample(count, random_state=options.seed + start).numpy()

    if given is not None:
        earlier = campaign.simulator.rounded(campaign.designed()[: len(given)])
        if not np.allclose(earlier, campaign.simulator.rounded(given[: len(earlier)]), rtol=1e-13, atol=0):
            raise ValueError(
                f"{options.design} has changed since the runs in {campaign.study.path}. Choose another -o."
            )
        campaign.complete(len(given), lambda start, _: given[start:])
    elif options.until is None:
        campaign.complete(options.n, latin_hypercube)
    else:
        campaign.complete(0 if len(campaign.designed()) else first_batch_size(None, options.n), latin_hypercube)
        _add_proposed_runs(campaign, options)


def _add_proposed_runs(campaign: Campaign, options: Namespace) -> None:
    from torchpce.core.errors import RunWarning, held_warnings, warn
    from torchpce.study.simulators.active_learning import learn

    with held_warnings() as held:
        learned = learn(
            campaign.simulator,
            campaign.simulator.inputs,
            options.n,
            batch=max(options.jobs or 1, round(0.1 * options.n)),
            width=options.until,
            threshold=options.threshold,
            executor=campaign.executor,
            journal=campaign.study.path,
            random_state=options.seed,
        )
    for message, category in held:
        if category is RunWarning and "The fit failed" in message:
            warn(message, category)
    if len(learned.history):
        width = learned.history["width"].iloc[-1]
        outcome = "which is narrow enough" if learned.converged else "and a larger -n would go on"
        print_note(f"After {len(learned.X)} runs the widest interval is {width:.2g} wide, {outcome}.")


def _print_outcome(errors: list[str], options: Namespace) -> None:
    failures = [error for error in errors if error]
    if failures:
        print(
            f"torchpce: warning: {len(failures)} of {len(errors)} runs failed, and are marked in the table; "
            f"--retry-failed repeats them. The first: {failures[0]}",
            file=sys.stderr,
        )
    print(f"{options.out} has the outputs of {len(errors) - len(failures)} of {len(errors)} runs. Next:")
    print(shell_command("analyze", options.out, "--inputs", options.inputs, "--report", "report.html"))
