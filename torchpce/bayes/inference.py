"""SVI and NUTS on a collapsed model. Given its variances, the coefficients are normal, and are drawn exactly."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from pyro import infer, poutine
from pyro.infer.autoguide import AutoNormal, init_to_value
from torch import Tensor

from torchpce.bayes.chains import diagnose_chains, isolated, run_chain
from torchpce.bayes.models import SparseRegression
from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.solvers.least_squares import LinearFit

_SVI_DRAWS = 128


@dataclass(frozen=True)
class Inferred:
    """A model's posterior.

    Attributes:
        sites: Draws of the sites other than the coefficients, along the first axis.
        variances: ``(draws, terms)`` the prior variances at each draw.
        noise: ``(draws,)`` the noise variance at each.
        diagnostics: For SVI ``loss``, at each step. For NUTS ``r_hat`` and ``effective_draws``, each the worst over
            all sites, and the number of ``divergences``.
    """

    sites: dict[str, Tensor]
    variances: Tensor
    noise: Tensor
    diagnostics: dict[str, Any]

    def coefficients(self, design: Tensor, y: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """The ``(terms, n)`` map from outputs to the posterior mean, and ``(count, terms)`` draws."""
        picks, repeats = np.unique(np.arange(count) * len(self.noise) // count, return_counts=True)
        total, draws = torch.zeros_like(design.T), []
        for pick, repeat in zip(picks.tolist(), repeats.tolist(), strict=True):
            deviations = self.variances[pick].sqrt()
            fit = LinearFit(design * deviations, self.noise[pick].expand(len(deviations)))
            matrix = deviations[:, None] * fit.matrix()
            spread = normal(rng, repeat, fit.root.shape[1], like=y) @ fit.root.T * deviations
            total = total + matrix * (repeat / count)
            draws.append(matrix @ y + spread * self.noise[pick].sqrt())
        return total, torch.cat(draws)


def fit_svi(
    model: SparseRegression,
    design: Tensor,
    y: Tensor,
    start: dict[str, Tensor] | None = None,
    *,
    steps: int = 500,
    seed: int = 0,
) -> Inferred:
    """A mean-field normal guide on the logarithms of the sites, from the ``start`` values of some of them."""
    model = _collapsed(model)
    with isolated(seed, design.device):
        guide = AutoNormal(model, init_loc_fn=init_to_value(values=start or {}), init_scale=0.3)
        optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.05 ** (1 / steps)})
        svi = infer.SVI(model, guide, optimiser, infer.Trace_ELBO())
        losses = [svi.step(design, y) for _ in progress(range(steps), "SVI")]
        draws = [guide(design, y) for _ in range(_SVI_DRAWS)]
        sites = {name: torch.stack([draw[name].detach() for draw in draws]) for name in draws[0]}
    return _inferred(model, design, sites, {"loss": np.array(losses)})


def run_nuts(
    model: SparseRegression,
    design: Tensor,
    y: Tensor,
    start: dict[str, Tensor] | None = None,
    *,
    steps: int = 250,
    chains: int = 2,
    seed: int = 0,
) -> Inferred:
    """Chains of ``steps`` draws, each after as many steps of warm-up, from the ``start`` values of some sites."""
    model, samples, divergences = _collapsed(model), list[dict[str, Tensor]](), 0
    with isolated(seed, design.device):
        for _ in range(chains):
            kernel = infer.NUTS(model, max_tree_depth=6, init_strategy=init_to_value(values=start or {}))
            sample, diverged = run_chain(kernel, steps, steps, design, y)
            samples, divergences = [*samples, sample], divergences + diverged
    sites = {name: torch.stack([each[name] for each in samples]) for name in samples[0]}
    flat = torch.cat([values.reshape(chains, steps, -1) for values in sites.values()], dim=2)
    diagnostics = diagnose_chains(flat, divergences)
    return _inferred(model, design, {name: values.flatten(0, 1) for name, values in sites.items()}, diagnostics)


def _collapsed(model: SparseRegression) -> SparseRegression:
    model = copy.copy(model)
    model.collapsed = True
    return model


def _inferred(model: SparseRegression, design: Tensor, sites: dict[str, Tensor], diagnostics: dict) -> Inferred:
    count = len(next(iter(sites.values())))
    scales = [poutine.condition(model.scales, {k: v[i] for k, v in sites.items()})(design) for i in range(count)]
    variances, noise = (torch.stack(values) for values in zip(*scales, strict=True))
    return Inferred(sites, variances, noise, diagnostics)
