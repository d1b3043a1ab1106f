"""
My simulator is random
======================

Your simulator gives a different answer each time, even at the same inputs. So there is no single value to predict. What
is the distribution of the output at a given point, and how much of the scatter could better inputs ever remove?
"""

# %%
# Run each point once
# -------------------
# The simulator here is an epidemic among 2,000 people, and its output is the number who catch the disease. You do not
# need to repeat any point, but you do need several hundred runs.

import matplotlib.pyplot as plt
import numpy as np
import pandas

import torchpce as tp

epidemic = tp.problems.sir()
X = epidemic.inputs.sample(800, random_state=0).numpy()
y = pandas.Series(epidemic(X, random_state=0), name="cases")
print(epidemic.inputs.to_frame(X).assign(cases=y).head(3).round(2))

# %%
# Fit the whole distribution
# --------------------------
# :class:`~torchpce.StochasticPCE` learns how the output's distribution changes with the inputs. To check it, see where
# runs that it has not seen fall in their predicted distributions.

model = tp.StochasticPCE(epidemic.inputs).fit(X, y)

X_new = epidemic.inputs.sample(200, random_state=1).numpy()
print(model.calibration(X_new, epidemic(X_new, random_state=1)))

# %%
# If you have no runs to spare, ``model.calibration()`` does this check by cross-validation.
#
# Predict two scenarios
# ---------------------
# ``conditional`` gives the distribution at a point. This simulator is cheap, so we can compare that with 5,000 repeats.
# Each scenario gives the numbers of susceptible and infected people, and the rates of contact and recovery.

scenarios = {"Slow spread": [1400, 100, 0.55, 0.7], "Fast spread": [1700, 100, 0.7, 0.55]}
cases = np.linspace(0, 1000, 300)

figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
for name, point in scenarios.items():
    predicted = model.conditional([point])
    repeats = epidemic.replications(np.array([point]), 5000, random_state=2)[0]
    ax.hist(repeats, bins=40, density=True, color="0.8")
    ax.plot(cases, predicted.pdf(cases), label=name)

    low, high = model.predict_quantiles([point], [0.05, 0.95])[0]
    true_low, true_high = np.quantile(repeats, [0.05, 0.95])
    print(f"{name}: 90% of outbreaks have {low:.0f} to {high:.0f} cases (repeats: {true_low:.0f} to {true_high:.0f})")
ax.set(xlabel="Cases", ylabel="Density")
ax.legend(frameon=False)

# %%
# What drives the output?
# -----------------------
# These Sobol' indices are shares of the whole variance, which includes the simulator's own randomness.

sobol = model.sobol()
print(sobol)

# %%
# To plan for a bad outbreak, you can ask what drives a quantile instead.

print(model.sobol(of="quantile", probability=0.95))

# %%
# How to read the answer
# ----------------------
# - **The lines are predictions, and the grey bars are the repeats.** The model has never seen either scenario, nor two
#   runs at the same point. The fast one lies near a corner of the inputs, where the model is a little off.
# - **The calibration check tells you whether to trust the shapes.** If it says that they miss, add runs.
# - **The first-order indices add up to only about 0.8.** The rest is interactions and the simulator's own
#   randomness. Knowing every input exactly would not remove that randomness, and ``model.summary()`` states its share.
#
# If the scatter is only numerical noise that you want to be rid of, use :class:`~torchpce.AutoPCE`, which smooths it
# out. :doc:`/methods/stochastic` describes the model.

# sphinx_gallery_start_ignore
assert 0.75 < sobol.first.value.sum() < 0.87
assert abs(low - true_low) < 0.15 * true_high
assert abs(high - true_high) < 0.15 * true_high
# sphinx_gallery_end_ignore
