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
# You can also write them in Python, or let ``torchpce init`` draft the file from the table. If the table is all
# that you know, ``tp.Inputs.from_data(X)`` guesses them. See :doc:`/how-to/inputs`.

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
# Which part should be better?
# ----------------------------
# ``tightening`` gives the failure probability if one input varied half as much. Its column ``high`` is the share of the
# failures in which that input is above its median.

remedies = model.tightening(25.5, below=True)
print(remedies.to_string(float_format="{:.2g}".format))

# %%
# ``under`` answers every question again for distributions of your choice, with no new runs. Try a capacitor with a
# tolerance of 15% in place of 20%.

better = model.under({"bypass": tp.Uniform(8.5e-6, 11.5e-6)})
fewer_failures = better.exceedance(25.5, below=True)
print("With a 15% capacitor:", fewer_failures)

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
# - **The bypass capacitor is to blame.** It causes about 86% of the variance, and the boards that fail have a low one.
#   A 15% capacitor removes most failures, and a 10% one nearly all. Better resistors would buy far less.
# - **The inputs act separately**, because each first-order index is about the same as the total one.

# sphinx_gallery_thumbnail_number = 2
# sphinx_gallery_start_ignore
assert model.verdict().grade == "good"
assert abs(float(failure) - 0.05) < 0.005
assert abs(float(model.sobol().first["bypass"]) - 0.86) < 0.01
assert remedies.index[0] == "bypass"
assert remedies["probability"].iloc[0] < 1e-4 < 0.01 < remedies["probability"].iloc[1]
assert remedies["high"].iloc[0] < 0.01
assert float(fewer_failures) < float(failure) / 2
# sphinx_gallery_end_ignore
