"""``Calibration``: whether predicted distributions hold the runs, by the probability integral transform."""

from dataclasses import dataclass

import numpy as np
import scipy.stats

from torchpce.core.arrays import FloatArray
from torchpce.core.text import format_table

_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True, repr=False)
class Calibration:
    """Where runs fall in their predicted distributions. If those are right, the ``ranks`` are uniform on [0, 1].

    Attributes:
        ranks: ``(n,)`` each run's predicted distribution function at its output.
    """

    ranks: FloatArray

    @property
    def distance(self) -> float:
        """The largest gap between the ranks' distribution function and the uniform one."""
        return float(scipy.stats.kstest(self.ranks, "uniform").statistic)

    @property
    def p_value(self) -> float:
        """The chance of a gap so large if the distributions were right, by Kolmogorov and Smirnov's test."""
        return float(scipy.stats.kstest(self.ranks, "uniform").pvalue)

    @property
    def coverage(self) -> dict[float, float]:
        """The share of the runs inside their central interval, by its level."""
        from_median = np.abs(self.ranks - 0.5)
        return {level: float(np.mean(from_median <= level / 2)) for level in _LEVELS}

    @property
    def verdict(self) -> str:
        """What the check found, in a sentence."""
        runs = f"{len(self.ranks):,} runs that they never saw"
        p_value = self.p_value
        if p_value >= 0.01:
            return f"The predicted distributions agree with {runs} (p = {p_value:.2f})."
        return (
            f"The predicted distributions miss {runs} by up to {self.distance:.0%} in probability "
            f"(p = {p_value:.1g}). Add runs, or fit a transform of the output, such as its logarithm."
        )

    def __repr__(self) -> str:
        rows = [[f"{level:.0%}", f"{share:.1%}"] for level, share in self.coverage.items()]
        return f"{self.verdict}\n{format_table(['interval', 'runs inside'], rows)}"
