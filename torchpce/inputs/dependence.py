"""Tests of whether some points tie inputs together.

Among independent inputs, the Legendre polynomials of one input's ranks are uncorrelated with those of the others, and
with their products (Kallenberg and Ledwina 1999). A regression on all other inputs finds what no pair shows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats

from torchpce.core.arrays import FloatArray

# The chance that independent inputs fail one of the tests.
_CHANCE = 0.001
# The share of an input's variance that others must explain: by a line, by a curve, and in a digital net, whose leading
# digits agree by design in some pairs of many inputs.
_LEAST_LINEAR = 0.08
_LEAST_CURVED = 0.25
_LEAST_IN_NET = 0.9
_TARGET_DEGREE = 2
_SOURCE_DEGREE = 4
# With more inputs, there are no products of two; with more again, only lines.
_MOST_FOR_PRODUCTS = 30
_MOST_FOR_CURVES = 200
_NET_DIGITS = 6


class Link(NamedTuple):
    """Some columns, the first of which has this share of its variance, or of a curve's, explained by the others."""

    columns: tuple[int, ...]
    share: float


def dependence_links(levels: FloatArray, is_continuous: np.ndarray) -> list[Link]:
    """Return the links among ``(n, d)`` probabilities that should be independent, and should all vary."""
    varies = np.ptp(levels, axis=0) > 0
    if varies.sum() < 2 or len(levels) < 5:
        return []
    ranks = (2 * scipy.stats.rankdata(levels[:, varies], axis=0) - 1) / len(levels) - 1
    links = [*_polynomial_links(ranks), *regression_links(ranks, _LEAST_CURVED)]
    if links and _is_digital_net(levels[:, varies & is_continuous]):
        return [link for link in links if link.share >= _LEAST_IN_NET]
    return links


def _polynomial_links(ranks: FloatArray) -> Iterator[Link]:
    """Correlations of each column's polynomials with those of another column, or with the product of two."""
    n, d = ranks.shape
    degree = _SOURCE_DEGREE if d <= _MOST_FOR_CURVES else 1
    polynomials = np.polynomial.legendre.legvander(ranks, degree)[..., 1:]
    features = polynomials.transpose(0, 2, 1).reshape(n, -1).astype(float)
    lefts = rights = np.tile(np.arange(d), degree)
    if d <= _MOST_FOR_PRODUCTS:
        first, second = np.triu_indices(d, 1)
        features = np.hstack([features, ranks[:, first] * ranks[:, second]])
        lefts = np.concatenate([lefts, first])
        rights = np.concatenate([rights, second])
    features = standard_columns(features)
    targets = lefts[: d * min(degree, _TARGET_DEGREE)]
    shares = (features[:, : len(targets)].T @ features) ** 2
    shares[(targets[:, None] == lefts) | (targets[:, None] == rights)] = 0

    least = np.full(shares.shape, max(_LEAST_CURVED, _share_by_chance(n, 1, _CHANCE / (4 * shares.size))))
    least[:d, :d] = max(_LEAST_LINEAR, _share_by_chance(n, 1, _CHANCE / (d * (d - 1) / 2)))
    # Only the best link of each column counts: a copy makes every product with it look dependent too.
    excess = np.where(shares > least, shares, 0).reshape(-1, d, shares.shape[1]).max(axis=0)
    for column in np.flatnonzero(excess.any(axis=1)):
        best = excess[column].argmax()
        yield Link((int(column), int(lefts[best]), int(rights[best])), float(excess[column, best]))


def regression_links(values: FloatArray, least: float) -> Iterator[Link]:
    """Each column against all the others."""
    n, d = values.shape
    if d < 3 or n < d + 3:
        return
    columns = standard_columns(values)
    precision = np.linalg.inv(columns.T @ columns + 1e-12 * np.eye(d))
    shares = 1 - 1 / precision.diagonal()
    beyond_chance = 1 - (1 - shares) * (n - 1) / (n - d)
    scales = np.sqrt(precision.diagonal())
    partial_shares = (precision / scales / scales[:, None]) ** 2
    least_partial = max(_LEAST_LINEAR, _share_by_chance(n - d + 2, 1, _CHANCE / d))
    for column in np.flatnonzero((shares > _share_by_chance(n, d - 1, _CHANCE / d)) & (beyond_chance > least)):
        partners = np.flatnonzero(partial_shares[column] > least_partial)
        if len(partners) < 2:  # No other stands out, so name only the likeliest.
            partners = partial_shares[column].argsort()[-2:]
        yield Link((int(column), *partners.tolist()), float(beyond_chance[column]))


def _share_by_chance(n: int, terms: int, chance: float) -> float:
    """The share of the variance of ``n`` values that so many unrelated terms exceed with this chance."""
    return float(1 - scipy.special.betaincinv((n - terms - 1) / 2, terms / 2, chance))


def _is_digital_net(levels: FloatArray) -> bool:
    """Whether the points' leading binary digits span as small a space as those of Sobol' points do."""
    most = math.ceil(math.log2(len(levels))) + 2
    digits = (levels * 2**_NET_DIGITS + 1e-7).astype(np.uint8)
    if min(len(levels) / 2, levels.shape[1] * _NET_DIGITS - 1) < most or len(np.unique(digits[:, 0])) < most:
        return False
    basis: list[int] = []
    for row in digits:
        vector = int.from_bytes(row.tobytes())
        for other in basis:  # Gaussian elimination modulo 2.
            vector = min(vector, vector ^ other)
        if vector:
            basis.append(vector)
        if len(basis) > most:
            return False
    return True


def standard_columns(values: FloatArray) -> FloatArray:
    """Columns with mean 0 and a sum of squares of 1, whose products are correlations. A constant one becomes 0."""
    reach = np.abs(values).max(axis=0)
    scaled = values / np.where(reach > 0, reach, 1)
    centred = scaled - scaled.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    return centred / np.where(norms > 1e-10, norms, np.inf)
