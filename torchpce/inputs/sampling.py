"""Space-filling samples of the open unit cube."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import check_choice
from torchpce.core.memory import check_memory

METHODS = ("lhs", "maximin", "mc", "sobol", "halton")
_MOST_MAXIMIN = 5000
# How many swaps one step of the maximin search compares.
_PARTNERS = 16


def unit_sample(n: int, d: int, method: str, rng: np.random.Generator) -> FloatArray:
    """``(n, d)`` points, none of them on the boundary, where a quantile can be infinite."""
    check_choice("method", method, METHODS)
    check_memory(3 * n * d, f"A sample of {n:,} points in {d} inputs", "Draw it in parts.")
    if method == "mc":
        points = rng.random((n, d))
    elif method == "sobol":
        log2_size = (n - 1).bit_length()
        points = qmc.Sobol(d, bits=52, rng=rng).random_base2(log2_size)[:n]
    elif method == "halton":
        points = qmc.Halton(d, rng=rng).random(n)
    else:
        points = qmc.LatinHypercube(d, rng=rng).random(n)
    if method == "maximin":
        points = _maximin(points, rng)
    return points.clip(2.0**-53, 1 - 2.0**-53)


def _maximin(points: FloatArray, rng: np.random.Generator) -> FloatArray:
    """The ``(n, d)`` points, pushed apart in place by swapping coordinates, which keeps a Latin hypercube Latin.

    The criterion is that of Morris and Mitchell (1995): the sum of a high power of inverse distances.
    """
    n, d = points.shape
    if n > _MOST_MAXIMIN:
        raise ValueError(f'"maximin" takes up to {_MOST_MAXIMIN} points; got {n}. Use "lhs" or "sobol".')
    if n < 3 or d < 2:
        return points
    squared_distances = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squared_distances, np.inf)
    typical = np.median(squared_distances.min(axis=1))

    def energy(squares: FloatArray) -> FloatArray:
        closeness = typical / np.maximum(squares, 1e-12 * typical)
        return np.square(np.square(np.square(closeness)))

    crowding = energy(squared_distances).sum(axis=1)
    for _ in range(min(20 * n, 4000)):
        point = np.argmax(crowding * rng.random(n) ** 4)  # A random one, but most often a crowded one.
        axis = rng.integers(d)
        partners = rng.integers(n, size=_PARTNERS)
        partners = partners[partners != point]

        # (partners, n): what each swap adds to the point's squared distances, and takes from the partner's.
        column = points[:, axis]
        change = (column[partners, None] - column) ** 2 - (column[point] - column) ** 2
        change[:, point] = 0  # The pair keeps its own distance.
        change[np.arange(len(partners)), partners] = 0
        after = energy(squared_distances[point] + change) + energy(squared_distances[partners] - change)
        before = energy(squared_distances[point]) + energy(squared_distances[partners])
        gains = (before - after).sum(axis=1)
        if len(gains) and gains.max() > 0:
            best = gains.argmax()
            partner = partners[best]
            pair = [point, partner]
            points[pair, axis] = points[[partner, point], axis]
            squared_distances[point] += change[best]
            squared_distances[partner] -= change[best]
            squared_distances[:, point] = squared_distances[point]
            squared_distances[:, partner] = squared_distances[partner]
            crowding += after[best] - before[best]
            crowding[pair] = energy(squared_distances[pair]).sum(axis=1)
    return points
