"""A new user's path through each real table: init, at most one flag, and a report."""

import contextlib
import io
import json
import shlex
import tempfile
from argparse import Namespace
from pathlib import Path

import torchpce as tp
from benchmarks.common import header, row
from benchmarks.measure import timed
from benchmarks.real_runs import table_names
from torchpce.study.cli import main


def _printed(*arguments: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(io.StringIO()) as errors:
        if main(arguments):
            raise RuntimeError(errors.getvalue())
    return text.getvalue()


def first_use(options: Namespace) -> None:
    """Whether init guesses the columns, whether the report then has the right ones, and the seconds for it."""
    if options.data is None:
        print("\nSkipped: it needs --data.")
        return
    header("Table", "Runs", "Outputs", "Flag needed", "Right columns", "Worst grade", "Seconds")
    for name in table_names(options.data):
        folder = (options.data / "tables" / name).absolute()
        about = json.loads((folder / "about.json").read_text())
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            advice = _printed("init", str(folder / "runs.csv"))
            needs_flag = tp.Inputs.from_file("inputs.toml").names != about["inputs"]
            if needs_flag:
                advice = _printed("init", str(folder / "runs.csv"), "--input-columns", f":{about['inputs'][-1]}")
            text, seconds = timed(_printed, *shlex.split(advice.splitlines()[-1])[1:], "--json")
            result = json.loads(text)
            page = Path("report.html").read_text(encoding="utf-8")
        is_right = (result["inputs"], list(result["outputs"])) == (about["inputs"], about["outputs"])
        is_right &= all(output in page for output in about["outputs"])
        words = ["yes" if each else "no" for each in (needs_flag, is_right)]
        row(name, result["n_runs"], len(about["outputs"]), *words, result["verdict"]["grade"], seconds)
