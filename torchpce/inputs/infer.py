"""Marginals and dependence from a table of values."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse.csgraph
import scipy.special
import scipy.stats
from numpy.typing import NDArray

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import InputWarning, warn
from torchpce.core.wording import remedy
from torchpce.inputs.distributions import Constant, Discrete, Gumbel, LogNormal, LogUniform, Normal, Uniform
from torchpce.inputs.empirical import Empirical
from torchpce.inputs.frozen import far_tails
from torchpce.inputs.marginal import Marginal

_MOST_LEVELS = 20
# Log likelihood by which a distribution must beat those before it. Narrow columns fit several equally well.
_MARGIN = 1.0


def infer_marginal(x: FloatArray, parametric: bool) -> Marginal:
    """A constant, a discrete distribution if few values repeat often, a usual one if one fits, or an empirical one."""
    values, counts = np.unique(x, return_counts=True)
    if len(values) == 1:
        return Constant(values[0])
    if len(values) <= min(_MOST_LEVELS, len(x) / 3):
        return Discrete(values, counts / len(x))
    best = _likeliest_candidate(x) if parametric else None
    return Empirical(x) if best is None else best


def _likeliest_candidate(x: FloatArray) -> Marginal | None:
    """The best of the usual distributions that pass the Kolmogorov-Smirnov test, if any does."""
    best = None
    best_log_likelihood = -math.inf
    with far_tails():
        for candidate in _candidates(x):
            if candidate.is_constant:
                continue
            if scipy.stats.kstest(x, candidate.law.cdf, method="asymp").pvalue < 0.05:
                continue
            log_likelihood = candidate.law.logpdf(x).sum()
            if log_likelihood > best_log_likelihood + _MARGIN:
                best = candidate
                best_log_likelihood = log_likelihood
    return best


def _candidates(x: FloatArray) -> Iterator[Marginal]:
    yield Normal(x.mean(), x.std(ddof=1))
    yield Uniform(*_uniform_bounds(x))
    if x.min() > 1e-50 and x.max() < 1e50:
        logs = np.log(x)
        if logs.std() < 10:
            yield LogNormal(mu=logs.mean(), sigma=logs.std(ddof=1))
            yield LogUniform(*np.exp(_uniform_bounds(logs)))
    yield Gumbel(mean=x.mean(), std=x.std(ddof=1))


def _uniform_bounds(x: FloatArray) -> FloatArray:
    """``(2,)`` unbiased estimates of a uniform distribution's bounds."""
    margin = np.ptp(x) / (len(x) - 1)
    return np.array([x.min() - margin, x.max() + margin])


def infer_correlation(X: FloatArray, continuous: NDArray[np.bool_]) -> FloatArray:
    """``(d, d)`` the correlation of normal scores within groups of clearly dependent columns, and 0 elsewhere.

    A pair is dependent if Fisher's test rejects independence at 0.1% over all pairs together.

    Args:
        X: ``(n, d)`` values.
        continuous: ``(d,)`` which columns may be correlated.
    """
    n, d = X.shape
    correlation = np.eye(d)
    columns = np.flatnonzero(continuous)
    if n < 10 or len(columns) < 2:
        return correlation
    ranks = scipy.stats.rankdata(X[:, columns], axis=0)
    scores = scipy.special.ndtri(ranks / (n + 1))
    observed = np.corrcoef(scores, rowvar=False)

    one_sided_tests = len(columns) * (len(columns) - 1)
    critical_score = -scipy.special.ndtri(1e-3 / one_sided_tests)
    dependent = np.abs(observed) > np.tanh(critical_score / math.sqrt(n - 3))
    _, groups = scipy.sparse.csgraph.connected_components(dependent)
    correlation[np.ix_(columns, columns)] = np.where(groups[:, None] == groups, observed, 0)
    return correlation


def warn_of_dependence(correlation: FloatArray, names: Sequence[str]) -> None:
    """Name the most dependent pair of a ``(d, d)`` matrix, if there is one."""
    pairs = np.argwhere(np.triu(correlation, 1))
    if not len(pairs):
        return
    i, j = max(pairs, key=lambda pair: abs(correlation[tuple(pair)]))
    advice = remedy(
        python="Inputs.from_data(X, correlation=True) fits a copula.", command="A file for --inputs can declare that."
    )
    warn(
        f"{names[i]} and {names[j]} look dependent (correlation {correlation[i, j]:.2f}), but are treated "
        f"as independent. {advice}",
        InputWarning,
    )
