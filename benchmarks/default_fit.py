"""The default fit on tables of real simulator runs, beside scikit-learn's Matérn process and OpenTURNS."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import torchpce as tp
from benchmarks.common import Split, geometric_mean, header, row
from benchmarks.measure import timed
from benchmarks.real_runs import LEVELS, matern_process, openturns_process, scores, table_names, table_split

_PEER = "scikit-learn"
_FEW_RUNS = 30
# The splits of the outputs that were kept aside start at this seed.
_FRESH_SEED = 1000


def _ours(kind: Any, case: Split) -> tuple[np.ndarray, np.ndarray]:
    model = kind(case.inputs).fit(case.X, case.y)
    return model.predict(case.X_test), model.predict_quantiles(case.X_test, LEVELS)


_CONTENDERS: dict[str, Callable[[Split], tuple[np.ndarray, np.ndarray]]] = {
    "AutoPCE": partial(_ours, tp.AutoPCE),
    "PCEGPR": partial(_ours, tp.PCEGPR),
    "OpenTURNS": openturns_process,
    _PEER: matern_process,
}


def first_outputs(options: Namespace) -> None:
    """The first output of each table, on which the recipe was tuned. A gain is the peer's score over another's."""
    _compare(options, [(0, seed) for seed in range(options.repeats)])


def other_outputs(options: Namespace) -> None:
    """The last output of each table, then the one before it, on fresh splits. None of these was seen in tuning."""
    _compare(options, [(-1 - k, _FRESH_SEED + k) for k in range(options.repeats)])


def _compare(options: Namespace, draws: list[tuple[int, int]]) -> None:
    """Each of ``draws`` is an output and a seed."""
    if options.data is None:
        print("\nSkipped: it needs --data.")
        return
    for runs in (None, _FEW_RUNS):
        header("Table", "Runs", "Inputs", "Error", "Gain", "CRPS gain", "Bands hold", "Peer's hold", "Time (s)")
        by_table = []
        for name in table_names(options.data):
            cases = [table_split(options.data, name, output, seed, runs) for output, seed in draws]
            results = {label: _results(contender, cases) for label, contender in _CONTENDERS.items()}
            error, crps, held, seconds = results["AutoPCE"]
            peer_error, peer_crps, peer_held, _ = results[_PEER]
            row(name, *cases[0].X.shape, error, peer_error / error, peer_crps / crps, held, peer_held, seconds)
            by_table.append(results)
        _summarise(by_table)


def _results(contender: Callable[[Split], Any], cases: list[Split]) -> tuple[float, float, float, float]:
    """The error, the CRPS, the coverage, and the time to fit and predict, averaged over the cases."""
    found = []
    for case in cases:
        prediction, seconds = timed(contender, case)
        found.append((*scores(case, *prediction), seconds))
    errors, crps, held, times = zip(*found, strict=True)
    return geometric_mean(errors), geometric_mean(crps), float(np.mean(held)), geometric_mean(times)


def _summarise(by_table: list[dict[str, tuple[float, float, float, float]]]) -> None:
    header("Model", "Gain in error", "Least gain", "Gain in CRPS", "Bands hold", "Tables under 85%", "Time (s)")
    peer = np.array([results[_PEER] for results in by_table])
    for label in _CONTENDERS:
        errors, crps, held, times = np.array([results[label] for results in by_table]).T
        gains = peer[:, 0] / errors
        crps_gain = geometric_mean(peer[:, 1] / crps)
        coverage = f"{held.mean():.3f}"
        row(label, geometric_mean(gains), gains.min(), crps_gain, coverage, (held < 0.85).sum(), geometric_mean(times))
