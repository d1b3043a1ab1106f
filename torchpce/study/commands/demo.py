"""``torchpce demo``: a study of the built-in truss, beside its exact answers."""

from argparse import ArgumentParser, Namespace

from torchpce.study.commands.shared import add_report_flag, add_seed_flag

HELP = "analyse a built-in 23-bar truss, and show the estimates beside the exact values"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("-n", "--runs", type=int, default=60, help="number of simulator runs (default: 60)")
    add_report_flag(parser)
    add_seed_flag(parser)


def run(options: Namespace) -> None:
    """Fit the truss, and print the estimates beside the exact values."""
    import pandas

    from torchpce import problems
    from torchpce.core.text import format_table
    from torchpce.estimators import AutoPCE
    from torchpce.study.targets import REPORT, check_targets

    truss = problems.truss()
    exact = truss.exact
    assert exact is not None
    check_targets([(options.report, REPORT)])

    X = truss.inputs.sample(options.runs, random_state=options.seed).numpy()
    print(f"Midspan deflection of a 23-bar truss with 10 uncertain inputs, from {len(X)} runs\n", flush=True)
    y = pandas.Series(truss(X), name="deflection")
    model = AutoPCE(truss.inputs, random_state=options.seed).fit(X, y)
    moments = model.moments()
    sobol = model.sobol()

    moment_rows = [
        ["mean", *moments.mean.cells(0, 0), f"{exact.mean:.6g}"],
        ["std", *moments.std.cells(0, 0), f"{exact.std:.6g}"],
    ]
    print(format_table(["metres", "estimate", "95% interval", "exact"], moment_rows), end="\n\n")

    index_rows = []
    for i, name in enumerate(truss.inputs.names):
        first = [*sobol.first.cells(i, 0), f"{exact.first[i]:.4f}"]
        total = [*sobol.total.cells(i, 0), f"{exact.total[i]:.4f}"]
        index_rows.append([name, *first, *total])
    header = ["Sobol' index", "first", "95% interval", "exact", "total", "95% interval", "exact"]
    print(format_table(header, index_rows))

    fresh = truss.inputs.sample(10_000, "mc", random_state=options.seed + 1).numpy()
    error = 1 - model.score(fresh, truss(fresh))
    print(f"\nMean squared error on 10,000 fresh runs: {error:.1e} of the variance")

    if options.report:
        from torchpce.study.report import write_report

        write_report(model, options.report, title="A 23-bar truss")
        print(f"The report is in {options.report}")
