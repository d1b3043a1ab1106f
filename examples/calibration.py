"""The frequency and damping of an oscillator from seven noisy displacements, by NUTS through a surrogate.

The simulator is cheap here, so the exact posterior on a grid checks the result.
"""

import argparse

import numpy as np
import scipy.stats

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=100)
parser.add_argument("--draws", type=int, default=500)
options = parser.parse_args()

frequency, damping, noise = scipy.stats.uniform(0.5, 1.5), scipy.stats.lognorm(0.3, scale=0.3), 0.03
inputs = tp.Inputs({"frequency": frequency, "damping": damping, "time": tp.Uniform(0, 4)})


def simulator(frequency, damping, time):
    return np.exp(-damping * time) * np.cos(frequency * time)


times = np.linspace(0.5, 3.5, 7)
measured = simulator(1.3, 0.25, times) + noise * np.random.default_rng(0).standard_normal(7)

X = inputs.sample(options.runs, random_state=0).numpy()
model = tp.PCEGPR(inputs).fit(X, simulator(*X.T))
posterior = model.calibrate(measured, noise, known={"time": times}, draws=options.draws)
print(posterior)

grid = np.stack(np.meshgrid(np.linspace(0.5, 2, 600), np.linspace(0.05, 0.8, 600))).reshape(2, -1)
logs = scipy.stats.norm.logpdf(measured, simulator(*grid[..., None], times), noise).sum(axis=1)
weights = np.exp(logs - logs.max()) * frequency.pdf(grid[0]) * damping.pdf(grid[1])
exact_mean, exact_std = np.average(grid, axis=1, weights=weights), np.cov(grid, aweights=weights).diagonal() ** 0.5
print(f"\nThrough the surrogate: means {posterior.inputs.value.round(4)}, deviations {posterior.inputs.std.round(4)}")
print(f"On the simulator:      means {exact_mean.round(4)}, deviations {exact_std.round(4)}")
