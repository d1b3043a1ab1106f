"""The table of ``torchpce run`` says what happened, and no finished run is wasted."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

import torchpce as tp
from tests.study.commands.small_solver import RUN, calls, has_ended, table, wait_for
from torchpce.study.cli import main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="These tests use signals.")


def replace(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def test_a_format_that_rounds_the_spread_away_is_refused_before_any_run(solver, capsys):
    folder = solver(deck="{{a:8.3f}} {{b}}")
    replace("inputs.toml", "low = 0\nhigh = 1\n", "low = 0.0018\nhigh = 0.0022\n")
    assert main([*RUN, "-n", "4"]) != 0
    assert "{{a:8.3f}} rounds too much" in capsys.readouterr().err
    assert not calls(folder)


def test_with_mild_rounding_the_table_holds_what_the_solver_got(solver):
    folder = solver(deck="{{a:8.2f}} {{b:.2e}}")
    assert main([*RUN, "-n", "5"]) == 0
    runs = table()
    assert sorted(runs.a) == sorted(map(float, calls(folder)))
    assert runs.y.tolist() == (runs.a + 2 * runs.b).tolist()


def test_a_decimal_comma_must_be_declared_and_then_repeats_no_run(solver, capsys):
    folder = solver("open(CALLS, 'a').write('0\\n'); print('y = 2,808'); sys.exit()")
    assert main([*RUN, "-n", "3"]) != 0
    assert 'decimal = ","' in capsys.readouterr().err
    replace("simulator.toml", "timeout", 'decimal = ","\ntimeout')
    assert main([*RUN, "-n", "3"]) == 0
    assert table().y.tolist() == [2.808] * 3
    assert len(calls(folder)) == 3


@pytest.mark.parametrize(("name", "old", "new"), [("my solver.py", "2 " + "* b", "3 * b"), ("my deck.txt", "b", "a")])
def test_an_edit_during_the_study_reaches_no_run(solver, name, old, new):
    solver(
        f"path = os.path.join(os.path.dirname(CALLS), {name!r}); text = open(path).read()\n"
        f"open(path, 'w').write(text.replace({old!r}, {new!r}))"
    )
    assert main([*RUN, "-n", "4"]) == 0
    assert new in Path(name).read_text()
    assert table().y.tolist() == (table().a + 2 * table().b).tolist()


def test_the_solvers_own_steps_waste_no_run(solver):
    steps = "open('steps.csv', 'w').write(f't,v\\n0,{b}\\n{a},{a + b}\\n2,{2 + b}\\n')"
    folder = solver(steps, more='[outputs.v]\nfile = "steps.csv"\ncolumn = "v"\naxis = "t"\n')
    assert main([*RUN, "-n", "5"]) == 0
    runs = table()
    assert "status" not in runs
    for name in runs.columns[3:]:
        np.testing.assert_allclose(runs[name], float(name[2:]) + runs.b)
    replace("simulator.toml", 'axis = "t"', 'axis = "t"\nat = [0.5, 1.5]')
    assert main([*RUN, "-n", "5"]) == 0
    np.testing.assert_allclose(table()[["v_0.5", "v_1.5"]], runs[["b"]].to_numpy() + np.array([0.5, 1.5]))
    assert len(calls(folder)) == 5


ON_DASK = """
import os, signal, sys, time, numpy as np, torchpce as tp
from distributed import Client, LocalCluster
signal.signal(signal.SIGINT, signal.default_int_handler)
def simulator(x):
    open(sys.argv[1] + ".begun", "a").write(f"{x[0]}\\n")
    while not os.path.exists(sys.argv[1] + ".gate"):
        time.sleep(0.02)
    return x[0]
module = sys.modules[tp.evaluate.__module__]
wait = module._keep_started
module._keep_started = lambda *arguments: (open(sys.argv[1] + ".gate", "w"), wait(*arguments))
options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster) as client:
    tp.evaluate(simulator, np.arange(8.0)[:, None], client.get_executor(), sys.argv[1])
