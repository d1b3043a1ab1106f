"""Findings on where the runs lie. They need no fit."""

import itertools

import numpy as np
import pytest
import scipy.stats

import torchpce as tp
from torchpce.checks.collect import design_findings
from torchpce.checks.design import Design
from torchpce.fitting.validation import read_runs

pytestmark = pytest.mark.filterwarnings("ignore::torchpce.InputWarning")


def cube(d):
    return tp.Inputs([tp.Uniform(0, 1)] * d)


def hypercube(n, d):
    return cube(d).sample(n, random_state=0).numpy()


def found(X, inputs=None, weights=None):
    runs = read_runs(inputs or cube(X.shape[1]), X, np.arange(len(X)), weights, False, None)
    return {finding.kind: finding for finding in design_findings(Design.of(runs))}


def with_column(n, d, place, function):
    X = hypercube(n, d)
    X[:, place] = function(X)
    return X


def test_part_of_a_range_is_named_with_its_share():
    finding = found(with_column(40, 2, 0, lambda X: 0.4 + 0.2 * X[:, 0]))["range"]
    assert finding.inputs == ["x1"]
    assert "spans 20% of its probability" in finding.message


@pytest.mark.parametrize(
    ("marginal", "column", "kind"),
    [
        (tp.Normal(), lambda u: 2 * u - 1, "range"),
        (tp.Uniform(0, 1), lambda u: 0.75 * u, "range"),
        (tp.Uniform(1, 1000), lambda u: 1000**u, "distribution"),
        (tp.LogUniform(1, 1000), lambda u: np.where(u == u.min(), 1, 1 + 999 * u), "distribution"),
        (tp.Uniform(0, 1), lambda u: np.where(u < 0.5, 0.6 * u, 0.4 + 0.6 * u), "distribution"),
        (tp.Discrete([1, 2, 3]), lambda u: 1.0 + (u > 0.5), "range"),
    ],
)
def test_runs_from_another_distribution(marginal, column, kind):
    findings = found(with_column(60, 2, 1, lambda X: column(X[:, 1])), tp.Inputs([tp.Uniform(0, 1), marginal]))
    assert {name: finding.inputs for name, finding in findings.items()} == {kind: ["x2"]}


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda X: X[:, 0], "x1 x3"),
        (lambda X: np.abs(2 * X[:, 1] - 1), "x2 x3"),
        (lambda X: (3 * X[:, 0]) % 1 * 0.1 + 0.9 * np.sin(1.5 * np.pi * X[:, 0]) ** 2, "x1 x3"),
        (lambda X: (X[:, 0] + X[:, 1] + X[:, 3]) / 3, "x1 x2 x3 x4"),
        (lambda X: 0.5 + 2 * (X[:, 0] - 0.5) * (X[:, 4] - 0.5), "x1 x3 x5"),
    ],
)
def test_undeclared_dependence_names_its_inputs(function, names):
    assert found(with_column(60, 5, 2, function))["dependence"].inputs == names.split()


def test_shares_that_sum_to_one():
    X = np.random.default_rng(0).dirichlet(np.ones(10), 60)
    assert len(found(X, tp.Inputs([tp.Beta(1, 9)] * 10))["dependence"].inputs) == 10


def test_declared_correlation_is_expected():
    inputs = tp.Inputs([tp.Normal(), tp.Gumbel(mean=1, std=0.2), tp.Uniform(0, 1)], {("x1", "x2"): 0.8})
    assert not found(inputs.sample(80, random_state=0).numpy(), inputs)
    opposite = tp.Inputs(list(inputs.marginals), {("x1", "x2"): -0.8}).sample(80, random_state=0).numpy()
    assert found(opposite, inputs)["dependence"].inputs == ["x1", "x2"]


@pytest.mark.parametrize(("levels", "d"), [(2, 2), (2, 5), (3, 3), (6, 2)])
def test_grids(levels, d):
    X = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=d)))
    assert {kind: len(finding.inputs) for kind, finding in found(X).items()} == {"few_levels": d}
    assert not found(X, tp.Inputs([tp.Discrete(np.linspace(0, 1, levels))] * d))


@pytest.mark.parametrize("base", [0.5, 0.1])
def test_one_input_at_a_time(base):
    X = np.where(np.arange(30)[:, None] % 3 == np.arange(3), np.linspace(0, 1, 30)[:, None], base)
    assert {kind: finding.inputs for kind, finding in found(X).items()} == {"no_interactions": ["x1", "x2", "x3"]}


def test_clusters_of_any_pattern():
    centres = hypercube(12, 6) * 0.9 + 0.05
    X = np.repeat(centres, 3, axis=0) + np.random.default_rng(0).uniform(-0.05, 0.05, (36, 6))
    assert found(X).keys() <= {"clusters", "dependence"}
    assert found(X)


def test_clean_designs_seldom_get_a_finding():
    marginals = [tp.Uniform(0, 1), tp.Normal(), scipy.stats.lognorm(1), tp.Beta(2, 5), tp.Discrete([0, 1, 4])]
    alarms = 0
    for seed, method in itertools.product(range(40), ["mc", "lhs", "sobol"]):
        rng = np.random.default_rng(seed)
        d = round(2 * 25 ** rng.random())
        inputs = tp.Inputs([marginals[k] for k in rng.integers(len(marginals), size=d)])
        alarms += bool(found(inputs.sample(int(rng.integers(20, 150)), method, random_state=seed).numpy(), inputs))
    assert alarms <= 3


@pytest.mark.parametrize("method", ["christoffel", "coherence-optimal", "d-optimal"])
def test_weighted_designs_get_none(method):
    inputs = tp.Inputs([tp.Uniform(0, 1), tp.Normal(), tp.Uniform(0, 1)])
    design = tp.make_design(inputs, 60, method, degree=3, random_state=0)
    assert not found(design.X.numpy(), inputs, design.sample_weight)
