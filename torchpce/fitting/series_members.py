"""Finite series as members of a mixture: a sparse expansion, or PCE-GPR on many runs."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpce.core.optimize import minimize
from torchpce.core.random import normal
from torchpce.expansion import Basis
from torchpce.expansion.leave_groups_out import leave_out_of_regression
from torchpce.fitting.fit import Part
from torchpce.fitting.members import Candidate
from torchpce.fitting.output import Output
from torchpce.fitting.term_selection import Searched
from torchpce.gp.fixed_transforms import Held
from torchpce.gp.transforms import Transform
from torchpce.gp.warp import Warped
from torchpce.models.linear import LinearModel
from torchpce.models.mixture import MIXTURE_DRAWS, Field, Member
from torchpce.models.truncated import TruncatedProcess
from torchpce.solvers.least_squares import LinearFit

_TOLERANCE = 1e-2
# The least mean square of residuals on the transformed scale that is more than rounding.
_ROUNDING = 1e-30
# With fewer rows than this beyond the terms, a transform could be bent to fit them.
_LEAST_FREEDOM = 5


class SeriesLatent:
    """A ``Latent`` on the terms of a model.

    Args:
        model: The model, which gives the terms and the shape of the errors.
        coefficients: ``(terms, s)`` the coefficients in each state.
        factors: ``(s,)`` the factor on the model's variances in each state.
    """

    def __init__(self, model: LinearModel | TruncatedProcess, coefficients: Tensor, factors: Tensor) -> None:
        self.model = model
        self.coefficients = coefficients
        self.factors = factors

    def __len__(self) -> int:
        return len(self.factors)

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        means = self.model.basis.combine(x, self.coefficients)[..., None]
        if not variance:
            return means, None
        variances = self.model.predict(x, True)[1]
        assert variances is not None
        return means, (variances * self.factors)[..., None]

    def noise(self, x: Tensor) -> Tensor:
        return (self.model.noise * self.factors)[:, None].expand(len(x), -1, -1)

    def correlation(self, x: Tensor) -> Tensor:
        rows = _unit_rows(*self._error_terms(), x)
        return rows @ rows.T

    def unit_field(self, rng: np.random.Generator) -> Field:
        basis, root = self._error_terms()
        return partial(_field, basis, root, normal(rng, root.shape[1], MIXTURE_DRAWS, like=root))

    def _error_terms(self) -> tuple[Basis, Tensor]:
        """The terms, and a root of their covariance up to a factor."""
        model = self.model
        return model.basis, model.root if isinstance(model, LinearModel) else model.solved.root


def series_candidate(part: Part, output: Output, transform: Held | None) -> Candidate:
    """A series as it was fitted: to the physical output, or to its transformed runs."""
    model = part.model
    assert isinstance(model, LinearModel | TruncatedProcess)
    shift, scale = part.shift, part.scale
    if transform is None:
        shift = (shift - output.shift) / output.scale
        scale = scale / output.scale
    own = model.coefficients if isinstance(model, LinearModel) else model.solved.mean
    latent = SeriesLatent(model, model.basis.is_constant[:, None] * shift + scale * own, scale**2)
    member = Member(latent, transform, torch.zeros(1, 0, dtype=torch.float64, device="cpu"))
    return _scored(member, output, scale * model.loo_residuals.detach(), _optimism(model, output))


def refined_candidate(searched: Searched, model: LinearModel, output: Output, transform: Held) -> Candidate:
    """A sparse expansion of transformed runs, with the transform fitted again on its terms and at a few states."""
    regression = _Regression(searched, model, transform.family)
    if not transform.family.size or regression.freedom < _LEAST_FREEDOM:
        return series_candidate(searched.part(model), output, transform)
    optimism = _optimism(model, output)
    best = minimize(regression.loss, transform.raw_parameters, tolerance=_TOLERANCE, curvature=regression.curvature).x
    raw_states = best + _sigma_points(regression.curvature(best, max(optimism, 1.0)))

    z = transform.family.rows(raw_states, output.rows.y)[0]
    coefficients = regression.coefficients(z)
    changes = regression.squares(z.detach()) / regression.squares(regression.searched_z)
    latent = SeriesLatent(model, coefficients, searched.scale**2 * changes)
    best_z = transform.family.rows(best, transform.y)[0]
    residuals = searched.scale * model.loo_residuals + regression.left_out(best_z - regression.searched_z)
    return _scored(Member(latent, transform.family, raw_states), output, residuals, optimism)


class _Regression:
    """Least squares on a model's terms, for any transform of a family. Transformed rows ``z`` are ``(rows, s)``."""

    def __init__(self, searched: Searched, model: LinearModel, family: Transform) -> None:
        self._family = family
        self._designs = searched.search.designs
        self._roots = self._designs.roots[:, None]
        self._design = self._designs.matrix(searched.found.basis)[:, model.kept]
        ridge = searched.found.solution.ridge
        self._fit = LinearFit(self._design, None if ridge is None else ridge[model.kept])
        constant = model.basis.is_constant[:, None] * searched.shift
        self._searched_coefficients = constant + searched.scale * model.coefficients.detach()
        is_value = torch.arange(len(self._roots), device=self._roots.device) < len(self._designs.x)
        self.searched_z = is_value[:, None] * searched.shift + searched.scale * searched.y.detach()
        self.freedom = len(self._roots) - len(model.basis)

    def coefficients(self, z: Tensor) -> Tensor:
        """``(terms, s)``. Only the change is fitted, so that a solver's own shrinkage stays."""
        return self._searched_coefficients + self._fit.coefficients((z - self.searched_z) * self._roots)

    def residuals(self, z: Tensor) -> Tensor:
        """``(rows, s)`` with their weights."""
        return z * self._roots - self._design @ self.coefficients(z)

    def squares(self, z: Tensor) -> Tensor:
        """``(s,)`` their mean square."""
        return self.residuals(z).square().mean(dim=0) + _ROUNDING

    def left_out(self, z: Tensor) -> Tensor:
        """``(n, 1)`` the residual of each run when the fit leaves it out."""
        residuals = self._fit.residual(z * self._roots)
        designs = self._designs
        q = self._fit.q
        residuals, one_minus_leverage = leave_out_of_regression(
            designs.inputs, designs.x, designs.derivatives, q, q, residuals
        )
        return residuals / one_minus_leverage.clamp_min(1e-8)[:, None] / self._roots[: len(one_minus_leverage)]

    def loss(self, raw_parameters: Tensor) -> tuple[float, Tensor]:
        """The negative log posterior density of the transform (Box and Cox 1964, eq. 22), and its gradient."""
        warped = Warped.of(self._family, raw_parameters, self._family.y)
        residuals = self.residuals(warped.z)[:, 0]
        squares = self.squares(warped.z)[0]
        misfit = self.freedom * (squares.log() / 2 - warped.log_jacobian / len(residuals))
        in_squares = residuals @ self._fit.residual(warped.z_slopes * self._roots) / squares
        gradient = self.freedom * (in_squares - warped.jacobian_slopes) / len(residuals)
        penalty, slopes = self._family.penalty(raw_parameters)
        loss = float(misfit) + penalty
        return math.inf if math.isnan(loss) else loss, gradient.cpu() + slopes

    def curvature(self, raw_parameters: Tensor, optimism: float = 1.0) -> Tensor:
        """Its Gauss-Newton curvature, if the true error is ``optimism`` times what the residuals show."""
        warped = Warped.of(self._family, raw_parameters, self._family.y)
        n = len(warped.z)
        to_same_jacobian = self.residuals(warped.z) * warped.jacobian_slopes / n
        changes = self._fit.residual(warped.z_slopes * self._roots) - to_same_jacobian
        variance = optimism * self.squares(warped.z) * n / self.freedom
        return (changes.T @ changes / variance).cpu() + self._family.precision(raw_parameters)


