"""``torchpce run``, with a small solver whose behaviour each test sets."""

import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas
import pytest

import torchpce as tp
from tests.study.commands.small_solver import RUN, calls, has_ended, table, wait_for
from torchpce.study.cli import main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="These tests use signals.")


def test_every_digit_arrives_and_a_larger_n_adds_runs(solver):
    folder = solver(more='unit = "mm"\n[outputs.v]\nfile = "curve.csv"\ncolumn = "v"\naxis = "t"\nat = [0, 1]\n')
    assert main([*RUN, "-n", "4", "--jobs", "2"]) == 0
    first = table()
    assert main([*RUN, "-n", "6"]) == 0
    runs = table()
    assert list(runs) == ["a", "b", "y (mm)", "v_0", "v_1"]
    assert runs["y (mm)"].tolist() == (runs.a + 2 * runs.b).tolist()
    np.testing.assert_allclose(runs.v_1, (runs.a + runs.b) / 2)
    assert runs[:4].equals(first)
    assert len(calls(folder)) == len(runs) == 6
    assert not list(folder.glob("*.runs/run-*"))


@pytest.mark.parametrize("kill", [signal.SIGKILL, signal.SIGINT])
def test_after_a_kill_the_same_command_loses_and_repeats_nothing(solver, kill):
    # Once four runs are done, the next ones hang until the gate opens.
    folder = solver(
        "if os.path.exists(CALLS) and len(open(CALLS).readlines()) >= 4 and not os.path.exists(CALLS + '.gate'):\n"
        "    open(CALLS + '.pids', 'a').write(f'{os.getpid()}\\n'); time.sleep(300)"
    )
    command = [*RUN, "-n", "10", "--jobs", "2"]
    pids = folder / "calls.pids"
    restore = "import signal, sys; signal.signal(2, signal.default_int_handler); from torchpce.study.cli import main"
    with subprocess.Popen([sys.executable, "-c", f"{restore}; sys.exit(main())", *command]) as process:
        try:
            wait_for(lambda: pids.exists() and len(pids.read_text().split()) == 2)
            journal = folder / "my runs.csv.runs" / "batch-000.jsonl"
            wait_for(lambda: len(tp.read_journal(journal).runs) == len(calls(folder)))
            process.send_signal(kill)
            assert process.wait(60) == (130 if kill == signal.SIGINT else -kill)
        finally:
            process.kill()
    wait_for(lambda: all(map(has_ended, pids.read_text().split())))
    assert 4 <= len(calls(folder)) < 10

    (folder / "calls.gate").touch()
    assert main(command) == 0
    assert sorted(map(float, calls(folder))) == sorted(table().a)
    assert list(table()) == ["a", "b", "y"]
    assert len(table()) == 10


@pytest.mark.parametrize(
    ("misdeed", "cause"),
    [
        ("print('=cmd|mesh error', file=sys.stderr); sys.exit(3)", "status 3.*mesh error"),
        ("os.kill(os.getpid(), 11)", "signal 11"),
        ("sys.exit()", "Nothing in what it printed matches.*printed nothing"),
        ("print('y = ****'); sys.exit()", "y is nan"),
    ],
)
def test_a_failed_run_keeps_its_folder_and_is_marked(solver, capsys, misdeed, cause):
    folder = solver(f"if a > 0.875: {misdeed}")
    assert main([*RUN, "-n", "8"]) == 0
    assert "1 of 8 runs failed" in capsys.readouterr().err
    failed = table().query("status == 'failed'")
    (kept,) = folder.glob("*.runs/run-*")
    assert failed.y.isna().tolist() == failed.log.str.contains(cause).tolist() == [True]
    assert kept.name in failed.log.item()
    assert float((kept / "my deck.txt").read_text().split()[0]) == failed.a.item()

    assert main(["analyze", "my runs.csv", "--inputs", "inputs.toml", "--method", "sparse", "--json"]) == 0
    assert '"n_runs": 7' in capsys.readouterr().out
    for flags, folders in (([], 1), (["--retry-failed"], 2)):
        assert main([*RUN, "-n", "8", *flags]) == 0
        assert (len(calls(folder)), len(list(folder.glob("*.runs/run-*")))) == (7, folders)


def test_a_time_out_ends_the_children_too(solver):
    start_child = "child = subprocess.Popen(['sleep', '300'])"
    folder = solver(start_child + "; open(CALLS, 'w').write(f'{os.getpid()} {child.pid}'); time.sleep(300)", timeout=2)
    with pytest.raises(RuntimeError, match="did not end within 2 s"):
        tp.ExternalSimulator("simulator.toml", tp.Inputs.from_file("inputs.toml"))([0.5, 0.5])
    assert len(calls(folder)) == 2
    wait_for(lambda: all(map(has_ended, calls(folder))))


