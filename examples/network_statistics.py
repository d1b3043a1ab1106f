"""The moments, Sobol' indices and tail of a trained network."""

import argparse

import torch
from torch import nn

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
options = parser.parse_args()

torch.manual_seed(0)
ishigami = tp.problems.ishigami()
X = ishigami.inputs.sample(1000, random_state=0).float()
y = ishigami(X).float()

network = nn.Sequential(nn.Linear(3, 48), nn.SiLU(), nn.Linear(48, 48), nn.SiLU(), nn.Linear(48, 1), nn.Flatten(0))
optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
for _ in range(options.steps):
    optimiser.zero_grad()
    nn.functional.mse_loss(network(X), y).backward()
    optimiser.step()
    schedule.step()

model = tp.from_function(network, ishigami.inputs)
moments, sobol = model.moments(), model.sobol()
print("Probability of more than 15:", model.exceedance(15))
print(f"{moments}\n\n{sobol}\n\nThe function that it learned has the total indices {ishigami.exact.total.round(4)}.")
