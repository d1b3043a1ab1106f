"""Running Pyro's samplers without touching global state, and judging their chains."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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


def run_chain(kernel: Any, draws: int, warm_up: int, *arguments: Any, **options: Any) -> tuple[dict[str, Tensor], int]:
    """One chain's draws of each site, and how many of them diverged."""
    ticks = progress(range(draws + warm_up), "NUTS")
    chain = infer.MCMC(kernel, draws, warm_up, disable_progbar=True, hook_fn=lambda *_: next(ticks, None), **options)
    chain.run(*arguments)
    return chain.get_samples(), len(chain.diagnostics()["divergences"]["chain 0"])


def diagnose_chains(draws: Tensor, divergences: int) -> dict[str, Any]:
    """The worst ``r_hat`` and ``effective_draws`` of ``(chains, draws, k)`` values, and the ``divergences``."""
    # Ranks make the diagnostics meaningful for heavy tails (Vehtari et al. 2021).
    ranks = draws.cpu().flatten(0, 1).argsort(dim=0).argsort(dim=0).double()
    scores = torch.special.ndtri((ranks + 0.5) / len(ranks)).view(draws.shape)
    return {
        "r_hat": float(split_gelman_rubin(scores).max()),
        "effective_draws": float(effective_sample_size(scores).min()),
        "divergences": divergences,
    }
