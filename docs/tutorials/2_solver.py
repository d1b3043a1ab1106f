"""
I have a solver: how likely is failure?
=======================================

You have a solver that reads a text file, or *deck*. Here it is ngspice, and the deck is a low-pass filter whose cutoff
must stay above 900 Hz. How often will the tolerances of its parts push the cutoff below that?

You need ngspice for this page, but no Python: you write three small files and type two commands. The script does both
for you, so that the page can show what happens. ``examples/cantilever`` has the same three files for CalculiX.
"""

# %%
# Mark the uncertain numbers
# --------------------------
# In your deck, write ``{{name}}`` in place of each uncertain number.

import subprocess
import sys
from pathlib import Path

Path("filter.cir").write_text("""RC low-pass filter
Vin in 0 dc 0 ac 1
R1 in out {{R}}
C1 out 0 {{C}}
.control
ac dec 500 10 100k
meas ac cutoff when vdb(out)=-3.0103
quit
.endc
.end
""")

# %%
# Describe the inputs and the solver
# ----------------------------------
# ``torchpce init filter.cir`` drafts the next two files for you to fill in. The first gives each input's
# :doc:`distribution </how-to/inputs>`.

Path("inputs.toml").write_text("""
[inputs.R]
distribution = "lognormal"
mean = 1000
std = 30
unit = "ohm"

[inputs.C]
distribution = "lognormal"
mean = 1.5e-7
std = 1e-8
unit = "F"
""")

# %%
# The second says how to start the solver and where to find its answer. Run the solver once by hand to see what it
# prints. ngspice prints a line like ``cutoff = 1.061e+03``, and the brackets in the pattern pick out the number.

Path("simulator.toml").write_text(r"""
command = ["ngspice", "-b", "filter.cir"]
templates = ["filter.cir"]
timeout = 60

[outputs.cutoff]
pattern = 'cutoff\s*=\s*(\S+)'
unit = "Hz"
""")

# %%
# Run the solver
# --------------
# Ten runs for each input are a good start. ``torchpce run`` chooses the points, starts the solver in a folder of its
# own for each one, and collects the results in a table. If you stop it, the same command goes on where it was.


def terminal(command):
    """Run a command as you would in a terminal, and show what it prints."""
    arguments = [sys.executable, "-m", *command.split()]
    print(subprocess.check_output(arguments, stderr=subprocess.STDOUT, text=True))


terminal("torchpce run simulator.toml --inputs inputs.toml -n 20 -o runs.csv --jobs 2")

# %%
# Ask the question
# ----------------

terminal("torchpce analyze runs.csv --inputs inputs.toml --below 900 --report filter.html --save filter.pt")

# %%
# The command also wrote `a report <filter.html>`_, and saved the model.
#
# Check the answer
# ----------------
# This filter is simple enough to have a formula. Its cutoff is 1 / (2πRC), which is lognormal when R and C are. So we
# can draw the exact probabilities over those of the saved model.

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import torchpce as tp

log_variance = np.log1p((30 / 1000) ** 2) + np.log1p((1e-8 / 1.5e-7) ** 2)
median = np.exp(log_variance / 2) / (2 * np.pi * 1000 * 1.5e-7)
exact = scipy.stats.lognorm(np.sqrt(log_variance), scale=median)

model = tp.load("filter.pt")
failure = model.exceedance(900, below=True)
print("From 20 runs:", failure)
print(f"Exact:        {exact.cdf(900):.4f}")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
tp.plots.tails(model, ax, limits=[900])
cutoffs = np.linspace(860, 1320, 16)
ax.plot(cutoffs, np.minimum(exact.cdf(cutoffs), exact.sf(cutoffs)), "k.", label="Exact")
ax.legend(loc="lower center", frameon=False)

# %%
# How to read the answer
# ----------------------
# - **About 1 filter in 90 fails.** Counting failures directly would take thousands of runs to say that. The model
#   learns the cutoff from 20 runs, and the failures are then counted on the model.
# - **The plot gives every other limit too.** Its left side is the probability of a lower cutoff, and its right side
#   that of a higher one.
# - **Tighten the capacitor first.** It causes five sixths of the variance, and halving its tolerance would remove
#   nearly all failures.
# - **If the interval is too wide to decide**, repeat ``torchpce run`` with a larger ``-n``. Only the new points are
#   run. :doc:`/how-to/solver` covers failed runs, clusters, and outputs that are in files.

# sphinx_gallery_start_ignore
assert abs(float(failure) / exact.cdf(900) - 1) < 0.05
assert 85 < 1 / exact.cdf(900) < 95
assert abs(float(model.sobol().first["C"]) - 5 / 6) < 0.01
assert model.tightening(900, below=True).loc["C", "probability"] < float(failure) / 20
# sphinx_gallery_end_ignore
