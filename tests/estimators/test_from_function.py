"""``from_function``: statistics of a user's own function, against closed forms."""

import pickle

import numpy as np
import pandas
import pytest
import scipy.stats
import torch

import torchpce as tp

NORMAL = tp.Inputs([tp.Normal()] * 2)
SF = scipy.stats.norm.sf


def holds(estimate, truth):
    return bool(((estimate.low <= torch.as_tensor(truth)) & (torch.as_tensor(truth) <= estimate.high)).all())


def test_a_rare_event_of_a_kinked_function():
    exact = SF(4.5) + SF(5) - SF(4.5) * SF(5)
    found = tp.from_function(lambda Z: torch.maximum(Z[:, 0], Z[:, 1] - 0.5), NORMAL).exceedance(4.5, 0.99)
    assert float(found) == pytest.approx(exact, rel=0.1)
    assert holds(found, exact)
    assert found.std < 0.05 * exact


def test_the_intervals_of_a_jump_hold_its_sampling_error():
    model = tp.from_function(lambda Z: (Z[:, 0] > 1).double() + Z[:, 1] / 4, NORMAL)
    jump = SF(1) * (1 - SF(1))
    moments = model.moments(0.99)
    assert holds(moments.mean, SF(1))
    assert holds(moments.variance, jump + 1 / 16)
    assert holds(model.sobol(0.99).total, np.array([jump, 1 / 16]) / (jump + 1 / 16))
    assert moments.mean.std < 0.005


@pytest.mark.parametrize(
    ("function", "variance"),
    [(lambda Z: Z[:, 0].abs(), 1 - 2 / np.pi), (lambda Z: (4 * Z[:, 0]).sin(), 0.5), (lambda Z: Z[:, 0] > 0, 0.25)],
)
def test_polynomials_add_no_variance_beyond_their_points(function, variance):
    """High degrees follow these functions at the points, and are huge just past the last."""
    found = tp.from_function(function, [tp.Normal()]).moments().variance
    assert float(found) == pytest.approx(variance, rel=0.01)
    assert holds(found, variance)


def test_a_limit_on_many_outputs_costs_few_more_calls_than_one():
    angles = torch.linspace(0, 2, 40, dtype=torch.float64)
    sizes = 1 + angles / 4
    calls = []

    def curve(Z):
        calls.append(len(Z))
        return sizes * (Z[:, :1] * angles.cos() + Z[:, 1:] * angles.sin())

    model = tp.from_function(curve, NORMAL)
    model.exceedance(4, output=0)
    for_one = sum(calls)
    found = model.exceedance(4, 0.99)
    exact = torch.from_numpy(SF(4 / sizes))
    assert sum(calls) - for_one < 2 * for_one
    assert (found.value / exact - 1).abs().max() < 0.3
    assert ((found.low < exact) & (exact < found.high)).double().mean() > 0.9


def test_correlated_and_categorical_inputs_and_named_outputs():
    marginals = {"a": tp.Normal(), "b": tp.Normal(), "grade": tp.Categorical(["low", "high"])}
    inputs = tp.Inputs(marginals, [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    model = tp.from_function(lambda X: torch.stack([X[:, 0] + X[:, 1], 2 * X[:, 2]], dim=1), inputs, ["sum", "step"])
    assert model.moments().variance.value.tolist() == pytest.approx([3, 1])
    assert model.shapley().value[:, 0].tolist() == pytest.approx([0.5, 0.5, 0], abs=1e-6)
    assert model.label_effects("grade", output="step").tolist() == pytest.approx([0, 2], abs=1e-6)
    assert model.quantile(0.999).value.tolist() == pytest.approx([3**0.5 * 3.0902, 2], rel=0.01)
    assert model.predict(pandas.DataFrame({"grade": ["high"], "b": [1], "a": [2]})).tolist() == [[3, 2]]
    wider = model.under({"a": tp.Normal(10, 1)})
    assert float(wider.moments().mean.value[0]) == pytest.approx(10)
    assert wider.verdict().grade == "good"


def test_statistics_follow_a_module_and_have_its_gradients():
    layer = torch.nn.Linear(2, 1)
    layer.weight.data = torch.tensor([[3.0, 4.0]])
    model = tp.from_function(layer, NORMAL)
    model.moments().std.value.sum().backward()
    assert layer.weight.grad[0].tolist() == pytest.approx([0.6, 0.8], abs=1e-4)
    layer.weight.data *= 2
    assert float(model.moments().std.value.detach()) == pytest.approx(10, rel=1e-5)
    assert layer.training
    assert pickle.loads(pickle.dumps(model)).predict([[1, 0]]) == pytest.approx(model.predict([[1, 0]]))


def test_a_function_that_is_mostly_level_is_not_taken_for_a_constant_or_a_floor():
    model = tp.from_function(lambda Z: Z[:, 0].clamp_min(0) - (Z[:, 1] - 3.3).clamp_min(0), NORMAL)
    assert float(model.exceedance(-1e-3, below=True)) == pytest.approx(0.6 * SF(3.3), rel=0.2)


def test_the_summary_speaks_of_no_runs():
    summary = tp.from_function(lambda Z: Z.sum(dim=1), NORMAL, "gap").summary()
    assert summary.heading == "A given function: 2 inputs, 1 output"
    assert "sampling alone" in summary
    assert "Moments of gap" in summary


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tp.from_function(3, NORMAL), "must be a function or a module"),
        (lambda: tp.from_function(lambda Z: Z.sum(), NORMAL), r"must map n points to \(n,\) or \(n, m\)"),
        (lambda: tp.from_function(lambda Z: Z.log(), NORMAL), "gives NaN or infinity at"),
        (lambda: tp.from_function(lambda Z: Z, NORMAL, ["y"]), "a different name for each of the 2 outputs"),
        (lambda: tp.from_function(lambda Z: Z, NORMAL).cv_error(), "has no runs"),
        (lambda: tp.from_function(lambda Z: Z, NORMAL).propose(), "has no runs"),
        (lambda: tp.from_function(lambda Z: Z, NORMAL).runs_, "has no runs"),
        (lambda: tp.from_function(lambda Z: Z, NORMAL).save("model.pt"), "is code"),
        (lambda: tp.from_function(lambda Z: Z.detach().numpy(), NORMAL).derivative_measures(), "autograd"),
    ],
)
def test_errors_name_their_cause(call, cause):
    with pytest.raises((TypeError, ValueError, AttributeError), match=cause):
        call()
