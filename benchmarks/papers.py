"""Headline experiments of the papers on sparse PCE, PC-Kriging, stochastic PCE and fractional moments."""

from argparse import Namespace

import numpy as np
import scipy.stats

import torchpce as tp
from benchmarks.common import SMOOTH, Split, geometric_mean, header, problem, row, split
from benchmarks.distributions import divergence
from benchmarks.sparse import SOLVERS, SURVEY
from benchmarks.stochastic import design, reference

_SOLVERS = {name: SOLVERS[name] for name in ("LARS", "OMP", "SP (k-fold)")}
_SOLVERS |= {"SP (LOO)": {"solver": "sp", "selection": "loo"}, "BCS": SOLVERS["BCS"]}
_SAMPLERS = ("mc", "lhs", "coherence-optimal", "d-optimal")
_FEW_INPUTS = ("ishigami", "undamped_oscillator", "borehole")
_SCORED_POINTS = 3000


def _error(model: tp.SparsePCE | tp.PCKriging, case: Split) -> float:
    return float(model.validation_error(case.X_test[:_SCORED_POINTS], case.y_test[:_SCORED_POINTS]))


def _errors_by_solver(name: str, n: int, sampler: str, seed: int) -> list[float]:
    degree, q_norm, _ = SURVEY[name]
    simulator = problem(name)
    runs = tp.make_design(simulator.inputs, n, sampler, degree=degree, q_norm=q_norm, random_state=seed)
    X = runs.X.numpy()
    models = [tp.SparsePCE(simulator.inputs, degree=degree, q_norm=q_norm, **options) for options in _SOLVERS.values()]
    return [_error(model.fit(X, simulator(X), runs.sample_weight), split(name, 3, 0)) for model in models]


def samplers(options: Namespace) -> None:
    """Lüthen et al. (2021), section 3.5: each error over that of BCS on Latin hypercubes, as a geometric mean."""
    header("Cases", "Sampler", *_SOLVERS)
    groups = (("Few inputs, small designs", _FEW_INPUTS, 3), ("Few inputs, large designs", _FEW_INPUTS, 1))
    for label, names, divisor in (*groups, ("20 inputs, small designs", ("morris",), 3)):
        cases = [(name, SURVEY[name][2] // divisor, seed) for name in names for seed in range(options.repeats)]
        errors = [[_errors_by_solver(name, n, sampler, seed) for name, n, seed in cases] for sampler in _SAMPLERS]
        means = np.exp(np.log(errors).mean(axis=1))
        for sampler, by_solver in zip(_SAMPLERS, means / means[_SAMPLERS.index("lhs"), -1], strict=True):
            row(label if sampler == _SAMPLERS[0] else "", sampler, *by_solver.tolist())


def pursuit(options: Namespace) -> None:
    """Why subspace pursuit trails on the largest designs: errors over that of BCS, as geometric means."""
    header("Model", "SP (LOO)", "SP at its best size", "Least squares on BCS's terms", "Terms: BCS", "SP's limit")
    for name in _FEW_INPUTS:
        degree, q_norm, n = SURVEY[name]
        results = []
        for seed in range(options.repeats):
            case = split(name, n, seed)
            basis = tp.Basis(case.inputs, degree, q_norm=q_norm)
            matrix, fresh = (basis(basis.as_points(X)).numpy() for X in (case.X, case.X_test))
            bcs = tp.solvers.bcs(matrix, case.y).coefficients.numpy()
            refitted = np.linalg.lstsq(matrix * (bcs != 0), case.y)[0]
            sizes = (None, *range(n // 20, n // 2 + 1, n // 20))
            pursued = [tp.solvers.subspace_pursuit(matrix, case.y, sparsity=k).coefficients.numpy() for k in sizes]
            ratios = [case.error(fresh @ each) / case.error(fresh @ bcs) for each in (refitted, *pursued)]
            results.append([ratios[1], min(ratios[1:]), ratios[0], np.count_nonzero(bcs)])
        row(name, *map(geometric_mean, zip(*results, strict=True)), (n - 1) // 2)


def _x_sin_x(points: np.ndarray) -> Split:
    fresh = np.linspace(0, 15, 1001)
    x = 15 * points[:, 0]
    return Split(tp.Inputs([tp.Uniform(0, 15)]), x, x * np.sin(x), fresh, fresh * np.sin(fresh))


def kriging(options: Namespace) -> None:
    """PC-Kriging beside its two parts: median errors. x sin x has the manual's design, and 20 scrambled ones."""
    header("Problem", "Runs", "LARS", "Kriging", "Sequential", "Optimal", "The manual's settings")
    cases = {
        ("x sin x, the manual's design", 10): [_x_sin_x(scipy.stats.qmc.Sobol(1, scramble=False).random(16)[1:11])]
    }
    cases["x sin x", 10] = [_x_sin_x(scipy.stats.qmc.Sobol(1, seed=seed).random(16)[:10]) for seed in range(20)]
    cases |= {(name, 60): [split(name, 60, seed) for seed in range(options.repeats)] for name in SMOOTH}
    manual = {"degree": 3, "q_norm": 1, "correlation": "matern32", "objective": "loo", "validate": False}
    for (name, n), designs in cases.items():
        inputs = designs[0].inputs
        variants = ({"indices": [[0] * len(inputs)]}, {}, {"mode": "optimal"}, manual)
        models = [tp.SparsePCE(inputs, solver="lars"), *(tp.PCKriging(inputs, **each) for each in variants)]
        errors = [[_error(model.fit(case.X, case.y), case) for model in models] for case in designs]
        row(name, n, *np.median(errors, axis=0).tolist())


def epidemic(options: Namespace) -> None:
    """Zhu and Sudret (2022), figure 7: the mean Wasserstein error, and the designs on which stochastic PCE wins."""
    header("Runs", "GLaM", "Stochastic PCE", "Wins")
    points, truth = reference("sir")
    models = [kind(problem("sir").inputs) for kind in (tp.GLaM, tp.StochasticPCE)]
    for n in (200, 400, 1600):
        fits = (model.fit(*design("sir", n, seed)) for seed in range(options.repeats) for model in models)
        errors = np.reshape([tp.wasserstein_error(fit.conditional(points), truth) for fit in fits], (-1, 2))
        row(n, *errors.mean(axis=0).tolist(), f"{np.sum(errors[:, 1] < errors[:, 0])} of {options.repeats}")


def plate(options: Namespace) -> None:
    """Novák et al., figure 6b: the mean and standard deviation of eq. 21, over the output's standard deviation."""
    header("Runs", "Mixture of the runs alone", "Algorithm 1, degree 2", "AutoPCE, sampled")
    simulator = problem("plate")
    truth = simulator(simulator.inputs.sample(2**15, "sobol", random_state=0))
    for n in (20, 60):
        errors = []
        for seed in range(options.repeats):
            X = simulator.inputs.sample(n, random_state=seed)
            y = simulator(X)
            least_squares = tp.SparsePCE(simulator.inputs, solver="ols", degree=2).fit(X, y)
            distributions = (
                tp.statistics.fit_meigd_lesnd(y),
                least_squares.distribution("fractional", moments="holder"),
                tp.AutoPCE(simulator.inputs).fit(X, y).distribution(),
            )
            errors.append([divergence(truth, each) for each in distributions])
        row(n, *(f"{np.mean(column):.1e} ± {np.std(column):.1e}" for column in np.transpose(errors)))
