"""More from each run: designs as compared by Lüthen et al. (2021), proposed runs, and gradients."""

from argparse import Namespace
from functools import partial

import numpy as np

import torchpce as tp
from benchmarks.common import SMOOTH, geometric_mean, header, problem, row, split

METHODS = ("mc", "lhs", "asymptotic", "coherence-optimal", "christoffel", "d-optimal", "s-optimal", "near-optimal")


def designs(options: Namespace) -> None:
    """The median error of OMP on the survey's smaller bases, and of ``PCEGPR`` on the same points."""
    header("Model", "Runs", "Fit", *METHODS)
    for name, degree, sizes in (("ishigami", 12, (50, 100)), ("borehole", 4, (60, 200))):
        simulator, fresh = problem(name), split(name, 3, 0)
        models = {"OMP": tp.SparsePCE(simulator.inputs, solver="omp", degree=degree, q_norm=1)}
        models |= {"PCEGPR": tp.PCEGPR(simulator.inputs)}
        for n in sizes:
            errors = np.zeros((options.repeats, len(METHODS), len(models)))
            for seed, k in np.ndindex(errors.shape[:2]):
                design = tp.make_design(simulator.inputs, n, METHODS[k], degree=degree, random_state=seed)
                fits = (model.fit(design.X, simulator(design.X), design.sample_weight) for model in models.values())
                errors[seed, k] = [fresh.error(model.predict(fresh.X_test)) for model in fits]
            for label, medians in zip(models, np.median(errors, axis=0).T.tolist(), strict=True):
                row(name, n, label, *medians)


def proposals(options: Namespace) -> None:
    """30 runs and four proposed batches of 10: the error over that of a Latin hypercube of 70."""
    kinds, table = (
        {"PCEGPR": tp.PCEGPR, "PCKriging": tp.PCKriging, "SparsePCE": partial(tp.SparsePCE, solver="bcs")},
        [],
    )
    header("Problem", *kinds)
    for name in SMOOTH:
        ratios = np.zeros((options.repeats, len(kinds)))
        for seed, k in np.ndindex(ratios.shape):
            case = split(name, 70, seed)
            model = list(kinds.values())[k](case.inputs)
            learned = tp.learn(problem(name), model, 70, initial=30, batch=10, vectorized=True, random_state=seed).model
            ratios[seed, k] = case.error(learned.predict(case.X_test)) / case.error(
                model.fit(case.X, case.y).predict(case.X_test)
            )
        table.append(list(map(geometric_mean, ratios.T)))
        row(name, *table[-1])
    for label, rows in (("Geometric mean", table), ("The same without Ishigami", table[1:])):
        row(label, *map(geometric_mean, zip(*rows, strict=True)))


def gradients(options: Namespace) -> None:
    """The median error with 20 runs, from their values alone and with their gradients."""
    kinds = tp.PCEGPR, tp.SparsePCE
    header("Problem", *(label for kind in kinds for label in (kind.__name__, "With gradients")))
    for name in SMOOTH:
        errors = []
        for case in (split(name, 20, seed) for seed in range(options.repeats)):
            slopes = tp.differentiate(problem(name), case.X)[1]
            models = (kind(case.inputs).fit(case.X, case.y, gradients=g) for kind in kinds for g in (None, slopes))
            errors.append([case.error(model.predict(case.X_test)) for model in models])
        row(name, *np.median(errors, axis=0).tolist())
