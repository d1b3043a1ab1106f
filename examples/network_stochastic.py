"""A network under the stochastic PCE head: the whole distribution of a response with two modes."""

import argparse

import torch
from torch import nn

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=4000)
parser.add_argument("--steps", type=int, default=1500)
options = parser.parse_args()

torch.manual_seed(0)
simulator = tp.problems.bimodal()
X = simulator.inputs.sample(options.runs, random_state=0)
X, y = X.float(), simulator(X, random_state=0).float()

head = tp.StochasticHead(24, degree=5, sigma=0.6, latent="uniform")
network = nn.Sequential(simulator.inputs.germ_map(), nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), head)
optimiser = torch.optim.Adam(network.parameters(), lr=0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
for rows in torch.randint(len(X), (options.steps, 256)):
    optimiser.zero_grad()
    (-network(X[rows]).log_prob(y[rows]).mean()).backward()
    optimiser.step()
    schedule.step()

fresh = simulator.inputs.sample(100, random_state=1)
error = tp.wasserstein_error(network(fresh.float()), simulator.conditional(fresh))
print(f"Wasserstein error: {error:.4f}. The best normal distribution has 0.021.")
