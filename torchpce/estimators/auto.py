"""``AutoPCE``: the default fit. It blends models, or picks one method where a blend would be too slow."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpce.core.arrays import Result
from torchpce.estimators.blend import Blend
from torchpce.estimators.pcegpr import PCEGPR
from torchpce.estimators.sparse import SparsePCE
from torchpce.estimators.surrogate import Surrogate
from torchpce.expansion.model import Record
from torchpce.fitting.comparison import Comparison, ComparisonRow
from torchpce.fitting.default import fit_default
from torchpce.fitting.fit import Fit
from torchpce.fitting.folds import DEFAULT_FOLDS
from torchpce.fitting.runs import Runs

_METHODS: dict[str, type[Surrogate]] = {kind.__name__: kind for kind in (Blend, PCEGPR, SparsePCE)}


class AutoPCE(Surrogate):
    """The default fit: for each output, a blend of Gaussian processes and a sparse expansion.

    The members differ in their kernel and in a learned transform of the output. They are weighed by their errors on
    runs left out, and their disagreement widens every interval. Noise may vary with the inputs, and a few outliers are
    left out with a warning. Beyond 1,000 runs or 16 outputs, it is the better of ``PCEGPR`` and ``SparsePCE``.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        drop_failed, device, n_jobs: As for ``PCEGPR``.
        random_state: Seeds the folds and the members.

    Attributes:
        best_: A fitted estimator with the same predictions: the blend, or the one method.
        comparison_: Each member's error and weight.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> X = inputs.sample(20, random_state=0).numpy()
        >>> model = tp.AutoPCE(inputs).fit(X, X[:, 0] + 2 * X[:, 1])
        >>> model.verdict().grade
        'good'
        >>> model.sobol().total.value.round(2)
        array([0.2, 0.8])
        >>> model.predict([[0.5, 0.1]]).round(2)
        array([0.7])
    """

    _takes_gradients = True

    best_: Surrogate
    comparison_: Comparison

    @property
    def cv_error_(self) -> Result:
        """The error on five folds, over each output's variance. It is computed on first use."""
        return self.cv_error()

    def _describe(self) -> str:
        return self.best_._describe()

    def _more_tables(self) -> dict[str, object]:
        return {"Models in the fit": self.comparison_}

    def _cross_validate(self, fold_count: int) -> list[Tensor]:
        return self.best_._cross_validate(fold_count)

    def _train(self, runs: Runs, seed: int, named: bool) -> Tensor:
        found = fit_default(runs.to_fit(), seed, self._map)
        loo_error = self._store(found.fit.with_dependence_of(runs.inputs), runs, seed, named)
        if found.held_out is not None:
            self._held_out_by_folds[DEFAULT_FOLDS] = [found.held_out]
        self.comparison_ = found.comparison
        self.best_ = _METHODS[found.method](**self.get_params(deep=False))
        self.best_._share_fit(self)
        return loo_error

    def _fit_to_record(self) -> Record:
        return {
            "best": self.best_._to_record(),
            "comparison": self.comparison_.rows,
            "weights": self.comparison_.weights,
        }

    def _restore_fit(self, record: Record, restore: Callable[[Record], Any], lower: Fit | None = None) -> None:
        self.best_ = restore(record["best"])
        self._share_fit(self.best_)
        rows = [ComparisonRow(*row) for row in record["comparison"]]
        has_weights = "weights" in record  # From version 3.
        self.comparison_ = Comparison(rows, record["weights"]) if has_weights else Comparison.of_winner(rows)
