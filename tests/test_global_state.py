import subprocess
import sys

# A fresh process, since another test may already have made the change that this one looks for.
SCRIPT = """
import inspect, random, warnings
import gpytorch, numpy as np, pyro, torch
import sklearn.metrics  # It loads rich where that is installed, which draws from Python's generator.


def state():
    switches = [*vars(gpytorch.settings).values(), *vars(gpytorch.settings.fast_computations).values()]
    switches = [each for each in switches if inspect.isclass(each)]
    return {
        "torch's generator": torch.get_rng_state().tolist(),
        "NumPy's generator": repr(np.random.get_state()),
        "Python's generator": random.getstate(),
        "defaults": (torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads()),
        "modes": (torch.is_grad_enabled(), torch.are_deterministic_algorithms_enabled()),
        "precision": (torch.get_float32_matmul_precision(), str(torch.tensor([1 / 3]))),
        "validation": torch.distributions.Distribution._validate_args,
        "NumPy": (np.geterr(), np.get_printoptions()),
        "Pyro": (pyro.settings.get(), list(pyro.poutine.runtime._PYRO_STACK)),
        "Pyro's parameters": {name: value.tolist() for name, value in pyro.get_param_store().items()},
        **{
            (each.__name__, name): getattr(each, name)
            for each in switches
            for name in dir(each)
            if name == "_state" or (name.startswith("_global") and name.endswith("_value"))
        },
    }


pyro.param("mine", torch.ones(2))
before = state()
import torchpce as tp

warnings.simplefilter("ignore", tp.TorchPCEWarning)
inputs = tp.Inputs([tp.Uniform(0, 1), tp.Normal()])
X = inputs.sample(24, random_state=0)
y = X.sum(dim=1) + 0.1 * torch.from_numpy(np.random.default_rng(0).standard_normal(24))
small = {"degree": 1, "q_norm": 1}
models = [tp.PCEGPR(inputs), tp.PCKriging(inputs, **small), tp.SparsePCE(inputs, **small), tp.GLaM(inputs, **small)]
models += [tp.BayesianPCE(inputs, inference=kind, steps=10, **small) for kind in ("svi", "nuts")]
for model in [*models, tp.AutoPCE(inputs), tp.StochasticPCE(inputs, folds=2, **small)]:
    model.fit(X, y).predict(X, return_std=True)
    model.sobol()
    if hasattr(model, "gp_"):
        model.gp_(X[:3]).variance
models[2].calibrate(1.0, 0.5, draws=10, chains=1)
print([name for name, value in state().items() if value != before[name]])
"""


def test_importing_fitting_and_predicting_change_no_global_state():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).strip() == "[]"
