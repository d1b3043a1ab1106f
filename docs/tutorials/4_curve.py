"""
My output is a curve
====================

Each run of your simulator gives a whole curve, such as a response over time or over frequency. How wide is the family
of curves, and which input matters at which point?
"""

# %%
# Make each point of the curve an output
# --------------------------------------
# Here a mass on a spring is pushed by a sudden force. The outputs form a table with one row for each run and one column
# for each time. All runs must share the same times, so interpolate first if your solver chooses its own steps.

import matplotlib.pyplot as plt
import numpy as np

import torchpce as tp

inputs = tp.Inputs(
    {
        "mass": tp.Uniform(0.85, 1.15),
        "stiffness": tp.Normal(40, 2),
        "damping": tp.LogNormal(mean=2.5, std=0.5),
        "force": tp.Normal(1, 0.03),
    }
)
times = np.linspace(0.05, 3, 60)


def displacement(X):
    """The response in millimetres, with a row for each run and a column for each time."""
    mass, stiffness, damping, force = X.T[..., None]
    decay = damping / (2 * mass)
    frequency = np.sqrt(stiffness / mass - decay**2)
    ringing = np.cos(frequency * times) + decay / frequency * np.sin(frequency * times)
    return 1000 * force / stiffness * (1 - np.exp(-decay * times) * ringing)


X = inputs.sample(50, random_state=0).numpy()
Y = displacement(X)
print(Y.shape)

# %%
# Fit all the outputs at once
# ---------------------------
# :class:`~torchpce.PCEGPR` shares one fit among many outputs, so a long curve costs little more than a single number.
# Every result gains a last axis for the outputs.

model = tp.PCEGPR(inputs).fit(X, Y)
print(f"Largest cross-validation error: {model.cv_error().max():.1e} of the variance")
print(model.verdict())

moments = model.moments()
mean = moments.mean.value
std = moments.std.value

figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.plot(times, Y.T, color="0.8", linewidth=0.5, zorder=0)
ax.plot(times, mean, label="Mean")
ax.fill_between(times, mean - 2 * std, mean + 2 * std, alpha=0.25, label="Two standard deviations")
ax.set(xlabel="Time (s)", ylabel="Displacement (mm)")
ax.legend(frameon=False)

# %%
# Which input matters when?
# -------------------------
# Each time has its own Sobol' indices. ``aggregate=True`` gives one ranking for the whole curve, in which each time
# counts by its variance.

print(model.sobol(aggregate=True))

figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
tp.plots.series(model, ax, x=times)
ax.set_xlabel("Time (s)")

# %%
# A limit on the whole curve
# --------------------------
# Suppose that the displacement must never exceed 45 mm. That is a question about one number, the peak of each curve.
# The peak comes at a different time in each run, so compute it from the runs and fit it as an output of its own.

peak = tp.AutoPCE(inputs).fit(X, Y.max(axis=1))
failure = peak.exceedance(45)
print(peak.verdict())
print("Probability that the peak exceeds 45 mm:", failure)

many_curves = displacement(inputs.sample(50_000, random_state=1).numpy())
print(f"The same from 50,000 runs: {np.mean(many_curves.max(axis=1) > 45):.4f}")

# %%
# How to read the answer
# ----------------------
# - **The band in the first figure is the scatter of the curves themselves.** More runs would not shrink it. The
#   model's own uncertainty is in ``moments.mean.low`` and ``moments.mean.high``.
# - **The ranking changes along the curve.** The mass matters where the curve is steep, as it shifts the timing.
#   The damping matters near the turning points. The stiffness and the force matter most at the end, because they alone
#   set the resting position.
# - **Fit the number that your limit is about**, such as a peak or a settling time.
#
# On the command line, name the columns like ``u_0.05``, ``u_0.1`` and so on. The :doc:`report </how-to/reports>` then
# draws them as a curve.

# sphinx_gallery_thumbnail_number = 2
# sphinx_gallery_start_ignore
total = model.sobol().total.value
assert total[:, 0].argmax() == 0
assert set(total[:, -1].argsort()[-2:]) == {1, 3}
np.testing.assert_allclose(std, many_curves.std(axis=0), rtol=0.05)
assert abs(float(failure) / np.mean(many_curves.max(axis=1) > 45) - 1) < 0.15
# sphinx_gallery_end_ignore
