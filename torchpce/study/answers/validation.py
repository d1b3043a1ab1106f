"""How a model does on runs that it never saw."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.estimators.base import Estimator

# An error this many times that of cross-validation, and large enough to matter, contradicts the verdict.
_SURPRISING_RATIO = 4
_NOTABLE_ERROR = 0.01


@dataclass(frozen=True)
class Validation:
    """The scores of each output on ``count`` separate runs.

    Attributes:
        errors: ``(m,)`` mean squared errors over the variance of those runs.
        misses: ``(m,)`` root mean squared errors, in the outputs' units.
        coverage: ``(m,)`` shares of the runs within the bands.
    """

    count: int
    errors: FloatArray
    misses: FloatArray
    coverage: FloatArray

    @classmethod
    def of(cls, model: Estimator, X: ArrayLike, y: ArrayLike, level: float) -> Self:
        """The scores on ``(n, d)`` points and their outputs, for bands that should hold a share ``level``."""
        values = to_numpy(model._runs.outputs.read(y, "y"))
        values = values.reshape(len(values), -1)
        if len(values) < 2:
            raise ValueError(f"Validation needs at least 2 finished runs; got {len(values)}.")
        errors = to_numpy(model.validation_error(X, y)).reshape(-1)
        residuals = values - to_numpy(model.predict(X)).reshape(values.shape)
        bands = to_numpy(model.predict_quantiles(X, [(1 - level) / 2, (1 + level) / 2])).reshape(len(values), 2, -1)
        rounding = 1e-12 * np.abs(values).max(axis=0)
        is_inside = (bands[:, 0] - rounding <= values) & (values <= bands[:, 1] + rounding)
        return cls(len(values), errors, np.sqrt(np.mean(residuals**2, axis=0)), is_inside.mean(axis=0))

    def contradicts(self, j: int, cv_error: float) -> bool:
        """Whether an output does much worse here than the fit's own runs promised."""
        return bool(self.errors[j] > max(_SURPRISING_RATIO * cv_error, _NOTABLE_ERROR))
