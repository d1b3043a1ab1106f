"""Running NUTS, and judging its chains."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from pyro import infer
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from torchpce.core.progress import progress

# Pyro turns its validation off for the process during a chain, and two that overlapped could leave it off.
_ONE_AT_A_TIME = threading.RLock()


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
    with _ONE_AT_A_TIME:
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
