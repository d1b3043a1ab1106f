"""The sparse expansion in a blend, and the trial that tells whether its search is worth the time."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import torch

from torchpce.core.errors import TooLargeError
from torchpce.expansion.model import Model
from torchpce.expansion.prediction import Prediction
from torchpce.fitting.learner import Candidate, Learner
from torchpce.fitting.output import Output
from torchpce.fitting.process_members import EXACT
from torchpce.fitting.runs import JobMap, Runs, in_order
from torchpce.fitting.term_selection import Searched, search_outputs
from torchpce.gp.map_estimate import MAPEstimate
from torchpce.gp.noise import NoiseProfile
from torchpce.models.linear import LinearModel
from torchpce.models.states import SeriesStates
from torchpce.solvers.candidates import Space
from torchpce.solvers.cross_validation import Fold
from torchpce.solvers.methods import AUTO_SOLVERS, make_method, scout_of
from torchpce.solvers.omp import OMP
from torchpce.solvers.regression import Regression
from torchpce.solvers.truncations import NOTHING_FOUND, optimism

_FOLDS = 5
# The trial ranks so many terms, and offers the solver so many for each row.
_RANKED_TERMS = 1000
_TERMS_PER_ROW = 2
_PATIENCE = 12


def expected_sparse_error(polynomial: MAPEstimate, column: int = 0) -> float:
    """About a sparse expansion's relative error: that of OMP on the terms that a PCE-GPR finds largest."""
    likelihood = polynomial.likelihood
    spectrum = likelihood.gram.spectrum(likelihood.split(polynomial.raw_parameters).kernel)
    assert spectrum is not None
    spectrum = spectrum.to(likelihood.y.device)
    basis = spectrum.leading_basis(likelihood.inputs, _RANKED_TERMS)
    design = likelihood.design(basis)
    weights = likelihood.factorize(polynomial.raw_parameters).conditioned.weights[:, column]
    sizes = (spectrum.of(basis) * (weights @ design)).abs()
    largest = sizes.masked_fill(basis.is_constant, torch.inf).topk(min(len(basis), _TERMS_PER_ROW * len(design)))
    problem = Regression.of(design[:, largest.indices], likelihood.y[:, column], likelihood.weights)

    def cost(error: float, terms: list[int]) -> float:
        return error * optimism(len(basis), len(terms), len(design))

    return OMP.cheapest_set(problem, corrected=True, patience=_PATIENCE, cost=cost).error or 0.0


class SparseLearner(Learner):
    """The default sparse expansion. Its error is that of folds which chose no terms."""

    name = "SparsePCE"
    starts_folds = True

    def fit(self, output: Output, seed: int, others: Sequence[Candidate]) -> Candidate | None:
        if not _may_win(output, min(each.error for each in others)):
            return None
        runs = output.runs
        alone = dataclasses.replace(runs, constant=torch.ones_like(runs.constant).index_fill(0, output.column, False))
        try:
            _, (found,) = search_by_default(alone, seed, in_order)
        except TooLargeError:
            return None
        model = LinearModel(found.search, found.found, found.y)
        factor = found.scale / output.scale
        n = len(runs.x)
        held_out = factor * (found.search.held_out(found.found) / found.search.designs.roots)[:n]

        # A process tells noise from missing terms.
        likelihood = output.plain.likelihood
        state = likelihood.factorize(output.plain.raw_parameters)
        noise = state.noise.rows[:n].mean() * likelihood.total_variance(state)
        noise_share = float((noise / (factor**2 * model.noise).clamp_min(1e-300)).clamp(max=1))
        features = likelihood.noise_features
        profile = None if features is None else NoiseProfile.of(features, state.noise.slopes, runs.x)

        series = SeriesStates.of(model, (found.shift - output.shift) / output.scale, factor)
        member = series.with_noise_share(noise_share, held_out, profile)
        error = float(model.error * factor**2)
        return Candidate(self.name, member, factor * model.loo_residuals[:, 0], error, len(found.search.folds))

    def predict_fold(self, start: Model, output: Output, fold: Fold) -> Prediction:
        # The search had folds of its own.
        _, held = fold
        residuals = cast(SeriesStates, start).held_out
        assert residuals is not None
        return Prediction(output.rows.y[held] - residuals[held, None], start.predict(output.rows.x[held]).run_variance)


def search_by_default(runs: Runs, seed: int, map_jobs: JobMap) -> tuple[Runs, list[Searched]]:
    """Return ``search_outputs`` with the options of a default ``SparsePCE``."""
    methods = [make_method(solver) for solver in AUTO_SOLVERS]
    return search_outputs(runs, Space(), methods, scout_of(methods), _FOLDS, seed, map_jobs)


def _may_win(output: Output, least_error: float) -> bool:
    """Return whether a trial of OMP justifies the full search. Processes that found nothing can't guide that trial."""
    if output.rows.derivatives is not None or not EXACT < least_error < NOTHING_FOUND:
        return True
    return min(map(expected_sparse_error, output.polynomial_estimates)) <= least_error
