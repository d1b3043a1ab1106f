"""Cross-validation of a blend, in which each fold starts from the fit to all runs.

A fold fits each process's hyperparameters, noise and transform again. It keeps the members, their weights and the
family of the transform. A sparse member has its own folds already.
"""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.fitting.fit import Part
from torchpce.fitting.members import ProcessLatent, process_member
from torchpce.fitting.runs import ROUNDING, Runs, is_constant
from torchpce.fitting.sparse_member import LinearLatent
from torchpce.fitting.transform_choice import MAPEstimate
from torchpce.gp.kernels.gram import Gram
from torchpce.gp.kernels.rough_gram import RoughGram
from torchpce.gp.kernels.series_gram import SeriesGram
from torchpce.gp.likelihood import MarginalLikelihood
from torchpce.models.mixture import Member, Mixture
from torchpce.solvers.cross_validation import Fold

# A search that goes on to its end raises the error on the folds by just a few percent more.
_MOST_STEPS = 4


def can_start_folds(runs: Runs, part: Part, folds: Sequence[Fold]) -> bool:
    """Not where an output has a floor or a ceiling, or is constant in a fold: its members may then be others."""
    if not isinstance(part.model, Mixture):
        return True
    y = runs.y.detach()[:, part.columns]
    is_inlier = _tame(runs, part)
    subsets = (kept[is_inlier[kept]] for kept, _ in folds)
    return not part.model.is_bounded and all(len(kept) > 1 and not is_constant(y[kept], ROUNDING) for kept in subsets)


@torch.no_grad()
def fold_predictions(runs: Runs, folds: Sequence[Fold], part: Part) -> Tensor:
    """``(n, columns)`` each run's prediction by the fold that holds it out, in physical units."""
    mixture = part.model
    if not isinstance(mixture, Mixture):
        return part.shift + part.scale * mixture.predict(runs.x, False)[0]
    is_inlier = _tame(runs, part)
    y = (runs.y[:, part.columns] - part.shift)[:, 0] / part.scale
    predictions = torch.zeros_like(y)
    for member in mixture.members:
        if isinstance(member.latent, LinearLatent):
            at_runs = member.normals(runs.x).means[:, 0]
            predictions += member.weight * at_runs.masked_scatter(is_inlier, y[is_inlier] - member.latent.held_out)

    processes = [member for member in mixture.members if isinstance(member.latent, ProcessLatent)]
    weight = sum(member.weight for member in processes)
    places = is_inlier.cumsum(dim=0) - 1
    for kept, held in progress(folds if processes else [], "Folds"):
        members = [_refitted(member, places[kept[is_inlier[kept]]]) for member in processes]
        fold = Mixture(members, mixture.inputs, runs.x[kept], mixture.loo_residuals[kept], mixture.seed)
        predictions[held] += weight * fold.predict(runs.x[held], False)[0][:, 0]
    return part.shift + part.scale * predictions[:, None]


def _tame(runs: Runs, part: Part) -> Tensor:
    """``(n,)`` a mask of the runs that the members were fitted to."""
    if runs.outliers is None:
        return torch.ones_like(runs.weights, dtype=torch.bool)
    return ~runs.outliers[:, part.columns][:, 0]


def _refitted(member: Member, kept: Tensor) -> Member:
    """A process at its best hyperparameters on some of its runs."""
    assert isinstance(member.latent, ProcessLatent)
    source = member.latent.likelihood
    derivatives, rows = (None, kept) if source.derivatives is None else source.derivatives.select(kept, len(source.x))
    gram: Gram
    if isinstance(source.gram, RoughGram):
        gram = RoughGram(source.gram.kernel, source.x[kept])
    else:
        assert isinstance(source.gram, SeriesGram)
        gram = SeriesGram(source.gram.kernel, source.x[kept], derivatives)
    y = source.y[rows]
    warp = None if member.transform is None else member.transform.on(y, derivatives)
    likelihood = MarginalLikelihood(
        gram, y, source.weights[rows], source.settings, derivatives, warp, source.noise_features
    )
    mode = MAPEstimate.near(likelihood, member.latent.raw_states[0], max_steps=_MOST_STEPS)
    return dataclasses.replace(
        process_member(likelihood, [likelihood.factorize(mode.raw_parameters)], y), weight=member.weight
    )
