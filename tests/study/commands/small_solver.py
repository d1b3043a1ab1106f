"""A small solver whose behaviour each test sets, and what it did."""

import subprocess
import time

import pandas

SOLVER = """
import os, subprocess, sys, time
a, b = map(float, open("my deck.txt").read().split())
CALLS = {calls!r}
{before}
print("y = 0 at first")
print("y =", repr(a + 2 * b))
open("curve.csv", "w").write(f"t,v\\n0,{{a}}\\n2,{{b}}\\n")
open(CALLS, "a").write(f"{{a!r}}\\n")
"""
INPUTS = "".join(f'[inputs.{name}]\ndistribution = "uniform"\nlow = 0\nhigh = 1\n' for name in "ab")
RUN = ["run", "simulator.toml", "--inputs", "inputs.toml", "-o", "my runs.csv"]


def table():
    """With every digit, which an older pandas' own parser drops."""
    text = pandas.read_csv("my runs.csv", dtype=str)
    return text.apply(lambda column: column if column.name in ("status", "log", "folder") else column.map(float))


def calls(folder):
    return (folder / "calls").read_text().split() if (folder / "calls").exists() else []


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return not state.strip() or state.strip().startswith("Z")
