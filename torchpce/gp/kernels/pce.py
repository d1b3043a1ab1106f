"""The paper's kernels: Hermite's and Legendre's on the germ, and their mix on physical inputs."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchpce.expansion.basis import PolynomialTable
from torchpce.gp.kernels.chaos import ChaosKernel
from torchpce.gp.kernels.closed_forms import legendre_sum, mehler
from torchpce.gp.kernels.hyperparameters import up_to
from torchpce.gp.kernels.pooled_prior import Pooled
from torchpce.gp.kernels.series import series_kernel, series_table
from torchpce.gp.spectrum import LogLinearSeries, Spectrum, degree_weights
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.polynomials import Hermite, Legendre

#: The bound on ρ in a pooled kernel, which is the paper's.
MAX_RHO = 0.95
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

    Normal and uniform germs use the closed forms. Any other family is summed as a series. A subclass that
    overrides ``spectrum`` is that spectrum's series, and a fit with it still has coefficients.

    Args:
        inputs: The inputs, one for each active column.
        isotropic: Whether all inputs share their hyperparameters.
        batch_shape, active_dims, options: As for ``ChaosKernel``.

    Examples:
        >>> import gpytorch
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> kernel = gpytorch.kernels.ScaleKernel(tp.PCEKernel(inputs)).double()
        >>> kernel(inputs.sample(5, random_state=0)).to_dense().shape
        torch.Size([5, 5])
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
        self.inputs = inputs
        self.germ = inputs.germ_map()

    @classmethod
    def pooled(cls, inputs: Inputs | Any, *, isotropic: bool = False) -> Self:
        """The kernel of ``PCEGPR(prior="geometric")``, with the prior that pools ρ across the inputs."""
        kernel = cls(inputs, isotropic=isotropic, rho_constraint=up_to(MAX_RHO))
        return kernel._pool({"rho": Pooled(-1.4, 3.0, spread=2.0)}, isotropic)

    def series(self, degree: int) -> LogLinearSeries:
        """The family of its spectra up to a degree: ``λ_k = ρ^k`` (eq. 34, 35), with the parameter log ρ."""
        degrees = torch.arange(1, degree + 1, dtype=torch.float64, device="cpu")
        return LogLinearSeries.of(self.inputs, degree_weights(self.inputs, degree), degrees[None], level=0)

    def spectrum(self) -> Spectrum:
        """The prior variances of the polynomial coefficients, as far as they exceed rounding."""
        rho = self.rho.expand(*self.rho.shape[:-1], len(self.inputs)).mT
        spectrum = self.series(self._last_degree(rho)).spectrum(rho.log())
        if self.amplitude is None:
            return spectrum
        return Spectrum(spectrum.product * self.amplitude.mT / rho)

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        # Checked here because an error inside the lazy evaluation would erase active_dims.
        if self.active_dims is None and (x1.shape[-1] if x1.ndim > 1 else 1) != len(self.inputs):
            raise ValueError(f"Expected {len(self.inputs)} columns, one for each input; got {tuple(x1.shape)}.")
        return super().__call__(x1, x2, diag, **params)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if type(self).spectrum is PCEKernel.spectrum:
            return super().forward(self.germ(x1), self.germ(x2), diag, last_dim_is_batch)
        if last_dim_is_batch:
            raise ValueError(f"{type(self).__name__} is not a product over inputs, so last_dim_is_batch can't apply.")
        spectrum = self.spectrum()
        polynomials = self._polynomials(spectrum.degree, x1.device)
        spectrum = spectrum.to(x1.dtype)
        return series_kernel(series_table(polynomials, x1), series_table(polynomials, x2), spectrum, diag)

    def _polynomials(self, degree: int, device: torch.device) -> PolynomialTable:
        return PolynomialTable(self.inputs, degree).to(device)

    def _alike(self, d: int) -> list[list[int]]:
        groups: dict[Any, list[int]] = {}
        for i, family in enumerate(self.inputs.families):
            groups.setdefault(family if isinstance(family, (Hermite, Legendre)) else i, []).append(i)
        return list(groups.values())

    def _sums(self, x1: Tensor, x2: Tensor, rho: Tensor, column: int, diag: bool) -> Tensor:
        family = self.inputs.families[column]
        if isinstance(family, (Hermite, Legendre)):
            return (mehler if isinstance(family, Hermite) else legendre_sum)(x1, x2 if diag else x2.mT, rho)
        degree = min(self._last_degree(rho), family.max_degree)
        variances = self.series(degree).of_input(column).spectrum(rho.log()).product
        left = family(x1[..., 0], degree)[..., 1:] * variances
        right = family(x2[..., 0], degree)[..., 1:]
        return 1 + ((left * right).sum(dim=-1, keepdim=True) if diag else left @ right.mT)

    def _last_degree(self, rho: Tensor) -> int:
        """Where ``ρ^k`` is far below rounding. The margin allows for polynomials that are large in a tail."""
        largest = min(max(float(rho.detach().max()), 1e-3), 1 - 1e-9)
        degree = min(math.ceil(math.log(1e-22) / math.log(largest)), _MOST_DEGREE)
        return max([degree, *(len(marginal.labels) for marginal in self.inputs.categories.values())])
