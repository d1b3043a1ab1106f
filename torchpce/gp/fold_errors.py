"""A process's errors on folds of runs, from the one factorisation of all runs (Manfredi 2025, eq. 22 and 23).

With the precision ``P`` and the kernel coefficients α, the errors of a fold ``S`` are ``P_SS⁻¹ α_S``.
"""

import numpy as np
import torch
from torch import Tensor

from torchpce.gp.conditioning import Conditioned


def fold_mask(rows: int, folds: int, first_only: bool, device: torch.device) -> Tensor:
    """``(rows, rows)`` whether two rows are held out together. The folds are random, and the same in every fit."""
    labels = torch.from_numpy(np.random.default_rng(0).permutation(rows) % folds).to(device)
    together = labels[:, None] == labels
    return together & (labels == 0) if first_only else together


class FoldErrors:
    """Each row's error when its fold leaves. A row that no fold of the ``mask`` holds has none."""

    def __init__(self, conditioned: Conditioned, mask: Tensor) -> None:
        self._conditioned = conditioned
        self._mask = mask
        is_held = mask.diagonal()
        self._count = int(is_held.sum())
        blocks = conditioned.precision * mask + (~is_held).to(conditioned.precision).diag()
        self._covariance = torch.linalg.inv_ex(blocks).inverse * mask
        self.residuals = self._covariance @ conditioned.weights

    def total_variance(self) -> Tensor:
        """``(m,)`` the variance that standardises the errors."""
        relative = self._covariance.diagonal().clamp_min(1e-300)
        return ((self.residuals.square() / relative[:, None]).sum(dim=0) / self._count).clamp_min(1e-300)

    def loss(self) -> tuple[Tensor, Tensor]:
        """Half the held rows times the log of their mean squared error, and its derivative in the kernel matrix."""
        precision = self._conditioned.precision
        error = self.residuals.square().sum().clamp_min(1e-300)
        scaled = self._covariance @ self.residuals
        within = (scaled @ self.residuals.T) * self._mask
        outer = precision @ (within @ precision - scaled @ self._conditioned.weights.T)
        mean_error = error / (self._count * self.residuals.shape[1])
        return self._count / 2 * mean_error.log(), (outer + outer.T) * (self._count / error / 2)
