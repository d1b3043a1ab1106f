"""The prediction of each kind of model, in the steps of a graph."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.curves import tabulated
from torchpce.core.graph import Value, join
from torchpce.expansion.formulas import basis_terms
from torchpce.fitting.bounds import UNBOUNDED
from torchpce.fitting.fidelity_members import OverCheapLatent
from torchpce.fitting.fit import ConstantModel
from torchpce.fitting.series_members import SeriesLatent
from torchpce.fitting.sparse_member import LinearLatent
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.formulas import state_means
from torchpce.models.components import Components
from torchpce.models.linear import LinearModel
from torchpce.models.mixture import Latent, Member, Mixture, Normals
from torchpce.models.process import Process
from torchpce.models.truncated import TruncatedProcess

_TRANSFORM_KNOTS = 513
# A transform's table reaches this far beyond the values at typical points, on its standardised scale.
_TRANSFORM_MARGIN = 2.0


def model_mean(x: Value, model: object, points: Tensor) -> Value:
    """``(m,)`` a model's prediction, given ``(k, d)`` typical points. Other kinds raise ``NotImplementedError``."""
    if isinstance(model, ConstantModel):
        return x.take([0]) * 0 + model.y.mean(dim=0)
    if isinstance(model, LinearModel):
        return basis_terms(x, model.basis) @ model.coefficients
    if isinstance(model, TruncatedProcess):
        return basis_terms(x, model.basis) @ model.solved.mean
    if isinstance(model, Process):
        return state_means(x, model.best)[0]
    if isinstance(model, Components):
        return join([model_mean(x, process, points) for process in model.processes]) @ model.loadings
    if isinstance(model, Mixture):
        return _mixture_mean(x, model, points)
    raise NotImplementedError


def _mixture_mean(x: Value, mixture: Mixture, points: Tensor) -> Value:
    """A mixture's weights and transforms depend a little on each state's variance, which is held at its usual size.

    The variances themselves would take a matrix of runs by runs for each state.
    """
    normals = mixture.normals(points)
    pairs = zip(mixture.members, normals, strict=True)
    outputs = [_member_outputs(_latent_means(x, member.latent, points), member, own) for member, own in pairs]
    return join(outputs) @ mixture.state_shares(normals).mean(dim=0)


def _latent_means(x: Value, latent: Latent, points: Tensor) -> Value:
    """``(s,)`` the mean in each state."""
    if isinstance(latent, Ensemble):
        return join(state_means(x, latent))
    if isinstance(latent, SeriesLatent):
        return basis_terms(x, latent.model.basis) @ latent.coefficients
    if isinstance(latent, LinearLatent):
        return model_mean(x, latent.model, points) * latent.scale + latent.shift
    if isinstance(latent, OverCheapLatent) and latent.cheap is not None:
        cheap = model_mean(x, latent.cheap.part.model, points).take([latent.cheap.place])
        return join(state_means(join([x, cheap]), latent.process)) * latent.scale + cheap * latent.slope + latent.shift
    raise NotImplementedError


def _member_outputs(means: Value, member: Member, normals: Normals) -> Value:
    if member.transform is None and member.bounds == UNBOUNDED:
        return means
    variances = (normals.variances + normals.noises).median(dim=0).values
    low = float(normals.means.min()) - _TRANSFORM_MARGIN
    high = float(normals.means.max()) + _TRANSFORM_MARGIN
    usual = to_numpy(normals.means[:, 0])
    knots = np.concatenate(
        [np.linspace(low, high, _TRANSFORM_KNOTS // 2), np.quantile(usual, np.linspace(0, 1, _TRANSFORM_KNOTS // 2))]
    )
    knots = np.unique(knots.round(6))
    return tabulated(means, partial(_expected_outputs, member, variances), knots)


def _expected_outputs(member: Member, variances: Tensor, means: FloatArray) -> FloatArray:
    given = torch.from_numpy(means).to(variances)
    return to_numpy(member.moments(given, variances.expand_as(given))[0])
