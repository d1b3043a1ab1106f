"""SVI and NUTS on a collapsed model. Given its variances, the coefficients are normal, and are drawn exactly."""

from dataclasses import dataclass
from typing import TypedDict, cast

import numpy as np
import pyro
import torch
from pyro import infer, poutine
from pyro.infer.autoguide import init_to_value
from torch import Tensor

from torchpce.bayes.chains import chain_diagnostics, pooled_sites, run_chain
from torchpce.bayes.guides import MeanFieldGuide, latent_sites
from torchpce.bayes.isolation import isolated
from torchpce.bayes.models import SparseRegression, collapsed_copy
from torchpce.core.arrays import FloatArray
from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.solvers.least_squares import LinearFit

_SVI_DRAWS = 128
# Without a start, the noise starts at this share of the outputs' variance.
_FIRST_NOISE = 1e-3


class InferenceDiagnostics(TypedDict, total=False):
    """SVI's ``loss`` at each step; or NUTS's worst ``r_hat`` and ``effective_draws``, and its ``divergences``."""

    loss: FloatArray
    r_hat: float
    effective_draws: float
    divergences: int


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
    diagnostics: InferenceDiagnostics

    def coefficients(self, design: Tensor, y: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """The ``(terms, n)`` map from outputs to the posterior mean, and ``(count, terms)`` draws."""
        spread_evenly = np.arange(count) * len(self.noise) // count
        picks, repeats = np.unique(spread_evenly, return_counts=True)
        mean_map = torch.zeros_like(design.T)
        draws = []
        for pick, repeat in zip(picks.tolist(), repeats.tolist(), strict=True):
            prior_stds = self.variances[pick].sqrt()
            noise = self.noise[pick]
            fit = LinearFit(design * prior_stds, noise.expand(len(prior_stds)))
            matrix = prior_stds[:, None] * fit.matrix()
            mean_map = mean_map + matrix * (repeat / count)
            scores = normal(rng, repeat, fit.root.shape[1], like=y)
            spread = scores @ fit.root.T * prior_stds
            draws.append(matrix @ y + spread * noise.sqrt())
        return mean_map, torch.cat(draws)


def fit_svi(
    model: SparseRegression,
    design: Tensor,
    y: Tensor,
    start: dict[str, Tensor] | None = None,
    *,
    steps: int = 500,
    seed: int = 0,
) -> Inferred:
    """A mean-field normal guide on the logarithms of the sites, from the ``start`` values of some of them.

    With no ``start``, it starts from ridge regression.
    """
    model = collapsed_copy(model)
    guide = MeanFieldGuide(latent_sites(model, design, y, start or _ridge_start(model, design, y)))
    with isolated(seed):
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
    """Chains of ``steps`` draws, each after as many steps of warm-up, from a ``start`` as for ``fit_svi``."""
    model = collapsed_copy(model)
    sites = latent_sites(model, design, y, start or _ridge_start(model, design, y))
    centres = {site.name: site.centre for site in sites}
    finished = []
    with isolated(seed):
        for _ in range(chains):
            kernel = infer.NUTS(model, max_tree_depth=6, init_strategy=init_to_value(values=centres))
            finished.append(run_chain(kernel, steps, steps, design, y))
        diagnostics = cast(InferenceDiagnostics, chain_diagnostics(finished))
        return _inferred(model, design, pooled_sites(finished), diagnostics)


def start_near(model: SparseRegression, coefficients: Tensor, runs: int, noise: float) -> dict[str, Tensor]:
    """Values of a model's sites that suit ``(terms,)`` coefficients, and a noise variance unless it has its own."""
    noise_variance = coefficients.new_tensor(model.noise or noise)
    variances = coefficients.square() + noise_variance / runs
    if model.intercept is not None:
        variances = variances[1:]
    return model.start(variances, runs, noise_variance) | {"precision": 1 / noise_variance}


@torch.no_grad()
def _ridge_start(model: SparseRegression, design: Tensor, y: Tensor) -> dict[str, Tensor]:
    runs, terms = design.shape
    ridge = design.new_full((terms,), _FIRST_NOISE * terms)
    coefficients = LinearFit(design, ridge).coefficients(y)
    variance = float(y.var(correction=0)) or 1.0
    return start_near(model, coefficients, runs, _FIRST_NOISE * variance)


@torch.no_grad()
def _inferred(
    model: SparseRegression, design: Tensor, sites: dict[str, Tensor], diagnostics: InferenceDiagnostics
) -> Inferred:
    """The posterior, with the variances that the model gives at each draw of its sites."""
    count = len(next(iter(sites.values())))
    variances = []
    noises = []
    for index in range(count):
        draw = {name: values[index] for name, values in sites.items()}
        variance, noise = poutine.condition(model.scales, draw)(design)
        variances.append(variance)
        noises.append(noise)
    return Inferred(sites, torch.stack(variances), torch.stack(noises), diagnostics)
