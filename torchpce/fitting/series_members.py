"""A finite series as a candidate for a transformed fit: a sparse expansion, or PCE-GPR on many runs."""

import math
from typing import cast

import torch
from torch import Tensor

from torchpce.core.optimize import minimize
from torchpce.expansion.leave_groups_out import RowGroups, leave_out_of_regression
from torchpce.expansion.model import Model, Part
from torchpce.fitting.learner import Candidate
from torchpce.fitting.output import Output
from torchpce.fitting.term_selection import Searched
from torchpce.gp.transforms import Held, Transform
from torchpce.gp.warp import Warped
from torchpce.models.linear import LinearModel
from torchpce.models.mapped import Transformed
from torchpce.models.states import SeriesStates
from torchpce.models.truncated import TruncatedProcess
from torchpce.solvers.least_squares import LinearFit

_TOLERANCE = 1e-2
# The least mean square of residuals on the transformed scale that is more than rounding.
_ROUNDING = 1e-30
# With fewer rows than this beyond the terms, a transform could be bent to fit them.
_LEAST_FREEDOM = 5


def series_candidate(part: Part, output: Output, transform: Held | None) -> Candidate:
    """A series as it was fitted: to the physical output, or to its transformed runs."""
    model = cast(LinearModel | TruncatedProcess, part.model)
    shift, scale = part.shift, part.scale
    if transform is None:
        shift = (shift - output.shift) / output.scale
        scale = scale / output.scale
    series = SeriesStates.of(model, shift, scale)
    parameters = torch.zeros(1, 0, dtype=torch.float64, device="cpu")
    return _scored(series, transform, parameters, output, scale * model.loo_residuals.detach())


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
    series = SeriesStates(model, coefficients, searched.scale**2 * changes)
    best_z = transform.family.rows(best, transform.y)[0]
    residuals = searched.scale * model.loo_residuals + regression.left_out(best_z - regression.searched_z)
    return _scored(series, transform.family, raw_states, output, residuals)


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
        self._searched_coefficients = constant + searched.scale * model.weights.detach()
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
        groups = RowGroups.of(self._designs.inputs, self._designs.x, self._designs.derivatives)
        errors, _ = leave_out_of_regression(groups, self._fit.q, self._fit.q, residuals)
        return errors / self._roots[: len(errors)]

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
    """The error on any folds that chose no terms, over the leave-one-out error."""
    loo_error = output.mean_square(model.loo_residuals.detach()[:, 0])
    return 1.0 if model.error is None else (float(model.error) + _ROUNDING) / (loo_error + _ROUNDING)


def _scored(
    series: SeriesStates, transform: Transform | None, parameters: Tensor, output: Output, residuals: Tensor
) -> Candidate:
    """A candidate, from any transform's ``(s, size)`` values and the ``(n, 1)`` left-out residuals on its scale."""
    model: Model = series
    optimism = _optimism(series.model, output)
    if transform is not None:
        model = Transformed(series, transform, parameters)
        y = output.rows.y.detach()[: len(residuals)]
        z = transform.forward(parameters, y)[0]
        variance = optimism * residuals.square().mean()
        residuals = y - transform.moments(parameters, z - residuals, variance)[0].mean(dim=1, keepdim=True)
    return Candidate("series", model, residuals[:, 0], output.mean_square(residuals[:, 0]), len(residuals), optimism)
