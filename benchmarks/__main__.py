"""Run the benchmarks, and print their tables as Markdown. Needs Linux, which reports each process's peak memory."""

import argparse
import importlib
import multiprocessing
import os
import platform
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

#: Each part's function, and the designs that it draws for each case.
PARTS = {
    "peers": ("comparison.peers", 3),
    "lars": ("comparison.lars", 3),
    "gaussian-process": ("comparison.gaussian_process", 3),
    "growth": ("scaling.growth", 1),
    "points": ("scaling.points", 1),
    "threads": ("scaling.threads", 1),
    "startup": ("scaling.startup", 5),
    "gpr-accuracy": ("pce_gpr.accuracy", 5),
    "gpr-coverage": ("pce_gpr.coverage", 10),
    "gpr-truss": ("pce_gpr.truss", 1),
    "gpr-indices": ("pce_gpr.indices", 1),
    "gpr-strategies": ("many.strategies", 1),
    "gpr-outputs": ("many.outputs", 1),
    "limits": ("many.limits", 1),
    "gpr-runs": ("many.runs", 1),
    "sparse-solvers": ("sparse.solvers", 3),
    "sparse-default": ("sparse.default", 3),
    "sparse-bayesian": ("sparse.bayesian", 10),
    "sparse-pyro": ("sparse.pyro_alone", 5),
    "sparse-nuts": ("sparse.nuts_alone", 1),
    "kriging-accuracy": ("kriging.accuracy", 10),
    "kriging-openturns": ("kriging.openturns", 1),
    "stochastic-accuracy": ("stochastic.accuracy", 5),
    "stochastic-speed": ("stochastic.speed", 3),
    "distribution-routes": ("distributions.routes", 1),
    "distribution-comparison": ("distributions.comparison", 5),
    "designs": ("designs.designs", 5),
    "proposals": ("designs.proposals", 3),
    "gradients": ("designs.gradients", 5),
    "real-runs": ("default_fit.first_outputs", 2),
    "real-runs-aside": ("default_fit.other_outputs", 2),
    "intervals": ("default_intervals.intervals", 8),
    "real-noise": ("default_intervals.noise", 3),
    "verdict-trust": ("verdicts.trust", 12),
    "verdict-alarms": ("verdicts.false_alarms", 40),
    "verdict-tables": ("verdicts.tables", 1),
    "verdict-cost": ("verdicts.cost", 1),
    "wait": ("wait.study", 1),
    "wait-cold": ("wait.cold_start", 1),
    "wait-operations": ("wait.operations", 1),
    "wait-sparse": ("wait.sparse", 1),
    "wait-prediction": ("wait.prediction", 1),
    "wait-growth": ("wait.growth", 1),
    "wait-optimism": ("wait.optimism", 1),
    "auto": ("study.auto", 2),
    "fidelity": ("fidelity.functions", 3),
    "fidelity-tables": ("fidelity.tables", 3),
    "categories": ("take_away.categories", 2),
    "what-if": ("take_away.what_if", 1),
    "exports": ("take_away.exports", 1),
    "tables": ("study.tables", 1),
    "first-use": ("first_use.first_use", 1),
    "papers-gpr": ("manfredi.errors", 10),
    "papers-gpr-coverage": ("manfredi.coverage", 40),
    "papers-gpr-sizes": ("manfredi.sizes", 1),
    "papers-samplers": ("papers.samplers", 3),
    "papers-pursuit": ("papers.pursuit", 3),
    "papers-kriging": ("papers.kriging", 3),
    "papers-epidemic": ("papers.epidemic", 10),
    "papers-plate": ("papers.plate", 10),
}
PAPERS = tuple(name for name in PARTS if name.startswith("papers-"))
#: Names that stand for other parts. The last two are those of release 0.1.0.
ALIASES = {"papers": PAPERS, "law-routes": ["distribution-routes"], "law-comparison": ["distribution-comparison"]}
QUICK = ("peers", "lars", "gaussian-process", "growth", "startup")
LIBRARIES = ("torchpce", "torch", "openturns", "scikit-learn", "chaospy")


def run(name: str, options: argparse.Namespace) -> None:
    """One part, with one thread for every library."""
    import torchpce as tp

    warnings.simplefilter("ignore", tp.TorchPCEWarning)
    (module, function), repeats = PARTS[name][0].split("."), PARTS[name][1]
    options.repeats = options.repeats or (1 if options.quick else repeats)
    part = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    print(f"\n## {name}\n\n{part.__doc__.splitlines()[0]}", flush=True)
    part(options)


def main() -> None:
    """Each part gets a fresh process, so that none inherits another's caches or peak memory."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="part", help=f"of {', '.join(PARTS)}; papers for all papers-*; by default all"
    )
    parser.add_argument("--quick", action="store_true", help=f"one design; fewer cases of {', '.join(QUICK)}")
    parser.add_argument("--repeats", type=int, help="designs for each case")
    parser.add_argument("--data", type=Path, help="folder with the truss, naca0012 and citycovid tables, and tables/")
    options, failed = parser.parse_args(), []
    options.parts = [name for part in options.parts for name in ALIASES.get(part, [part])]
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OPENTURNS_NUM_THREADS="1")
    versions = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    print(f"{platform.machine()}, {os.cpu_count()} cores; {versions}", flush=True)
    for name in options.parts or (QUICK if options.quick else PARTS):
        process = multiprocessing.get_context("fork").Process(target=run, args=(name, options))
        process.start()
        process.join()
        failed += [name] if process.exitcode else []
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
