"""``MultiFidelityPCE``: many runs of a cheap simulator and a few of a costly one."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchpce.checks.finding import Finding
from torchpce.core.arrays import FloatArray, Result, as_tensor, as_weights, to_numpy
from torchpce.core.errors import about, check_count, check_number, held_warnings, listing
from torchpce.core.labels import column_names
from torchpce.core.modes import lasting_tensors
from torchpce.core.random import RandomState, make_rng, make_seed
from torchpce.estimators.auto import AutoPCE
from torchpce.estimators.blend import Blend
from torchpce.estimators.surrogate import Surrogate
from torchpce.expansion.model import Record
from torchpce.fitting.blend import all_learners, fit_blend
from torchpce.fitting.comparison import Comparison
from torchpce.fitting.fidelity_members import fidelity_learners
from torchpce.fitting.fit import Fit
from torchpce.fitting.folds import FoldResults
from torchpce.fitting.proposals import propose_levels
from torchpce.fitting.runs import Runs
from torchpce.fitting.validation import read_runs
from torchpce.solvers.cross_validation import Fold

_MOST_COSTLY_RUNS = 1000
# Fewer costly runs than this can't check their own correction, unless it is exact. Set on the benchmark's functions.
_FEWEST_TO_CHECK = 5
_EXACT = 1e-8
# A higher level with this many times the runs of a lower one is probably the cheaper.
_REVERSED = 1.5


class Proposals(NamedTuple):
    """``(n, d)`` points ``X``, the most useful first, and the ``(n,)`` level to run at each."""

    X: Result
    fidelity: NDArray[np.int64]


class MultiFidelityPCE(Blend):
    """The default fit of a simulator that has cheaper, less true versions, such as a coarser mesh.

    The lowest level is an ``AutoPCE``. Each higher one blends models that correct the level below with the models that
    its own runs give alone, so a useless cheap level gets no weight. Every interval carries the uncertainty of the
    levels below. The levels need not share points. All results are for the highest level. The arguments are those of
    ``AutoPCE``.

    Attributes:
        levels_: The fidelities, from the lowest.
        lower_: The fitted model of the level below the highest, or ``None`` if there is only one.

    Examples:
        >>> import numpy as np
        >>> import torchpce as tp
        >>> cheap = np.linspace(0, 1, 20)
        >>> costly = np.linspace(0, 1, 5)
        >>> X = np.r_[cheap, costly][:, None]
        >>> y = np.r_[np.sin(8 * cheap), 2 * np.sin(8 * costly) + 1]
        >>> model = tp.MultiFidelityPCE([tp.Uniform(0, 1)]).fit(X, y, fidelity=[0] * 20 + [1] * 5)
        >>> print(f"{model.predict([[0.6]])[0]:.2f}, and the truth is {2 * np.sin(4.8) + 1:.2f}")
        -0.99, and the truth is -0.99
    """

    _takes_gradients = False

    levels_: list[int]
    lower_: Surrogate | None

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        fidelity: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
    ) -> Self:
        """Fit the runs of all levels. ``fidelity`` has an integer for each run, and a higher one is truer."""
        if gradients is not None:
            raise TypeError("MultiFidelityPCE takes no gradients. PCEGPR, SparsePCE and BayesianPCE do.")
        with lasting_tensors():
            whole = read_runs(self.inputs, X, y, sample_weight, self.drop_failed, self.device)
            assert whole.run_of_row is not None
            count = len(whole.run_of_row)
            levels = _read_levels(fidelity, X, count)
            given = np.ones(count) if sample_weight is None else as_weights(sample_weight, count, whole.x.device)
            weights = to_numpy(given) * to_numpy(whole.run_of_row >= 0)
            read = partial(read_runs, whole.inputs, X, y)
            by_level = {}
            with held_warnings():  # They were given for the whole table.
                for level in np.unique(levels[weights > 0]).tolist():
                    runs = about(f"Fidelity {level}", read, weights * (levels == level), True, whole.x.device)
                    by_level[level] = dataclasses.replace(runs, notes=whole.notes)
            named = set(whole.inputs.aliases or whole.inputs.names) <= set(column_names(X) or ())
            fitted = self._fitted_levels(by_level, make_seed(self.random_state), named)
            self.__dict__.pop("feature_names_in_", None)
            self.__dict__.update(vars(fitted))
            self._review(as_tensor(self.loo_error_, "The error").reshape(-1))
        return self

    def _fitted_levels(self, by_level: dict[int, Runs], seed: int, named: bool) -> Self:
        """A new estimator of these levels, so that a fit that fails leaves this one as it was."""
        options = self.get_params(deep=False)
        *cheaper, level = by_level
        if len(by_level[level].x) > _MOST_COSTLY_RUNS:
            raise ValueError(f"Fidelity {level} has over {_MOST_COSTLY_RUNS:,} runs. Fit those alone, with AutoPCE.")
        fitted = type(self)(**options)
        fitted.levels_ = list(by_level)
        fitted.lower_ = None
        if len(cheaper) > 1:
            fitted.lower_ = self._fitted_levels({each: by_level[each] for each in cheaper}, seed, named)
        elif cheaper:
            fitted.lower_ = AutoPCE(**options)
            fitted.lower_._train(by_level[cheaper[0]], seed, named)
        fitted._train(by_level[level], seed, named)
        return fitted

    def _fit(self, runs: Runs, seed: int) -> Fit:
        return fit_blend(runs, seed, self._map, [] if self.lower_ is None else fidelity_learners(self.lower_._fitted))

    def _fold_results(self, runs: Runs, folds: list[Fold]) -> FoldResults:
        return Surrogate._fold_results(self, runs, folds)  # A fold may build on the level below, or cease to.

    @property
    def comparison_(self) -> Comparison:
        """Each member's error and weight at the highest level."""
        fit = self._checked_fit()
        return Comparison.of_blend(fit, all_learners(fidelity_learners(fit)))

    def _describe(self) -> str:
        counts = [f"{len(fit.runs.x)} at level {level}" for level, fit in zip(self.levels_, self._fits(), strict=True)]
        return f"Blend over cheaper runs ({listing(counts[:-1])})" if self.lower_ else super()._describe()

    def _more_tables(self) -> dict[str, object]:
        return {"Models in the fit": self.comparison_}

    def _fits(self) -> list[Fit]:
        """Return the fits of all levels, from the lowest."""
        if isinstance(self.lower_, MultiFidelityPCE):
            return [*self.lower_._fits(), self._fitted]
        return [self._fitted] if self.lower_ is None else [self.lower_._fitted, self._fitted]

    @property
    def _builds_on_lower(self) -> bool:
        return any(part.model.sensitivity for part in self._fitted.parts)

    def _design_points(self) -> FloatArray:
        own = super()._design_points()
        return np.vstack([self.lower_._design_points(), own]) if self.lower_ and self._builds_on_lower else own

    def _findings(self, stds: FloatArray | None, errors: FloatArray) -> list[Finding]:
        """A few costly runs need not show the whole variance, if cheap ones do."""
        own = [*self._level_findings(errors), *super()._findings(stds, errors)]
        if self.lower_ is None or not self._builds_on_lower:
            return own
        # The cheap model may lack an input. The costly runs then show its effect, and have their own findings.
        is_fixed = np.ptp(self.lower_._design_points(), axis=0) == 0
        lacking = {name for name, fixed in zip(self.inputs_.names, is_fixed, strict=True) if fixed}
        inherited = [
            dataclasses.replace(finding, message=f"At fidelity {self.levels_[-2]}: {finding.message}")
            for finding in self.lower_._findings(None, self.lower_._graded_errors())
            if finding.kind not in ("infinite_variance", "few_costly_runs", "fidelity_order")
            and not (finding.inputs and lacking.issuperset(finding.inputs))
        ]
        return [finding for finding in own if finding.kind != "beyond_the_runs"] + inherited

    def _level_findings(self, errors: FloatArray) -> Iterator[Finding]:
        counts = dict(zip(self.levels_, (len(fit.runs.x) for fit in self._fits()), strict=True))
        top = self.levels_[-1]
        fewest = min(counts, key=counts.__getitem__)
        if counts[top] >= _REVERSED * counts[fewest]:
            message = (
                f"Fidelity {top} counts as the truest level, but it has {counts[top]} runs, and fidelity {fewest} only "
                f"{counts[fewest]}. All results are for level {top}. If a lower number is truer, as for a cell size, "
                "negate the levels."
            )
            yield Finding("fidelity_order", message)
        unsure = [name for name, error in zip(self.output_names_, errors, strict=False) if error > _EXACT]
        if len(counts) > 1 and counts[top] < _FEWEST_TO_CHECK and unsure:
            message = (
                f"{counts[top]} runs at fidelity {top} can't show how it differs from the cheaper simulator between "
                f"them, so the bands and intervals may be far too narrow. Run it at least {_FEWEST_TO_CHECK} times."
            )
            yield Finding("few_costly_runs", message, outputs=unsure)

    @overload
    def propose(self, n: int = 1, *, costs: None = None, **options: Any) -> Result: ...
    @overload
    def propose(self, n: int = 1, *, costs: Mapping[int, float] | Sequence[float], **options: Any) -> Proposals: ...
    def propose(
        self,
        n: int = 1,
        *,
        costs: Mapping[int, float] | Sequence[float] | None = None,
        threshold: float | None = None,
        output: str | int | None = None,
        pending: ArrayLike | None = None,
        random_state: RandomState = None,
        **unknown: Any,
    ) -> Result | Proposals:
        """The next points for the highest level or, given each level's cost, the points and the levels to run there.

        ``costs`` is a dict by level, or a list from the lowest. The other arguments are those of any estimator.
        """
        if costs is None or unknown:
            options: dict[str, Any] = {"threshold": threshold, "output": output, "pending": pending}
            return super().propose(n, random_state=random_state, **options | unknown)
        if threshold is not None:
            raise ValueError("Proposals at a threshold are for the highest level. Leave out the costs.")
        runs = self._checked_fit().runs
        column = None if output is None else runs.outputs.index(output)
        seed = self._seed + sum(len(fit.runs.x) for fit in self._fits())
        rng = make_rng(seed if random_state is None else random_state)
        prices = _read_costs(costs, self.levels_)
        points, places = propose_levels(self._fits(), prices, check_count("n", n), rng, column, self._pending(pending))
        return Proposals(runs.outputs.in_kind(points), np.array(self.levels_)[places])

    def _fit_to_record(self) -> Record:
        lower = None if self.lower_ is None else self.lower_._to_record()
        return super()._fit_to_record() | {"levels": self.levels_, "lower": lower}

    def _restore_fit(self, record: Record, restore: Callable[[Record], Any], lower: Fit | None = None) -> None:
        self.levels_ = record["levels"]
        self.lower_ = record["lower"] and restore(record["lower"])
        super()._restore_fit(record, restore, None if self.lower_ is None else self.lower_._fitted)


