"""What the package asks of a distribution: the methods of a frozen one from ``scipy.stats``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
import scipy.special
import scipy.stats
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import silenced


class FrozenDistribution(Protocol):
    """A distribution of one number, under SciPy's names. A discrete one needs no ``logpdf`` and no ``sf``."""

    def support(self) -> tuple[float, float]: ...
    def mean(self) -> float: ...
    def std(self) -> float: ...
    def logpdf(self, x: ArrayLike, /) -> FloatArray: ...
    def cdf(self, x: ArrayLike, /) -> FloatArray: ...
    def sf(self, x: ArrayLike, /) -> FloatArray: ...
    def ppf(self, p: ArrayLike, /) -> FloatArray: ...
    def isf(self, p: ArrayLike, /) -> FloatArray: ...

    def __getattr__(self, name: str) -> Any:
        """Each kind has more, such as SciPy's ``pdf`` and ``dist``, or a discrete distribution's ``values``."""


@contextmanager
def far_tails() -> Iterator[None]:
    """Silence SciPy where we probe tails on purpose, and drop whatever fails."""
    with silenced(), np.errstate(all="ignore"):
        yield


def quantile_at_score(distribution: FrozenDistribution, z: FloatArray) -> FloatArray:
    """``F⁻¹(Φ(z))``, without rounding the upper tail's probability to 1. NaN where SciPy can't find it."""
    x = np.full(z.shape, np.nan)
    tail = scipy.special.ndtr(-np.abs(z))
    # From the centre outwards, so that a failure far out loses nothing nearer.
    bands = (tail >= 1e-9, (tail < 1e-9) & (tail >= 1e-17), tail < 1e-17)
    with far_tails():
        for side, quantile in ((z <= 0, distribution.ppf), (z > 0, distribution.isf)):
            for band in bands:
                chosen = side & band
                try:
                    x[chosen] = quantile(tail[chosen])
                except (ArithmeticError, RuntimeError, ValueError):  # A root search gave up.
                    break
    return x


def ships_with_scipy(distribution: FrozenDistribution) -> bool:
    """Whether it is one of SciPy's own, and not a user's that has the same name."""
    kind = getattr(distribution, "dist", None)
    return kind is not None and type(getattr(scipy.stats, kind.name, None)) is type(kind)


def scipy_parameters(distribution: FrozenDistribution) -> dict[str, Any]:
    """The arguments that a SciPy distribution was frozen with, by name."""
    shape_names = (distribution.dist.shapes or "").replace(",", " ").split()
    positional = dict(zip([*shape_names, "loc", "scale"], distribution.args, strict=False))
    given = positional | distribution.kwds
    return {name: np.asarray(value, dtype=float).tolist() for name, value in given.items()}
