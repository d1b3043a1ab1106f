"""What is known of the outputs beyond their coefficients: which moments exist, and any floor or ceiling."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray
from torchpce.core.estimate import Estimate


@dataclass(frozen=True)
class OutputLimits:
    """By default every moment exists, and nothing is bounded.

    Attributes:
        orders: ``(m,)`` the order from which each output's moments do not exist.
        bounds: ``(2, m)`` each output's floor and ceiling, infinite where it has none.
        lattices: ``(3, m)`` a value that each output takes, the step between such values or 0, and the rounding.
    """

    orders: FloatArray | None = None
    bounds: FloatArray | None = None
    lattices: FloatArray | None = None

    def existing(self, estimate: Estimate[Tensor], order: int, missing: float = math.nan) -> Estimate[Tensor]:
        """An estimate that needs moments of this order, with the value ``missing`` for outputs that have none.

        Without a variance, no moment has an interval. The last axis is the outputs, or one entry for all together.
        """
        if self.orders is None or not order or (self.orders > max(order, 2)).all():
            return estimate
        orders = torch.from_numpy(self.orders).to(estimate.value.device)
        if estimate.value.shape[-1] != len(orders):
            orders = orders.min()
        hidden = estimate.map(lambda values: torch.where(orders > max(order, 2), values, torch.nan))
        return dataclasses.replace(hidden, value=torch.where(orders > order, estimate.value, missing))

    def bounds_of(self, outputs: list[int], device: torch.device) -> Tensor | None:
        """``(2, outputs)`` the floors and the ceilings of some real outputs, if any has one."""
        if self.bounds is None or not np.isfinite(self.bounds[:, outputs]).any():
            return None
        return torch.from_numpy(self.bounds[:, outputs]).to(device)

    def lattices_of(self, outputs: list[int], device: torch.device) -> Tensor | None:
        """``(3, outputs)`` the lattices of some real outputs, if any has one."""
        if self.lattices is None or not self.lattices[1:, outputs].any():
            return None
        return torch.from_numpy(self.lattices[:, outputs]).to(device)
