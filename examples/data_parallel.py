"""``Expansion`` and ``StochasticExpansion`` under ``DistributedDataParallel``, beside training in one process."""

import argparse
import tempfile
from pathlib import Path

import torch
from torch import distributed, multiprocessing
from torch.nn.parallel import DistributedDataParallel

import torchpce as tp


def train(steps, rank=0, processes=1):
    """Each process takes its own share of the runs. Returns both modules' coefficients."""
    simulator = tp.problems.brownian_motion()
    X = simulator.inputs.sample(400, random_state=0)
    X, y = X[rank::processes], simulator(X, random_state=0)[rank::processes]
    losses = {
        tp.Expansion(tp.Basis(simulator.inputs, 2)): lambda mean: (mean - y).square().mean(),
        tp.StochasticExpansion(simulator.inputs, 2, sigma=0.15): lambda predicted: -predicted.log_prob(y).mean(),
    }
    for module, loss in losses.items():
        model = DistributedDataParallel(module) if processes > 1 else module
        optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
        for _ in range(steps):
            optimiser.zero_grad()
            loss(model(X)).backward()
            optimiser.step()
    return [module.coefficients.detach() for module in losses]


def work(rank, processes, steps, folder):
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=processes)
    torch.save(train(steps, rank, processes), folder / f"{rank}.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        multiprocessing.spawn(work, (2, options.steps, Path(name)), nprocs=2)
        shared = torch.load(Path(name) / "1.pt")
    for kind, two, one in zip(("Expansion", "StochasticExpansion"), shared, train(options.steps), strict=True):
        print(f"{kind}: mean {one[0]:.4f}; two processes differ from one by {(two - one).abs().max():.1e}")
