import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.stats
import torch

import torchpce as tp

FIXTURES = Path(__file__).parents[1] / "promises" / "fixtures"
INPUTS = tp.Inputs({"load": tp.Gumbel(mean=2, std=0.3), "gap": scipy.stats.beta(2, 5), "fixed": 1.0})
POINTS = [[2.0, 0.3, 1.0], [2.5, 0.1, 1.0]]
FIXED = {"degree": 2, "q_norm": 1}
MODELS = {
    "process": lambda: tp.PCEGPR(INPUTS, integrate=False),
    "truncated": lambda: tp.PCEGPR(INPUTS, multi_output="pca", components=1, max_exact_runs=10, max_terms=8),
    "sparse": lambda: tp.SparsePCE(INPUTS, degree=np.arange(1, 3), solver=tp.solvers.omp),
    "bayesian": lambda: tp.BayesianPCE(INPUTS, degree=1, q_norm=1, prior=tp.bayes.HorseshoeModel(noise=0.01), steps=10),
    "kriging": lambda: tp.PCKriging(INPUTS, **FIXED),
    "stochastic": lambda: tp.StochasticPCE(INPUTS, degree=1, q_norm=1, folds=2),
    "lambda": lambda: tp.GLaM(INPUTS, degree=1, q_norm=1, shape_degree=0),
    "auto": lambda: tp.AutoPCE(INPUTS.with_families("legendre")),
}
pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # The models are kept tiny.


def fitted(name):
    X = pandas.DataFrame(INPUTS.sample(20, random_state=0).numpy(), columns=INPUTS.names)
    y = pandas.DataFrame({"stress": X["load"] * (1 + X["gap"]) + 0.1 * np.random.default_rng(0).standard_normal(20)})
    y = y.assign(strain=X["gap"] ** 2, zero=0.0) if name in ("process", "truncated") else y
    return MODELS[name]().fit(X, y)


def test_a_fresh_process_gives_the_same_results(tmp_path):
    models = {name: fitted(name) for name in MODELS}
    for name, model in models.items():
        model.save(tmp_path / name)
    code = f"""
import pickle, sys, torch, torchpce as tp
torch.set_num_threads(1)
models = [tp.load(name) for name in {list(MODELS)}]
sys.stdout.buffer.write(pickle.dumps([(type(m), m.predict({POINTS}, True), str(m.summary())) for m in models]))
"""
    found = pickle.loads(subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], cwd=tmp_path))
    for model, (kind, predicted, summary) in zip(models.values(), found, strict=True):
        assert (kind, summary) == (type(model), model.summary())
        np.testing.assert_allclose(predicted, model.predict(POINTS, True), rtol=1e-12)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(POINTS), model.predict(POINTS))


def test_code_is_never_stored(tmp_path):
    with pytest.raises(ValueError, match="omp is code"):
        tp.load(FIXTURES / "sparse-1.pt").cv_error()
    model = tp.SparsePCE([scipy.stats.rv_histogram(([1, 2], [0, 1, 2]), density=True)], **FIXED).fit(
        [0.1, 0.7, 1.2, 1.9], [1, 2, 3, 4]
    )
    (tmp_path / "model").write_text("old")
    with pytest.raises(ValueError, match="defined by code.*pickle"):
        model.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


class Planted:
    def __reduce__(self):
        return print, ("ran",)


def test_damaged_foreign_and_newer_files(tmp_path, capsys):
    path, whole = tmp_path / "model", (FIXTURES / "kriging-1.pt").read_bytes()
    record = torch.load(FIXTURES / "kriging-1.pt", weights_only=True)
    place = whole.index(record["runs"]["x"].numpy().tobytes()[:8])
    for data in (b"", b"a,b\n", whole[:-100], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            tp.load(path)
    for content, cause in (
        (record | {"version": 5}, "version 5.*Upgrade"),
        (record | {"parts": 3}, "damaged"),
        (Planted(), "damaged"),
    ):
        torch.save(content, path)
        with pytest.raises(ValueError, match=cause):
            tp.load(path)
    assert not capsys.readouterr().out
