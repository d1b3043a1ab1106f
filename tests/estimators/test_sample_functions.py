"""``sample_functions`` as its users meet it. ``tests/models/test_contract.py`` tests every kind of model."""

import copy

import numpy as np
import pandas
import pytest
import torch
from gpytorch.kernels import MaternKernel

import torchpce as tp

SQUARE = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
X = SQUARE.sample(15, random_state=0).numpy()
NEW = SQUARE.sample(4, random_state=1).numpy()
ROUGH = np.abs(X[:, 0]) + X[:, 1]


@pytest.fixture(scope="module")
def model():
    outputs = pandas.DataFrame({"rough": ROUGH, "level": 3.0, "mirror": -2 * ROUGH})
    return tp.PCEGPR(SQUARE, multi_output="shared").fit(X, outputs)


def test_kinds_and_shapes(model):
    functions = model.sample_functions(7)
    values = functions(NEW)
    assert isinstance(functions, torch.nn.Module)
    assert values.shape == (7, 4, 3)
    assert (values[..., 1] == 3).all()
    np.testing.assert_array_equal(functions(pandas.DataFrame({"b": NEW[:, 1], "a": NEW[:, 0]})), values)
    assert functions(torch.tensor(NEW).view(2, 2, 2)).shape == (7, 2, 2, 3)
    assert functions(NEW[:0]).shape == (7, 0, 3)
    assert not np.allclose(model.sample_functions(7, random_state=1)(NEW), values)
    with pytest.raises(ValueError, match="count"):
        model.sample_functions(0)


def test_paths_are_joint_over_outputs(model):
    values = model.sample_functions(50)(NEW)
    np.testing.assert_allclose(values[..., 2], -2 * values[..., 0], atol=1e-8)


def test_paths_follow_a_device(model, device):
    functions = model.sample_functions(3)
    found = copy.deepcopy(functions).to(device)(torch.tensor(NEW).to(device))
    assert found.device == device
    np.testing.assert_allclose(found.cpu(), functions(NEW), atol=1e-6)


def test_paths_without_noise_pass_through_the_runs():
    model = tp.PCKriging(SQUARE, degree=1, q_norm=1, correlation="matern32").fit(X, ROUGH)
    np.testing.assert_allclose(model.sample_functions(20)(X), np.tile(ROUGH, (20, 1)), atol=1e-4)


def test_paths_of_a_logarithm_stay_positive():
    model = tp.PCEGPR(SQUARE, transform="log").fit(X, np.exp(8 * ROUGH))
    assert model.sample_functions(200)(SQUARE.sample(200, random_state=2)).min() > 0


def test_paths_of_a_complex_output_are_complex():
    model = tp.SparsePCE(SQUARE, degree=1, q_norm=1).fit(X, X[:, 0] + 1j * X[:, 1])
    np.testing.assert_allclose(model.sample_functions(2)(NEW), np.tile(NEW[:, 0] + 1j * NEW[:, 1], (2, 1)), atol=1e-9)


def test_paths_of_many_inputs_keep_the_fine_detail():
    """The anchors explain a third of the variance here. Alone, they would double that of an average."""
    inputs = tp.Inputs([tp.Uniform(-1, 1)] * 20)
    runs = inputs.sample(60, random_state=0)
    model = tp.PCEGPR(inputs, covar_module=MaternKernel(), integrate=False).fit(
        runs, runs.sum(dim=1).abs().sqrt() + 3 * runs[:, 0]
    )
    points = inputs.sample(300, "mc", random_state=1)
    averages = model.sample_functions(1024)(points).mean(dim=1)
    assert float(averages.var()) == pytest.approx(float(model.covariance(points, include_noise=False).mean()), rel=0.25)
