from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torchpce as tp

pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # The chain is short.
ONES = torch.ones(2, dtype=torch.float64)
NOISES = {
    "known": 0.1 * ONES,
    "one prior": dist.HalfNormal(ONES[0]),
    "a prior of shape (1,)": dist.HalfNormal(ONES[:1]).to_event(),
    "a prior for each output": dist.HalfNormal(ONES).to_event(),
}


@pytest.fixture(scope="module")
def problem():
    inputs = tp.Inputs({"slope": tp.Normal(1, 2), "shift": tp.Uniform(0, 1), "load": tp.Uniform(0, 2)})
    X = inputs.sample(15, random_state=0).numpy()
    y = np.c_[X[:, 0] * X[:, 2], X[:, 1] + np.sin(X[:, 2])]
    model = tp.SparsePCE(inputs, solver="ols", degree=1).fit(X, y)
    return model.calibrate([[1, 1.3], [2, 1.4]], 1.0, known={"load": [1, 2]}, draws=10, chains=1).model


@pytest.mark.parametrize("noise", NOISES)
def test_plates_give_the_densities_of_a_loop(problem, noise):
    problem = replace(problem, noise=NOISES[noise])
    with torch.random.fork_rng([]), pyro.get_param_store().scope():
        torch.manual_seed(0)
        assert Predictive(problem, num_samples=3, parallel=True)()["scores"].shape == (3, 2)
        elbo = Trace_ELBO(num_particles=2, vectorize_particles=True)
        assert np.isfinite(elbo.loss(problem, AutoNormal(problem)))
        with pyro.plate("outer", 3, dim=-2), pyro.plate("inner", 2, dim=-1):
            trace = poutine.trace(problem).get_trace()
    trace.compute_log_prob()
    together = sum(site["log_prob"] for site in trace.nodes.values() if site["type"] == "sample")
    assert together.shape == (3, 2)
    for index in np.ndindex(3, 2):
        sites = {name: site["value"][index] for name, site in trace.iter_stochastic_nodes()}
        alone = poutine.trace(poutine.condition(problem, sites)).get_trace().log_prob_sum()
        torch.testing.assert_close(together[index], alone)
