import torch

import torchpce as tp

PROBLEM = tp.problems.brownian_motion()


def runs(n):
    X = PROBLEM.inputs.sample(n, random_state=0)
    return X, PROBLEM(X, random_state=0)


def test_module_fits_by_itself():
    (X, y), points = runs(1500), PROBLEM.inputs.sample(30, random_state=1)
    module = tp.StochasticExpansion(PROBLEM.inputs, 2, sigma=0.07).fit(X, y)
    assert tp.wasserstein_error(module(points), PROBLEM.conditional(points), quantiles=50) < 0.02
    twin = tp.StochasticExpansion(PROBLEM.inputs, 2, sigma=1.0)
    twin.load_state_dict(module.state_dict())
    torch.testing.assert_close(twin.float()(points).stddev, module(points).stddev.float())


def test_head_of_a_network():
    X, y = (each.float() for each in runs(600))
    features = (X - X.mean(dim=0)) / X.std(dim=0)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), tp.StochasticHead(4, 2, sigma=0.1))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(250):
        optimiser.zero_grad()
        (-network(features).log_prob(y).mean()).backward()
        optimiser.step()
    assert tp.wasserstein_error(network(features[:40]), PROBLEM.conditional(X[:40]), quantiles=50) < 0.05
