"""Our sparse model inside a larger Pyro program: three laboratories test one system, each with an unknown offset.

The program adds the offsets to ``LaplaceModel``, and SVI infers them with the expansion, on vectorised particles.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=600)
options = parser.parse_args()
torch.manual_seed(0)

inputs = tp.Inputs([tp.Uniform(-1, 1)] * 4)
X = inputs.sample(45, random_state=0)
laboratory = torch.arange(len(X)) % 3
true_offsets = torch.tensor([0.5, -0.3], dtype=torch.float64)  # From laboratory 0, which is the reference.
membership = torch.nn.functional.one_hot(laboratory)[:, 1:].double()
y = 2 * X[:, 0] - X[:, 1] * X[:, 2] + membership @ true_offsets + 0.05 * torch.randn(len(X))

design = tp.Basis(inputs, 2)(X)
expansion = tp.bayes.LaplaceModel(noise=0.05**2, shared_rate=False, collapsed=True)


def program(design, y):
    offsets = pyro.sample("offsets", dist.Normal(y.new_zeros(2), 1.0).to_event(1))
    return expansion(design, y - offsets @ membership.T)


start = expansion.start(torch.full_like(design[0, 1:], 0.01), len(y), y.new_tensor(0.05**2))
start["offsets"] = y.new_zeros(2)
guide = AutoNormal(program, init_loc_fn=init_to_value(values=start))
elbo = Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=0)
with pyro.get_param_store().scope():
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.03 ** (1 / options.steps)})
    svi = SVI(program, guide, optimiser, elbo)
    for _ in range(options.steps):
        svi.step(design, y)
    offsets = Predictive(program, guide=guide, num_samples=500, parallel=True)(design, y)["offsets"].reshape(500, 2)

for mean, std, truth in zip(offsets.mean(dim=0), offsets.std(dim=0), true_offsets, strict=True):
    print(f"Offset {mean:.3f} ± {std:.3f}; the truth is {truth:.3f}")