def test_a_gigabyte_of_output_takes_little_memory_and_is_not_kept(solver):
    folder = solver("print('y = 7')\nfor _ in range(1000): sys.stdout.write('x' * 10**6)\nsys.exit()")
    simulator = tp.ExternalSimulator("simulator.toml", tp.Inputs.from_file("inputs.toml"), keep=True)
    tracemalloc.start()
    try:
        assert simulator([0.5, 0.5]) == {"y": 7}
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert next(folder.glob("runs/*/stdout.txt")).stat().st_size < 3e6


def test_it_stops_if_the_first_runs_all_fail_and_goes_on_once_mended(solver, capsys):
    folder = solver("sys.exit('no licence')")
    assert main([*RUN, "-n", "40"]) == 2
    assert "no licence" in capsys.readouterr().err
    assert len(list(folder.glob("*.runs/run-*"))) < 10
    assert not (folder / "my runs.csv").exists()
    solver()
    assert main([*RUN, "-n", "6"]) == 0
    assert len(table().dropna()) == 6


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("my deck.txt", "\n", " \n", "change in my deck.txt"),
        ("my solver.py", "2 * b", "3 * b", "change in my solver.py"),
        ("inputs.toml", "high = 1", "high = 2", "change in the input a"),
        ("my runs.csv", "a,b", "A,b", "not as this study wrote it"),
    ],
)
def test_a_change_is_named_and_nothing_is_lost(solver, capsys, name, old, new, said):
    folder = solver()
    assert main([*RUN, "-n", "2"]) == 0
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    before = (folder / "my runs.csv").read_bytes()
    assert main([*RUN, "-n", "3"]) == 2
    assert said in capsys.readouterr().err
    assert ((folder / "my runs.csv").read_bytes(), len(calls(folder))) == (before, 2)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"deck": "{{a}}\n{{B}}\n"}, "my deck.txt, line 2: {{B}} is not an input; there are a, b. Did you mean 'b'?"),
        ({"deck": "{{a}} {{b}\n"}, "lacks a closing brace"),
        ({"deck": "{{a}} {{b:6.4e}}\n"}, "does not fit in 6 columns"),
        ({"deck": "{{a}} {{b:q}}\n"}, "'q' is not a valid format"),
        ({"deck": "1 2\n"}, "no template has a placeholder"),
        ({"more": "[outputs.z]\npattern = 'z = .*'"}, "needs brackets"),
        ({"more": "[outputs.z]\npatern = '(z)'"}, "Did you mean 'pattern'"),
        ({"more": "file = '../log'"}, "run's own folder"),
    ],
)
def test_a_mistake_is_an_error_before_any_run(solver, capsys, options, said):
    folder = solver(**options)
    assert main([*RUN, "-n", "3"]) == 2
    assert said in capsys.readouterr().err
    assert not list(folder.glob("*.runs"))


def test_given_points(solver, capsys):
    folder = solver()
    for rows, status in (("1,0.5\n", 0), ("1,0.5\n0,0.25\n", 0), ("0,0.5\n0,0.25\n", 2)):
        (folder / "points.csv").write_text(f"b,a\n{rows}")
        assert main([*RUN, "--design", "points.csv"]) == status
    assert (table().y.tolist(), calls(folder)) == ([2.5, 0.25], ["0.5", "0.25"])
    assert "points.csv has changed" in capsys.readouterr().err


def test_until_stops_early(solver, capsys):
    folder = solver()
    for _ in range(2):
        assert main([*RUN, "-n", "25", "--until", "0.05"]) == 0
    assert 10 <= len(table()) == len(calls(folder)) < 25
    assert "narrow enough" in capsys.readouterr().err


def test_on_a_dask_scheduler(solver):
    distributed = pytest.importorskip("distributed")
    solver()
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert main([*RUN, "-n", "4", "--scheduler", cluster.scheduler_address]) == 0
    assert table().y.tolist() == (table().a + 2 * table().b).tolist()


def test_from_python_in_other_processes_and_with_learn(solver):
    solver()
    inputs = tp.Inputs.from_file("inputs.toml")
    simulator = tp.ExternalSimulator("simulator.toml", inputs)
    X = pandas.DataFrame({"b": [1, 0.5], "a": [0.25, 0]})
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert tp.evaluate(simulator, X, pool).y.tolist() == [2.25, 1]
    assert tp.learn(simulator, inputs, 10, initial=9).model.moments().mean.value == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_deck_keeps_its_bytes(solver, encoding):
    folder = solver()
    text = "* größe {{1, 2}}\r\n{{{a}}} {{n}}|{{b:10.3e}}|\r\n"
    (folder / "my deck.txt").write_bytes(text.encode(encoding))
    inputs = tp.Inputs({"a": tp.Uniform(0, 1), "b": tp.Uniform(0, 1), "n": tp.Discrete([1, 3])})
    with pytest.raises(RuntimeError):
        tp.ExternalSimulator("simulator.toml", inputs)([0.1, 0.5, 3])
    filled = "* größe {{1, 2}}\r\n{0.1} 3| 5.000e-01|\r\n"
    assert next(folder.glob("runs/*/my deck.txt")).read_bytes() == filled.encode(encoding)
