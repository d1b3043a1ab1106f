"""The README's example and its picture: a cantilever's deflection from 30 runs."""

import matplotlib.pyplot as plt

import torchpce as tp

modulus, load = tp.LogNormal(mean=2.1e11, std=1.5e10), tp.Gumbel(mean=900, std=130)
inputs = tp.Inputs({"modulus": modulus, "load": load, "length": tp.Normal(2, 0.03), "depth": tp.Uniform(0.09, 0.11)})
X = inputs.sample(30, random_state=0)
y = 8e4 * X[:, 1] * X[:, 2] ** 3 / (X[:, 0] * X[:, 3] ** 3)
model = tp.AutoPCE(inputs).fit(X, y)
print(model.summary())

figure, axes = plt.subplots(1, 3, figsize=(11, 2.9), layout="constrained")
for plot, ax in zip((tp.plots.held_out, tp.plots.density, tp.plots.indices), axes, strict=True):
    plot(model, ax)
figure.savefig("quick_start.png", dpi=110)