def _sigma_points(precision: Tensor) -> Tensor:
    """``(2 size, size)`` equally likely points with mean 0 and the covariance of this precision."""
    values, vectors = torch.linalg.eigh(precision)
    least = values.max() * torch.finfo(values.dtype).eps
    axes = (vectors * (len(values) / values.maximum(least)).sqrt()).T
    return torch.cat([axes, -axes])


def _optimism(model: LinearModel | TruncatedProcess, output: Output) -> float:
    """The error on folds that chose no terms, over the leave-one-out error."""
    if not isinstance(model, LinearModel):
        return 1.0
    return (float(model.error) + _ROUNDING) / (_mean_square(model.loo_residuals[:, 0], output) + _ROUNDING)


def _scored(member: Member, output: Output, residuals: Tensor, optimism: float) -> Candidate:
    """A candidate, from its ``(n, 1)`` left-out residuals on the transformed scale."""
    if member.transform is not None:
        y = output.rows.y.detach()[: len(residuals)]
        z = member.transform.forward(member.parameters, y)[0]
        variance = optimism * residuals.square().mean()
        residuals = y - member.moments(z - residuals, variance)[0].mean(dim=1, keepdim=True)
    error = _mean_square(residuals[:, 0], output)
    return Candidate("series", member, residuals[:, 0], error, len(residuals), optimism)


def _mean_square(residuals: Tensor, output: Output) -> float:
    weights = output.runs.weights
    return float(weights @ residuals.square() / weights.sum())


def _unit_rows(basis: Basis, root: Tensor, x: Tensor) -> Tensor:
    rows = basis(x) @ root
    return rows / rows.norm(dim=1, keepdim=True).clamp_min(1e-150)


def _field(basis: Basis, root: Tensor, scores: Tensor, x: Tensor, count: int) -> Tensor:
    return _unit_rows(basis, root, x) @ scores[:, :count]
