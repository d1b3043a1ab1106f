import numpy as np
import pytest
import torch

from torchpce import Estimate


def test_interval_matches_numpy_quantiles():
    draws = np.random.default_rng(0).gamma(2, size=(501, 2, 3))
    estimate = Estimate.from_draws(torch.tensor(draws.mean(axis=0)), torch.tensor(draws), 0.9)
    np.testing.assert_allclose([estimate.low, estimate.high], np.quantile(draws, [0.05, 0.95], axis=0))
    np.testing.assert_allclose(estimate.std, draws.std(axis=0, ddof=1))


def test_picks_by_name_and_makes_frames():
    estimate = Estimate(np.array([[1.0, 2.0], [3.0, 4.0]]), names=("load", "gap"), outputs=("u", "v"))
    assert float(estimate["gap"]["u"]) == 3
    assert estimate.to_frame().loc[("load", "v"), "value"] == 2
    assert estimate.to_frame()["low"].isna().all()
    with pytest.raises(KeyError, match="Did you mean 'load'"):
        estimate["lod"]


def test_prints_the_digits_that_the_interval_calls_for():
    assert repr(Estimate(3.14159265, 0.1, 3.0123, 3.3123, 0.95)) == "3.14 (95% interval [3.01, 3.31])"
    assert repr(Estimate(3.14159265)) == "3.14159"


def test_draws_without_a_share_leave_the_interval_finite():
    draws = torch.linspace(0.2, 0.6, 100, dtype=torch.float64)[:, None].clone()
    draws[5::10] = torch.nan
    estimate = Estimate.from_draws(draws.new_tensor([0.4]), draws, 0.95, share=True)
    assert [float(estimate.low), float(estimate.high)] == pytest.approx([0.21, 0.59], abs=0.005)