"""


def test_an_interruption_under_dask_journals_the_runs_that_have_begun(tmp_path):
    journal, begun = tmp_path / "journal", tmp_path / "journal.begun"
    with subprocess.Popen([sys.executable, "-c", ON_DASK, journal], stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: process.poll() is not None or (begun.exists() and len(begun.read_text().split()) == 2))
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode != 0
    first = [float(value) for value in begun.read_text().split()[:2]]
    assert set(first) <= set(tp.read_journal(journal).runs)


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems end the process group alone.")
def test_a_child_in_its_own_process_group_ends_at_the_timeout(solver):
    child = "subprocess.Popen(['sleep', '300'], process_group=0)"
    folder = solver(f"open(CALLS, 'a').write(str({child}.pid)); time.sleep(300)", timeout=2)
    assert main([*RUN, "-n", "1"]) != 0
    [pid] = calls(folder)
    wait_for(lambda: has_ended(pid))
    assert has_ended(pid)


def test_a_kept_folder_is_that_of_the_attempt_that_succeeded(solver):
    folder = solver("if a > 0.5 and not os.path.exists(CALLS + '.gate'): sys.exit(1)")
    assert main([*RUN, "-n", "4", "--keep"]) == 0
    (folder / "calls.gate").touch()
    assert main([*RUN, "-n", "4", "--keep", "--retry-failed"]) == 0
    for run in table().itertuples():
        assert f"y = {run.y!r}" in (folder / "my runs.csv.runs" / run.folder / "stdout.txt").read_text()


def test_a_design_keeps_its_other_columns_and_a_template_may_ask_for_one(solver):
    solver(deck="{{a}} {{mesh}}")
    design = {"a": [0.1, 0.2, 0.3], "b": [0.5, 0.6, 0.7], "mesh": [1, 1, 2], "level": [0, 0, 1]}
    design["sample_weight"] = [0.5, 0.25, 0.25]
    pandas.DataFrame(design).to_csv("design.csv", index=False)
    assert main([*RUN, "--design", "design.csv"]) == 0
    assert table()[list(design)].to_dict("list") == design
    np.testing.assert_allclose(table().y, [2.1, 2.2, 4.3])


def test_a_design_may_have_only_categorical_inputs(solver):
    solver(deck="0.5 1")
    replace("simulator.toml", "'my solver.py'", "'my solver.py', '{{kind}}'")
    Path("inputs.toml").write_text('[inputs.kind]\ndistribution = "categorical"\nvalues = ["steel", "wood"]\n')
    Path("design.csv").write_text("kind\nwood\nsteel\n")
    assert main([*RUN, "--design", "design.csv"]) == 0
    assert pandas.read_csv("my runs.csv").to_dict("list") == {"kind": ["wood", "steel"], "y": [2.5, 2.5]}


def test_numbers_are_taken_from_the_last_block_after_a_marker(solver):
    block = (
        "print(f'stresses\\n 1 9 9\\nstresses\\n\\n elem sxx syy\\n 1 {a:.5E}{-b:.5E}\\n 2 1.0 2.0\\n\\nend\\n 7 7 7')"
    )
    solver(block, more="[outputs.s]\nafter = 'stresses'\ncolumn = 3\n")
    assert main([*RUN, "-n", "2"]) == 0
    assert list(table())[3:] == ["s_1", "s_2"]
    np.testing.assert_allclose(table().s_1, -table().b, rtol=1e-5)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_reads_plain_placeholders_of_any_size(tmp_path):
    shutil.copytree(Path(__file__).parents[3] / "examples" / "cantilever", tmp_path, dirs_exist_ok=True)
    inputs = tp.Inputs.from_file(tmp_path / "inputs.toml")
    X = np.tile([each.mean for each in inputs.marginals], (25, 1))
    X[:, inputs.index("force")] = forces = np.pi / 3 * 10.0 ** np.arange(-12, 13)
    y = np.asarray(tp.evaluate(tp.ExternalSimulator(tmp_path / "simulator.toml", inputs), X)) / forces[:, None]
    mean = dict(zip(inputs.names, X[0], strict=True))
    np.testing.assert_allclose(y[:, 0], 4e9 / (mean["E"] * mean["width"] * mean["height"] ** 3), rtol=5e-3)
    np.testing.assert_allclose(y[:, 1:], np.tile(y[12, 1:], (25, 1)), rtol=1e-5, atol=1e-9)
    at_the_surface = 6 * 1000 / (mean["width"] * mean["height"] ** 2)
    assert 0.5 < np.abs(y[0, 1:]).max() / at_the_surface < 1
