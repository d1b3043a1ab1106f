"""
The verdict says rough: what now?
=================================

A rough verdict means that the runs can't support the results yet. Its findings say why, and each one has a remedy. This
page repairs a study that has two common flaws, and compares the answers before and after with the truth.
"""

# %%
# A study with two flaws
# ----------------------
# The simulator gives the sideways deflection of a column, which grows quickly as the load nears buckling. The runs
# come from an older project, in which the load never exceeded 75 kN. One of them crashed and wrote -999.

import matplotlib.pyplot as plt
import numpy as np

import torchpce as tp

inputs = tp.Inputs(
    {"load": tp.Uniform(40, 100), "stiffness": tp.Normal(1, 0.03), "offset": tp.Uniform(1, 2)},
    units={"load": "kN", "offset": "mm"},
)


def deflection(X):
    load, stiffness, offset = X.T
    yielding = 0.01 * np.maximum(load - 80, 0) ** 2
    return offset / (1 - load / (160 * stiffness)) + yielding


X = inputs.sample(30, random_state=0).numpy()
X[:, 0] = 40 + (X[:, 0] - 40) * 35 / 60
y = deflection(X)
y[7] = -999

model = tp.PCEGPR(inputs).fit(X, y)
print(model.verdict())

# %%
# There are two findings. The crash is so far off that the grade is poor, which is one step below rough.
#
# First, deal with runs that failed
# ---------------------------------
# A finding has the rows that it is about. Look at those runs in your solver's logs, since a strange value may also be
# real. This one is not, so remove it and fit again.

for finding in model.verdict().findings:
    if finding.kind == "crash_code":
        X = np.delete(X, finding.rows, axis=0)
        y = np.delete(y, finding.rows)

before = tp.AutoPCE(inputs).fit(X, y)
print(f"Cross-validation error: {before.cv_error():.1e} of the variance")
print(before.verdict())

figure, ax = plt.subplots(figsize=(6, 2.8), layout="constrained")
tp.plots.runs(before, ax, input="load")

# %%
# The model now predicts its runs almost exactly, but the verdict is rough. The plot shows why. The bars count the
# runs, and the line shows how many the distribution calls for. No error on these runs can tell you what happens above
# 75 kN.
#
# Then, add the runs that are missing
# -----------------------------------
# If the load really stays below 75 kN, correct its distribution and you are done. Otherwise ``propose`` gives the most
# useful points to run next. Run them, fit again, and repeat until the verdict is good enough.

new_points = before.propose(10)
X = np.vstack([X, new_points])
y = np.append(y, deflection(new_points))
print("The new loads:", np.sort(new_points[:, 0]).round())

after = tp.AutoPCE(inputs).fit(X, y)
print(f"Cross-validation error: {after.cv_error():.1e} of the variance")
print(after.verdict())

# %%
# Compare with the truth
# ----------------------
# This simulator is only a formula, so we can afford 100,000 runs as a check.

truth = deflection(inputs.sample(100_000, random_state=1).numpy())
print("Probability of a deflection above 6 mm")
print("Before:", before.exceedance(6))
print("After: ", after.exceedance(6))
print(f"Truth:  {np.mean(truth > 6):.3f}")

loads = np.linspace(40, 100, 100)
line = np.column_stack([loads, np.full(100, 1.0), np.full(100, 1.5)])
figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained", sharey=True)
for ax, fitted, title in zip(panels, [before, after], ["Before", "After"], strict=True):
    low, high = fitted.predict_quantiles(line, [0.025, 0.975]).T
    ax.plot(loads, fitted.predict(line), label="Model")
    ax.fill_between(loads, low, high, alpha=0.3, label="95% band")
    ax.plot(loads, deflection(line), "k:", label="Truth")
    ax.set(title=title, xlabel="Load (kN)")
panels[0].set_ylabel("Deflection (mm)")
panels[0].legend(frameon=False)

# %%
# How to read the answer
# ----------------------
# - **Believe a finding over a small error.** Before the new runs, the model was sure of itself and wrong: the column
#   yields above 80 kN, and no run had shown that. Neither the error nor the intervals could know. Only the finding
#   warned of it.
# - **Deal with the findings first.** More runs of the old kind would not have helped.
# - **If a rough verdict has no finding**, the error or the intervals are too large. Add proposed runs. If the error
#   does not fall, see :doc:`/how-to/troubleshooting`.
#
# :doc:`/reference/verdict` lists every grade and every kind of finding.

# sphinx_gallery_thumbnail_number = 2
# sphinx_gallery_start_ignore
assert {finding.kind for finding in model.verdict().findings} == {"crash_code", "range"}
assert before.verdict().grade == "rough"
assert before.cv_error() < 1e-3
assert before.exceedance(6).high < np.mean(truth > 6) / 2
assert after.verdict().grade in ("good", "fair")
assert abs(float(after.exceedance(6)) - np.mean(truth > 6)) < 0.01
# sphinx_gallery_end_ignore
