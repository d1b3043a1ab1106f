"""``AdaptivePCEKernel``: the kernel of ``PCEGPR``'s default prior."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from torchpce.core.errors import check_count
from torchpce.expansion.basis import PolynomialTable
from torchpce.gp.kernels.hyperparameters import Hyperparameter, log_scale, up_to, varying_count
from torchpce.gp.kernels.pce import MAX_RHO, PCEKernel
from torchpce.gp.kernels.pooled_prior import Pooled, Sparse
from torchpce.gp.spectrum import LogLinearSeries, Spectrum, degree_weights
from torchpce.inputs import Inputs

_MOST_ALIASED_LEVELS = 3
_DECAY = Pooled(0.0, 1.0)
# Runs along a single input resolve many degrees, and so can show a spectrum that first rises, as a wave's does.
_DECAY_OF_ONE_INPUT = Pooled(-2.0, 4.0)


class AdaptivePCEKernel(PCEKernel):
    """``k = Π_i (1 + s_i) + Σ_i additive_i s_i`` with ``s_i = Σ_{k≥1} λ_ik ψ_k(x_i) ψ_k(x'_i)``.

    The weights are ``λ_k = amplitude ρ^(k-1) k^(-decay) exp((-1)^k parity / 2)``, over ``2k + 1`` for a
    bounded input. Those of a categorical input are all equal.

    Args:
        inputs: The inputs.
        degree: Where each input's series ends.
        last_degrees: For each input, an earlier end.
        parity_prior, decay_prior, additive_prior: Priors on those hyperparameters.
        additive_constraint: By default positive.
        options: As for ``PCEKernel``.
    """

    parity = Hyperparameter()
    decay = Hyperparameter()
    additive = Hyperparameter()

    def __init__(
        self,
        inputs: Inputs | Any,
        degree: int = 32,
        *,
        last_degrees: Sequence[int] | None = None,
        parity_prior: Prior | None = None,
        decay_prior: Prior | None = None,
        additive_prior: Prior | None = None,
        additive_constraint: Interval | None = None,
        **options: Any,
    ) -> None:
        super().__init__(inputs, amplitude=True, **options)
        self.degree = check_count("degree", degree)
        self.last_degrees = [degree] * len(self.inputs) if last_degrees is None else list(last_degrees)
        self.polynomials = PolynomialTable(self.inputs, degree)
        self._add("parity", 0.0, parity_prior)
        self._add("decay", 0.0, decay_prior)
        self._add("additive", -2.0, additive_prior, Positive() if additive_constraint is None else additive_constraint)

    @classmethod
    def pooled(
        cls,
        inputs: Inputs | Any,
        *,
        isotropic: bool = False,
        degree: int = 32,
        last_degrees: Sequence[int] | None = None,
    ) -> Self:
        """The kernel of a default ``PCEGPR``, with the prior that pools its hyperparameters across the inputs."""
        kernel = cls(
            inputs,
            degree,
            last_degrees=last_degrees,
            isotropic=isotropic,
            rho_constraint=up_to(MAX_RHO),
            amplitude_constraint=log_scale(),
            additive_constraint=log_scale(),
        )
        typical_amplitude = min(0.5, 2 / varying_count(kernel.inputs))
        priors: dict[str, Pooled | Sparse] = {
            "rho": Pooled(-1.4, 3.0, spread=1.0),
            "amplitude": Pooled(math.log(typical_amplitude), 5.0, spread=3.0),
            "parity": Sparse(0.5),  # Symmetry is each input's own affair.
            "decay": _DECAY if varying_count(kernel.inputs) > 1 else _DECAY_OF_ONE_INPUT,
            "additive": Pooled(-2.5, 3.0, spread=1.0),
        }
        return kernel._pool(priors, isotropic)

    def series(self, degree: int) -> LogLinearSeries:
        """The family of its spectra up to a degree, with the parameters log ρ, log amplitude, parity and decay."""
        k = torch.arange(1, degree + 1, dtype=torch.float64, device="cpu")
        features = torch.stack([k - 1, torch.ones_like(k), 0.5 - k % 2, -k.log()])
        is_kept = k <= k.new_tensor(self.last_degrees)[:, None]
        is_kept[list(self.inputs.categories)] = True
        return LogLinearSeries.of(self.inputs, degree_weights(self.inputs, degree) * is_kept, features, level=1)

    def spectrum(self) -> Spectrum:
        """The prior variances of the polynomial coefficients."""
        rows = [self.rho.log(), self.amplitude.log(), self.parity, self.decay, self.additive.log()]
        logs = torch.cat(torch.broadcast_tensors(*rows), dim=-2)
        return self.series(self.degree).spectrum(logs.expand(*logs.shape[:-1], len(self.inputs)).mT)

    def _polynomials(self, degree: int, device: torch.device) -> PolynomialTable:
        return self.polynomials if degree <= self.degree else super()._polynomials(degree, device)


def resolvable_degree(inputs: Inputs, rows: int) -> int:
    """A degree at which to end the series, beyond any that so many values could resolve."""
    return min(256, max(32, 2 * rows // varying_count(inputs)))


def identifiable_degrees(x: Tensor, degree: int) -> list[int]:
    """Each input's last degree, for ``(n, d)`` runs: 1 or 2 for an input that a factorial design has at 2 or 3 levels.

    At those levels a higher degree equals a lower one, and the fit would share the slope out among them.
    """
    level_counts = 1 + (x.sort(dim=0).values.diff(dim=0) > 0).sum(dim=0)
    most = min(_MOST_ALIASED_LEVELS, len(x) // 2)
    return [count - 1 if 1 < count <= most else degree for count in level_counts.tolist()]
