"""``Judged``: an estimator that has moments and indices, and so a verdict on them."""

import numpy as np

from torchpce import statistics
from torchpce.checks.collect import all_findings
from torchpce.checks.finding import Finding
from torchpce.checks.heavy_tails import MomentLimits, moment_limits
from torchpce.checks.verdict import Verdict, judge, relative_widths
from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import held_warnings
from torchpce.estimators.base import Estimator, once_per_fit


class Judged(Estimator):
    """Base of the deterministic and the stochastic estimators."""

    # Whether the residuals are the fit's error, and not the simulator's own scatter.
    _is_deterministic = True

    # What a subclass defines.

    def moments(self, level: float = 0.95) -> statistics.Moments:
        """Each output's moments."""
        raise NotImplementedError

    def sobol(self, level: float = 0.95) -> statistics.SobolIndices:
        """Each output's indices."""
        raise NotImplementedError

    def _graded_errors(self) -> FloatArray:
        """``(m,)`` the fairest relative errors that are known without fitting again."""
        raise NotImplementedError

    def verdict(self) -> Verdict:
        """How far the statistics can be trusted: a ``grade``, and ``findings`` where the runs can't support them.

        The grade takes in the error on runs left out, the widths of the intervals and the findings. The error is that
        of ``cv_error()`` once that has been called.

        Examples:
            >>> import torchpce as tp
            >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
            >>> X = inputs.sample(40, random_state=0).numpy()
            >>> X[:, 0] /= 2  # The runs miss half of the range of a.
            >>> verdict = tp.PCEGPR(inputs).fit(X, X.sum(axis=1)).verdict()
            >>> verdict.grade, verdict.findings[0].kind, verdict.findings[0].inputs
            ('rough', 'range', ['a'])
        """
        self._checked_fit()
        with held_warnings():
            moments = self.moments()
            widths = relative_widths(moments, self.sobol().total)
        errors = self._graded_errors()
        findings = self._findings(to_numpy(moments.std.value).reshape(-1), errors)
        varying_errors = np.where(to_numpy(self._runs.constant_outputs), np.nan, errors)
        return judge(self.output_names_, varying_errors, widths, findings)

    def _findings(self, stds: FloatArray, errors: FloatArray) -> list[Finding]:
        """Those of the checks, for outputs with these ``(m,)`` standard deviations and relative errors."""
        limits = self._moment_limits()
        return all_findings(self._fitted, self._runs, limits, stds, errors if self._is_deterministic else None)

    @once_per_fit
    def _moment_limits(self) -> MomentLimits:
        return moment_limits(self._fitted)
