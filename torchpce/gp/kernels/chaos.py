"""``ChaosKernel``: what our GPyTorch kernels share."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from torchpce.core.memory import chunks
from torchpce.gp.kernels.hyperparameters import Hyperparameter, PooledKernel


class ChaosKernel(PooledKernel):
    """A product over inputs of ``Σ_k λ_k ψ_k(x) ψ_k(x')``, whose weights ``λ_k`` fall as ``ρ^k``.

    Args:
        ard_num_dims: The number of inputs, to give each its own hyperparameters.
        batch_shape: The shape of a batch of kernels.
        active_dims: The columns that the kernel reads.
        rho_prior: A prior on ρ.
        rho_constraint: By default the interval from 0 to 0.99.
        amplitude: Whether each input also has an amplitude ``w``, which makes the weights ``w ρ^(k-1)``.
        amplitude_prior: A prior on ``w``. Implies ``amplitude``.
        amplitude_constraint: By default positive. Implies ``amplitude``.
    """

    rho = Hyperparameter()
    amplitude = Hyperparameter()

    def __init__(
        self,
        ard_num_dims: int | None = None,
        batch_shape: torch.Size | None = None,
        active_dims: Sequence[int] | None = None,
        *,
        rho_prior: Prior | None = None,
        rho_constraint: Interval | None = None,
        amplitude: bool = False,
        amplitude_prior: Prior | None = None,
        amplitude_constraint: Interval | None = None,
    ) -> None:
        super().__init__(ard_num_dims, None if batch_shape is None else torch.Size(batch_shape), active_dims)
        rho_constraint = Interval(0.0, 0.99) if rho_constraint is None else rho_constraint
        if (rho_constraint.lower_bound < 0).any() or (rho_constraint.upper_bound > 1).any():
            raise ValueError(
                f"rho_constraint must lie within 0 and 1, where the series converges; got {rho_constraint}."
            )
        self._add("rho", -1.0, rho_prior, rho_constraint)
        if amplitude or amplitude_prior is not None or amplitude_constraint is not None:
            constraint = Positive() if amplitude_constraint is None else amplitude_constraint
            self._add("amplitude", -1.0, amplitude_prior, constraint)

    def _sums(self, x1: Tensor, x2: Tensor, rho: Tensor, column: int, diag: bool) -> Tensor:
        """``Σ_k ρ^k ...`` for inputs like this one: ``(..., n, 1)`` points to ``(..., n1, n2)``, or its diagonal."""
        raise NotImplementedError

    def _alike(self, d: int) -> list[list[int]]:
        """The columns in groups that have the same sum."""
        return [list(range(d))]

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        rho, amplitude = self._by_input(self.rho, x1), self._by_input(self.amplitude, x1)
        # Inputs become a batch axis, as many at a time as fit in a cache.
        size = x1[..., 0].numel() * (1 if diag else x2.shape[-2])
        groups = [alike[part] for alike in self._alike(x1.shape[-1]) for part in chunks(len(alike), size, budget=2**16)]
        factors, product = [], x1.new_ones(())
        for columns in groups:
            left, right, ratio = (values[..., columns].mT[..., None] for values in (x1, x2, rho))
            factor = self._sums(left, right, ratio, columns[0], diag)
            if amplitude is not None:
                factor = 1 + amplitude[..., columns].mT[..., None] / ratio * (factor - 1)
            if last_dim_is_batch:
                factors.append(factor)
            else:
                product = math.prod((factor[..., k, :, :] for k in range(len(columns))), start=product)
        if last_dim_is_batch:
            order = [i for columns in groups for i in columns]
            product = torch.cat(factors, dim=-3)[..., sorted(range(len(order)), key=order.__getitem__), :, :]
        return product[..., 0] if diag else product

    @staticmethod
    def _by_input(value: Tensor | None, x: Tensor) -> Any:
        return None if value is None else value.to(x.dtype).expand(*value.shape[:-1], x.shape[-1])

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        if unknown := set(params) - {"last_dim_is_batch"}:
            raise TypeError(f"{type(self).__name__} got unknown keywords: {', '.join(sorted(unknown))}.")
        if not diag:
            return super().__call__(x1, x2, **params)
        # GPyTorch takes a diagonal of shape (batch, n) for a matrix when batch equals n, unless ranks differ.
        extra = len(self.batch_shape) + 2 - max(x1.ndim, 2)
        lift = (None,) * max(extra, 0) + ((slice(None), None) if x1.ndim == 1 else ())
        x1, x2 = x1[lift], None if x2 is None else x2[lift]
        return super().__call__(x1, x2, diag=True, **params)

    # GPyTorch would index and expand active_dims as if it had batch axes.

    def __getitem__(self, index: Any) -> "ChaosKernel":
        return self._keeping_active_dims(Kernel.__getitem__, index)

    def expand_batch(self, *sizes: Any) -> "ChaosKernel":
        return self._keeping_active_dims(Kernel.expand_batch, *sizes)

    def _keeping_active_dims(self, method: Any, *arguments: Any) -> "ChaosKernel":
        if self.active_dims is None:
            return method(self, *arguments)
        bare = copy.copy(self)
        bare.__dict__ = self.__dict__ | {"_buffers": self._buffers | {"active_dims": None}}
        result = method(bare, *arguments)
        result.active_dims = self.active_dims
        return result
