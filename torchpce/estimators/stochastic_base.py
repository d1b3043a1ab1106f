"""``StochasticEstimator``: what the models of a stochastic simulator offer."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpce import statistics
from torchpce.core.arrays import as_tensor, in_kind, to_numpy
from torchpce.core.errors import FitWarning, check_choice, check_count, warn
from torchpce.core.random import RandomState, make_rng
from torchpce.estimators.base import Estimator
from torchpce.fitting.fit import Fit, Part, standardised
from torchpce.fitting.runs import Runs
from torchpce.fitting.summary import Summary, report
from torchpce.solvers.candidates import Designs, Space
from torchpce.solvers.location_scale import LocationScale, fit_location_scale
from torchpce.statistics.sobol import Groups
from torchpce.stochastic.functions import Functions
from torchpce.stochastic.response import CLOSER, Response

_FEWEST_RUNS, _FEW_RUNS = 20, 80
# Shares of the variance that the mean leaves: no more than the error of a fit, and so little that it may be.
_NO_SCATTER, _LITTLE_SCATTER = 1e-7, 1e-3
_OTHERS = "PCEGPR or SparsePCE (--method pce-gpr)"


@dataclass(frozen=True)
class Scattered:
    """One output as ``shift + scale * y``, with weights of mean 1 and a first fit of its mean and variance."""

    runs: Runs
    y: Tensor
    weights: Tensor
    shift: float
    scale: float
    start: LocationScale


class StochasticEstimator(Estimator):
    """Base of the estimators of a response's whole law. Each output gets its own model.

    ``predict`` gives the law's mean and deviation, so ``loo_error_`` and ``cv_error`` include the simulator's own
    scatter. ``sample_weight`` multiplies log likelihoods.
    """

    def _space(self) -> Space:
        """The candidate terms of the mean."""
        raise NotImplementedError

    def _respond(self, output: Scattered, seed: int) -> tuple[nn.Module, Functions]:
        """The module and its ``Functions``."""
        raise NotImplementedError

    def _fit(self, runs: Runs, seed: int) -> Fit:
        if runs.outputs.complex:
            raise ValueError("Complex data not supported: fit the magnitude, or the real and imaginary parts.")
        if len(runs.x) < _FEWEST_RUNS:
            raise ValueError(
                f"A law that varies with the inputs needs at least {_FEWEST_RUNS} runs, and better several hundred; "
                f"got {len(runs.x)}. PCEGPR (--method pce-gpr) fits the mean and one noise level from fewer."
            )
        if len(runs.x) < _FEW_RUNS:
            warn(f"{len(runs.x)} runs are too few to show the law's shape. For the mean alone, use PCEGPR.", FitWarning)
        return self._fit_fold(runs.detached(), seed)

    def _fit_fold(self, runs: Runs, seed: int) -> Fit:
        for j, name in enumerate(runs.outputs.names):
            if runs.constant[j]:
                raise ValueError(f"{name} is constant, with no scatter. Leave it out, or use {_OTHERS}.")
        fit_output = partial(self._fit_output, runs, Designs(runs.inputs, runs.x, runs.weights), seed)
        return Fit(runs, self._map(fit_output, range(len(runs.outputs.names)), runs))

    def _fit_output(self, runs: Runs, designs: Designs, seed: int, j: int) -> Part:
        column = torch.tensor([j], device=runs.x.device)
        y, shift, scale = standardised(runs, column)
        start = fit_location_scale(designs, y[:, 0], self._space())
        _check_scatter(runs.outputs.names[j], float(start.left_out.square().mean()))
        output = Scattered(runs, y[:, 0], designs.roots.square(), float(shift), float(scale), start)
        module, functions = self._respond(output, seed + j)
        response = Response(module.requires_grad_(False), functions, start.left_out[:, None] * scale)
        return Part(response, column, torch.zeros_like(shift), torch.ones_like(scale))

    def conditional(self, X: Any, *, output: str | int | None = None) -> Any:
        """One output's law at each of ``(n, d)`` points: a torch distribution, differentiable in ``X``."""
        return self._response(output).module(self._points(X))

    def sample(self, X: Any, count: int | None = None, random_state: RandomState = None) -> Any:
        """New runs at the points, shaped as by ``predict``; ``count`` of them add a first axis."""
        points, rng = self._points(X), make_rng(random_state)
        shape = () if count is None else (check_count("count", count),)
        levels = (torch.from_numpy(rng.random((2, *shape, *points.shape[:-1]))).to(points) for _ in self._fitted.parts)
        draws = [self._response(j).module(points).from_uniform(u.clamp_min(1e-16)) for j, u in enumerate(levels)]
        return in_kind(draws[0] if self._runs.outputs.single else torch.stack(draws, dim=-1), isinstance(X, Tensor))

    def moments(self, level: float = 0.95) -> statistics.Moments:
        """The moments over both the inputs and the simulator's randomness."""
        return statistics.moments(self._analysis("output"), level)

    def sobol(
        self,
        level: float = 0.95,
        *,
        of: str = "output",
        normalize: bool = True,
        pairs: bool = False,
        groups: Groups | None = None,
    ) -> statistics.SobolIndices:
        """Sobol' indices of the ``"output"`` (the classical ones), its ``"mean"`` or its ``"variance"`` function.

        A total index of the output includes interactions with the surrogate's latent variable, which is not the
        simulator's own randomness. The other arguments are as for a deterministic model.
        """
        analysis = self._analysis(check_choice("of", of, ("output", "mean", "variance")))
        groups = {name: [name] for name in self.inputs_.names} if groups is None else groups
        return statistics.sobol(analysis, level, normalize=normalize, pairs=pairs, groups=groups)

    def distribution(self, *, output: str | int | None = None) -> statistics.OutputLaw:
        """One output's law over both the inputs and the simulator's randomness."""
        return statistics.distribution(self._analysis("output"), output=output)

    def calibration(self, X: Any = None, y: Any = None, *, output: str | int | None = None) -> statistics.Calibration:
        """Where other runs fall in their predicted laws. Without any, the fit is repeated on five folds of its own."""
        j = self._checked_fit().runs.outputs.index(output)
        if X is None and y is None:
            return statistics.Calibration(to_numpy(self._held_out(5)[1][:, j]))
        law, values = self.conditional(X, output=j), as_tensor(y, "y")
        values = values[:, j] if values.ndim == 2 and values.shape[1] == len(self.output_names_) else values
        if values.shape != law.batch_shape or not values.isfinite().all():
            raise ValueError(f"y must hold one finite output for each row of X; got shape {tuple(values.shape)}.")
        return statistics.Calibration(to_numpy(law.cdf(values)))

    def summary(self, level: float = 0.95) -> Summary:
        """The share of the scatter, the calibration once it is known, the moments and the indices, as text."""
        whole, mean = (self._analysis(of).decompose()[1].value for of in ("output", "mean"))
        lines, checked = [], "held out 5" in self._cache
        for j, (name, share) in enumerate(zip(self.output_names_, (1 - mean / whole).tolist(), strict=True)):
            lines.append(f"The simulator's own scatter is {share:.1%} of the variance of {name}.")
            lines[j:j] = [self.calibration(output=j).verdict] if checked else []
        lines += [] if checked else ["calibration() checks the laws on runs that the fit never saw."]
        tables = {"Moments": self.moments(level), "Sobol' indices": self.sobol(level)}
        for of in ("mean", "variance"):
            if (self._analysis(of).decompose()[1].value > 0).all():
                tables[f"Sobol' indices of the {of}"] = self.sobol(level, of=of)
        return report(self._describe(), self._runs, lines, tables)

    @property
    def module_(self) -> Any:
        """A trainable copy of the ``nn.Module`` from points to laws; for several outputs a list."""
        return self._cached("module", lambda: self._each(Response, lambda r: copy.deepcopy(r.module).requires_grad_()))

    def _assess(self, fit: Fit, x: Tensor, y: Tensor) -> list[Tensor]:
        ranks = [part.model.module(x).cdf(y[:, j]) for j, part in enumerate(fit.parts)]  # type: ignore[attr-defined]
        return [fit.predict(x)[0], torch.stack(ranks, dim=1)]

    def _response(self, output: str | int | None) -> Any:
        fit = self._checked_fit()
        return fit.parts[fit.runs.outputs.index(output)].model

    def _analysis(self, of: str) -> statistics.Analysis:
        def build() -> statistics.Analysis:
            parts = [self._response(j).functions.posterior(of) for j in range(len(self.output_names_))]
            return statistics.Analysis(parts, self._runs.outputs, magnify=CLOSER)

        return self._cached(f"analysis of {of}", build)


def _check_scatter(name: str, share: float) -> None:
    if share < _NO_SCATTER:
        raise ValueError(f"{name} has no scatter: a smooth function of the inputs fits every run. Use {_OTHERS}.")
    if share < _LITTLE_SCATTER:
        warn(
            f"{name} has almost no scatter: {share:.1g} of its variance, which may be the error of the fit. If the "
            f"simulator is deterministic, use {_OTHERS}.",
            FitWarning,
        )
