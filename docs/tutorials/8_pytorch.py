"""
I want a PCE inside my network, my GPyTorch model and my Pyro program
=====================================================================

You already have a model and a training loop. How do you put a polynomial chaos expansion (PCE) into it, and get means,
variances and Sobol' indices back out? The parts of torchpce are ordinary modules, kernels and Pyro models. The three
sections below share only this setup.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchpce as tp

torch.manual_seed(0)
inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1), "c": tp.Uniform(-1, 1)})


def simulator(X):
    a, b, c = X.T
    return 2 * a + 3 * b * c


# %%
# Its variance is 4/3 + 1, so the total indices of ``a``, ``b`` and ``c`` are 4/7, 3/7 and 3/7.
#
# In a network
# ------------
# Suppose that the output also depends on a ``setting`` that you are free to choose. Let a network map the setting to
# the coefficients of an expansion in the uncertain inputs. A :class:`~torchpce.Basis` is the module that gives the
# polynomials' values.

X = inputs.sample(400, random_state=0)
settings = torch.rand(400, 1, dtype=torch.float64)
y = (0.2 + 4 * (settings[:, 0] - 0.7) ** 2) * simulator(X)

basis = tp.Basis(inputs, degree=2)
network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, len(basis))).double()
terms = basis(X)

optimiser = torch.optim.Adam(network.parameters(), lr=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 1500)
for _ in range(1500):
    optimiser.zero_grad()
    predicted = (network(settings) * terms).sum(dim=1)
    nn.functional.mse_loss(predicted, y).backward()
    optimiser.step()
    schedule.step()

# %%
# An :class:`~torchpce.Expansion` gives its mean and standard deviation in closed form, and gradients flow through them.
# So gradient descent can find the setting at which the output varies least.

setting = torch.tensor([0.2], dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.Adam([setting], lr=0.03)
for _ in range(150):
    optimiser.zero_grad()
    least_std = tp.Expansion(basis, network(setting)).std()
    least_std.backward()
    optimiser.step()
print(f"The most robust setting is {setting.item():.2f}; the truth is 0.70.")

grid = torch.linspace(0, 1, 50, dtype=torch.float64)
stds = tp.Expansion(basis, network(grid[:, None]).T).std().detach()

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(grid, stds, label="Network")
ax.plot(grid, (0.2 + 4 * (grid - 0.7) ** 2) * (7 / 3) ** 0.5, "k:", label="Truth")
ax.plot(setting.item(), least_std.item(), "o", label="Found by gradient descent")
ax.set(xlabel="Setting", ylabel="Standard deviation of the output")
ax.legend(frameon=False)

# %%
# In a GPyTorch model
# -------------------
# :class:`~torchpce.PCEKernel` is a GPyTorch kernel. Train your model as always. Then :func:`~torchpce.from_gpytorch`
# gives it every statistic, with intervals. That works for other kernels too.

import gpytorch


class Process(gpytorch.models.ExactGP):
    def __init__(self, X, y):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(tp.PCEKernel(inputs))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


X = inputs.sample(45, random_state=1)
y = simulator(X)
gp = Process(X, y).double()
evidence = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)

optimiser = torch.optim.Adam(gp.parameters(), lr=0.2)
for _ in range(80):
    optimiser.zero_grad()
    loss = -evidence(gp(X), y)
    loss.backward()
    optimiser.step()

sobol = tp.from_gpytorch(gp, inputs).sobol()
print(sobol)

# %%
# In a Pyro program
# -----------------
# Now the runs are noisy, and every second one comes from a rig with an unknown offset. Your program samples the offset,
# and calls :class:`~torchpce.bayes.LaplaceModel` for the expansion. That is a sparse regression, and here its
# coefficients are integrated out.

import pyro
from pyro.infer.autoguide import AutoNormal

X = inputs.sample(45, random_state=2)
second_rig = (torch.arange(45) % 2).double()
measured = simulator(X) + 0.5 * second_rig + 0.1 * torch.randn(45)
design = tp.Basis(inputs, degree=2)(X)
expansion = tp.bayes.LaplaceModel(noise=0.1**2, shared_rate=False, collapsed=True)


def program():
    offset = pyro.sample("offset", pyro.distributions.Normal(measured.new_zeros(()), 1.0))
    expansion(design, measured - offset * second_rig)


guide = AutoNormal(program)
optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.992})
svi = pyro.infer.SVI(program, guide, optimiser, pyro.infer.Trace_ELBO(max_plate_nesting=0))
for _ in range(400):
    svi.step()

low, middle, high = guide.quantiles([0.025, 0.5, 0.975])["offset"]
print(f"The offset is {middle:.2f} (95% interval {low:.2f} to {high:.2f}); the truth is 0.50.")

# %%
# How to read the answer
# ----------------------
# - **The network's statistics have no intervals.** They are exact for the network, and only as good as its training.
# - **The GPyTorch model's intervals hold 4/7 and 3/7**, which are 0.571 and 0.429. They take the trained
#   hyperparameters as known, so they can be too narrow.
# - **The Pyro program finds the offset** without being told which polynomials the simulator has.
#
# To use a model that torchpce has fitted as a layer of your own, take ``model.module_``. :doc:`/how-to/pytorch` covers
# that, and also devices, export and BoTorch.

# sphinx_gallery_start_ignore
assert abs(setting.item() - 0.7) < 0.05
exact = torch.tensor([4, 3, 3]) / 7
assert ((sobol.total.low < exact) & (exact < sobol.total.high)).all()
assert abs(middle - 0.5) < 0.1
# sphinx_gallery_end_ignore