def _read_levels(fidelity: Any, X: Any, count: int) -> NDArray[np.int64]:
    if fidelity is None:
        return np.zeros(count, dtype=np.int64)
    if hasattr(fidelity, "iloc") and hasattr(X, "iloc") and X.index.is_unique and set(fidelity.index) == set(X.index):
        fidelity = fidelity.loc[X.index]
    levels = to_numpy(as_tensor(fidelity, "fidelity"))
    if levels.shape != (count,):
        raise ValueError(f"fidelity must have one level for each of the {count} runs; got shape {levels.shape}.")
    is_whole = np.isfinite(levels) & (levels == levels.round())
    if not is_whole.all():
        row = int(is_whole.argmin())
        raise ValueError(f"fidelity must hold whole numbers, higher for truer runs; got {levels[row]:g} in row {row}.")
    return levels.astype(np.int64)


def _read_costs(costs: Mapping[int, float] | Sequence[float], levels: list[int]) -> list[float]:
    given = dict(costs) if isinstance(costs, Mapping) else dict(zip(levels, costs, strict=False))
    if sorted(given) != levels or len(costs) != len(levels):
        raise ValueError(f"costs needs one cost for each of the levels {listing(levels)}; got {costs}.")
    return [check_number(f"The cost of level {level}", given[level], above=0) for level in levels]
