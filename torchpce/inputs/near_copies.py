"""Runs that are at the same point or nearly so. One of them left out alone would be predicted by the others."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.inputs.inputs import Inputs

# Two runs are near copies if so close a pair has at most this chance in a random design of their size,
_CHANCE = 0.01
# and they differ by at most this share of the runs' range in every input.
_FARTHEST = 0.02
_NEIGHBOURS = 8


def probability_levels(inputs: Inputs, x: FloatArray) -> FloatArray:
    """``(n, d)`` the distribution function of each input at ``(n, d)`` physical values."""
    columns = [marginal.levels(column) for marginal, column in zip(inputs.marginals, x.T, strict=True)]
    return np.stack(columns, axis=1)


def near_copy_labels(inputs: Inputs, x: Tensor) -> NDArray[np.intp]:
    """``(n,)`` labels from 0, equal for the near copies among ``(n, d)`` runs."""
    points, labels = np.unique(to_numpy(x), axis=0, return_inverse=True)
    labels = labels.ravel()
    levels = probability_levels(inputs, points)
    spans = np.ptp(levels, axis=0)
    is_continuous = np.array([not marginal.is_discrete for marginal in inputs.marginals])
    dimension = int((is_continuous & (spans > 0)).sum())
    if not dimension:
        return labels
    # Two values of a discrete input are never near.
    coordinates = np.where(is_continuous, levels / np.where(spans > 0, spans, 1), levels / _FARTHEST**3)
    # Far in a tail, runs of nearly the same probability may be far apart.
    tailed = points[:, [not (marginal.is_bounded or marginal.is_discrete) for marginal in inputs.marginals]]
    widths = np.ptp(tailed, axis=0)
    coordinates = np.hstack([coordinates, tailed / np.where(widths > 0, widths, 1)])
    pair_count = len(points) ** 2 / 2
    radius = min(_FARTHEST, (_CHANCE / pair_count) ** (1 / dimension) / 2)

    _, neighbours = KDTree(coordinates).query(coordinates, _NEIGHBOURS, p=np.inf, distance_upper_bound=radius)
    rows, places = np.nonzero(neighbours < len(points))
    if len(rows) == len(points):  # Each has found only itself.
        return labels
    links = coo_array((np.ones(len(rows)), (rows, neighbours[rows, places])), shape=(len(points), len(points)))
    return connected_components(links, directed=False)[1].astype(np.intp)[labels]
