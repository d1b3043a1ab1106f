"""
I have measurements: which inputs explain them?
===============================================

You have measured the real system, and some of the simulator's inputs are unknown. Which values of them agree with the
measurements, and how closely do the measurements pin them down? This is called calibration.
"""

# %%
# The measurements
# ----------------
# A pendulum swings, and we read its position at seven times. The gauge has a standard deviation of 0.03. We want the
# frequency and the damping. The readings here are made up from a frequency of 1.3 and a damping of 0.25, so that we can
# check the answer.

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import torchpce as tp


def position(frequency, damping, time):
    return np.exp(-damping * time) * np.cos(frequency * time)


noise = 0.03
times = np.linspace(0.5, 3.5, 7)
measured = position(1.3, 0.25, times) + noise * np.random.default_rng(0).standard_normal(7)

# %%
# Fit a surrogate over all that is plausible
# ------------------------------------------
# Calibration needs thousands of predictions, so a surrogate stands in for the simulator. The inputs' distributions are
# the prior: what you believed before you measured. The time is an input too, but it is known for each reading.

frequency = scipy.stats.uniform(0.5, 1.5)
damping = scipy.stats.lognorm(0.3, scale=0.3)
inputs = tp.Inputs({"frequency": frequency, "damping": damping, "time": tp.Uniform(0, 4)})

X = inputs.sample(100, random_state=0).numpy()
model = tp.PCEGPR(inputs, integrate=False).fit(X, position(*X.T))
print(model.verdict())

# %%
# ``integrate=False`` makes each prediction several times quicker. It suits a surrogate whose error is far below the
# gauge's.
#
# Calibrate
# ---------
# ``known`` gives the inputs that the experiment set. All the others are inferred.

posterior = model.calibrate(measured, noise, known={"time": times}, draws=150)
print(posterior)

# %%
# Look at the draws
# -----------------
# ``posterior.draws`` has one row for each plausible pair of values. On the left they lie among draws from the prior. On
# the right, each gives a curve.

prior = inputs.sample(300, random_state=1).numpy()
grid = np.linspace(0, 4, 80)

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
left.scatter(prior[:, 0], prior[:, 1], s=6, color="0.75", label="Before measuring")
left.scatter(*posterior.draws.T, s=6, label="After")
left.plot(1.3, 0.25, "kx", label="Truth")
left.set(xlabel="Frequency", ylabel="Damping")
left.legend(loc="upper right")

for draw in posterior.draws[::6]:
    points = np.column_stack([np.tile(draw, (80, 1)), grid])
    right.plot(grid, model.predict(points), color="C0", alpha=0.15)
right.errorbar(times, measured, 2 * noise, fmt="k.", label="Readings, ± 2 standard deviations")
right.set(xlabel="Time", ylabel="Position")
right.legend(frameon=False)

# %%
# How to read the answer
# ----------------------
# - **Each interval holds the values that agree with the measurements.** It includes the gauge's noise and the
#   surrogate's own error. Both true values lie inside.
# - **Compare the draws with the prior.** The frequency has narrowed far more than the damping. An input that hardly
#   narrows is one that this experiment can't see.
# - **Check that** ``r_hat`` **is below 1.1.** It compares two independent chains of draws. A larger value means that
#   they disagree, often because two different solutions fit. You then get a warning.
# - **The simulator is taken to be right.** If no inputs can explain the readings, you get a warning too.
#
# :doc:`/methods/calibration` has the model, and ``torchpce calibrate`` does the same on the
# :doc:`command line </reference/command-line>`.

# sphinx_gallery_start_ignore
# The exact posterior, on a grid of the simulator itself.
nodes = np.stack(np.meshgrid(np.linspace(0.5, 2, 600), np.linspace(0.05, 0.8, 600))).reshape(2, -1)
logs = scipy.stats.norm.logpdf(measured, position(*nodes[..., None], times), noise).sum(axis=1)
weights = np.exp(logs - logs.max()) * frequency.pdf(nodes[0]) * damping.pdf(nodes[1])
exact_mean = np.average(nodes, axis=1, weights=weights)
exact_std = np.cov(nodes, aweights=weights).diagonal() ** 0.5
found = posterior.inputs
assert np.abs((found.value - exact_mean) / exact_std).max() < 0.25
np.testing.assert_allclose(found.std, exact_std, rtol=0.2)
assert np.all((found.low < [1.3, 0.25]) & (found.high > [1.3, 0.25]))
# sphinx_gallery_end_ignore
