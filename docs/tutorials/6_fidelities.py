"""
I have cheap and costly runs
============================

A run on the fine mesh takes so long that you can afford only eight. A coarse mesh is quick, but its answers are off.
Can the cheap runs make up for the costly ones that you lack?
"""

# %%
# One simulator, two meshes
# -------------------------
# The simulator gives the heat that a cooling fin carries away, by finite volumes. The fine mesh has 200 cells, and the
# coarse one has only 2.

import matplotlib.pyplot as plt
import numpy as np

import torchpce as tp

inputs = tp.Inputs(
    {
        "conductivity": tp.Uniform(100, 200),
        "film": tp.Uniform(50, 200),
        "thickness": tp.Uniform(0.001, 0.003),
        "length": tp.Uniform(0.03, 0.1),
        "excess": tp.Normal(60, 5),
    }
)


def heat(X, cells):
    """Watts for each metre of the fin's width. The cells are a ladder of conductances, summed from the tip."""
    conductivity, film, thickness, length, excess = X.T
    along = conductivity * thickness * cells / length
    to_air = 2 * film * length / cells
    beyond = to_air
    for _ in range(cells - 1):
        beyond = to_air + 1 / (1 / along + 1 / beyond)
    return excess / (1 / (2 * along) + 1 / beyond)


X_cheap = inputs.sample(80, random_state=0).numpy()
X_costly = inputs.sample(8, random_state=1).numpy()
y_cheap = heat(X_cheap, cells=2)
y_costly = heat(X_costly, cells=200)

# %%
# Fit both together
# -----------------
# Stack the runs, and give each one a level. A higher level is closer to the truth. The levels need not share any
# points, and all results are for the highest level.

X = np.vstack([X_cheap, X_costly])
y = np.concatenate([y_cheap, y_costly])
levels = [0] * 80 + [1] * 8

model = tp.MultiFidelityPCE(inputs).fit(X, y, fidelity=levels)
print(f"Cross-validation error on the costly runs: {model.cv_error():.1e} of the variance")
print(model.verdict())
print(model.moments())

# %%
# Did the cheap runs help?
# ------------------------
# Our fine mesh is not really costly, so we can test the model on 300 new runs. We compare it with the two things that
# you could do otherwise.

X_new = inputs.sample(300, random_state=2).numpy()
truth = heat(X_new, cells=200)
predictions = {
    "Coarse mesh alone": heat(X_new, cells=2),
    "8 costly runs alone": tp.AutoPCE(inputs).fit(X_costly, y_costly).predict(X_new),
    "Both together": model.predict(X_new),
}

errors = {}
figure, panels = plt.subplots(1, 3, figsize=(8.5, 3), layout="constrained", sharey=True)
for ax, (name, predicted) in zip(panels, predictions.items(), strict=True):
    errors[name] = np.sqrt(np.mean((predicted - truth) ** 2))
    print(f"{name}: typically off by {errors[name]:.1f} W/m")
    ax.axhline(0, color="0.6", linewidth=1)
    ax.scatter(truth, predicted - truth, s=6)
    ax.set(title=name, xlabel="Heat on the fine mesh (W/m)")
panels[0].set_ylabel("Error (W/m)")

# %%
# Where should the next runs go?
# ------------------------------
# Tell ``propose`` what a run costs at each level, and it chooses the level as well as the point. Here the coarse mesh
# is already well known, so more cheap runs would add little.

points, next_levels = model.propose(5, costs={0: 1, 1: 100})
print(inputs.to_frame(points).assign(level=next_levels).round(4))

# %%
# How to read the answer
# ----------------------
# - **Together the runs beat either kind alone.** The cheap runs give the shape of the output, so the costly ones only
#   have to teach the correction. The simpler that correction is, the more you gain.
# - **You can check this on your own problem without extra runs.** ``cv_error()`` leaves out only costly runs. Compare
#   it with that of an :class:`~torchpce.AutoPCE` on the costly runs alone.
# - **A useless cheap model does no harm**, because it then gets no weight. But the intervals do not allow for a feature
#   that only the fine mesh has, if no costly run has hit it.
#
# :doc:`/methods/fidelities` describes the model and its commands.

# sphinx_gallery_start_ignore
assert errors["Both together"] < min(errors["Coarse mesh alone"], errors["8 costly runs alone"]) / 2
# sphinx_gallery_end_ignore
