"""``CompressiveModel``: one output's sparse expansion, with a posterior over its coefficients."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.bayes.inference import fit_svi, run_nuts
from torchpce.bayes.models import HorseshoeModel, LaplaceModel
from torchpce.core.linalg import psd_root
from torchpce.core.random import normal, variance_ratios
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.posterior import DRAWS
from torchpce.solvers.basis_search import Found, Search
from torchpce.solvers.linear_model import LinearModel

# The collapsed likelihood loses its digits below this share of the outputs' variance.
_LEAST_NOISE = 1e-11
# The error that no active term explains is put on about this many of the simplest terms left out.
_HIDDEN_TERMS, _HIDING_PLACES = 5, 256


class CompressiveModel(LinearModel):
    """FastLaplace's normal posterior, scaled to the error on the outer folds. ``sample`` replaces it.

    Attributes:
        deviations: ``(draws, terms)`` draws of the coefficients about their mean.
        diagnostics: Those of SVI or NUTS, if one ran.
    """

    def __init__(self, search: Search, found: Found, y: Tensor, seed: int) -> None:
        super().__init__(search, found, y)
        self.seed = seed
        self.diagnostics: dict[str, Any] = {}
        self._rng, designs = np.random.default_rng([self.seed, 0]), search.designs
        self.scatter = float(self.noise / designs.weights.mean())
        self.design, self.y = designs.matrix(self.basis), search.y
        freedom = max(len(self.y) - len(self.basis), 3)
        inflation = variance_ratios(freedom, DRAWS, self.y).sqrt()[:, None]
        self.deviations = normal(self._rng, DRAWS, self.root.shape[1], like=self.y) @ self.root.T * inflation

    def pyro_model(self, prior: Any, learn_noise: bool = False) -> Any:
        """The Pyro model for a prior's name, or the user's own."""
        if not isinstance(prior, str):
            return copy.copy(prior)
        kind = LaplaceModel if prior == "laplace" else HorseshoeModel
        # Terms that were picked for fitting these runs would make the noise look smaller than it is.
        return kind(noise=None if learn_noise else max(self.scatter, _LEAST_NOISE))

    def sample(
        self, search: Search, found: Found, y: Tensor, model: Any, method: str, screen: bool, **options: int
    ) -> None:
        """Infer the prior variances too, by ``"svi"`` or ``"nuts"``."""
        designs, solution = search.designs, found.solution
        active, n = (solution.coefficients != 0) | self.candidates.is_constant, len(self.y)
        extra = max(1, min(int(active.sum()), (n - int(active.sum())) // 4)) if screen else len(active)
        keep = active.index_fill(0, self._simplest(active, extra), True)
        self.basis = Basis(designs.inputs, indices=self.candidates.indices[keep]).to(self.y.device)
        self.kept, self.design = keep, designs.matrix(self.candidates)[:, keep]
        noise = self.y.new_tensor(model.noise or max(self.scatter, _LEAST_NOISE))
        sizes = solution.coefficients[keep].square() + noise / n
        start = model.start(sizes if model.intercept is None else sizes[1:], n, noise) | {"precision": 1 / noise}
        run = fit_svi if method == "svi" else run_nuts
        inferred = run(model, self.design, self.y, start, seed=self.seed, **options)
        self.diagnostics = inferred.diagnostics
        matrix, draws = inferred.coefficients(self.design, self.y, DRAWS, self._rng)
        self.coefficients = matrix @ (y * designs.roots[:, None])
        self.deviations = draws - matrix @ self.y
        self.root = psd_root(self.deviations.T @ self.deviations / DRAWS)
        self.scatter = float(inferred.noise.mean())
        self.noise = self.scatter * designs.weights.mean()[None]
        self._leave_out(search, found, self.y - self.design @ (matrix @ self.y), self.design, matrix.T)

    def posterior(self) -> Posterior:
        """The coefficients, with draws."""
        return Posterior(self.basis, self.coefficients, self._draws, self.root.square().sum(dim=1, keepdim=True))

    def _draws(self) -> Iterator[Draws]:
        """The runs can't tell how much of the scatter is noise and how much is missing terms, so any share may be."""
        coefficients = self.coefficients.detach() + self.deviations[..., None]
        if not len(places := self._simplest(self.kept, _HIDING_PLACES)):
            yield Draws(coefficients)
            return
        rng = np.random.default_rng([self.seed, 1])
        shares = rng.dirichlet(np.full(len(places), _HIDDEN_TERMS / len(places)), DRAWS) * rng.random((DRAWS, 1))
        hidden = Basis(self.basis.inputs, indices=self.candidates.indices[places]).to(self.y.device)
        yield Draws(coefficients, partial(_remainder, hidden, torch.from_numpy(shares * self.scatter).to(self.y)))

    def _simplest(self, taken: Tensor, count: int) -> Tensor:
        """The places of the other candidates of lowest degree."""
        free = (~taken).nonzero()[:, 0]
        return free[self.candidates.degrees.sum(dim=1)[free].argsort(stable=True)[:count]]


def _remainder(hidden: Basis, variances: Tensor, masks: Tensor) -> Tensor:
    return (variances @ hidden.within(masks).to(variances).T)[..., None]
