"""What a type checker is told is true of the running program."""

import ast
import importlib
import runpy
import subprocess
import sys
import types
import typing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import torchpce as tp


def test_type_checkers_see_the_names_that_the_package_loads():
    tree = ast.parse(Path(tp.__file__).read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If))
    declared = set()
    for statement in block.body:
        module = importlib.import_module(statement.module)
        for alias in statement.names:
            assert getattr(tp, alias.asname) is getattr(module, alias.name)
            declared.add(alias.asname)
    assert declared == set(dir(tp))


def test_importing_the_package_loads_nothing_else():
    script = "import sys, torchpce; print([m for m in sys.modules if m.startswith(('numpy', 'torch'))])"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).strip()
    assert loaded == "['torchpce.core', 'torchpce.core.version', 'torchpce']"


def is_of_type(value, kind):
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return any(is_of_type(value, option) for option in arguments)
    if origin is tuple:
        return all(is_of_type(item, part) for item, part in zip(value, arguments, strict=True))
    if isinstance(value, np.float64):  # A NumPy result without axes is a scalar.
        value = np.asarray(value)
    if kind == NDArray[np.float64]:
        return isinstance(value, np.ndarray) and value.dtype == np.float64
    return isinstance(value, kind)


def test_the_results_of_the_users_script_have_their_declared_types(monkeypatch):
    def check_type(value, kind):
        assert is_of_type(value, kind), f"Expected {kind}; got {type(value)}."
        return value

    monkeypatch.setattr(typing, "assert_type", check_type)
    runpy.run_path(str(Path(__file__).with_name("user_script.py")))
