"""How well predicted laws agree with reference laws, or with runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, to_numpy
from torchpce.core.errors import check_count, check_number
from torchpce.core.text import format_table

_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


@torch.no_grad()
def wasserstein_error(predicted: Any, reference: Any, *, variance: float | None = None, quantiles: int = 400) -> float:
    """The mean squared 2-Wasserstein distance over the output's variance (Zhu and Sudret 2022, eq. 41).

    Args:
        predicted, reference: Laws at the same ``n`` points, drawn from the inputs' distribution. Each is a torch
            distribution of batch shape ``(n,)`` with ``icdf``, or ``(n, replications)`` runs.
        variance: The output's overall variance; by default the reference's.
        quantiles: The number of midpoints at which the quantile functions are compared.
    """
    levels = (torch.arange(check_count("quantiles", quantiles), dtype=torch.float64)[:, None] + 0.5) / quantiles
    ours, theirs = _quantiles(predicted, levels, "predicted"), _quantiles(reference, levels, "reference")
    if ours.shape != theirs.shape:
        raise ValueError(f"Both must be laws at the same points; got {ours.shape[1]} and {theirs.shape[1]} points.")
    if variance is None and hasattr(reference, "icdf"):
        variance = float(reference.variance.mean() + reference.mean.var(correction=0))
    variance = float(to_numpy(reference).var()) if variance is None else variance
    return float((ours - theirs).square().mean()) / check_number("variance", variance, above=0)


def _quantiles(law: Any, levels: Tensor, name: str) -> Tensor:
    if hasattr(law, "icdf"):
        return law.icdf(levels.to(law.mean)).reshape(len(levels), -1).cpu()
    runs = to_numpy(as_tensor(law, name))
    if runs.ndim != 2:
        raise ValueError(f"{name} must be a distribution with icdf, or (n, replications) runs; got shape {runs.shape}.")
    return torch.from_numpy(np.quantile(runs, levels[:, 0].numpy(), axis=1, method="hazen"))


@dataclass(frozen=True, repr=False)
class Calibration:
    """Where runs fall in their predicted laws. If those are right, the ``ranks`` are uniform on [0, 1].

    Attributes:
        ranks: ``(n,)`` each run's predicted distribution function at its output.
    """

    ranks: np.ndarray

    @property
    def distance(self) -> float:
        """The largest gap between the ranks' distribution function and the uniform one."""
        return float(scipy.stats.kstest(self.ranks, "uniform").statistic)

    @property
    def p_value(self) -> float:
        """The chance of a gap so large if the laws were right, by Kolmogorov and Smirnov's test."""
        return float(scipy.stats.kstest(self.ranks, "uniform").pvalue)

    @property
    def coverage(self) -> dict[float, float]:
        """The share of the runs inside their central interval, by its level."""
        return {level: float(np.mean(np.abs(self.ranks - 0.5) <= level / 2)) for level in _LEVELS}

    @property
    def verdict(self) -> str:
        """What the check found, in a sentence."""
        if self.p_value >= 0.01:
            return (
                f"The predicted laws agree with {len(self.ranks):,} runs that they never saw (p = {self.p_value:.2f})."
            )
        return (
            f"The predicted laws miss {len(self.ranks):,} runs that they never saw by up to {self.distance:.0%} in "
            f"probability (p = {self.p_value:.1g}). Add runs, or fit a transform of the output, such as its logarithm."
        )

    def __repr__(self) -> str:
        rows = [[f"{level:.0%}", f"{share:.1%}"] for level, share in self.coverage.items()]
        return f"{self.verdict}\n{format_table(['interval', 'runs inside'], rows)}"
