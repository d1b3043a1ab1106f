"""Running Pyro's samplers without touching global state, and judging their chains."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pyro
import torch
from pyro import infer
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from torchpce.core.progress import progress

# Pyro's handlers are one stack for the whole process.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def isolated(seed: int, device: torch.device) -> Iterator[None]:
    """Pyro's parameters and torch's generators are global: work on private ones."""
    devices = [device.index or 0] if device.type == "cuda" else []
    with _ONE_AT_A_TIME, torch.random.fork_rng(devices), pyro.get_param_store().scope(), torch.enable_grad():
        for generator in (torch.default_generator, *(torch.cuda.default_generators[i] for i in devices)):
            generator.manual_seed(seed)
        yield


@dataclass(frozen=True)
class Chain:
    """One chain's ``(draws, ...)`` values of each site, and how many of its draws diverged."""

    sites: dict[str, Tensor]
    divergences: int


def run_chain(
    kernel: infer.NUTS, draws: int, warm_up: int, *arguments: Tensor, start: dict[str, Tensor] | None = None
) -> Chain:
    """Run a kernel on the model's ``arguments``. One with a potential in place of a model needs a ``start``."""
    ticks = progress(range(draws + warm_up), "NUTS")
    sampler = infer.MCMC(
        kernel, draws, warm_up, initial_params=start, disable_progbar=True, hook_fn=lambda *_: next(ticks, None)
    )
    sampler.run(*arguments)
    divergences = sampler.diagnostics()["divergences"]["chain 0"]
    return Chain(sampler.get_samples(), len(divergences))


def pooled_sites(chains: Sequence[Chain]) -> dict[str, Tensor]:
    """Each site's ``(chains * draws, ...)`` values."""
    return {name: torch.cat([chain.sites[name] for chain in chains]) for name in chains[0].sites}


def chain_diagnostics(chains: Sequence[Chain]) -> dict[str, float]:
    """The worst ``r_hat`` and ``effective_draws`` over all sites, and the number of ``divergences``."""
    columns = [values.reshape(len(values), -1) for values in pooled_sites(chains).values()]
    draws = torch.cat(columns, dim=1).cpu()
    # Ranks make the diagnostics meaningful for heavy tails (Vehtari et al. 2021).
    ranks = draws.argsort(dim=0).argsort(dim=0).double()
    scores = torch.special.ndtri((ranks + 0.5) / len(ranks))
    scores = scores.unflatten(0, (len(chains), -1))
    return {
        "r_hat": float(split_gelman_rubin(scores).max()),
        "effective_draws": float(effective_sample_size(scores).min()),
        "divergences": sum(chain.divergences for chain in chains),
    }
