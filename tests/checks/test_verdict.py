"""Situations in which left-out error alone would call a wrong answer good."""

import itertools
import math

import numpy as np
import pandas
import pytest
import scipy.integrate
import scipy.stats
import torch

import torchpce as tp
from torchpce.models.mapped import censored_moments

pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning", "ignore::torchpce.InputWarning")


def cube(d):
    return tp.Inputs([tp.Uniform(0, 1)] * d)


def hypercube(n, d, seed=0):
    return cube(d).sample(n, random_state=seed).numpy()


def only_finding(model):
    verdict = model.verdict()
    (finding,) = verdict.findings
    assert verdict.grade in ("rough", "poor")
    assert " ".join(finding.message.split()[:4]) in model.summary().split("Moments")[0]
    return finding


def test_a_sound_fit_is_good_and_each_output_has_a_grade():
    X = hypercube(40, 2)
    y = pandas.DataFrame({"plane": X @ [1, 2], "noise": np.random.default_rng(0).standard_normal(40), "zero": 0.0})
    verdict = tp.PCEGPR(cube(2)).fit(X, y).verdict()
    assert (verdict.grade, verdict.findings) == ("poor", [])
    assert verdict.grades == {"plane": "good", "noise": "poor", "zero": "good"}


def test_wide_intervals_lower_the_grade():
    X = hypercube(5, 6)
    model = tp.PCEGPR(cube(6)).fit(X, X[:, 0] + 0.3 * X[:, 1] * X[:, 2])
    model._graded_errors = lambda: np.zeros(1)
    assert model.verdict().grade != "good"
    assert "The intervals set this grade" in str(model.verdict())


@pytest.mark.parametrize("kind", [tp.PCEGPR, tp.AutoPCE])
def test_a_factorial_gives_its_plane(kind, tmp_path):
    X = np.array(list(itertools.product([0.0, 1.0], repeat=5)))
    slopes = np.array([1, 0.5, 0.3, 0.1, 0.2])
    kind(cube(5)).fit(X, X @ slopes).save(tmp_path / "model")
    model = tp.load(tmp_path / "model")
    assert model.moments().std.value == pytest.approx(np.linalg.norm(slopes) / 12**0.5, rel=1e-5)
    assert "Two levels show no curvature" in only_finding(model).message


def test_three_levels_give_their_parabola():
    X = np.array(list(itertools.product([0, 0.5, 1], repeat=3)))
    model = tp.PCEGPR(cube(3)).fit(X, X[:, 0] ** 2 + X[:, 1] * X[:, 2])
    assert model.predict([[0.2, 0.3, 0.9]]) == pytest.approx([0.31], abs=1e-6)
    assert only_finding(model).kind == "few_levels"


