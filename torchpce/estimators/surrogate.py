"""``Surrogate``: the statistics of a deterministic simulator's fitted model."""

import copy
from collections.abc import Mapping, Sequence, Sized
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution

from torchpce import statistics
from torchpce.checks.collect import design_findings
from torchpce.checks.design import Design
from torchpce.checks.summary import Summary, summarise
from torchpce.core.arrays import FloatArray, Result, to_numpy
from torchpce.core.errors import FitWarning, check_count, check_number, listing, warn
from torchpce.core.estimate import Estimate
from torchpce.core.memory import check_memory
from torchpce.core.modes import lasting_tensors, once_per_fit
from torchpce.core.random import RandomState, make_rng, make_seed
from torchpce.estimators.base import Estimator
from torchpce.estimators.under import UnderOtherInputs
from torchpce.expansion import Expansion
from torchpce.fitting.bounds import output_bounds, output_lattices
from torchpce.fitting.calibration import InputPosterior, calibrate
from torchpce.fitting.predictor import Predictor, SampledFunctions, expansion_error
from torchpce.fitting.proposals import propose
from torchpce.inputs import Inputs
from torchpce.statistics.model_analysis import ModelAnalysis
from torchpce.statistics.output_limits import OutputLimits
from torchpce.statistics.sobol import Groups

if TYPE_CHECKING:
    import pandas

_POOR_FIT = 0.5
# About the most numbers that one path of one model holds.
_NUMBERS_OF_PATH = 2**13


