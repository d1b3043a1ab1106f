"""``StochasticExpansion`` is a torch module: ``torch.optim.LBFGS`` on its ``log_prob`` ends where ``fit`` does."""

import torch

import torchpce as tp

simulator = tp.problems.brownian_motion()
X = simulator.inputs.sample(800, random_state=0)
y = simulator(X, random_state=0)

fitted = tp.StochasticExpansion(simulator.inputs, degree=2, sigma=0.1).fit(X, y)

trained = tp.StochasticExpansion(simulator.inputs, degree=2, sigma=0.1)
with torch.no_grad():
    trained.coefficients[0] = y.mean()  # The likelihood has several maxima, so start near the runs.
optimiser = torch.optim.LBFGS(trained.parameters(), max_iter=200, line_search_fn="strong_wolfe")


def loss():
    optimiser.zero_grad()
    value = -trained.log_prob(X, y).mean()
    value.backward()
    return value


optimiser.step(loss)

with torch.no_grad():
    print(f"Log likelihood by fit:               {fitted.log_prob(X, y).sum():.2f}")
    print(f"Log likelihood by torch.optim.LBFGS: {trained.log_prob(X, y).sum():.2f}")
    print(f"Largest difference of a coefficient: {(fitted.coefficients - trained.coefficients).abs().max():.4f}")
