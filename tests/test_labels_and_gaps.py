"""Every kind of table through every public entry: labels are matched, and what is missing is missing."""

import functools

import numpy as np
import pandas
import pyarrow
import pytest
import torch

import torchpce as tp

INPUTS = tp.Inputs({"load": tp.Uniform(1, 2), "gap": tp.Uniform(10, 20), "heat": tp.Uniform(-1, 0)})
X = INPUTS.sample(24, random_state=0).numpy()
OUTPUTS = ["stress", "strain"]
SMALL = {"degree": 1, "q_norm": 1}


def simulate(X):
    return X @ np.array([[1.0, 5.0], [0.1, -0.3], [2.0, 0.5]])


def structured(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


#: From columns by name to a table.
TABLES = {
    "frame": pandas.DataFrame,
    "nullable frame": lambda columns: pandas.DataFrame(columns).astype("Float64"),
    "dict": dict,
    "dict of lists": lambda columns: {name: list(column) for name, column in columns.items()},
    "dict of tensors": lambda columns: {name: torch.tensor(column) for name, column in columns.items()},
    "arrow": lambda columns: pyarrow.table({key: pyarrow.array(x, from_pandas=True) for key, x in columns.items()}),
    "structured": structured,
}
#: From an array to the same without labels.
ARRAYS = {
    "array": np.asarray,
    "tensor": torch.tensor,
    "list": np.ndarray.tolist,
    "list with None": lambda values: np.where(np.isnan(values), None, values).tolist(),
    "list with NA": lambda values: np.where(np.isnan(values), pandas.NA, values).tolist(),
    "list of tensors": lambda values: [torch.tensor(row, requires_grad=True) for row in values],
    "masked": lambda values: np.ma.array(np.nan_to_num(values, nan=1.5), mask=np.isnan(values)),
    "list of masked": lambda values: list(ARRAYS["masked"](values)),
}
every_form = pytest.mark.parametrize("form", [*TABLES, *ARRAYS])


def given_as(form, values, names):
    """An ``(n, k)`` array in some form. Where that has labels, the columns are in another order."""
    if form in ARRAYS:
        return ARRAYS[form](values)
    return TABLES[form]({name: values[:, names.index(name)].copy() for name in names[1:] + names[:1]})


def numbers(result):
    return result.detach().numpy() if isinstance(result, torch.Tensor) else np.asarray(result)


@functools.cache
def model(kind=tp.PCEGPR, inputs=INPUTS):
    y = simulate(X) + 0.05 * np.random.default_rng(0).standard_normal((len(X), 2))
    options = {"integrate": False} if kind is tp.PCEGPR else SMALL
    return kind(inputs, **options).fit(pandas.DataFrame(X, columns=INPUTS.names), pandas.DataFrame(y, columns=OUTPUTS))


#: What takes points.
AT_POINTS = {
    "predict": lambda points: model().predict(points),
    "predict's std": lambda points: model().predict(points, return_std=True)[1],
    "predict_quantiles": lambda points: model().predict_quantiles(points, 0.9),
    "covariance": lambda points: model().covariance(points),
    "propose": lambda points: model(tp.SparsePCE).propose(1, pending=points),
    "expansion_": lambda points: model().expansion_(points),
    "module_": lambda points: model().module_(points),
    "Basis": lambda points: tp.Basis(INPUTS, 2)(points),
    "to_germ": lambda points: INPUTS.to_germ(points),
    "from_germ": lambda points: INPUTS.from_germ(points),
    "conditional": lambda points: model(tp.GLaM).conditional(points, output="strain").mean,
    "a problem": lambda points: tp.problems.Problem("sum", INPUTS, lambda x: x @ x.new_tensor([1, 2, 3]))(points),
}
#: What takes points and their outputs.
WITH_OUTPUTS = {
    "score": lambda points, y: model().score(points, y),
    "validation_error": lambda points, y: model().validation_error(points, y),
    "calibration": lambda points, y: model(tp.GLaM).calibration(points, y, output="strain").ranks,
}
pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")


@functools.cache
def at_plain_points(name):
    return numbers(AT_POINTS[name](X[:4]))


@every_form
def test_points(form):
    for name, call in AT_POINTS.items():
        found = call(given_as(form, X[:4], INPUTS.names))
        np.testing.assert_allclose(numbers(found), at_plain_points(name), err_msg=name)


@pytest.mark.parametrize("kind", [pandas.Series, dict])
def test_one_labelled_point(kind):
    point = kind({"heat": X[0, 2], "load": X[0, 0], "gap": X[0, 1]})
    for name, call in AT_POINTS.items():
        np.testing.assert_allclose(numbers(call(point)).ravel(), numbers(call(X[:1])).ravel(), err_msg=name)


@every_form
def test_points_with_outputs(form):
    for name, call in WITH_OUTPUTS.items():
        found = call(given_as(form, X, INPUTS.names), given_as(form, simulate(X), OUTPUTS))
        np.testing.assert_allclose(numbers(found), numbers(call(X, simulate(X))), err_msg=name)


@every_form
def test_a_missing_point_is_refused(form):
    points = X[:4].copy()
    points[2, 1] = np.nan
    for name in ("predict", "predict_quantiles", "covariance", "propose", "conditional"):
        with pytest.raises(ValueError, match="gap"):
            AT_POINTS[name](given_as(form, points, INPUTS.names))


@every_form
def test_fit_with_gradients_and_a_missing_output(form):
    y = simulate(X)
    y[3, 1] = np.nan
    points = given_as(form, X, INPUTS.names)
    with pytest.raises(ValueError, match="1 of 24 runs failed.*row 3"):
        tp.SparsePCE(INPUTS, **SMALL).fit(points, given_as(form, y, OUTPUTS))
    with pytest.warns(tp.InputWarning, match="1 of 24 runs failed"):
        fitted = tp.SparsePCE(INPUTS, drop_failed=True, **SMALL).fit(points, given_as(form, y, OUTPUTS))
    assert fitted.output_names_ == (OUTPUTS[::-1] if form in TABLES else ["y1", "y2"])
    assert hasattr(fitted, "feature_names_in_") == (form in TABLES)
    np.testing.assert_allclose(fitted.predict(X), simulate(X)[:, :: -1 if form in TABLES else 1])

    slopes = np.tile([1.0, 0.1, 2.0], (len(X), 1))
    slopes[0, 0] = np.nan
    fitted = tp.SparsePCE(INPUTS, **SMALL).fit(
        points, simulate(X)[:, 0], gradients=given_as(form, slopes, INPUTS.names)
    )
    np.testing.assert_allclose(fitted.predict(X), simulate(X)[:, 0])


@pytest.mark.parametrize("form", TABLES)
def test_inferred_inputs_and_a_simulator_take_the_labels(form):
    table = given_as(form, X, INPUTS.names)
    assert tp.Inputs.from_data(table)["gap"].mean == pytest.approx(15, abs=0.2)
    np.testing.assert_array_equal(tp.evaluate(lambda row: row["gap"], table), X[:, 1])
    results = tp.evaluate(lambda rows: given_as(form, simulate(rows), OUTPUTS), X, vectorized=True)
    np.testing.assert_allclose(results[OUTPUTS], simulate(X))


def test_a_simulators_series_is_matched_by_label():
    def simulator(x):
        result = pandas.Series(simulate(x), index=OUTPUTS)
        return result[::-1] if x[0] > 1.5 else result

    np.testing.assert_allclose(tp.evaluate(simulator, X)[OUTPUTS], simulate(X))
    frame = pandas.DataFrame(X, columns=INPUTS.names, index=range(100, 124))
    sorted_gaps = tp.evaluate(lambda rows: rows["gap"].sort_values(), frame, vectorized=True, chunk_size=24)
    np.testing.assert_array_equal(sorted_gaps, X[:, 1])


@pytest.mark.parametrize("form", [*TABLES, "series"])
def test_calibration_matches_measurements_noise_and_known_inputs(form, monkeypatch):
    class Seen(Exception):
        pass

    def look(problem, *_):
        raise Seen(problem)

    monkeypatch.setattr("torchpce.bayes.inverse.sample_inverse", look)

    def one_row(**values):
        return (
            pandas.Series(values) if form == "series" else TABLES[form]({k: np.array([v]) for k, v in values.items()})
        )

    with pytest.raises(Seen) as seen:
        noise = pandas.Series({"strain": 0.2, "stress": 0.1})
        model().calibrate(one_row(strain=np.nan, stress=2.5), noise, known=one_row(heat=-0.5, gap=12.0))
    (problem,) = seen.value.args
    assert (problem.values.tolist(), problem.outputs.tolist()) == ([2.5], [0])
    assert problem.noise.tolist() == [0.1, 0.2]
    assert problem.points[0, 1:].tolist() == [12.0, -0.5]


def test_inputs_from_a_list_learn_the_names_of_the_fitted_frame(tmp_path):
    fitted = model(inputs=tp.Inputs(list(INPUTS.marginals)))
    fitted.save(tmp_path / "model.pt")
    shuffled = given_as("frame", X, INPUTS.names)
    for each in (fitted, tp.load(tmp_path / "model.pt")):
        assert list(each.feature_names_in_) == INPUTS.names
        assert each.inputs_.names == ["x1", "x2", "x3"]
        for call in (each.predict, each.expansion_, each.module_):
            np.testing.assert_allclose(call(shuffled), call(X))
        with pytest.raises(ValueError, match="no column for the input gap"):
            each.predict(shuffled.rename(columns={"gap": "width"}))


def test_labelled_lengths():
    lengths = {"heat": 3.0, "load": 1.0, "gap": 2.0}
    fits = [tp.PCKriging(INPUTS, length_scale=each, **SMALL) for each in (pandas.Series(lengths), [1.0, 2.0, 3.0])]
    first, second = (each.fit(X, np.sin(X.sum(axis=1))).predict(X[:3] * 0.99) for each in fits)
    np.testing.assert_allclose(first, second)


def test_a_list_of_tensors_keeps_its_gradients():
    factor = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    fitted = tp.SparsePCE(INPUTS, **SMALL).fit(X, [factor * load for load in X[:, 0]])
    fitted.moments().mean.value.backward()
    assert float(factor.grad) == pytest.approx(1.5)


@pytest.mark.parametrize("form", ["frame", "dict", "arrow"])
def test_single_precision_is_known_for_each_column(form):
    wobble = 1 + np.arange(len(X)) % 2 * 1.2e-7
    y = TABLES[form]({"rounded": wobble.astype(np.float32), "exact": wobble, "load": X[:, 0]})
    assert "Constant in every run: rounded." in tp.SparsePCE(INPUTS, **SMALL).fit(X, y).summary()
