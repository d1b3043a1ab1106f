"""The Wasserstein distance between predicted distributions and reference distributions, or runs."""

from typing import TypeGuard

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution

from torchpce.core.arrays import as_tensor, to_numpy
from torchpce.core.errors import check_count, check_number


@torch.no_grad()
def wasserstein_error(
    predicted: Distribution | ArrayLike,
    reference: Distribution | ArrayLike,
    *,
    variance: float | None = None,
    quantiles: int = 400,
) -> float:
    """The mean squared 2-Wasserstein distance over the output's variance (Zhu and Sudret 2022, eq. 41).

    Args:
        predicted, reference: Distributions at the same ``n`` points, drawn from the inputs' distribution. Each is a
            torch distribution of batch shape ``(n,)`` with ``icdf``, or ``(n, replications)`` runs.
        variance: The output's overall variance; by default the reference's.
        quantiles: The number of midpoints at which the quantile functions are compared.

    Examples:
        >>> import torch
        >>> import torchpce as tp
        >>> reference = torch.distributions.Normal(torch.zeros(3), 1.0)
        >>> predicted = torch.distributions.Normal(torch.full((3,), 0.1), 1.0)
        >>> print(f"{tp.wasserstein_error(predicted, reference):.2f}")
        0.01
    """
    count = check_count("quantiles", quantiles)
    levels = (torch.arange(count, dtype=torch.float64, device="cpu")[:, None] + 0.5) / count
    predicted_quantiles = _quantiles(predicted, levels, "predicted")
    reference_quantiles = _quantiles(reference, levels, "reference")
    if predicted_quantiles.shape != reference_quantiles.shape:
        raise ValueError(
            "Both must be distributions at the same points; "
            f"got {predicted_quantiles.shape[1]} and {reference_quantiles.shape[1]} points."
        )
    if variance is None:
        variance = _overall_variance(reference)
    squared_distance = float((predicted_quantiles - reference_quantiles).square().mean())
    return squared_distance / check_number("variance", variance, above=0)


def _is_distribution(given: object) -> TypeGuard[Distribution]:
    return hasattr(given, "icdf")


def _quantiles(given: Distribution | ArrayLike, levels: Tensor, name: str) -> Tensor:
    """``(k, n)`` quantiles on the host, at ``(k, 1)`` levels."""
    if _is_distribution(given):
        return given.icdf(levels.to(given.mean)).reshape(len(levels), -1).cpu()
    runs = to_numpy(as_tensor(given, name))
    if runs.ndim != 2:
        raise ValueError(f"{name} must be a distribution with icdf, or (n, replications) runs; got shape {runs.shape}.")
    return torch.from_numpy(np.quantile(runs, levels[:, 0].numpy(), axis=1, method="hazen"))


def _overall_variance(given: Distribution | ArrayLike) -> float:
    """The variance at each point, on average, plus that between the points."""
    if _is_distribution(given):
        return float(given.variance.mean() + given.mean.var(correction=0))
    return float(to_numpy(given).var())
