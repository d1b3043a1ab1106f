"""A stochastic simulator with two modes, learned from one run at each point."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=800)
parser.add_argument("--figure", default="bimodal.png")
options = parser.parse_args()

simulator = tp.problems.bimodal()
X = simulator.inputs.sample(options.runs, random_state=0).numpy()
y = simulator(X, random_state=0)
model = tp.StochasticPCE(simulator.inputs).fit(X, y)
glam = tp.GLaM(simulator.inputs).fit(X, y)
print(model.summary())

fresh = simulator.inputs.sample(500, random_state=1).numpy()
check = model.calibration(fresh, simulator(fresh, random_state=1))
print(f"\n{check}")

figure, panels = plt.subplots(1, 4, figsize=(13, 3.2), layout="constrained", sharey=True)
values = np.linspace(-4.5, 7.5, 300)
for axes, x in zip(panels, (0.1, 0.3, 0.5, 0.9), strict=True):
    axes.fill_between(values, simulator.conditional([[x]]).pdf(values), color="0.85", label="Exact")
    axes.plot(values, model.conditional([[x]]).pdf(values), label="Stochastic PCE")
    axes.plot(values, glam.conditional([[x]]).pdf(values), "--", label="GLaM")
    axes.set(title=f"x = {x}", xlabel="y")
panels[0].set_ylabel("Density")
panels[0].legend(frameon=False)
figure.savefig(options.figure, dpi=100)
