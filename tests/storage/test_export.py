"""Exported files, run with NumPy alone, with a C compiler and with ONNX Runtime, on fresh points."""

import ctypes
import re
import runpy
import shutil
import subprocess
import sys

import gpytorch
import numpy as np
import pandas
import pytest

import torchpce as tp
from torchpce.study.cli import main

HOSTILE = 'x"""\n*/ boom(); /* ??/\ncoding: utf-7 \\'
INPUTS = tp.Inputs(
    {
        HOSTILE: tp.LogNormal(mean=2, std=0.3),
        "größe": tp.Uniform(0, 1),
        "load": tp.Gumbel(mean=1, std=0.1),
        "kind": tp.Categorical(["a", "*/", "c"]),
        "fixed": 3.0,
    },
    {(HOSTILE, "load"): 0.3},
    units={"load": "kN"},
)
X = INPUTS.sample(50, random_state=0).numpy()
FRESH = INPUTS.sample(500, "mc", random_state=7).numpy()


def simulator(X):
    return np.exp(X[:, 1]) * X[:, 2] / X[:, 0] + np.array([0, 0.4, 0.1])[X[:, 3].astype(int)] * np.abs(X[:, 1] - 0.3)


def with_numpy(path, points):
    np.save(path.with_name("points.npy"), points)
    code = (
        "import sys, runpy, numpy as np; predict = runpy.run_path(sys.argv[1])['predict']; "
        "np.save('values.npy', predict(np.load('points.npy'))); assert not {'torch', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, path], cwd=path.parent, check=True)
    return np.load(path.with_name("values.npy"))


def with_c(path, points):
    if not shutil.which("cc"):
        pytest.skip("There is no C compiler")
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, path, "-o", path.with_suffix(".so"), "-lm"], check=True)
    library = ctypes.CDLL(str(path.with_suffix(".so")))
    values = np.zeros((len(points), int(re.search(r"writes (\d+)", path.read_text())[1])))
    for point, row in zip(points, values, strict=True):
        library.predict(np.ascontiguousarray(point).ctypes, row.ctypes)
    return values


def with_onnx(path, points):
    pytest.importorskip("onnx").checker.check_model(str(path), full_check=True)
    session = pytest.importorskip("onnxruntime").InferenceSession(str(path))
    (given,) = session.get_inputs()
    assert (given.type, given.shape) == ("tensor(double)", ["n", points.shape[1]])
    return session.run(None, {given.name: points})[0]


RUNNERS = {".py": with_numpy, ".c": with_c, ".onnx": with_onnx}


def differences(model, path, points=FRESH):
    """The file's statement, and its root mean square difference on the points over the spread."""
    exported = model.export(path)
    predicted = model.predict(points).reshape(len(points), -1)
    values = RUNNERS[path.suffix](path, points).reshape(predicted.shape)
    return exported, np.sqrt(np.mean((values - predicted) ** 2, axis=0)) / predicted.std(axis=0).clip(1e-3)


@pytest.fixture(scope="module")
def blend():
    return tp.AutoPCE(INPUTS).fit(X, pandas.DataFrame({"y (m)": simulator(X), "zero": 0.0}))


@pytest.mark.parametrize("suffix", RUNNERS)
def test_the_default_blend_matches_to_its_stated_error(blend, tmp_path, suffix):
    path = tmp_path / f"model{suffix}"
    exported, measured = differences(blend, path)
    assert (measured <= 2 * exported.difference + 1e-8).all()
    assert measured[0] < 0.2 * np.sqrt(1 - blend.score(FRESH, np.c_[simulator(FRESH), np.zeros(500)]))
    text = path.read_bytes().decode("ascii", errors="replace")
    for stated in ('"load" in "kN": runs from', '2 for "c"', f"export error {exported.difference[0]:.2g}"):
        assert stated in text


PLAIN = tp.Inputs([tp.LogNormal(mean=2, std=0.3), tp.Uniform(0, 1), tp.Gumbel(mean=1, std=0.1), tp.Discrete([0, 1, 2])])
EXACT = {
    "PCEGPR": lambda: tp.PCEGPR(PLAIN),
    "truncated": lambda: tp.PCEGPR(PLAIN, max_exact_runs=30, max_terms=40),
    "SparsePCE": lambda: tp.SparsePCE(PLAIN),
    "PCKriging": lambda: tp.PCKriging(PLAIN),
    "separable": lambda: tp.PCKriging(PLAIN, correlation="matern32", separable=True),
    "exponential": lambda: tp.PCKriging(PLAIN, correlation="exponential"),
}


@pytest.mark.parametrize("name", EXACT)
def test_a_single_method_matches_to_rounding(tmp_path, name):
    model = EXACT[name]().fit(X[:, :4], simulator(X))
    for suffix in RUNNERS if name == "PCKriging" else [".py"]:
        assert differences(model, tmp_path / f"model{suffix}", FRESH[:, :4])[1] < 1e-8


def test_derivatives_and_complex_outputs(tmp_path):
    inputs = tp.Inputs([tp.Uniform(0, 1)] * 2)
    points = inputs.sample(8, random_state=0).numpy()
    y = np.exp(1j * points @ [3, 1])
    model = tp.PCEGPR(inputs).fit(points, y, gradients=1j * y[:, None] * [3, 1])
    assert model.export(tmp_path / "model.py").outputs == ["y_real", "y_imag"]
    fresh = inputs.sample(20, random_state=1).numpy()
    np.testing.assert_allclose(with_numpy(tmp_path / "model.py", fresh) @ [1, 1j], model.predict(fresh), atol=1e-7)


def test_models_without_a_formula_and_over_a_cheap_level(tmp_path):
    points, fresh = X[:, :4], FRESH[:, :4]
    y = simulator(X)
    models = [
        tp.PCEGPR(PLAIN, covar_module=gpytorch.kernels.RBFKernel(ard_num_dims=4)).fit(points, y),
        tp.MultiFidelityPCE(PLAIN).fit(points, y + (np.arange(50) < 8) * X[:, 1], fidelity=np.arange(50) < 8),
    ]
    for model in models:
        exported, measured = differences(model, tmp_path / "model.py", fresh)
        assert measured < 2 * exported.difference + 1e-8
        assert exported.difference < 0.3 * exported.fit_error


def test_a_frame_with_labels_and_the_command_line(blend, tmp_path, capsys):
    blend.save(tmp_path / "model.pt")
    (tmp_path / "mine.py").write_text("print(1)")
    for name, status in (("model.py", 0), ("model.py", 0), ("mine.py", 2), ("model.txt", 2)):
        assert main(["export", str(tmp_path / "model.pt"), "-o", str(tmp_path / name)]) == status
    assert (tmp_path / "mine.py").read_text() == "print(1)"
    assert ".py, .c, .onnx" in capsys.readouterr().err

    module = runpy.run_path(str(tmp_path / "model.py"))
    assert module["INPUTS"] == INPUTS.names
    frame = INPUTS.to_frame(FRESH[:5]).iloc[:, ::-1]
    np.testing.assert_array_equal(module["predict"](frame), module["predict"](FRESH[:5]))
    with pytest.raises(ValueError, match="not one of the labels"):
        module["predict"](frame.assign(kind="z"))
