"""``torchpce design``: the points at which to run a simulator."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from torchpce.study.commands.shared import (
    add_fidelity_flag,
    add_missing_flag,
    add_out_flag,
    add_seed_flag,
    add_table_flags,
    has_all_outputs,
    print_notes,
    read_table_with_flags,
    refuse_flags,
)

if TYPE_CHECKING:
    from torchpce.inputs import Inputs
    from torchpce.study.tables.writing import Cells

HELP = "write the points at which to run the simulator; given the runs so far, the next ones"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("inputs", metavar="INPUTS", help="TOML file of the inputs' distributions")
    parser.add_argument("-n", type=int, required=True, help="number of points")
    add_out_flag(parser)
    parser.add_argument("--method", help="for a first design: lhs (default), sobol, d-optimal and more")
    parser.add_argument("--degree", type=int, help="degree of the basis that a weighted method designs for")
    parser.add_argument("--runs", metavar="FILE", help="table of the runs so far; rows without outputs are avoided")
    parser.add_argument(
        "--output",
        metavar="NAME",
        nargs="+",
        action="extend",
        help="the outputs in --runs that the new points should improve",
    )
    parser.add_argument("--threshold", type=float, help="with --runs, aim at the probability of exceeding this")
    add_fidelity_flag(parser)
    costs_help = "with --fidelity, a run's cost at each level from the lowest; the levels to run are then chosen too"
    parser.add_argument("--costs", metavar="COST", type=float, nargs="+", help=costs_help)
    add_missing_flag(parser)
    add_table_flags(parser)
    add_seed_flag(parser)


def run(options: Namespace) -> None:
    """Write a first design, or the next points."""
    from torchpce.core.errors import check_count
    from torchpce.inputs import Inputs
    from torchpce.study.tables.writing import write_table
    from torchpce.study.targets import NEW_FILE, check_targets

    inputs = Inputs.from_file(options.inputs)
    count = check_count("-n", options.n)
    if not options.fidelity:
        refuse_flags(options, ["costs"], "with --fidelity")
    if options.runs:
        refuse_flags(options, ("method", "degree"), "without --runs")
        make_columns = _next_points
    else:
        refuse_flags(options, ("output", "threshold", "fidelity"), "with --runs")
        make_columns = _first_design
    check_targets([(options.out, NEW_FILE)])
    write_table(make_columns(inputs, count, options), options.out)


def _first_design(inputs: Inputs, count: int, options: Namespace) -> dict[str, Cells]:
    """A ``(count,)`` column for each input, and one of weights if the design has any."""
    from torchpce.designs import make_design
    from torchpce.study.tables.table import WEIGHTS
    from torchpce.study.tables.writing import point_columns

    design = make_design(inputs, count, options.method or "lhs", degree=options.degree, random_state=options.seed)
    columns = point_columns(inputs, design.X)
    if (design.sample_weight != 1).any():
        columns[WEIGHTS] = design.sample_weight.numpy()
    return columns


def _next_points(inputs: Inputs, count: int, options: Namespace) -> dict[str, Cells]:
    """A ``(count,)`` column for each input, proposed by a fit of the runs so far, and one for any levels."""
    from torchpce.estimators import PCEGPR, MultiFidelityPCE
    from torchpce.study.commands.runs_table import take_levels
    from torchpce.study.tables.writing import point_columns

    (table,), levels = take_levels([read_table_with_flags(options.runs, inputs, options)], options.fidelity)
    X, y = table.split(inputs, options.output)
    print_notes(table)
    pending = X[~has_all_outputs(y)]
    with table.naming_lines():
        if levels is None:
            model = PCEGPR(inputs, drop_failed=True, random_state=options.seed).fit(X, y)
            return point_columns(inputs, model.propose(count, threshold=options.threshold, pending=pending))
        layered = MultiFidelityPCE(inputs, drop_failed=True, random_state=options.seed).fit(X, y, fidelity=levels)
    if options.costs is None:
        points = layered.propose(count, threshold=options.threshold, pending=pending)
        return point_columns(inputs, points) | {options.fidelity: layered.levels_[-1:] * count}
    proposals = layered.propose(count, costs=options.costs, threshold=options.threshold, pending=pending)
    return point_columns(inputs, proposals.X) | {options.fidelity: proposals.fidelity}
