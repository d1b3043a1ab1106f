"""Inputs from measured outputs: the Pyro model of the inverse problem, and NUTS on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import infer
from pyro.infer.mcmc.util import initialize_model
from torch import Tensor

from torchpce.bayes.chains import diagnose_chains, isolated, run_chain
from torchpce.core.optimize import Minimum, minimize
from torchpce.core.random import normal
from torchpce.inputs import Inputs

# The search for modes scores this many draws of the prior, and descends from the best few.
_SCORED, _DESCENTS = 64, 6
# A mode whose log density is within this of the best one's gets a chain, so that r_hat shows a second solution.
_RIVAL = 5.0


@dataclass(frozen=True)
class InverseProblem:
    """A Pyro model, to call without arguments: ``measurement = surrogate + its error + noise``.

    Its sites are ``scores``, the unknown inputs as standard normal scores; ``noise``, if that has a prior; and
    ``measurements``. The surrogate errs alike at the same point, so repeating a measurement does not average that out.

    Attributes:
        prior: The laws of the unknown inputs.
        points: ``(k, d)`` the distinct settings of the known inputs.
        columns: ``(unknowns,)`` where the unknown inputs go among those.
        surrogate: From ``(k, d)`` points to the ``(k, m)`` mean and each output's ``(k, k, m)`` covariance.
        correlation: ``(m, m)`` of the surrogate's errors in its outputs.
        values, settings, outputs: ``(count,)`` each measurement, its row of ``points``, and its output.
        noise: The ``(m,)`` deviations of a measurement, or a prior on them.
    """

    prior: Inputs
    points: Tensor
    columns: Tensor
    surrogate: Callable[[Tensor], tuple[Tensor, Tensor]]
    correlation: Tensor
    values: Tensor
    settings: Tensor
    outputs: Tensor
    noise: Any

    def __call__(self) -> Tensor:
        scores = pyro.sample("scores", dist.Normal(self.values.new_zeros(len(self.prior)), 1.0).to_event(1))
        noise = self.noise if isinstance(self.noise, Tensor) else pyro.sample("noise", self.noise)
        mean, covariance = self.predictive(self.prior.from_scores(scores))
        scatter = noise.to(mean).expand(len(self.correlation))[self.outputs].square()
        root = torch.linalg.cholesky_ex(covariance + scatter.diag())[0]
        law = dist.MultivariateNormal(mean, scale_tril=root, validate_args=False)
        return pyro.sample("measurements", law, obs=self.values)

    def predictive(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of the noise-free measurements, at ``(unknowns,)`` physical values."""
        mean, covariance = self.surrogate(
            self.points.index_copy(1, self.columns, unknowns.expand(len(self.points), -1))
        )
        # The floor keeps rounding in an all but exact surrogate from passing for a correlation above 1.
        stds = (covariance.diagonal().T.abs() + (1e-9 * mean.detach()).square() + 1e-200).sqrt()
        between = (covariance / (stds[:, None] * stds)).clamp(-1, 1).mean(dim=-1)
        between = torch.where(torch.eye(len(stds), dtype=torch.bool, device=stds.device), 1.0, between)
        rows, outputs = self.settings, self.outputs
        joint = between[rows][:, rows] * self.correlation[outputs][:, outputs]
        return mean[rows, outputs], joint * stds[rows, outputs][:, None] * stds[rows, outputs]


def sample_inverse(problem: InverseProblem, draws: int, chains: int, seed: int) -> tuple[dict[str, Tensor], dict]:
    """All chains' draws of each site, and their diagnostics.

    A posterior can be a thousand times narrower than its prior, which NUTS would take long to learn. So each chain
    starts at a mode, in coordinates that the curvature there makes round.
    """
    with isolated(seed, problem.values.device):
        density = _Density(problem)
        modes = _modes(density, np.random.default_rng(seed))
        found = [_chain(density, modes[k % len(modes)].x, draws) for k in range(chains)]
    free = torch.stack([values for values, _ in found])
    return density.sites(free.flatten(0, 1)), diagnose_chains(free, sum(diverged for _, diverged in found))


class _Density:
    """The negative log posterior density of one vector: the scores, then any noise without its constraint."""

    def __init__(self, problem: InverseProblem) -> None:
        self.unknowns = len(problem.prior)
        start = infer.autoguide.init_to_median(num_samples=51)
        self._sites, self._potential, self._transforms, _ = initialize_model(problem, init_strategy=start)
        self.start = torch.cat([values.detach().flatten().double() for values in self._sites.values()])

    def __call__(self, free: Tensor) -> Tensor:
        return self._potential(self._split(free))

    def with_gradient(self, free: Tensor) -> tuple[float, Tensor]:
        free = free.detach().requires_grad_()
        loss = self(free)
        return float(loss.detach()), torch.autograd.grad(loss, free)[0]

    def sites(self, free: Tensor) -> dict[str, Tensor]:
        return {name: self._transforms[name].inv(values) for name, values in self._split(free).items()}

    def _split(self, free: Tensor) -> dict[str, Tensor]:
        pieces = free.split([values.numel() for values in self._sites.values()], dim=-1)
        pairs = zip(self._sites.items(), pieces, strict=True)
        return {name: piece.reshape(free.shape[:-1] + values.shape) for (name, values), piece in pairs}


def _modes(density: _Density, rng: np.random.Generator) -> list[Minimum]:
    """The best mode, then its rivals, the farthest first."""
    starts = density.start.repeat(_SCORED, 1)
    starts[:, : density.unknowns] = normal(rng, _SCORED, density.unknowns, like=starts)
    with torch.no_grad():
        losses = torch.stack([density(start) for start in starts]).nan_to_num(math.inf)
    found = [
        minimize(density.with_gradient, x, tolerance=1e-2, max_move=1.0) for x in starts[losses.argsort()[:_DESCENTS]]
    ]
    best = min(found, key=lambda each: each.loss if math.isfinite(each.loss) else math.inf)
    if not math.isfinite(best.loss):
        raise ValueError("The measurements have no density under the surrogate. Check their units, and the noise.")
    rivals = [each for each in found if each is not best and each.loss < best.loss + _RIVAL]
    return [best, *sorted(rivals, key=lambda each: -float((each.x - best.x).norm()))]


def _chain(density: _Density, mode: Tensor, draws: int) -> tuple[Tensor, int]:
    steps = 1e-5 * torch.eye(len(mode)).to(mode)
    rows = [density.with_gradient(mode + step)[1] - density.with_gradient(mode - step)[1] for step in steps]
    values, vectors = torch.linalg.eigh((torch.stack(rows) + torch.stack(rows).T) / 4e-5)
    root = vectors * values.clamp_min(1).rsqrt()  # No direction is wider than the prior.
    kernel = infer.NUTS(
        potential_fn=lambda site: density(mode + root @ site["round"]),
        full_mass=True,
        adapt_mass_matrix=draws >= 400,
        max_tree_depth=7,
    )
    sample, diverged = run_chain(kernel, draws, max(draws // 2, 30), initial_params={"round": torch.zeros_like(mode)})
    return mode + sample["round"] @ root.T, diverged
