"""Sparse PCE: the solver comparison of Lüthen et al. (2021), and the default beside OpenTURNS."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch
from scipy.stats import rankdata

import torchpce as tp
from benchmarks.common import Split, geometric_mean, header, problem, row, split, true_totals
from benchmarks.contenders import openturns_lars, ours
from benchmarks.measure import Result, isolated, measure, timed

# The survey's Table 1: the degree, the q-norm and the largest design of each model.
SURVEY = {
    "ishigami": (14, 1.0, 200),
    "undamped_oscillator": (5, 1.0, 150),
    "borehole": (5, 1.0, 300),
    "damped_oscillator": (5, 1.0, 400),
    "wing_weight": (4, 1.0, 300),
    "truss": (4, 1.0, 300),
    "morris": (8, 0.5, 400),
    "frame": (8, 0.5, 400),
    "diffusion_2d": (4, 0.5, 500),
    "diffusion_1d": (4, 0.5, 500),
    "function_100d": (4, 0.5, 1400),
}
SOLVERS = {
    "LARS": {"solver": "lars"},
    "OMP": {"solver": "omp"},
    "SP (k-fold)": {"solver": "sp", "selection": "kfold", "folds": 4},
    "SP (corrected LOO)": {"solver": "sp"},
    "BCS": {"solver": "bcs"},
    "SPGL1": {"solver": "spgl1"},
}


def solvers(options: Namespace) -> None:
    """Each solver on the survey's fixed bases, at a third of its largest design and at that design."""
    header("Model", "Runs", *SOLVERS)
    groups = {(many, large): [] for many in (False, True) for large in (False, True)}
    for name, (degree, q_norm, most) in SURVEY.items():
        for n in (most // 3, most):
            errors = []
            for seed in range(1 if n > 1000 else options.repeats):
                case = split(name, n, seed)
                models = (tp.SparsePCE(case.inputs, degree=degree, q_norm=q_norm, **each) for each in SOLVERS.values())
                errors.append([case.error(model.fit(case.X, case.y).predict(case.X_test)) for model in models])
            row(name, n, *np.median(errors, axis=0).tolist())
            groups[q_norm < 1, n == most].append(np.array(errors))
    header("Mean rank (share within twice the best)", *SOLVERS)
    for (many, large), cases in groups.items():
        ranks = np.mean([rankdata(errors, axis=1).mean(axis=0) for errors in cases], axis=0)
        close = np.mean([(errors <= 2 * errors.min(axis=1, keepdims=True)).mean(axis=0) for errors in cases], axis=0)
        label = f"{'20 inputs or more' if many else 'Up to 10 inputs'}, {'large' if large else 'small'} designs"
        row(label, *(f"{rank:.1f} ({share:.0%})" for rank, share in zip(ranks, close, strict=True)))


def default(options: Namespace) -> None:
    """The default beside OpenTURNS' LARS, whose basis is picked afterwards, by its error on the fresh points."""
    header("Model", "Runs", "OpenTURNS", "Bases done", "Its time (s)", "Default", "Time (s)", "Peak MB", "Error ratio")
    cases = [(name, degree, q, n) for name, (degree, q, most) in SURVEY.items() for n in (most // 3, most)]
    cases += [(f"naca0012/{output}", 4, 0.75, n) for output in ("Lift", "Drag") for n in (100, 400) if options.data]
    ratios = {}
    for name, degree, q_norm, n in cases:
        d, results = len(split(name, n, 0, options.data).inputs), []
        bases = {(2, 1.0), (3, 1.0), (3, 0.5), (degree - 1, 0.75), (degree - 2, q_norm), (degree, q_norm)}
        sized = {tp.polynomials.count_terms(d, p, q_norm=q): (p, q) for p, q in sorted(bases)}
        bases = [basis for size, basis in sorted(sized.items()) if size < 6000]
        for seed in range(1 if n > 1000 else options.repeats):
            case = split(name, n, seed, options.data)
            finished = _within(bases, case, 300 if n > 1000 else 30)
            we, theirs = measure(ours(tp.SparsePCE), case, seconds=600), min(each.error for each in finished)
            results.append([theirs, len(finished), sum(each.fit for each in finished), we.error, we.fit, we.memory])
        theirs, done, seconds, error, *cost = np.median(results, axis=0).tolist()
        ratios[name, n] = theirs / error
        row(name, n, theirs, f"{done:.0f} of {len(bases)}", seconds, error, *cost, theirs / error)
    row("Geometric mean", *[""] * 7, geometric_mean(ratios.values()))
    others = [ratio for (name, _), ratio in ratios.items() if name not in ("ishigami", "function_100d")]
    row("The same without Ishigami and the 100-D function", *[""] * 7, geometric_mean(others))


def _within(bases: list[tuple[int, float]], case: Split, seconds: float) -> list[Result]:
    """OpenTURNS on each basis in turn, until its fits have used up the time."""
    results: list[Result] = []
    for basis in bases:
        left = seconds - sum(each.fit for each in results)
        result = isolated(partial(_once, basis, case), left) if left > 0 else None
        if result is None:
            break
        results.append(result)
    return results


def _once(basis: tuple[int, float], case: Split) -> Result:
    predict, seconds = timed(openturns_lars(*basis), case)
    return Result(case.error(predict(case.X_test)), seconds)


def bayesian(options: Namespace) -> None:
    """How often 95% intervals hold fresh runs, and total indices above 0.01; last, those of the bootstrap."""
    header("Model", "Runs", "Error", "Time (s)", "Fresh runs held", "Indices held", "By SparsePCE")
    cases = {"ishigami": 50, "undamped_oscillator": 40, "borehole": 60, "wing_weight": 60, "truss": 60, "morris": 200}
    for name, n in cases.items():
        truth, results = true_totals(name), []
        for seed in range(options.repeats):
            case = split(name, n, seed)
            model, seconds = timed(tp.BayesianPCE(problem(name).inputs).fit, case.X, case.y)
            (mean, std), total = model.predict(case.X_test, return_std=True), model.sobol().total
            held = np.mean(np.abs(mean - case.y_test) <= 1.96 * std)
            totals = total, tp.SparsePCE(case.inputs).fit(case.X, case.y).sobol().total
            inside = [np.mean(((each.low <= truth) & (truth <= each.high))[truth > 0.01]) for each in totals]
            results.append([case.error(mean), seconds, held, *inside])
        row(name, n, *np.median(results, axis=0)[:2].tolist(), *(f"{v:.0%}" for v in np.mean(results, axis=0)[2:]))


def pyro_alone(options: Namespace) -> None:
    """SVI on the Laplace model, with every candidate and unknown noise: its error over FastLaplace's."""
    header("Model", "Design", "Terms", "FastLaplace's error", "SVI", "From ridge", "One rate")
    for name in ("borehole", "ishigami"):
        for seed in range(options.repeats):
            case = split(name, 60, seed)
            fast = _bayesian_error(case)
            model = tp.BayesianPCE(case.inputs, inference="svi", screen=False).fit(case.X, case.y)
            basis = model.expansion_.basis
            svi = case.error(model.predict(case.X_test))
            from_ridge = _error_from_ridge(case, basis)
            one_rate = _bayesian_error(case, prior=tp.bayes.LaplaceModel(), screen=False)
            row(name, seed, len(basis), fast, svi / fast, from_ridge / fast, one_rate / fast)


def nuts_alone(options: Namespace) -> None:
    """NUTS on the same model, with two chains of 100 draws: its error over FastLaplace's."""
    header("Model", "Design", "NUTS", "r_hat", "Divergences")
    for name in ("borehole", "ishigami"):
        for seed in range(options.repeats):
            case = split(name, 60, seed)
            model = tp.BayesianPCE(case.inputs, inference="nuts", screen=False, steps=100).fit(case.X, case.y)
            ratio = case.error(model.predict(case.X_test)) / _bayesian_error(case)
            row(name, seed, ratio, model.diagnostics_["r_hat"], model.diagnostics_["divergences"])


def _bayesian_error(case: Split, **settings: object) -> float:
    return case.error(tp.BayesianPCE(case.inputs, **settings).fit(case.X, case.y).predict(case.X_test))


def _error_from_ridge(case: Split, basis: tp.Basis) -> float:
    """Of SVI that knows nothing of FastLaplace's coefficients or noise."""
    design = basis(torch.from_numpy(case.X))
    y = torch.from_numpy((case.y - case.y.mean()) / case.y.std())
    inferred = tp.bayes.fit_svi(tp.bayes.LaplaceModel(shared_rate=False), design, y)
    mean_map, _ = inferred.coefficients(design, y, 128, np.random.default_rng(0))
    standardised = basis(torch.from_numpy(case.X_test)) @ (mean_map @ y)
    return case.error(case.y.mean() + case.y.std() * standardised.numpy())
