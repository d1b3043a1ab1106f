"""A vibration absorber that works although the machine's frequency and damping are uncertain.

A network maps the design to the coefficients of an expansion in the uncertain inputs. The mean and the standard
deviation are then closed forms of its output, and gradient descent minimises the mean plus two standard deviations.
"""

import argparse

import torch
from torch import nn

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
options = parser.parse_args()

inputs = tp.Inputs({"frequency": tp.Uniform(0.85, 1.05), "damping": tp.LogNormal(mean=0.05, std=0.01)})
designs = tp.Inputs({"tuning": tp.Uniform(0.7, 1.2), "absorber_damping": tp.Uniform(0.1, 0.4)})


def amplitude(design, x, mass=0.1):
    """The machine's response to a unit force, with an absorber of a tenth of its mass."""
    (tuning, zeta), (omega, own) = design.unbind(-1), x.unbind(-1)
    link = torch.complex(tuning**2 + 0 * omega, 2 * zeta * tuning * omega)
    return 1 / (torch.complex(1 - omega**2, 2 * own * omega) - mass * omega**2 * link / (link - omega**2)).abs()


torch.manual_seed(0)
design, X = designs.sample(2000, random_state=0), inputs.sample(2000, random_state=1)
basis, y = tp.Basis(inputs, 4), amplitude(design, X)
layers = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, len(basis))
network = nn.Sequential(designs.germ_map(), *layers).double()

terms, optimiser = basis(X), torch.optim.Adam(network.parameters(), lr=0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
for _ in range(options.steps):
    optimiser.zero_grad()
    nn.functional.mse_loss((network(design) * terms).sum(dim=1), y).backward()
    optimiser.step()
    schedule.step()

free = torch.zeros(2, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.Adam([free], lr=0.05)
for _ in range(200):
    optimiser.zero_grad()
    best = designs.from_germ(free.tanh())
    response = tp.Expansion(basis, network(best))
    risk = response.mean() + 2 * response.std()
    risk.backward()
    optimiser.step()

check = amplitude(best.detach(), inputs.sample(10_000, "sobol", random_state=2))
print(f"Tuning {best[0]:.3f} and damping {best[1]:.3f}")
simulated = check.mean() + 2 * check.std()
print(f"Mean plus two standard deviations: {risk:.3f} predicted, {simulated:.3f} simulated")
