"""
I have a table of runs: what matters, and can I trust it?
=========================================================

You have 30 runs of a transistor amplifier, and its gain must stay above 25.5 dB. How many boards will miss that, which
part is to blame, and are 30 runs enough to say so?

To follow along, download :download:`amplifier.csv </scripts/amplifier.csv>` and
:download:`amplifier.toml </scripts/amplifier.toml>`. The runs are ngspice's, for the circuit in
``examples/amplifier.py``. This page uses Python; :doc:`/how-to/analyse-a-table` does the same on the command line.
"""

# %%
# Read the runs
# -------------
# The table has one row for each run. Eight columns are inputs, and the last one is the output.

import matplotlib.pyplot as plt
import pandas

import torchpce as tp

runs = pandas.read_csv("amplifier.csv")
X = runs.drop(columns="gain (dB)")
y = runs["gain (dB)"]
print(runs.head(3).to_string())

# %%
# Say how the inputs vary
# -----------------------
# A table shows where you ran the simulator. It does not show how the inputs vary in the real world, so you must give
# each input a probability distribution. Every result depends on these distributions. Here they are in a file:
#
# .. literalinclude:: /scripts/amplifier.toml
#    :language: toml
#
# You can also write them in Python, or let ``torchpce init`` draft the file from the table. See :doc:`/how-to/inputs`.

inputs = tp.Inputs.from_file("amplifier.toml")

# %%
# Fit, and check the fit
# ----------------------
# :class:`~torchpce.AutoPCE` has nothing to tune. It matches the table's columns to the inputs by name. Before you read
# any result, see how well the model predicts runs that it was not shown, and ask for its verdict.

model = tp.AutoPCE(inputs).fit(X, y)
print(f"Cross-validation error: {model.cv_error():.1e} of the variance")
print(model.verdict())

figure, ax = plt.subplots(figsize=(4.5, 3.5), layout="constrained")
tp.plots.held_out(model, ax)

# %%
# Each point is one run, predicted by a model that was fitted without it. The points lie on the line, and the verdict
# is good. If yours is not, see :doc:`what to do <3_rough>`.
#
# Which inputs matter?
# --------------------
# A Sobol' index is an input's share of the output's variance. The first-order index counts what the input does alone.
# The total index adds what it does together with other inputs.

print(model.sobol())

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
tp.plots.indices(model, ax)

# %%
# How many boards fail?
# ---------------------

failure = model.exceedance(25.5, below=True)
print(model.moments())
print("\nProbability of a gain below 25.5 dB:", failure)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
tp.plots.density(model, left)
tp.plots.tails(model, right, limits=[25.5])

# %%
# The left plot is the gain's distribution. The right one gives the probability of a gain below each low value, and
# above each high one. Read the failure probability where the dashed limit meets the curve.
#
# What would a better part buy?
# -----------------------------
# ``under`` answers the same questions for other distributions, with no new runs. Try a capacitor with a tolerance of
# 10% in place of 20%. For comparison, try a 1% resistor for ``upper``, whose index is near zero.

better_capacitor = model.under({"bypass": tp.Uniform(9e-6, 11e-6)})
better_resistor = model.under({"upper": tp.Uniform(46530, 47470)})
print("With a 10% capacitor:", better_capacitor.exceedance(25.5, below=True))
print("With a 1% resistor:  ", better_resistor.exceedance(25.5, below=True))

# %%
# Write it up
# -----------
# The report is one HTML file that says all of this in sentences. `Open this one <amplifier.html>`_.

tp.write_report(model, "amplifier.html", title="Gain of the amplifier", below=25.5)

# %%
# How to read the answer
# ----------------------
# - **You can trust it.** The verdict is good: the model predicts unseen runs, the runs cover the distributions, and
#   the intervals are narrow.
# - **About 5% of the boards fail.** The interval in brackets says how unsure that number is because the runs are few.
#   It takes the circuit model and your distributions to be right.
# - **The bypass capacitor is to blame.** It causes about 86% of the variance, and the collector resistor causes most
#   of the rest. A 10% capacitor removes the failures. A better ``upper`` resistor would be money wasted.
# - **The inputs act separately**, because each first-order index is about the same as the total one.

# sphinx_gallery_thumbnail_number = 2
# sphinx_gallery_start_ignore
assert model.verdict().grade == "good"
assert abs(float(failure) - 0.05) < 0.005
assert abs(float(model.sobol().first["bypass"]) - 0.86) < 0.01
assert float(better_capacitor.exceedance(25.5, below=True)) < 1e-4
assert abs(float(better_resistor.exceedance(25.5, below=True)) - float(failure)) < 0.005
# sphinx_gallery_end_ignore
