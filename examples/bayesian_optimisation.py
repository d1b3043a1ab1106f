"""The lightest wing by Bayesian optimisation, with ``PCEKernel`` inside BoTorch's ``SingleTaskGP``."""

import argparse

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior

import torchpce as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=10)
options = parser.parse_args()

torch.manual_seed(0)
wing = tp.problems.wing_weight()
bounds = torch.tensor([each.support for each in wing.inputs.marginals], dtype=torch.float64).T
X = wing.inputs.sample(20, random_state=0)
print(f"Lightest of the first {len(X)} wings: {wing(X).min():.1f}")

for _ in range(options.steps):
    # BoTorch expects the unit cube, where every input is uniform between 0 and 1.
    unit, y = (X - bounds[0]) / (bounds[1] - bounds[0]), -wing(X)[:, None]
    kernel = tp.PCEKernel([tp.Uniform(0, 1)] * 10, amplitude_prior=GammaPrior(1.2, 2.0), rho_prior=GammaPrior(2.0, 8.0))
    model = SingleTaskGP(unit, y, covar_module=ScaleKernel(kernel))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    cube = torch.stack([torch.zeros_like(unit[0]), torch.ones_like(unit[0])])
    point, _ = optimize_acqf(LogExpectedImprovement(model, y.max()), cube, q=1, num_restarts=4, raw_samples=128)
    X = torch.cat([X, torch.lerp(bounds[0], bounds[1], point)])

print(f"Lightest after {options.steps} more: {wing(X).min():.1f}. The lightest possible weighs 123.3.")