def one_at_a_time():
    return np.where(np.arange(24)[:, None] // 8 == np.arange(3), np.linspace(0, 1, 8)[np.arange(24) % 8, None], 0.5)


def interaction(X):
    return X[:, 0] + X[:, 1] + 8 * (X[:, 1] - 0.5) * (X[:, 2] - 0.5)


def hidden_ramp(X):
    return X[:, 0] + X[:, 1] + 20 * np.maximum(X[:, 0] - 0.7, 0)


@pytest.mark.parametrize(
    ("X", "simulator", "kind", "inputs"),
    [
        (one_at_a_time(), interaction, "no_interactions", ["x1", "x2", "x3"]),
        (hypercube(40, 3)[:, [0, 1, 0]], lambda X: X @ [2, 1, 0], "dependence", ["x1", "x3"]),
        (hypercube(40, 3) * [0.2, 1, 1] + [0.4, 0, 0], hidden_ramp, "range", ["x1"]),
    ],
)
def test_proposed_runs_bring_what_a_finding_misses(X, simulator, kind, inputs):
    model = tp.PCEGPR(cube(3)).fit(X, simulator(X))
    finding = only_finding(model)
    assert (finding.kind, finding.inputs) == (kind, inputs)
    more = np.vstack([X, model.propose(20)])
    std = tp.PCEGPR(cube(3)).fit(more, simulator(more)).moments().std.value
    assert std == pytest.approx(simulator(hypercube(100_000, 3)).std(), rel=0.05)


@pytest.mark.parametrize(
    ("code", "rows", "shift"),
    [(-999, [7, 19, 33], 0), (1e30, [4], 0), (0, [7, 19, 33], 0), (0, [7, 19, 33], -3), (-1, [12], 0)],
)
def test_codes_for_a_crash(code, rows, shift):
    X = hypercube(50, 3)
    y = X @ [1, 2, 3] + shift
    y[rows] = code
    finding = only_finding(tp.PCEGPR(cube(3)).fit(X, y))
    assert (finding.kind, finding.rows) == ("crash_code", rows)
    assert "drop_failed=True" in finding.message
    y[rows] = np.nan
    model = tp.PCEGPR(cube(3), drop_failed=True).fit(X, y)
    assert (model.verdict().grade, float(model.moments().mean)) == ("good", pytest.approx(3 + shift, abs=1e-6))


def test_rows_are_those_that_were_given(tmp_path):
    X = hypercube(30, 2)[[0, 0, *range(1, 30), 9]]
    y = X @ [1.0, 2]
    y[3] = np.nan
    y[[10, 31, 20]] = -999
    tp.PCEGPR(cube(2), drop_failed=True).fit(X, y).save(tmp_path / "model")
    assert tp.load(tmp_path / "model").verdict().findings[0].rows == [10, 20, 31]


@pytest.mark.parametrize(
    ("tail", "power", "has_mean"),
    [
        (scipy.stats.pareto(1.5), 1, True),
        (scipy.stats.t(2), 1, True),
        (scipy.stats.cauchy(), 1, False),
        (scipy.stats.t(3), 2, True),
    ],
)
def test_an_infinite_variance_is_not_claimed(tail, power, has_mean, tmp_path):
    inputs = tp.Inputs([tail, tp.Uniform(0, 1)])
    X = inputs.sample(50, random_state=0).numpy()
    model = tp.PCEGPR(inputs).fit(X, X[:, 0] ** power + X[:, 1])
    finding = only_finding(model)
    assert (finding.kind, finding.inputs) == ("infinite_variance", ["x1"])
    assert model.moments().std.value == math.inf
    assert np.isfinite(model.moments().mean.value) == has_mean
    assert np.isnan([*model.sobol().total.value, *model.shapley().value, model.moments().kurtosis.value]).all()
    sample = inputs.sample(200_000, random_state=1).numpy()
    assert model.quantile(0.9).value == pytest.approx(np.quantile(sample[:, 0] ** power + sample[:, 1], 0.9), rel=0.03)
    if not has_mean:
        tp.write_report(model, tmp_path / "report.html")
        assert "variance is infinite" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_output_that_tames_a_heavy_tail_keeps_its_variance():
    inputs = tp.Inputs([scipy.stats.pareto(1.5), tp.Uniform(0, 1)])
    X = inputs.sample(40, random_state=0).numpy()
    model = tp.PCEGPR(inputs).fit(X, np.c_[np.log(X[:, 0]), X[:, 1], X[:, 0]])
    assert model.moments().std.value == pytest.approx([1 / 1.5, 12**-0.5, math.inf], rel=1e-2)
    assert list(model.verdict().grades.values()) == ["good", "good", "rough"]


@pytest.mark.parametrize("kind", [tp.PCEGPR, tp.PCKriging, tp.SparsePCE, tp.AutoPCE])
def test_near_copies_are_left_out_together(kind):
    X = hypercube(20, 3)
    X = np.vstack([X, X.round(6)])
    model = kind(cube(3)).fit(X, np.sin(12 * X).prod(axis=1))
    assert model.loo_error_ > 0.5
    assert only_finding(model).kind == "near_copies"
    if kind is tp.PCEGPR:
        assert model.cv_error() > 0.5


def test_leaving_out_copies_equals_refitting():
    rng = np.random.default_rng(0)
    X = hypercube(12, 2)[[*range(12), 0, 0, 1]] + 1e-5 * rng.random((15, 2))
    y = np.sin(4 * X).sum(axis=1) + 0.05 * rng.standard_normal(15)
    model = tp.SparsePCE(cube(2), solver="ols", degree=2, q_norm=1).fit(X, y)
    design = np.c_[np.ones(15), X, X**2, X.prod(axis=1)]
    labels = np.array([*range(12), 0, 0, 1])
    fits = [np.linalg.lstsq(design[labels != label], y[labels != label], rcond=None)[0] for label in labels]
    assert model.loo_error_ == pytest.approx(np.mean((y - (design * fits).sum(axis=1)) ** 2) / y.var(), rel=1e-6)


def test_the_truncated_process_leaves_copies_out_too():
    X = hypercube(30, 3)
    X = np.vstack([X, X + 1e-7]).clip(0, 1)
    assert tp.PCEGPR(cube(3), max_exact_runs=40, max_terms=200).fit(X, np.sin(12 * X).prod(axis=1)).loo_error_ > 0.5


@pytest.mark.parametrize("slopes", [[2, 1, 0.5], [-2.5, 0.5]])
def test_a_steep_output_has_its_mean_and_a_finding(slopes):
    inputs = tp.Inputs([tp.Normal()] * len(slopes))
    X = inputs.sample(20 * len(slopes), random_state=0).numpy()
    model = tp.AutoPCE(inputs).fit(X, np.exp(X @ slopes))
    assert model.moments().mean.value == pytest.approx(np.exp(np.square(slopes).sum() / 2), rel=5e-3)
    assert only_finding(model).kind == "beyond_the_runs"


def ramp(X):
    return np.maximum(0, X[:, 0] + X[:, 1] / 2 - 0.75) * (1 + X[:, 2])


def test_the_blend_fits_a_floor(tmp_path):
    X = hypercube(60, 3)
    tp.AutoPCE(cube(3)).fit(X, ramp(X)).save(tmp_path / "model")
    model = tp.load(tmp_path / "model")
    assert model.exceedance([0.001, -0.001]).value == pytest.approx([0.5, 1], abs=0.01)
    assert model.exceedance(-0.001, below=True).high == 0
    points = hypercube(200, 3, seed=1)
    np.testing.assert_allclose(model.predict(points), ramp(points), atol=1e-3)
    assert model.predict_quantiles(points, 0.01).min() > -1e-12
    assert model.verdict().grade == "good"


def test_the_blend_fits_a_ceiling_on_a_curved_output():
    def saturating(X):
        return np.minimum(np.exp(X[:, 0]) + np.sin(3 * X[:, 1]), 2.7)

    X = hypercube(40, 2)
    model = tp.AutoPCE(cube(2)).fit(X, saturating(X))
    assert model.exceedance(2.699).value == pytest.approx((saturating(hypercube(100_000, 2)) > 2.699).mean(), abs=0.01)
    assert model.quantile(0.999).value == pytest.approx(2.7)


def test_a_smooth_fit_puts_nothing_beyond_a_floor_and_says_what_it_misses():
    X = hypercube(60, 3)
    model = tp.PCEGPR(cube(3)).fit(X, ramp(X))
    assert model.exceedance(-0.001, below=True).high == 0
    assert model.quantile(0.01).low == 0
    assert model.distribution().cdf(-1e-6) == 0
    assert only_finding(model).kind == "bound"


@pytest.mark.parametrize("bounds", [(0, math.inf), (-math.inf, 0.2), (-1, 0.5), (30, math.inf)])
def test_censored_moments(bounds):
    z = np.linspace(-9, 9, 200_001)
    y = np.clip(0.3 + 0.8 * z, *bounds)
    mean, square = (scipy.integrate.trapezoid(y**k * scipy.stats.norm.pdf(z), z) for k in (1, 2))
    found = censored_moments(*torch.tensor([[0.3], [0.64]], dtype=torch.float64), *bounds)
    assert torch.cat(found).tolist() == pytest.approx([mean, square - mean**2], abs=1e-7)


@pytest.mark.parametrize("rows", [np.random.default_rng(0).permutation(20), [1, 0, *range(2, 20)]])
def test_rows_in_another_order(rows):
    X = pandas.DataFrame(hypercube(20, 2), columns=["x1", "x2"])
    y = X.sum(axis=1).iloc[rows]
    with pytest.warns(tp.InputWarning, match="index"):
        model = tp.PCEGPR(cube(2)).fit(X, y)
    assert "misaligned_index" in [finding.kind for finding in model.verdict().findings]
    assert tp.PCEGPR(cube(2)).fit(X.iloc[rows], y).verdict().grade == "good"


def test_a_stochastic_model_has_a_verdict():
    X = hypercube(100, 2) * [0.5, 1]
    y = X.sum(axis=1) + 0.2 * np.random.default_rng(0).standard_normal(100)
    assert only_finding(tp.GLaM(cube(2), degree=1, q_norm=1, shape_degree=0).fit(X, y)).kind == "range"


def test_a_good_or_fair_grade_is_right_on_poor_designs_of_hard_functions():
    functions = [hidden_ramp, interaction, ramp, lambda X: np.exp(X @ [3, 2, 1]), lambda X: np.sin(5 * X) @ [1, 2, 1]]
    A, B = hypercube(100_000, 3), hypercube(100_000, 3, seed=1)
    rng = np.random.default_rng(0)
    held = []
    for seed in range(30):
        simulator = functions[seed % 5]
        X = hypercube(int(rng.integers(25, 70)), 3, seed)
        size = rng.uniform(0, 0.6)
        flawed = [X[:, 0] * (1 - size), X[:, 0] ** (1 + 3 * size), size * X[:, 1] + (1 - size) * X[:, 0]]
        X[:, 0] = flawed[seed % 3]
        model = tp.PCEGPR(cube(3)).fit(X, simulator(X))
        if model.verdict().grade in ("good", "fair"):
            y = simulator(A)
            totals = [np.mean((simulator(np.where(np.arange(3) == i, B, A)) - y) ** 2) / 2 / y.var() for i in range(3)]
            moments = model.moments()
            checks = [
                (moments.mean, y.mean(), y.std()),
                (moments.std, y.std(), y.std()),
                (model.sobol().total, totals, 1),
            ]
            held.append(all(np.max([e.low - true, true - e.high]) <= 0.02 * scale for e, true, scale in checks))
    assert len(held) >= 8
    assert np.mean(held) >= 0.9