class Surrogate(Estimator):
    """Base of the estimators whose simulator gives one value at each point, up to noise."""

    _can_refit = True

    def _review(self, error: Tensor) -> None:
        errors = zip(self.output_names_, error.tolist(), strict=True)
        poor = [name for name, output_error in errors if output_error > _POOR_FIT]
        if not poor:
            return
        hint = "" if self._runs.gradients is None else " Check the gradients' units, signs and order too."
        warn(
            f"The fit of {listing(poor)} is poor: it predicts less than half the variance of runs left out. "
            f"Add runs, and check that no input is missing and that the simulator is not random.{hint}",
            FitWarning,
        )

    def _graded_errors(self) -> FloatArray:
        if self._is_cross_validated:
            return to_numpy(self.cv_error()).reshape(-1)
        return to_numpy(self._fitted.selection_errors())

    def moments(self, level: float = 0.95) -> statistics.Moments:
        """Each output's mean, variance, standard deviation, skewness and kurtosis, with intervals at ``level``.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> model = tp.PCEGPR(inputs).fit(X, X.sum(axis=1))  # Normal, with a standard deviation of 5.
            >>> std = model.moments().std
            >>> print(f"{std.value:.2f}, between {std.low:.2f} and {std.high:.2f}")
            5.00, between 5.00 and 5.00
        """
        return statistics.moments(self._analysis(), level)

    def sobol(
        self,
        level: float = 0.95,
        *,
        normalize: bool = True,
        pairs: bool = False,
        groups: Groups | None = None,
        aggregate: bool = False,
    ) -> statistics.SobolIndices:
        """First-order and total Sobol' indices, with intervals at ``level``.

        Args:
            level: The probability that an interval holds.
            normalize: Whether to divide by the variance.
            pairs: Whether to add second-order indices, as ``.pairs``.
            groups: Lists of inputs to treat as one each, in a dict by name or a list.
            aggregate: Whether to sum the variances over the outputs, for one set of indices.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> sobol = tp.PCEGPR(inputs).fit(X, X[:, 0] + 3 * X[:, 0] * X[:, 1]).sobol()
            >>> sobol.first.value.round(2), sobol.total.value.round(2)
            (array([0.25, 0.  ]), array([1.  , 0.75]))
        """
        analysis = self._analysis()
        return statistics.sobol(analysis, level, normalize=normalize, pairs=pairs, groups=groups, aggregate=aggregate)

    def shapley(self, level: float = 0.95, *, normalize: bool = True) -> Estimate:
        """Each input's Shapley effect. Unlike Sobol' indices they sum to 1, with correlated inputs too."""
        return statistics.shapley(self._analysis(), level, normalize=normalize)

    def derivative_measures(self, level: float = 0.95) -> statistics.DerivativeMeasures:
        """The mean square and the mean size of each input's derivative, and a bound on its total index."""
        return statistics.derivative_measures(self._analysis(), level)

    def exceedance(
        self, threshold: ArrayLike, level: float = 0.95, *, below: bool = False, output: str | int | None = None
    ) -> Estimate:
        """``P(Y > threshold)``, or with ``below`` ``P(Y < threshold)``, for a number or a vector, however small.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> model = tp.PCEGPR(inputs).fit(X, X.sum(axis=1))  # Normal, with a standard deviation of 5.
            >>> print(f"{model.exceedance(5).value:.2f}, {model.exceedance(5, below=True).value:.2f}")
            0.16, 0.84
        """
        return statistics.exceedance(self._analysis(), threshold, level, below=below, output=output)

    def tightening(
        self, threshold: float, *, below: bool = False, most: int = 3, output: str | int | None = None
    ) -> "pandas.DataFrame":
        """Which inputs to tighten against a limit. See :func:`torchpce.statistics.tightening`."""
        return statistics.tightening(self._analysis(), threshold, below=below, most=most, output=output)

    def quantile(self, probability: ArrayLike, level: float = 0.95, *, output: str | int | None = None) -> Estimate:
        """The value that the output stays below with a probability, or with each of a vector, however far out.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> model = tp.PCEGPR(inputs).fit(X, X.sum(axis=1))  # Normal, with a standard deviation of 5.
            >>> print(f"{model.quantile(0.95).value:.1f}")
            8.2
        """
        return statistics.quantile(self._analysis(), probability, level, output=output)

    def fractional_moments(self, orders: ArrayLike, method: str = "sampling") -> Result:
        """``E|Y|^r`` for each order, by ``"sampling"`` or by the cruder ``"holder"``."""
        return statistics.fractional_moments(self._analysis(), orders, method)

    def distribution(
        self,
        method: str = "sampling",
        *,
        moments: str = "sampling",
        orders: ArrayLike | None = None,
        output: str | int | None = None,
    ) -> statistics.OutputDistribution:
        """One output's distribution: ``"sampling"``, ``"fractional"`` or ``"gram-charlier"``, as in ``statistics``."""
        return statistics.distribution(self._analysis(), method, moments=moments, orders=orders, output=output)

    def density(
        self, y: ArrayLike | None = None, level: float = 0.95, *, output: str | int | None = None
    ) -> statistics.Density:
        """One output's density at the values ``y``, or across its range, with a pointwise credible band."""
        return statistics.density(self._analysis(), y, level, output=output)

    def propose(
        self,
        n: int = 1,
        *,
        threshold: float | None = None,
        output: str | int | None = None,
        pending: ArrayLike | None = None,
        random_state: RandomState = None,
    ) -> Result:
        """The ``(n, d)`` next points to run, the most useful first: those that most lower the expected error.

        Args:
            n: How many.
            threshold: Lower the error only where the output may be near this value, as for a failure probability.
            output: One output to serve; by default all, each relative to its variance.
            pending: Points that are being run, or that failed. They count as run, so the new ones keep away.
            random_state: Seeds the candidates; by default the fit's seed and size do.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> model = tp.PCEGPR(inputs).fit(X, X[:, 0] + 2 * X[:, 1])
            >>> model.propose(3).shape
            (3, 2)
        """
        self._checked_runs_for("propose")
        fit = self._fitted
        runs = fit.runs
        n = check_count("n", n)
        column = None
        if threshold is not None or output is not None:
            column = runs.outputs.index(output)
        if threshold is not None:
            threshold = check_number("threshold", threshold)
        if random_state is None:
            random_state = self._seed + len(runs.x)
        is_design_flawed = threshold is None and bool(design_findings(Design.of(runs)))
        points = propose(fit, n, make_rng(random_state), column, threshold, self._pending(pending), is_design_flawed)
        return runs.outputs.in_kind(points)

    def _pending(self, pending: ArrayLike | None) -> Tensor:
        """``(k, d)`` checked points, of which there may be none."""
        if pending is None or (isinstance(pending, Sized) and len(pending) == 0):
            return self._fitted.runs.x[:0]
        return self._points(pending).reshape(-1, self.n_features_in_).detach()

    def calibrate(
        self,
        measurements: ArrayLike,
        noise: ArrayLike | Distribution,
        *,
        known: "Mapping[str, ArrayLike] | pandas.DataFrame | None" = None,
        draws: int = 500,
        chains: int = 2,
        level: float = 0.95,
        random_state: RandomState = 0,
    ) -> InputPosterior:
        """The inputs that explain measured outputs, by NUTS, with the surrogate's own uncertainty in the likelihood.

        The inputs' distributions are the prior, and the simulator is taken to be right.

        Args:
            measurements: ``(experiments,)`` or ``(experiments, m)``, with NaN for what was not measured. With several
                outputs a vector is one experiment, and a data frame's columns are matched by name.
            noise: A measurement's standard deviation: a number, one for each output, or a Pyro prior to infer it.
            known: The inputs that the experiments set, by name: one value, or one for each experiment.
            draws: In each chain, after half as many steps of warm-up.
            chains: How many chains.
            level: The probability that an interval holds.
            random_state: Seeds the chains.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> model = tp.SparsePCE(inputs, solver="ols", degree=1).fit(X, X[:, 0] + 2 * X[:, 1])
            >>> posterior = model.calibrate([0.7], noise=0.02, known={"b": 0.1}, draws=60, chains=1)
            >>> print(f"{posterior.inputs['a'].value:.1f}")
            0.5
        """
        return calibrate(self._checked_fit(), measurements, noise, known, draws, chains, level, make_seed(random_state))

    def main_effects(
        self, inputs: Sequence[str | int] | None = None, *, output: str | int | None = None
    ) -> "pandas.DataFrame":
        """A data frame of the output's mean given each input, by that input's quantile."""
        return statistics.main_effects(self._analysis(), inputs, output=output)

    def label_effects(self, input: str | int, *, output: str | int | None = None) -> "pandas.Series":
        """The output's mean given each label of a categorical input."""
        return statistics.label_effects(self._analysis(), input, output=output)

    def sample_functions(self, count: int, random_state: RandomState = 0) -> SampledFunctions:
        """Draws of the simulator's function from the posterior, without noise, as an ``nn.Module``.

        It maps ``(k, d)`` points to ``(count, k)`` or ``(count, k, m)`` values, which have the mean and the covariance
        of the predictions. Each draw gives the same value at a point whenever it is asked, and has gradients.

        Examples:
            >>> import numpy as np
            >>> import torchpce as tp
            >>> x = np.linspace(0, 6, 10)
            >>> model = tp.PCEGPR([tp.Uniform(0, 6)]).fit(x, np.sin(x))
            >>> values = model.sample_functions(100)(np.linspace(0, 6, 301)[:, None])
            >>> peaks = values.max(axis=1)  # One for each draw.
            >>> values.shape, f"{peaks.mean():.2f}"
            ((100, 301), '1.00')
        """
        fit = self._checked_fit()
        count = check_count("count", count)
        check_memory(_NUMBERS_OF_PATH * count * len(fit.parts), f"{count:,} functions", "Ask for fewer.")
        with lasting_tensors():
            return SampledFunctions(fit, count, make_rng(random_state))

    def under(self, inputs: Inputs | Mapping[str, object]) -> "SurrogateUnder":
        """The same predictor, with statistics and a verdict for other distributions of the inputs. Nothing is refitted.

        ``inputs`` holds the distributions that change, by name. A number fixes an input.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
            >>> X = inputs.sample(20, random_state=0).numpy()
            >>> model = tp.PCEGPR(inputs).fit(X, X.sum(axis=1))  # Normal, with a standard deviation of 5.
            >>> fixed = model.under({"b": 0})
            >>> print(f"{fixed.moments().std.value:.2f}")
            3.00
        """
        return SurrogateUnder.of(self, inputs)

    def summary(self, level: float = 0.95) -> Summary:
        """The verdict, the fit's error, the moments and the indices, as text."""
        fit = self._checked_fit()
        cv_error = self.cv_error() if self._is_cross_validated else None
        tables = {"Moments": self.moments(level), "Sobol' indices": self.sobol(level), **self._more_tables()}
        return summarise(self._describe(), fit, self.verdict(), cv_error, tables, self._can_refit)

    def _more_tables(self) -> dict[str, object]:
        """What a subclass adds to the summary, by title."""
        return {}

    @property
    @once_per_fit
    def expansion_(self) -> Expansion:
        """The surrogate as an ``nn.Module``. It is a copy: moving or training it leaves the estimator as it is."""
        return self._new_expansion()

    @property
    @once_per_fit
    def module_(self) -> Expansion | Predictor:
        """The predictor, exactly, as an ``nn.Module``: an ``Expansion`` if it is one. It is a copy, too."""
        return self._new_expansion() if self._is_polynomial else Predictor(self._fitted)

    @property
    @once_per_fit
    def expansion_error_(self) -> Result:
        """Each output's mean squared difference between ``expansion_`` and ``predict``, over the latter's variance."""
        if self._is_polynomial:
            return self._result(self._runs.x.new_zeros(len(self.output_names_)))
        return self._result(expansion_error(self._fitted, self._new_expansion()))

    @property
    def _is_polynomial(self) -> bool:
        """Whether the predictor is an expansion in the polynomials of ``inputs_``."""
        return self._fitted.fitted_inputs is None and all(part.model.is_polynomial for part in self._fitted.parts)

    def _new_expansion(self) -> Expansion:
        analysis = self._analysis()
        expansions = [Expansion(part.basis, part.mean) for part in analysis.parts]
        whole = Expansion.side_by_side(expansions) if len(expansions) > 1 else expansions[0]
        coefficients = whole.coefficients if self._runs.differentiable else whole.coefficients.detach()
        coefficients = analysis.outputs.join(coefficients[:, analysis.order])
        if analysis.outputs.single:
            coefficients = coefficients[:, 0]
        return Expansion(copy.deepcopy(whole.basis), coefficients)

    @once_per_fit
    def _kept_analysis(self) -> statistics.Analysis:
        fit = self._fitted
        lattices = output_lattices(fit.runs, fit.loo_residuals())
        limits = OutputLimits(self._moment_limits().orders, output_bounds(fit.runs), lattices)
        return ModelAnalysis(fit.parts, fit.runs.inputs, fit.runs.outputs, limits, fit.fitted_inputs is not None)

    def _analysis(self) -> statistics.Analysis:
        if self._checked_fit().runs.are_probes and self._fitted.parts[0].model.is_certain:
            self._derived = {}  # A user's own function may have been trained since.
        return self._kept_analysis()


class SurrogateUnder(UnderOtherInputs, Surrogate):
    """What ``under`` gives for a deterministic simulator."""

    original_: Surrogate

    @property
    def module_(self) -> Expansion | Predictor:
        """The original's predictor, as an ``nn.Module``."""
        return self.original_.module_
