import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import torchpce as tp

INPUTS = tp.Inputs([tp.Uniform(-1, 1)] * 2)
X = INPUTS.sample(16, random_state=0).numpy()
Y = X[:, 0] + 0.1 * np.random.default_rng(0).standard_normal(16)
pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # The chains are short.


def fitted(**options):
    return tp.BayesianPCE(INPUTS, degree=1, q_norm=1, steps=10, **options).fit(X, Y)


def predictions(**options):
    return np.array(fitted(**options).predict(X, return_std=True))


WORK = {
    "svi": lambda: predictions(inference="svi", screen=False),
    "nuts": lambda: predictions(inference="nuts"),
    "calibration": lambda: fitted().calibrate(0.3, 0.1, known={INPUTS.names[1]: 0}, draws=10, chains=1).draws,
}


@pytest.mark.parametrize("name", WORK)
def test_handlers_around_a_fit_neither_change_nor_see_it(name):
    expected = WORK[name]()
    values = {"rate": torch.tensor(1e6), "scores": torch.zeros(1)}
    with poutine.trace() as tracer, poutine.condition(data=values), poutine.scale(scale=9.0), pyro.plate("outer", 3):
        found = WORK[name]()
        pyro.sample("mine", dist.Normal(0.0, 1.0))
    np.testing.assert_array_equal(found, expected)
    assert list(tracer.trace.nodes) == ["outer", "mine"]
    assert tracer.trace.nodes["mine"]["value"].shape == (3,)


@dataclass(kw_only=True)
class TakingTurns(tp.bayes.LaplaceModel):
    """Halts in each of its first calls while another thread takes a turn."""

    barrier: threading.Barrier
    turns: list = field(default_factory=lambda: list(range(8)))

    def variances(self, terms, runs, noise):
        if self.turns:
            self.turns.pop()
            self.barrier.wait()
            self.barrier.wait()
        return super().variances(terms, runs, noise)


@pytest.mark.parametrize("inference", ["svi", "nuts"])
def test_a_fit_and_another_threads_program_leave_each_other_alone(inference):
    expected = predictions(prior=tp.bayes.LaplaceModel(), inference=inference)
    barrier = threading.Barrier(2, timeout=60)
    draws = []
    with pyro.get_param_store().scope(), torch.random.fork_rng([]), ThreadPoolExecutor(1) as pool:
        torch.manual_seed(5)
        future = pool.submit(predictions, prior=TakingTurns(barrier=barrier), inference=inference)
        with poutine.trace() as tracer:
            for turn in range(8):
                barrier.wait()
                pyro.param(f"parameter {turn}", torch.zeros(1))
                draws.append(pyro.sample(f"draw {turn}", dist.Normal(0.0, 1.0)))
                barrier.wait()
            found = future.result()
        assert set(pyro.get_param_store().keys()) == {f"parameter {turn}" for turn in range(8)}
        draws.append(torch.randn(()))
        torch.manual_seed(5)
        assert draws == [torch.randn(()) for _ in range(9)]
    assert len(tracer.trace.nodes) == 16
    np.testing.assert_array_equal(found, expected)


def test_pyro_is_as_it_was_after_a_fit_that_fails():
    stack = poutine.runtime._PYRO_STACK
    with pytest.raises(NotImplementedError):
        fitted(prior=tp.bayes.SparseRegression())
    assert poutine.runtime._PYRO_STACK is stack
    assert stack == []
