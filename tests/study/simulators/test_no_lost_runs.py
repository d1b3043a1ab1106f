"""No run is lost or repeated: with threads, interruptions, other processes and other people's executors."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor

import numpy as np
import pandas
import pytest
import torch

import torchpce as tp

X = np.arange(12.0).reshape(6, 2)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and signals")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def is_refused(journal):
    try:
        tp.evaluate(np.sum, X, journal=journal)
    except ValueError as error:
        return "in use" in str(error)
    return False


def test_a_second_thread_is_refused(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        y = tp.evaluate(
            lambda x: pool.submit(is_refused, tmp_path / "journal").result(), X, journal=tmp_path / "journal"
        )
    assert y.all()
    assert len((tmp_path / "journal").read_text().splitlines()) == 1 + len(X)


@posix_only
def test_reading_a_journal_keeps_its_lock(tmp_path):
    def simulator(x):
        tp.read_journal(tmp_path / "journal")
        other = multiprocessing.get_context("fork").Process(target=lambda: os._exit(is_refused(tmp_path / "journal")))
        other.start()
        other.join()
        return other.exitcode

    assert tp.evaluate(simulator, X, journal=tmp_path / "journal").all()


@posix_only
def test_processes_that_start_a_journal_together_run_each_point_once(tmp_path):
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(2)
    calls = context.Array("i", 40)

    def study():
        for turn in range(len(calls)):

            def simulator(x, turn=turn):
                with calls.get_lock():
                    calls[turn] += 1
                return x[0]

            barrier.wait(60)
            try:
                tp.evaluate(simulator, X, journal=tmp_path / str(turn))
            except ValueError as error:
                assert "in use" in str(error)

    tp.evaluate(np.sum, X)
    processes = [context.Process(target=study) for _ in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0]
    assert list(calls) == [len(X)] * len(calls)


def test_a_first_line_that_a_crash_cut_short_is_completed(tmp_path):
    tp.evaluate(np.sum, X, journal=tmp_path / "whole")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:70])
    tp.evaluate(np.sum, X, journal=tmp_path / "cut")
    assert (tmp_path / "cut").read_bytes() == (tmp_path / "whole").read_bytes()


@posix_only
def test_runs_that_end_after_an_interruption_are_kept(tmp_path):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    both_started = threading.Barrier(2)
    finished = []

    def simulator(x):
        if x[0] < 4 and both_started.wait(60) == 0:
            time.sleep(0.1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.5)
        finished.append(int(x[0]) // 2)
        return x[0]

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
            tp.evaluate(simulator, X, pool, tmp_path / "journal")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert 2 <= len(finished) < len(X)
    assert sorted(tp.read_journal(tmp_path / "journal").runs) == sorted(finished)


def test_an_executor_that_cancels_its_futures_ends_the_call(tmp_path):
    pool = ThreadPoolExecutor(1)
    outcome = Future()

    def simulator(x):
        while pool._work_queue.qsize() < len(X) - 1:
            time.sleep(0.01)
        pool.shutdown(wait=False, cancel_futures=True)
        return x[0]

    def study():
        try:
            outcome.set_result(tp.evaluate(simulator, X, pool, tmp_path / "journal"))
        except BaseException as error:
            outcome.set_result(error)

    threading.Thread(target=study, daemon=True).start()
    assert isinstance(outcome.result(timeout=20), CancelledError)
    assert list(tp.read_journal(tmp_path / "journal").runs) == [0]


MANY_TENSORS = """
import multiprocessing, resource, torch, torchpce as tp
from concurrent.futures import ProcessPoolExecutor
resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
X = torch.arange(3000.0).view(1500, 2)
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    assert torch.equal(tp.evaluate(torch.sum, X, pool), X.sum(dim=1).double())
"""


@posix_only
def test_tensor_rows_take_no_file_descriptors():
    subprocess.run([sys.executable, "-c", MANY_TENSORS], check=True, timeout=100, capture_output=True)


def test_a_simulator_gets_tensors_of_the_given_type():
    with ThreadPoolExecutor(1) as pool:
        assert tp.evaluate(lambda x: x.dtype == torch.float32, torch.tensor(X).float(), pool).all()


def test_whole_numbers_stay_whole():
    frame = pandas.DataFrame({"cells": [2, 3], "seed": [2**60 + 1, 5], "gap": [0.5, 0.25]})

    def simulator(cells, seed, gap):
        return [len(range(cells)), seed % 2, gap]

    np.testing.assert_array_equal(tp.evaluate(lambda row: simulator(**row), frame), [[2, 1, 0.5], [3, 1, 0.25]])
    small = frame[["cells", "gap"]]
    for as_floats in (np.exp, lambda row: np.exp(row.to_numpy()), lambda row: np.exp(np.asarray(row))):
        np.testing.assert_allclose(tp.evaluate(as_floats, small), np.exp(small))


def test_every_line_is_json_and_gives_back_what_is_not_finite(tmp_path):
    result = [1.0, np.nan, np.inf, -np.inf]
    with pytest.warns(tp.RunWarning):
        tp.evaluate(lambda x: result, X, journal=tmp_path / "journal")
    for line in (tmp_path / "journal").read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)
    np.testing.assert_array_equal(tp.read_journal(tmp_path / "journal").runs[0].y, result)


def test_a_masked_result_is_a_failed_run():
    with pytest.warns(tp.RunWarning, match="1 of 6 runs failed"):
        y = tp.evaluate(lambda x: np.ma.masked_equal(x, 4), X)
    np.testing.assert_array_equal(y, np.where(X == 4, np.nan, X))
