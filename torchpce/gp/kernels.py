"""The paper's kernels: Hermite's and Legendre's on the germ, and their mix on physical inputs."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpce.gp.chaos_kernel import ChaosKernel
from torchpce.gp.closed_forms import legendre_sum, mehler
from torchpce.gp.spectrum import degree_features, degree_weights, spectrum_from_logs
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.polynomials import Hermite, Legendre

_MOST_DEGREE = 4096


class HermiteKernel(ChaosKernel):
    """``k(x, x') = Π_i Σ_k ρ_i^k ψ_k(x_i) ψ_k(x'_i)`` for standard normal inputs (Manfredi 2025, eq. 27).

    See ``ChaosKernel`` for the arguments.
    """

    def _sums(self, x1: Tensor, x2: Tensor, rho: Tensor, column: int, diag: bool) -> Tensor:
        return mehler(x1, x2 if diag else x2.mT, rho)


class LegendreKernel(ChaosKernel):
    """``k(x, x') = Π_i Σ_k ρ_i^k P_k(x_i) P_k(x'_i)`` for inputs on [-1, 1] (Manfredi 2025, eq. 28).

    See ``ChaosKernel`` for the arguments.
    """

    def _sums(self, x1: Tensor, x2: Tensor, rho: Tensor, column: int, diag: bool) -> Tensor:
        return legendre_sum(x1, x2 if diag else x2.mT, rho)


class PCEKernel(ChaosKernel):
    """The product of each input's own kernel, on physical values (Manfredi 2025, eq. 33).

    Normal and uniform germs use the closed forms. Any other family is summed as a series.

    Args:
        inputs: The inputs, one for each active column.
        isotropic: Whether all inputs share their hyperparameters.
        batch_shape, active_dims, options: As for ``ChaosKernel``.
    """

    def __init__(
        self,
        inputs: Inputs | Any,
        *,
        isotropic: bool = False,
        batch_shape: torch.Size | None = None,
        active_dims: Sequence[int] | None = None,
        **options: Any,
    ) -> None:
        inputs = as_inputs(inputs)
        if active_dims is not None and len(active_dims) != len(inputs):
            raise ValueError(f"active_dims must name {len(inputs)} columns, one for each input; got {active_dims}.")
        if options.pop("ard_num_dims", None) not in (None, len(inputs)):
            raise ValueError(f"ard_num_dims must be the number of inputs, {len(inputs)}, or be left out.")
        super().__init__(None if isotropic else len(inputs), batch_shape, active_dims, **options)
        self.inputs, self.germ = inputs, inputs.germ_map()

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        # Checked here because an error inside the lazy evaluation would erase active_dims.
        if self.active_dims is None and (x1.shape[-1] if x1.ndim > 1 else 1) != len(self.inputs):
            raise ValueError(f"Expected {len(self.inputs)} columns, one for each input; got {tuple(x1.shape)}.")
        return super().__call__(x1, x2, diag, **params)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        return super().forward(self.germ(x1), self.germ(x2), diag, last_dim_is_batch)

    def _alike(self, d: int) -> list[list[int]]:
        groups: dict[Any, list[int]] = {}
        for i, family in enumerate(self.inputs.families):
            groups.setdefault(family if isinstance(family, (Hermite, Legendre)) else i, []).append(i)
        return list(groups.values())

    def _sums(self, x1: Tensor, x2: Tensor, rho: Tensor, column: int, diag: bool) -> Tensor:
        family = self.inputs.families[column]
        if isinstance(family, (Hermite, Legendre)):
            return (mehler if isinstance(family, Hermite) else legendre_sum)(x1, x2 if diag else x2.mT, rho)
        # The margin below rounding allows for polynomials that are large in a tail.
        needed = math.ceil(math.log(1e-22) / math.log(min(max(float(rho.detach().max()), 1e-3), 1 - 1e-9)))
        degree = min(needed, _MOST_DEGREE, family.max_degree)
        weights = degree_weights(self.inputs, degree)[column].to(rho)
        spectrum = spectrum_from_logs(weights, degree_features(weights, adaptive=False), rho.log()).product
        left, right = (family(x[..., 0], degree)[..., 1:] for x in (x1, x2))
        return 1 + ((left * spectrum * right).sum(dim=-1, keepdim=True) if diag else left * spectrum @ right.mT)
