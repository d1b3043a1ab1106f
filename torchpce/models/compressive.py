"""``CompressiveModel``: one output's sparse expansion, with a posterior over its coefficients."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpce.bayes.guides import PosteriorGuide, latent_sites
from torchpce.bayes.inference import InferenceDiagnostics, fit_svi, run_nuts, start_near
from torchpce.bayes.models import HorseshoeModel, LaplaceModel, SparseRegression
from torchpce.core.linalg import psd_root
from torchpce.core.random import normal, variance_ratios
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.model import Reader, Record, attributes
from torchpce.expansion.posterior import DRAWS
from torchpce.models.linear import LinearModel
from torchpce.solvers.basis_search import Found, Search
from torchpce.solvers.regression import Solution

# The collapsed likelihood loses its digits below this share of the outputs' variance.
_LEAST_NOISE = 1e-11
# So SVI and NUTS stop short of an exact fit, by less than this.
_NEGLIGIBLE_ERROR = 1e-8
# The error that no active term explains is put on about this many terms, among so many of the simplest left out.
_HIDDEN_TERMS = 5
_HIDING_PLACES = 256


class CompressiveModel(LinearModel):
    """FastLaplace's normal posterior, scaled to the error on the outer folds. ``sample`` replaces it.

    Attributes:
        design, y: The ``(rows, terms)`` design matrix and the ``(rows,)`` output, both with weighted rows.
        scatter: The noise variance of a weighted row.
        deviations: ``(draws, terms)`` draws of the coefficients about their mean.
        diagnostics: Those of SVI or NUTS, if one ran.
        site_centres: The centre of each of the Pyro model's sites but the coefficients. Early files have none.
        site_spreads: The standard deviations of those sites' logarithms, if SVI or NUTS ran.
    """

    kind = "compressive"
    _stored = (*LinearModel._stored, "seed", "scatter", "design", "y", "deviations")

    def __init__(self, search: Search, found: Found, y: Tensor, seed: int) -> None:
        super().__init__(search, found, y)
        self.seed = seed
        self.has_intervals = True
        self.diagnostics: InferenceDiagnostics = {}
        self._rng = np.random.default_rng([self.seed, 0])
        self.scatter = float(self.noise / search.designs.weights.mean())
        self.design = search.designs.matrix(self.basis)
        self.y = search.y
        freedom = max(len(self.y) - len(self.basis), 3)
        inflation = variance_ratios(freedom, DRAWS, self.y).sqrt()[:, None]
        scores = normal(self._rng, DRAWS, self.root.shape[1], like=self.y)
        self.deviations = scores @ self.root.T * inflation
        self.site_centres = _fast_laplace_sites(found.solution, self.kept)
        self.site_spreads: dict[str, Tensor] = {}

    def pyro_model(self, prior: str | SparseRegression, screen: bool, shared_rate: bool) -> SparseRegression:
        """The Pyro model for a prior's name, or the user's own."""
        if not isinstance(prior, str):
            return copy.copy(prior)
        # Terms that were picked for fitting these runs would make the noise look smaller than it is.
        noise = max(self.scatter, _LEAST_NOISE) if screen else None
        if prior == "laplace":
            return LaplaceModel(noise=noise, shared_rate=shared_rate)
        return HorseshoeModel(noise=noise)

    def sample(
        self,
        search: Search,
        found: Found,
        y: Tensor,
        model: SparseRegression,
        method: str,
        screen: bool,
        **options: int,
    ) -> None:
        """Infer the prior variances too, by ``"svi"`` or ``"nuts"``."""
        designs = search.designs
        self.kept = self._screened_terms() if screen else torch.ones_like(self.kept)
        self.basis = Basis(designs.inputs, indices=self.candidates.indices[self.kept]).to(self.y.device)
        self.design = designs.matrix(self.candidates)[:, self.kept]

        start = self._start(model, found.solution.coefficients[self.kept])
        run = fit_svi if method == "svi" else run_nuts
        inferred = run(model, self.design, self.y, start, seed=self.seed, **options)
        self.diagnostics = inferred.diagnostics
        self._summarise_sites(model, inferred.sites)

        mean_map, draws = inferred.coefficients(self.design, self.y, DRAWS, self._rng)
        mean = mean_map @ self.y
        self.weights = mean_map @ (y * designs.roots[:, None])  # The mean again, with the history of y.
        self.deviations = draws - mean
        self.root = psd_root(self.deviations.T @ self.deviations / DRAWS)
        self.scatter = float(inferred.noise.mean())
        self.noise = self.scatter * designs.weights.mean()[None]
        self._leave_out(search, found, self.y - self.design @ mean, self.design, mean_map.T)

    def coefficients(self) -> Posterior:
        """The coefficients, with draws."""
        variances = self.root.square().sum(dim=1, keepdim=True)
        return Posterior(self.basis, self.weights, self._draws, variances)

    def record(self) -> Record:
        diagnostics = {name: np.asarray(value).tolist() for name, value in self.diagnostics.items()}
        return super().record() | attributes(self, "site_centres", "site_spreads") | {"diagnostics": diagnostics}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        model = super().from_record(record, reader)
        model.has_intervals = True
        model.diagnostics = record["diagnostics"]
        # An early file lacks these, and its guide then takes its sites from the coefficients.
        model.site_centres = record.get("site_centres", {})
        model.site_spreads = record.get("site_spreads", {})
        return model

    def guide(self, model: SparseRegression) -> PosteriorGuide:
        """The posterior as a guide for the fit's Pyro model."""
        mean = self.weights.detach()[:, 0]
        centres = self._start(model, mean) | self.site_centres
        sites = latent_sites(model, self.design, self.y, centres)
        return PosteriorGuide(sites, self.site_spreads, None if model.collapsed else mean, self.root)

    def departure_from(self, solution: Solution) -> float:
        """The mean squared difference from FastLaplace's expansion at new points, over that one's error on the folds.

        The terms are orthonormal, so the coefficients give it exactly. If it is large, so is this model's error.
        """
        difference = self.weights.detach()[:, 0] - solution.coefficients[self.kept]
        return float(difference.square().sum()) / max(float(self.error), _NEGLIGIBLE_ERROR)

    def _summarise_sites(self, model: SparseRegression, draws: dict[str, Tensor]) -> None:
        """Keep the mean and the standard deviation of each site's unconstrained draws."""
        self.site_centres = {}
        self.site_spreads = {}
        first_draw = {name: values[0] for name, values in draws.items()}
        for site in latent_sites(model, self.design, self.y, first_draw):
            unconstrained = site.transform.inv(draws[site.name])
            self.site_centres[site.name] = site.transform(unconstrained.mean(dim=0))
            self.site_spreads[site.name] = unconstrained.std(dim=0).clamp_min(1e-6)  # A chain may never have moved.

    def _screened_terms(self) -> Tensor:
        """A mask of the candidates: FastLaplace's terms, and as many of the simplest others as the runs can bear."""
        active = int(self.kept.sum())
        spare_runs = len(self.y) - active
        extra = max(1, min(active, spare_runs // 4))
        return self.kept.index_fill(0, self._simplest_left_out(extra), True)

    def _start(self, model: SparseRegression, coefficients: Tensor) -> dict[str, Tensor]:
        """Values of the model's sites that suit these ``(terms,)`` coefficients."""
        return start_near(model, coefficients, len(self.y), max(self.scatter, _LEAST_NOISE))

    def _draws(self) -> Iterator[Draws]:
        """The runs can't tell how much of the scatter is noise and how much is missing terms, so any share may be."""
        coefficients = self.weights.detach() + self.deviations[..., None]
        places = self._simplest_left_out(_HIDING_PLACES)
        if not len(places):
            yield Draws(coefficients)
            return
        rng = np.random.default_rng([self.seed, 1])
        term_shares = rng.dirichlet(np.full(len(places), _HIDDEN_TERMS / len(places)), DRAWS)
        missing_share = rng.random((DRAWS, 1))
        variances = torch.from_numpy(term_shares * missing_share * self.scatter).to(self.y)
        hidden = Basis(self.basis.inputs, indices=self.candidates.indices[places]).to(self.y.device)
        yield Draws(coefficients, partial(_hidden_variance, hidden, variances))

    def _simplest_left_out(self, count: int) -> Tensor:
        """The places of the candidates of lowest degree, among those that are not kept."""
        places = (~self.kept).nonzero()[:, 0]
        degrees = self.candidates.total_degrees[places]
        return places[degrees.argsort(stable=True)[:count]]


def _fast_laplace_sites(solution: Solution, kept: Tensor) -> dict[str, Tensor]:
    """FastLaplace's γ and λ, as values of the sites of ``LaplaceModel``. The constant term has no γ."""
    if solution.ridge is None or solution.noise is None or kept.sum() < 2:
        return {}
    gamma = solution.noise / solution.ridge[kept][1:]
    return {"gamma": gamma, "rate": 2 * max(len(gamma) - 1, 1) / gamma.sum()}


def _hidden_variance(hidden: Basis, variances: Tensor, masks: Tensor) -> Tensor:
    """``(draws, sets, 1)`` how much of the ``(draws, terms)`` variances lies within each set of inputs."""
    within = hidden.within(masks).to(variances)
    return (variances @ within.T)[..., None]
