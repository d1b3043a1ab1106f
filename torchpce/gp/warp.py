"""``Warped``: the part that a learned transform of the output has in the likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.gp.conditioning import Conditioned
from torchpce.gp.transforms import Transform

# A transform has at most two parameters, so central differences in one batch cost less than autograd.
_STEP = 1e-5


@dataclass(frozen=True)
class Warped:
    """The ``(rows, 1)`` transformed outputs and the log of the Jacobian, with their slopes in the raw values."""

    z: Tensor
    log_jacobian: Tensor
    z_slopes: Tensor
    jacobian_slopes: Tensor

    @classmethod
    def of(cls, warp: Transform, raw_parameters: Tensor, y: Tensor) -> "Warped":
        """At ``(size,)`` raw values."""
        steps = _STEP * torch.eye(warp.size, dtype=raw_parameters.dtype, device="cpu")
        z, log_jacobians = warp.rows(raw_parameters + torch.cat([steps.new_zeros(1, warp.size), steps, -steps]), y)
        table = torch.cat([z, log_jacobians.view(1, -1)])
        slopes = (table[:, 1 : 1 + warp.size] - table[:, 1 + warp.size :]) / (2 * _STEP)
        return cls(z[:, :1], table[-1, 0], slopes[:-1], slopes[-1])

    def loss(self, conditioned: Conditioned) -> tuple[float, Tensor]:
        """Minus the log Jacobian, and the gradient of the whole negative log likelihood.

        Each term of a trend takes one row's share of the Jacobian with it (Box and Cox 1964, eq. 22).
        """
        share = conditioned.freedom / len(self.z)
        in_z = conditioned.weights[:, 0] / conditioned.total_variance("ml")
        gradient = in_z @ self.z_slopes - share * self.jacobian_slopes
        return -share * float(self.log_jacobian), gradient.cpu()

    def information(self, conditioned: Conditioned) -> Tensor:
        """``(size, size)`` the Gauss-Newton curvature of that likelihood."""
        # At a fixed Jacobian, the loss is the log of a sum of squares (Box and Cox 1964).
        changes = self.z_slopes - self.z * self.jacobian_slopes / len(self.z)
        white = conditioned.off_trend(conditioned.whiten(changes))
        return (white.T @ white / conditioned.total_variance("ml")).cpu()
