"""Inputs from measured outputs: the Pyro model of the inverse problem, and NUTS on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import infer
from pyro.infer.mcmc.util import initialize_model
from torch import Tensor

from torchpce.bayes.chains import Chain, chain_diagnostics, pooled_sites, run_chain
from torchpce.bayes.isolation import isolated
from torchpce.core.linalg import eye_like
from torchpce.core.optimize import Minimum, minimize
from torchpce.core.random import normal
from torchpce.inputs import Inputs

# The search for modes scores this many draws of the prior, and descends from the best few.
_SCORED = 64
_DESCENTS = 6
# A mode whose log density is within this of the best one's gets a chain, so that r_hat shows a second solution.
_RIVAL = 5.0


@dataclass(frozen=True)
class InverseProblem:
    """A Pyro model, to call without arguments: ``measurement = surrogate + its error + noise``.

    Its sites are ``scores``, the unknown inputs as standard normal scores; ``noise``, if that has a prior; and
    ``measurements``. The surrogate errs alike at the same point, so repeating a measurement does not average that out.
    Plates and particles add dimensions on the left of every site.

    Attributes:
        prior: The distributions of the unknown inputs.
        points: ``(k, d)`` the distinct settings of the known inputs.
        columns: ``(unknowns,)`` where the unknown inputs go among those.
        surrogate: From ``(k, d)`` points to the ``(k, m)`` mean and each output's ``(k, k, m)`` covariance.
        correlation: ``(m, m)`` of the surrogate's errors in its outputs.
        values, settings, outputs: ``(count,)`` each measurement, its row of ``points``, and its output.
        noise: The ``(m,)`` standard deviations of a measurement, or a prior on them.
    """

    prior: Inputs
    points: Tensor
    columns: Tensor
    surrogate: Callable[[Tensor], tuple[Tensor, Tensor]]
    correlation: Tensor
    values: Tensor
    settings: Tensor
    outputs: Tensor
    noise: Tensor | dist.Distribution

    def __call__(self) -> Tensor:
        standard_normal = dist.Normal(self.values.new_zeros(len(self.prior)), 1.0)
        scores = pyro.sample("scores", standard_normal.to_event(1))
        noise_variances = self._noise_by_output()[..., self.outputs].square()
        unknowns = self.prior.from_scores(scores.reshape(-1, len(self.prior)))
        mean, covariance = self.predictive(unknowns.reshape(scores.shape))
        root = torch.linalg.cholesky_ex(covariance + noise_variances.diag_embed()).L
        likelihood = dist.MultivariateNormal(mean, scale_tril=root, validate_args=False)
        return pyro.sample("measurements", likelihood, obs=self.values)

    def predictive(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of the noise-free measurements, at ``(..., unknowns)`` physical values."""
        if unknowns.ndim <= 1:
            return self._predictive_at(unknowns)
        # One call for all of them would also work out the covariances between particles.
        means, covariances = zip(*map(self.predictive, unknowns), strict=True)
        return torch.stack(means), torch.stack(covariances)

    def _noise_by_output(self) -> Tensor:
        """``(..., m)`` the standard deviations of a measurement, sampled if they have a prior."""
        if isinstance(self.noise, Tensor):
            noise = torch.atleast_1d(self.noise)
        else:
            noise = pyro.sample("noise", self.noise)
            if not self.noise.shape():
                noise = noise[..., None]
        return noise.to(self.values).expand(*noise.shape[:-1], len(self.correlation))

    def _predictive_at(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        points = self.points.index_copy(1, self.columns, unknowns.expand(len(self.points), -1))
        mean, covariance = self.surrogate(points)
        # The floor keeps rounding in an all but exact surrogate from passing for a correlation above 1.
        variances = covariance.diagonal().T.abs() + (1e-9 * mean.detach()).square() + 1e-200
        stds = variances.sqrt()
        between_points = (covariance / (stds[:, None] * stds)).clamp(-1, 1).mean(dim=-1)
        same_point = torch.eye(len(stds), dtype=torch.bool, device=stds.device)
        between_points = torch.where(same_point, 1.0, between_points)
        between_outputs = self.correlation[self.outputs][:, self.outputs]
        correlation = between_points[self.settings][:, self.settings] * between_outputs
        measured = (self.settings, self.outputs)
        return mean[measured], correlation * stds[measured][:, None] * stds[measured]


def sample_inverse(
    problem: InverseProblem, draws: int, chains: int, seed: int
) -> tuple[dict[str, Tensor], dict[str, float]]:
    """All chains' draws of each site, and their diagnostics.

    A posterior can be a thousand times narrower than its prior, which NUTS would take long to learn. So each chain
    starts at a mode, in coordinates that the curvature there makes round.
    """
    with isolated(seed) as random:
        with random:  # The start is a median of draws that bypass pyro.sample.
            potential = _Potential(problem)
        modes = _modes(potential, np.random.default_rng(seed))
        finished = [_chain_from(modes[k % len(modes)].x, potential, draws) for k in range(chains)]
    return potential.sites(pooled_sites(finished)["free"]), chain_diagnostics(finished)


class _Potential:
    """The negative log posterior density of one vector: the scores, then any noise without its constraint."""

    def __init__(self, problem: InverseProblem) -> None:
        self.unknowns = len(problem.prior)
        median = infer.autoguide.init_to_median(num_samples=51)
        sites, self._potential, self._transforms, _ = initialize_model(problem, init_strategy=median)
        self._shapes = {name: values.shape for name, values in sites.items()}
        self.start = torch.cat([values.detach().flatten().double() for values in sites.values()])

    def __call__(self, free: Tensor) -> Tensor:
        return self._potential(self._split(free))

    def with_gradient(self, free: Tensor) -> tuple[float, Tensor]:
        free = free.detach().requires_grad_()
        loss = self(free)
        (gradient,) = torch.autograd.grad(loss, free)
        return float(loss.detach()), gradient

    def hessian(self, free: Tensor) -> Tensor:
        """By central differences of the gradient, made symmetric."""
        differences = []
        for step in 1e-5 * eye_like(len(free), free):
            _, above = self.with_gradient(free + step)
            _, below = self.with_gradient(free - step)
            differences.append(above - below)
        rows = torch.stack(differences)
        return (rows + rows.T) / 4e-5

    def sites(self, free: Tensor) -> dict[str, Tensor]:
        """The model's sites at ``(..., size)`` vectors."""
        return {name: self._transforms[name].inv(values) for name, values in self._split(free).items()}

    def _split(self, free: Tensor) -> dict[str, Tensor]:
        pieces = free.split([shape.numel() for shape in self._shapes.values()], dim=-1)
        pairs = zip(self._shapes.items(), pieces, strict=True)
        return {name: piece.reshape(free.shape[:-1] + shape) for (name, shape), piece in pairs}


def _modes(potential: _Potential, rng: np.random.Generator) -> list[Minimum]:
    """The best mode, then its rivals, the farthest first."""
    starts = potential.start.repeat(_SCORED, 1)
    starts[:, : potential.unknowns] = normal(rng, _SCORED, potential.unknowns, like=starts)
    with torch.no_grad():
        losses = torch.stack([potential(start) for start in starts]).nan_to_num(math.inf)
    best_starts = starts[losses.argsort()[:_DESCENTS]]
    modes = [minimize(potential.with_gradient, start, tolerance=1e-2, max_move=1.0) for start in best_starts]
    modes = [mode for mode in modes if math.isfinite(mode.loss)]
    if not modes:
        raise ValueError("The measurements have no density under the surrogate. Check their units, and the noise.")
    best = min(modes, key=lambda mode: mode.loss)
    rivals = [mode for mode in modes if mode is not best and mode.loss < best.loss + _RIVAL]
    rivals.sort(key=lambda mode: -float((mode.x - best.x).norm()))
    return [best, *rivals]


def _chain_from(mode: Tensor, potential: _Potential, draws: int) -> Chain:
    """A chain whose one site, ``free``, is the potential's vector."""
    curvatures, directions = torch.linalg.eigh(potential.hessian(mode))
    root = directions * curvatures.clamp_min(1).rsqrt()  # No direction is wider than the prior.
    kernel = infer.NUTS(
        potential_fn=lambda sites: potential(mode + root @ sites["round"]),
        full_mass=True,
        adapt_mass_matrix=draws >= 400,
        max_tree_depth=7,
    )
    warm_up = max(draws // 2, 30)
    chain = run_chain(kernel, draws, warm_up, start={"round": torch.zeros_like(mode)})
    return Chain({"free": mode + chain.sites["round"] @ root.T}, chain.divergences)
