import subprocess
import sys
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import numpy as np
import pandas
import pytest
import torch

import torchpce as tp

X = np.arange(24.0).reshape(12, 2)


def fragile(x):
    if np.any(x[..., 0] == 6):
        raise RuntimeError("mesh did not converge")
    return x.sum(axis=-1)


@pytest.mark.parametrize("options", [{}, {"vectorized": True, "chunk_size": 5}])
@pytest.mark.parametrize("workers", [0, 3])
def test_a_failed_run_stops_no_other(tmp_path, options, workers):
    with ThreadPoolExecutor(3) as pool, pytest.warns(tp.RunWarning, match="1 of 12 runs failed.*row 3.*mesh"):
        y = tp.evaluate(fragile, X, pool if workers else None, tmp_path / "journal", **options)
    np.testing.assert_array_equal(y, np.where(X[:, 0] == 6, np.nan, X.sum(axis=1)))
    assert tp.read_journal(tmp_path / "journal").errors == {3: "RuntimeError: mesh did not converge"}
    again = tp.evaluate(lambda x: -1, X, journal=tmp_path / "journal", retry_failed=True)
    np.testing.assert_array_equal(again, np.nan_to_num(y, nan=-1))


def test_kinds_of_simulator(tmp_path):
    np.testing.assert_array_equal(tp.evaluate(lambda X: X[:, 0], X), X[:, 0])
    assert torch.equal(tp.evaluate(torch.sin, torch.tensor(X)), torch.tensor(X).sin())
    frame = pandas.DataFrame(X, columns=["a", "b"])
    for simulator in (lambda row: {"gain": row["a"] + 1j / 3, "loss": row["b"]}, None):
        y = tp.evaluate(simulator or (lambda row: 1 / 0), frame, journal=tmp_path / "journal")
        np.testing.assert_array_equal(y[["gain", "loss"]], X + np.array([1j / 3, 0]))


def test_a_lost_worker_is_not_a_failed_run(tmp_path):
    class Flaky:
        def submit(self, function, *task):
            future = Future()
            future.set_exception(BrokenExecutor()) if task[2] == [4] else future.set_result(function(*task))
            return future

    with pytest.raises(BrokenExecutor):
        tp.evaluate(np.sum, X, Flaky(), tmp_path / "journal")
    assert set(range(12)) - set(tp.read_journal(tmp_path / "journal").runs) == {4}


CLUSTER = """
import os, sys, time, numpy as np, torchpce as tp
from concurrent.futures import ThreadPoolExecutor
from distributed import Client, LocalCluster
def simulator(x):
    time.sleep(0.1)
    return [1 / int(x[0] - 6), os.getpid()]
with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
    with Client(cluster) as client:
        client.run(lambda: __import__("torchpce.study.simulators.calls") and None)
        y = tp.evaluate(simulator, np.arange(24.0).reshape(12, 2), client.get_executor(), sys.argv[1])
        np.save(sys.argv[1] + ".npy", y)
        def random(x):
            time.sleep(0.2)
            return np.random.default_rng().random()
        with ThreadPoolExecutor(2) as pool:
            first, second = pool.map(lambda _: tp.evaluate(random, np.ones((2, 1)), client), range(2))
        assert not set(first) & set(second)
"""


def test_on_a_dask_cluster(tmp_path):
    subprocess.run([sys.executable, "-c", CLUSTER, tmp_path / "journal"], check=True, timeout=200, capture_output=True)
    y = np.delete(np.load(tmp_path / "journal.npy"), 3, axis=0)
    np.testing.assert_array_equal(y[:, 0], 1 / (np.delete(X[:, 0], 3) - 6))
    assert len(set(y[:, 1])) == 2
    assert "ZeroDivisionError" in tp.read_journal(tmp_path / "journal").errors[3]
