"""``StochasticEstimator``: what the models of a stochastic simulator offer."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchpce import statistics
from torchpce.checks.summary import Summary, report
from torchpce.core.arrays import FloatArray, Result, in_kind, to_numpy
from torchpce.core.errors import FitWarning, check_choice, check_count, check_number, warn
from torchpce.core.modes import once_per_fit
from torchpce.core.random import RandomState, make_rng
from torchpce.estimators.base import Estimator
from torchpce.estimators.under import UnderOtherInputs
from torchpce.expansion import Posterior
from torchpce.expansion.model import Model, Part
from torchpce.fitting.fit import Fit
from torchpce.fitting.output import standardised
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.models.response import Response
from torchpce.models.series import Series
from torchpce.solvers.candidates import Designs, Space
from torchpce.solvers.location_scale import fit_location_scale
from torchpce.statistics.output_limits import OutputLimits
from torchpce.statistics.projection import ModelFunction, project_paths
from torchpce.statistics.sobol import Groups
from torchpce.stochastic.distribution import BatchDistribution
from torchpce.stochastic.response import CLOSER, ScatteredOutput

_FEWEST_RUNS = 20
_FEW_RUNS = 80
# Shares of the variance that the mean leaves: no more than the error of a fit, and so little that it may be.
_NO_SCATTER = 1e-7
_LITTLE_SCATTER = 1e-3
_CLEAR_MISS = 0.01
_OTHERS = "PCEGPR or SparsePCE (--method pce-gpr)"


class StochasticEstimator(Estimator):
    """Base of the estimators of a response's whole distribution. Each output gets its own model.

    ``predict`` gives the distribution's mean and standard deviation, so ``loo_error_`` and ``cv_error`` include the
    simulator's own scatter. ``sample_weight`` multiplies log likelihoods.
    """

    _is_deterministic = False

    def _space(self) -> Space:
        """The candidate terms of the mean."""
        raise NotImplementedError

    def _fit_response(self, runs: Runs, output: ScatteredOutput, seed: int) -> Response:
        """The model of one output."""
        raise NotImplementedError

    def _fit(self, runs: Runs, seed: int) -> Fit:
        if runs.outputs.complex:
            raise ValueError("Complex data not supported: fit the magnitude, or the real and imaginary parts.")
        if len(runs.x) < _FEWEST_RUNS:
            raise ValueError(
                f"Learning the output's distribution needs at least {_FEWEST_RUNS} runs, and better several hundred; "
                f"got {len(runs.x)}. PCEGPR (--method pce-gpr) fits the mean and one noise level from fewer."
            )
        if len(runs.x) < _FEW_RUNS:
            warn(
                f"{len(runs.x)} runs are too few to show the distribution's shape. For the mean alone, use PCEGPR.",
                FitWarning,
            )
        return self._fit_fold(runs.detached(), seed)

    def _fit_fold(self, runs: Runs, seed: int) -> Fit:
        for j, name in enumerate(runs.outputs.names):
            if runs.constant[j]:
                raise ValueError(f"{name} is constant, with no scatter. Leave it out, or use {_OTHERS}.")
        designs = Designs(runs.inputs, runs.x, runs.weights)
        fit_output = partial(self._fit_output, runs, designs, seed)
        return Fit(runs, self._map(fit_output, range(len(runs.outputs.names)), runs))

    def _fit_output(self, runs: Runs, designs: Designs, seed: int, j: int) -> Part:
        column = torch.tensor([j], device=runs.x.device)
        (_, y, _, _), shift, scale = standardised(runs, column)
        start = fit_location_scale(designs, y[:, 0], self._space())
        _check_scatter(runs.outputs.names[j], float(start.left_out.square().mean()))
        weights = designs.roots.square()
        output = ScatteredOutput(runs.inputs, runs.x, y[:, 0], weights, float(shift), float(scale), start)
        response = self._fit_response(runs, output, seed + j)
        return Part(response, column, torch.zeros_like(shift), torch.ones_like(scale))

    def conditional(self, X: ArrayLike, *, output: str | int | None = None) -> BatchDistribution:
        """One output's torch distribution at each of ``(n, d)`` points, differentiable in ``X``."""
        return self._response(output).module(self._points(X))

    def sample(self, X: ArrayLike, count: int | None = None, random_state: RandomState = None) -> Result:
        """New runs at the points, shaped as by ``predict``; ``count`` of them add a first axis."""
        points = self._points(X)
        rng = make_rng(random_state)
        repeats = () if count is None else (check_count("count", count),)
        draws = []
        for response in _responses(self._fitted):
            levels = torch.from_numpy(rng.random((2, *repeats, *points.shape[:-1]))).to(points)
            draws.append(response.module(points).from_uniform(levels.clamp_min(1e-16)))
        runs = draws[0] if self._runs.outputs.single else torch.stack(draws, dim=-1)
        return in_kind(runs, isinstance(X, Tensor))

    def _graded_errors(self) -> FloatArray:
        """A residual is mostly scatter. So this is how far the distributions miss, in probability, if clearly so."""
        if not self._is_cross_validated:
            return np.zeros(len(self.output_names_))
        checks = [self.calibration(output=j) for j in range(len(self.output_names_))]
        return np.array([check.distance if check.p_value < _CLEAR_MISS else 0.0 for check in checks])

    def moments(self, level: float = 0.95) -> statistics.Moments:
        """The moments over both the inputs and the simulator's randomness."""
        return statistics.moments(self._analysis("output"), level)

    def sobol(
        self,
        level: float = 0.95,
        *,
        of: str = "output",
        probability: float | None = None,
        normalize: bool = True,
        pairs: bool = False,
        groups: Groups | None = None,
    ) -> statistics.SobolIndices:
        """Sobol' indices of the ``"output"`` (the classical ones), its ``"mean"``, ``"variance"`` or ``"quantile"``.

        A quantile needs its ``probability``. A total index of the output includes interactions with the surrogate's
        latent variable, which is not the simulator's own randomness. The other arguments are as for a deterministic
        model.
        """
        if (check_choice("of", of, ("output", "mean", "variance", "quantile")) == "quantile") == (probability is None):
            raise ValueError('of="quantile" needs a probability, such as 0.95, and no other choice takes one.')
        analysis = (
            self._analysis(of) if probability is None else self._quantile_analysis(_checked_probability(probability))
        )
        groups = {name: [name] for name in self.inputs_.names} if groups is None else groups
        return statistics.sobol(analysis, level, normalize=normalize, pairs=pairs, groups=groups)

    def distribution(self, *, output: str | int | None = None) -> statistics.OutputDistribution:
        """One output's distribution over both the inputs and the simulator's randomness."""
        return statistics.distribution(self._analysis("output"), output=output)

    def calibration(
        self, X: ArrayLike | None = None, y: ArrayLike | None = None, *, output: str | int | None = None
    ) -> statistics.Calibration:
        """Where other runs fall in their predicted distributions. Without any, the fit is repeated on five folds."""
        j = self._checked_fit().runs.outputs.index(output)
        if X is None and y is None:
            _, ranks = self._held_out(5)
            return statistics.Calibration(to_numpy(ranks[:, j]))
        predicted = self._response(j).module(self._points(X))
        values = self._runs.outputs.read(y, "y")
        if values.ndim == 2 and values.shape[1] == len(self.output_names_):
            values = values[:, j]
        if values.shape != predicted.batch_shape or not values.isfinite().all():
            raise ValueError(f"y must hold one finite output for each row of X; got shape {tuple(values.shape)}.")
        return statistics.Calibration(to_numpy(predicted.cdf(values)))

    def under(self, inputs: Inputs | Mapping[str, object]) -> "StochasticUnder":
        """The same model, with statistics and a verdict for other distributions of the inputs that are named."""
        return StochasticUnder.of(self, inputs)

    def summary(self, level: float = 0.95) -> Summary:
        """The verdict, the share of the scatter, the calibration once it is known, and the statistics, as text."""
        shares = 1 - self._variance("mean") / self._variance("output")
        lines = [
            f"The simulator's own scatter is {share:.1%} of the variance of {name}."
            for name, share in zip(self.output_names_, shares.tolist(), strict=True)
        ]
        if self._is_cross_validated:
            lines = [self.calibration(output=j).verdict for j in range(len(shares))] + lines
        else:
            lines.append("calibration() checks the predicted distributions on runs that the fit never saw.")
        tables = {"Moments": self.moments(level), "Sobol' indices": self.sobol(level)}
        for of in ("mean", "variance"):
            if (self._variance(of) > 0).all():
                tables[f"Sobol' indices of the {of}"] = self.sobol(level, of=of)
        return report(self._describe(), self._runs, self.verdict(), lines, tables)

    @property
    @once_per_fit
    def module_(self) -> nn.Module | list[nn.Module | None] | None:
        """A trainable copy of the ``nn.Module`` from points to distributions; for several outputs a list."""
        return self._checked_fit().each(lambda response, _: copy.deepcopy(response.module).requires_grad_())

    def _assess(self, fit: Fit, x: Tensor, y: Tensor) -> list[Tensor]:
        """The predictions, and each run's probability of a lower value."""
        ranks = [response.module(x).cdf(y[:, j]) for j, response in enumerate(_responses(fit))]
        return [fit.mean(x), torch.stack(ranks, dim=1)]

    def _response(self, output: str | int | None) -> Response:
        fit = self._checked_fit()
        return _responses(fit)[fit.runs.outputs.index(output)]

    def _variance(self, of: str) -> Tensor:
        """``(m,)`` the variance of the ``"output"``, its ``"mean"`` or its ``"variance"`` function."""
        return self._analysis(of).decompose().variance.value

    @once_per_fit
    def _analysis(self, of: str) -> statistics.Analysis:
        parts = [response.functions.posterior(of) for response in _responses(self._fitted)]
        limits = OutputLimits(self._moment_limits().orders if of != "variance" else None)
        if self._fitted.fitted_inputs is None:
            return statistics.Analysis(parts, self._runs.outputs, magnify=CLOSER, limits=limits)
        projected = []
        for series in parts:
            old = series.basis.inputs  # Any further inputs, such as a latent variable, stay.
            joint = self.inputs_.extended({name: old[name] for name in old.names[len(self.inputs_) :]})
            projected.append(self._projected(Series(series, magnify=CLOSER), joint))
        return statistics.Analysis(projected, self._runs.outputs, limits=limits)

    @once_per_fit
    def _quantile_analysis(self, probability: float) -> statistics.Analysis:
        parts = [self._projected(response.quantile(probability)) for response in _responses(self._fitted)]
        return statistics.Analysis(parts, self._runs.outputs, limits=OutputLimits(self._moment_limits().orders))

    def _projected(self, model: Model, inputs: Inputs | None = None) -> Posterior:
        return project_paths(ModelFunction(model), inputs or self.inputs_, self._runs.x.device)


class StochasticUnder(UnderOtherInputs, StochasticEstimator):
    """What ``under`` gives for a stochastic simulator."""

    original_: StochasticEstimator


def _responses(fit: Fit) -> list[Response]:
    """Each output's model. Constant outputs are refused, so every part holds one."""
    return [cast(Response, part.model) for part in fit.parts]


def _checked_probability(probability: float) -> float:
    if check_number("probability", probability, above=0) >= 1:
        raise ValueError(f"probability must be below 1; got {probability}.")
    return float(probability)


def _check_scatter(name: str, share: float) -> None:
    if share < _NO_SCATTER:
        raise ValueError(f"{name} has no scatter: a smooth function of the inputs fits every run. Use {_OTHERS}.")
    if share < _LITTLE_SCATTER:
        warn(
            f"{name} has almost no scatter: {share:.1g} of its variance, which may be the error of the fit. If the "
            f"simulator is deterministic, use {_OTHERS}.",
            FitWarning,
        )
