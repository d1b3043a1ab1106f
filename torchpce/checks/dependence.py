"""Whether the runs tie inputs together in a way that the declared distribution does not."""

from collections.abc import Iterator

import numpy as np
import scipy.special
import scipy.stats

from torchpce.checks.design import Design, add_runs
from torchpce.checks.finding import Finding
from torchpce.core.arrays import FloatArray
from torchpce.core.errors import listing
from torchpce.core.wording import remedy
from torchpce.inputs.dependence import Link, dependence_links, regression_links

_EXACT = 0.999
_MOST_GROUPS = 3


def dependence_findings(design: Design) -> Iterator[Finding]:
    """One finding for all groups of inputs that move together."""
    design = design.sampled
    varying = np.flatnonzero(np.ptp(design.x, axis=0) > 0)
    if len(varying) < 2 or len(design) < 5:
        return
    links = dependence_links(_independent_levels(design)[:, varying], np.isin(varying, design.continuous))
    if not design.inputs.correlated:
        links += regression_links(design.x[:, varying], _EXACT)
    if not links:
        return

    groups = [design.names(varying[sorted(group)]) for group in _connected(links)]
    described = "; and ".join(listing(group) for group in groups[:_MOST_GROUPS])
    more = f" So do {len(groups) - _MOST_GROUPS} more groups." if len(groups) > _MOST_GROUPS else ""
    declared = "otherwise than was declared" if design.inputs.correlated else "but are taken as independent"
    declare = remedy(python="declare it with Inputs(..., correlation=...)", command="declare it in the --inputs file")
    message = (
        f"These inputs depend on each other in the runs, {declared}: {described}.{more} The runs can't tell their "
        "effects apart, and the statistics include combinations that were never run. If one follows from the others, "
        f"leave it out. If they are correlated, {declare}. Otherwise {add_runs()}."
    )
    yield Finding("dependence", message, [name for group in groups for name in group])


def _independent_levels(design: Design) -> FloatArray:
    """``(n, d)`` probabilities that are independent under the declared copula."""
    inputs = design.inputs
    if inputs.factor is None:
        return design.levels
    scores = scipy.special.ndtri(design.levels.clip(1e-9, 1 - 1e-9))
    whitened = scipy.special.ndtr(np.linalg.solve(inputs.factor.numpy(), scores.T).T)
    return np.where(np.isin(np.arange(len(inputs)), inputs.correlated), whitened, design.levels)


def _connected(links: list[Link]) -> list[set[int]]:
    """The groups of columns that the links join, the strongest first."""
    groups: list[set[int]] = []
    for link in sorted(links, key=lambda link: link.share):
        touched = [group for group in groups if not group.isdisjoint(link.columns)]
        groups = [set(link.columns).union(*touched), *(group for group in groups if group not in touched)]
    return groups
