import numpy as np
import pytest
import torch

import torchpce as tp

SQUARE = tp.Inputs([tp.Uniform(-1, 1)] * 2)


def test_acts_as_its_best_member():
    inputs = tp.Inputs([tp.Uniform(-1, 1)] * 12)
    X = inputs.sample(45, random_state=0).numpy()
    y = X[:, 0] * X[:, 5] + X[:, 3] * X[:, 9] + X[:, 2] * X[:, 11] + X[:, 7]
    model = tp.AutoPCE(inputs).fit(X, y)
    table = model.comparison_.to_frame()
    assert table["error"].idxmin() == type(model.best_).__name__
    assert model.cv_error_ == pytest.approx(type(model.best_)(inputs).fit(X, y).cv_error(), abs=1e-15)
    assert table["folds"].min() < 5
    np.testing.assert_array_equal(model.predict(X), model.best_.predict(X))
    assert "dropped" in model.summary()


def test_pure_noise_is_called_so():
    X = SQUARE.sample(80, random_state=0).numpy()
    with pytest.warns(tp.FitWarning):
        model = tp.AutoPCE(SQUARE).fit(X, np.random.default_rng(1).standard_normal(80))
        assert "do not rely" in model.summary()
    assert model.cv_error_ == pytest.approx(1, abs=0.15)


def test_scatter_between_repeats_points_to_the_stochastic_method():
    X = np.repeat(SQUARE.sample(12, random_state=0).numpy(), 3, axis=0)
    model = tp.AutoPCE(SQUARE).fit(X, X[:, 0] + 0.1 * np.random.default_rng(1).standard_normal(36))
    assert "StochasticPCE" in model.summary()


def test_many_and_constant_outputs():
    X = SQUARE.sample(20, random_state=0).numpy()
    model = tp.AutoPCE(SQUARE).fit(X, np.sin(X[:, :1] * np.linspace(0, 2, 12) + X[:, 1:]))
    assert model.comparison_.to_frame()["folds"].tolist() == [5, 0, 0]
    assert tp.AutoPCE(SQUARE).fit(X, np.ones(20)).cv_error_ == 0


def test_only_two_distinct_points():
    model = tp.AutoPCE([1.0, tp.Discrete([0, 1])]).fit([[1, 0], [1, 1]] * 2, [0, 1, 0.1, 1.1])
    assert model.moments().mean.value == pytest.approx(0.55, abs=0.01)


def test_on_a_device(device):
    X = torch.tensor([[0.0], [1.0], [2.0], [3.0]], dtype=torch.float64)
    models = (tp.AutoPCE([tp.Discrete(range(4))], device=place).fit(X, 2 * X[:, 0] + 1) for place in (device, "cpu"))
    there, here = (model.predict(X.to(device), return_std=True)[0] for model in models)
    assert there.device == device
    torch.testing.assert_close(there.cpu(), here.cpu(), atol=1e-5, rtol=0)
