"""The process is left as it was found, and taken as it is."""

import ast
import enum
import stat
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import pandas
import pytest
import scipy.stats
import torch

import torchpce as tp

SMALL = {"degree": 2, "q_norm": 1}
pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")


def overlap(work):
    """Run ``work(pause)`` in two threads, so that the first to pause is also the first to go on, if both can pause."""
    entered = [threading.Event(), threading.Event()]
    first_done = threading.Event()

    def run(turn):
        def pause():
            entered[turn].set()
            (first_done if turn else entered[1]).wait(0.5)

        if turn:
            entered[0].wait(10)
        work(pause)
        first_done.set()

    threads = [threading.Thread(target=run, args=(turn,)) for turn in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert entered[0].is_set() and entered[1].is_set()


def test_threads_leave_the_warning_filters_alone():
    def work(pause):
        class Slow:
            def support(self):
                pause()
                warnings.warn("from far in a tail", stacklevel=1)
                return 0, 1

        tp.Marginal(Slow(), "slow", {})

    tp.Uniform(0, 1)
    before = list(warnings.filters)
    overlap(work)
    assert warnings.filters == before


def test_another_threads_warning_is_not_dropped():
    seen = []

    def warn_elsewhere():
        try:
            warnings.warn("mine", stacklevel=1)
        except UserWarning as error:
            seen.append(str(error))

    class Probed:
        def support(self):
            thread = threading.Thread(target=warn_elsewhere)
            thread.start()
            thread.join()
            return 0, 1

    tp.Marginal(Probed(), "probed", {})
    assert seen == ["mine"]


def test_threads_leave_gpytorchs_settings_alone():
    inputs = tp.Inputs([tp.Uniform(0, 1)])
    X = inputs.sample(8, random_state=0)
    gps = [tp.PCEGPR(inputs, integrate=False).fit(X, X[:, 0].exp()).gp_ for _ in range(2)]

    def work(pause):
        gp = gps.pop()
        mean = gp.mean_module.forward
        gp.mean_module.forward = lambda x: pause() or mean(x)
        gp(X[:2] / 2)

    with gpytorch.settings.fast_computations(True, True, True):
        overlap(work)
        assert gpytorch.settings.fast_computations.solves.on()


def test_learn_obeys_a_filter():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("ignore", tp.FitWarning)
        tp.learn(lambda x: rng.random(), [tp.Uniform(0, 1)], budget=12, initial=12)
    assert not shown
    with pytest.warns(tp.FitWarning, match="poor"):
        tp.learn(lambda x: rng.random(), [tp.Uniform(0, 1)], budget=12, initial=12)


# A fresh process, whose caches are empty.
FIRST_UNDER_INFERENCE = """
import torch, scipy.stats, warnings, torchpce as tp
warnings.simplefilter("ignore", tp.FitWarning)
with torch.inference_mode():
    inputs = tp.Inputs([scipy.stats.beta(2, 3), tp.Normal(), tp.Uniform(0, 1)], {(0, 1): 0.3})
X = inputs.sample(24, random_state=0)
y = X.sum(dim=1).sin() + 0.1 * (50 * X[:, 2]).cos()
small = {"degree": 1, "q_norm": 1}
models = [tp.AutoPCE(inputs), tp.PCEGPR(inputs, max_exact_runs=20, max_terms=10), tp.PCKriging(inputs, **small)]
models = [model.fit(X, y) for model in [*models, tp.StochasticPCE(inputs, folds=2, **small)]]
basis = tp.Basis(inputs, 2)
plain = tp.Inputs([tp.Uniform(0, 1), tp.Gumbel(mean=1, std=0.2)])

def uses(scale):
    x = X[:3] * scale
    yield inputs.to_germ(x)
    yield inputs.from_scores(x)
    yield inputs.from_germ(x)
    yield tp.statistics.moments(tp.Expansion(basis, scale * torch.arange(len(basis)))).kurtosis.value
    rule = tp.Quadrature(plain, 2)
    yield rule.project(scale * rule.X.sum(dim=1)).variance()
    for model in models:
        yield model.predict(x, return_std=True)[1]
    yield models[0].module_(x)
    yield models[-1].conditional(x).log_prob(y[:3])
    for name in ("plate", "frame", "diffusion_1d"):
        problem = getattr(tp.problems, name)()
        yield problem(problem.inputs.sample(1, random_state=0) * scale)

with torch.inference_mode():
    list(uses(torch.ones((), dtype=torch.float64)))
scale = torch.ones((), dtype=torch.float64, requires_grad=True)
for result in uses(scale):
    assert torch.autograd.grad(result.sum(), scale, retain_graph=True)[0].isfinite()
"""


def test_a_first_call_under_inference_mode_breaks_no_later_gradient():
    done = subprocess.run([sys.executable, "-c", FIRST_UNDER_INFERENCE], capture_output=True, text=True)
    assert not done.returncode, done.stderr


@pytest.mark.parametrize(
    "kind", ["AutoPCE", "PCEGPR", "SparsePCE", "BayesianPCE", "PCKriging", "GLaM", "StochasticPCE"]
)
def test_a_default_device_changes_nothing(kind, tmp_path):
    """The meta device holds no values, so any tensor that strays there fails."""

    def study():
        inputs = tp.Inputs([tp.Uniform(0, 1), scipy.stats.gamma(3), tp.Normal()], {(0, 2): 0.2})
        design = tp.make_design(inputs, 24, "d-optimal", degree=1)
        X = np.vstack([design.X.numpy()[:2], inputs.sample(24, random_state=0).numpy()])
        options = {} if kind in ("AutoPCE", "PCEGPR") else {"degree": 1, "q_norm": 1}
        model = getattr(tp, kind)(inputs, **options).fit(X, X.sum(axis=1) + 0.1 * np.sin(50 * X[:, 0]))
        model.save(tmp_path / "model.pt")
        results = [tp.load(tmp_path / "model.pt").predict_quantiles(X, 0.9), model.sobol().total.high]
        results.append(model.moments().skewness.value)
        if hasattr(model, "propose"):
            results += [model.propose(1), model.exceedance(6.0).value, model.module_(X), model.shapley().value]
        return np.concatenate([np.ravel(result) for result in results])

    with torch.device("meta"):
        elsewhere = study()
    assert np.isfinite(elsewhere).all()


def test_every_new_tensor_names_its_device():
    factories = {"tensor", "as_tensor", "zeros", "ones", "eye", "arange", "full", "empty", "randn", "linspace"}
    # A kernel's parameters follow the default device, as GPyTorch's do, and one probe asks what that is.
    allowed = {"hyperparameters.py": 1, "modes.py": 1}
    found = {}
    for path in Path(tp.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_factory = isinstance(call, ast.Call) and ast.unparse(call.func).removeprefix("torch.") in factories
            if is_factory and ast.unparse(call.func).startswith("torch.") and "device=" not in ast.unparse(call):
                found[path.name] = found.get(path.name, 0) + 1
    assert found == allowed


def test_a_design_on_a_device(device):
    inputs = tp.Inputs([tp.Uniform(0, 1), tp.Normal()])
    for method in ("lhs", "christoffel"):
        design = tp.make_design(inputs, 6, method, degree=1, device=device)
        assert design.X.device == design.sample_weight.device == device
        assert torch.equal(design.X.cpu(), tp.make_design(inputs, 6, method, degree=1).X)


class Name(enum.StrEnum):
    GAP = "gap"
    STRESS = "stress"
    LARS = "lars"


def small_model():
    inputs = tp.Inputs({Name.GAP: tp.Uniform(0, 1)})
    X = inputs.sample(8, random_state=0).numpy()
    return tp.SparsePCE(inputs, solver=Name.LARS, **SMALL).fit(X, pandas.Series(X[:, 0] ** 2, name=Name.STRESS))


def test_names_may_be_members_of_an_enumeration(tmp_path):
    small_model().save(tmp_path / "model.pt")
    model = tp.load(tmp_path / "model.pt")
    assert (model.inputs_.names, model.output_names_, model.solver) == (["gap"], ["stress"], "lars")


@pytest.mark.skipif(sys.platform == "win32", reason="no modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "model.pt"
    path.touch()
    path.chmod(mode)
    small_model().save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parametrize(
    "groups, files",
    [
        ("0::/job/step\n", {"job/step/memory.max": "max", "job/memory.max": "2000000000", "memory.max": "9000000000"}),
        ("5:cpu:/other\n4:memory:/docker/ab\n", {"memory/memory.limit_in_bytes": "2000000000"}),
    ],
)
def test_a_containers_memory_limit_counts(tmp_path, monkeypatch, groups, files):
    from torchpce.core import memory

    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{key}": files[key] for key in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n" * (not text.endswith("\n")))
    limit = memory.container_limit(str(tmp_path))
    monkeypatch.setattr(memory, "container_limit", lambda: limit)
    monkeypatch.delenv("TORCHPCE_MAX_MEMORY_GB", raising=False)
    assert memory.memory_limit() == 5e8
