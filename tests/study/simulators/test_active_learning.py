import numpy as np
import pytest
import scipy.stats

import torchpce as tp

PLANE = tp.Inputs([tp.Uniform(0, 2), tp.Uniform(0, 2)])


def hill(x):
    return np.exp(x[..., 0] * np.sin(x[..., 1]))


def test_proposed_runs_beat_a_latin_hypercube():
    problem = tp.problems.wing_weight()
    X, fresh = (problem.inputs.sample(n, random_state=n).numpy() for n in (70, 3000))
    study = tp.learn(problem, problem.inputs, 70, initial=30, batch=10)
    assert study.history["runs"].tolist() == [30, 40, 50, 60, 70]
    errors = [
        model.validation_error(fresh, problem(fresh))
        for model in (study.model, tp.PCEGPR(problem.inputs).fit(X, problem(X)))
    ]
    assert errors[0] < 0.6 * errors[1]


def test_stops_at_the_width_and_resumes_from_its_journal(tmp_path):
    called, options = [], {"initial": 10, "batch": 5, "width": 0.01, "journal": tmp_path / "study"}
    tp.learn(lambda x: called.append(x) or hill(x), PLANE, 12, **options)
    study = tp.learn(lambda x: called.append(x) or hill(x), PLANE, 100, **options)
    assert study.converged
    assert study.history["width"].iloc[-1] <= 0.01 < study.history["width"].iloc[-2]
    np.testing.assert_array_equal(called, study.X)


def test_failed_runs_are_kept_and_not_repeated():
    with pytest.warns(tp.RunWarning, match="runs failed"):
        study = tp.learn(lambda x: {"y": hill(x) if x.min() > 0.2 else np.nan}, PLANE, 30, initial=15, batch=5)
    assert len(np.unique(study.X, axis=0)) == len(study.y) == 30
    assert study.history["failed"].iloc[-1] == study.y["y"].isna().sum() < 15


def test_a_fit_that_fails_loses_no_run():
    with pytest.warns(tp.RunWarning, match="stops after 8 runs.*Did you mean"):
        study = tp.learn(hill, tp.PCEGPR(PLANE, prior="adaptve"), 20)
    np.testing.assert_array_equal(study.y, hill(study.X))


@pytest.mark.parametrize("kind", [tp.PCEGPR, tp.PCKriging])
def test_runs_aim_at_a_threshold(kind):
    def function(x):
        return np.exp((x[..., 0] + x[..., 1]) / 4)

    study = tp.learn(function, kind([tp.Normal()] * 2), 22, initial=10, batch=4, threshold=np.exp(5 / 4))
    assert np.median(np.abs(study.X[10:].sum(axis=1) - 5)) < 0.5
    assert float(study.model.exceedance(np.exp(5 / 4))) == pytest.approx(scipy.stats.norm.sf(5 / 2**0.5), rel=0.15)
