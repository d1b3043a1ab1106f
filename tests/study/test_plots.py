from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure

import torchpce as tp
from tests.study.helpers import linear


def axes():
    return Figure(layout="constrained").add_subplot()


def test_indices_stay_legible_at_fifty_inputs():
    ax = tp.plots.indices(linear(50), axes())
    ax.figure.draw_without_rendering()
    assert [bar.get_width() for bar in ax.patches[:2]] == pytest.approx(np.array([50, 49]) ** 2 / 42925, rel=1e-3)
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(ax.get_yticklabels()))
    assert "35 more inputs" in ax.get_xlabel()


def test_plots_show_the_models_numbers():
    model = linear(outputs=3)
    levels, means = tp.plots.main_effects(model, axes(), output=0).lines[0].get_data()
    np.testing.assert_allclose(means, 0.5 + 2 * levels, atol=0.01)
    np.testing.assert_allclose(tp.plots.series(model, axes()).lines[1].get_ydata(), [1 / 5, 1 / 2, 9 / 13], atol=0.01)
    y, pdf = tp.plots.density(model, axes(), output="<b>0").lines[0].get_data()
    assert np.interp(1.5, y, pdf) == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(*tp.plots.held_out(model, axes(), output=1).collections[0].get_offsets().T, atol=0.02)
    np.testing.assert_allclose(
        sorted(tp.plots.spectrum(model, axes(), output=0).collections[0].get_offsets()[:, 1]),
        [5**-0.5, 0.8**0.5],
        atol=0.01,
    )
    np.testing.assert_allclose(*tp.plots.fit(linear(1), axes()).lines[0].get_data(), atol=0.02)
    with pytest.raises(ValueError, match="output="):
        tp.plots.indices(model, axes())


def test_main_effects_follow_correlation():
    inputs = tp.Inputs([tp.Normal()] * 2, [[1, 0.4], [0.4, 1]])
    frame = tp.statistics.main_effects(tp.project(lambda x: x[:, 0], inputs, 1))
    np.testing.assert_allclose(frame["x2"], 0.4 * frame["x1"], atol=0.01)
