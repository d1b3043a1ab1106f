"""Marginals and dependence from a table of values."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse.csgraph
import scipy.special
import scipy.stats

from torchpce.inputs.distributions import Constant, Discrete, Empirical, Gumbel, LogNormal, LogUniform, Normal, Uniform
from torchpce.inputs.marginal import Marginal
from torchpce.inputs.normal_scores import far_tails

_MOST_LEVELS = 20
# Log likelihood by which a law must beat those before it. Narrow columns fit several laws equally well.
_MARGIN = 1.0


def infer_marginal(x: np.ndarray, parametric: bool) -> Marginal:
    """A constant, a discrete law if few values repeat often, a usual law if one fits, or an empirical one."""
    values, counts = np.unique(x, return_counts=True)
    if len(values) == 1:
        return Constant(values[0])
    if len(values) <= min(_MOST_LEVELS, len(x) / 3):
        return Discrete(values, counts / len(x))
    best, score = None, -math.inf
    with far_tails():
        for candidate in _candidates(x) if parametric else ():
            if candidate.is_constant or scipy.stats.kstest(x, candidate.law.cdf, method="asymp").pvalue < 0.05:
                continue
            if (likelihood := candidate.law.logpdf(x).sum()) > score + _MARGIN:
                best, score = candidate, likelihood
    return best or Empirical(x)


def _candidates(x: np.ndarray) -> Iterator[Marginal]:
    def bounds(values: np.ndarray) -> np.ndarray:
        margin = np.ptp(values) / (len(values) - 1)  # Unbiased for the bounds of a uniform law.
        return np.array([values.min() - margin, values.max() + margin])

    yield Normal(x.mean(), x.std(ddof=1))
    yield Uniform(*bounds(x))
    if x.min() > 1e-50 and x.max() < 1e50 and np.log(x).std() < 10:
        yield LogNormal(mu=np.log(x).mean(), sigma=np.log(x).std(ddof=1))
        yield LogUniform(*np.exp(bounds(np.log(x))))
    yield Gumbel(mean=x.mean(), std=x.std(ddof=1))


def infer_correlation(X: np.ndarray, continuous: np.ndarray) -> np.ndarray:
    """The correlation of normal scores within groups of clearly dependent columns, and 0 elsewhere.

    A pair is dependent if Fisher's test rejects independence at 0.1% over all pairs together.
    """
    n, d = X.shape
    correlation, columns = np.eye(d), np.flatnonzero(continuous)
    if n < 10 or len(columns) < 2:
        return correlation
    scores = scipy.special.ndtri(scipy.stats.rankdata(X[:, columns], axis=0) / (n + 1))
    observed = np.corrcoef(scores, rowvar=False)
    limit = np.tanh(-scipy.special.ndtri(1e-3 / (len(columns) * (len(columns) - 1))) / math.sqrt(n - 3))
    _, group = scipy.sparse.csgraph.connected_components(np.abs(observed) > limit)
    correlation[np.ix_(columns, columns)] = np.where(group[:, None] == group, observed, 0)
    return correlation
