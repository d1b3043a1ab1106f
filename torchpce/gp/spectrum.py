"""``Spectrum``: the prior variance of every coefficient of an infinite expansion."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchpce.expansion import Basis
from torchpce.inputs import Inputs
from torchpce.polynomials.indices import unique_indices

_NEGLIGIBLE = 1e-16


@dataclass(frozen=True)
class Spectrum:
    """``Var c_α = Π_i λ[i, α_i]``, plus ``μ[i, k]`` for a term in one input alone. Degree 0 has ``λ = 1``.

    Attributes:
        product: ``(..., d, degrees)`` λ, from degree 1.
        additive: μ, of the same shape, or ``None`` for the paper's pure product.
    """

    product: Tensor
    additive: Tensor | None = None

    @property
    def degree(self) -> int:
        """The highest degree with a variance."""
        return self.product.shape[-1]

    @property
    def main(self) -> Tensor:
        """``(..., d, degrees)`` variances of the terms in one input."""
        return self.product if self.additive is None else self.product + self.additive

    def to(self, target: torch.device | torch.dtype | str) -> "Spectrum":
        """The same on a device, or in a precision."""
        return Spectrum(self.product.to(target), None if self.additive is None else self.additive.to(target))

    def degrees(self, negligible: float = 0.0) -> list[int]:
        """Each input's last degree whose variance is neither lost in rounding nor ``negligible``; at least 1."""
        main = self.main.detach().reshape(-1, *self.product.shape[-2:]).amax(dim=0)
        needed = main > (_NEGLIGIBLE * main.max()).clamp_min(negligible)
        return (needed * torch.arange(1, self.degree + 1, device=main.device)).amax(dim=1).clamp_min(1).tolist()

    def trimmed(self, negligible: float = 0.0) -> "Spectrum":
        """Without the degrees that no input needs."""
        degree = max(self.degrees(negligible))
        return Spectrum(self.product[..., :degree], None if self.additive is None else self.additive[..., :degree])

    def plus(self, other: "Spectrum", factor: float) -> "Spectrum":
        """The sum with a multiple of another, entry by entry."""
        product = self.product.add(other.product, alpha=factor)
        if self.additive is None or other.additive is None:
            return Spectrum(product)
        return Spectrum(product, self.additive.add(other.additive, alpha=factor))

    def variance(self, masks: Tensor | None = None) -> Tensor:
        """Summed variance of the non-constant terms; by ``(groups, d)`` masks, of those within each group."""
        logs = self.product.sum(dim=-1).log1p()
        weights = torch.ones_like(logs) if masks is None else masks.to(logs)
        total = (weights @ logs).expm1()
        return total if self.additive is None else total + weights @ self.additive.sum(dim=-1)

    def variance_gradient(self) -> "Spectrum":
        """The derivatives of ``variance()``, each the same for all degrees of an input."""
        sums = 1 + self.product.sum(dim=-1, keepdim=True)
        return Spectrum(sums.prod() / sums, None if self.additive is None else torch.ones_like(sums))

    def of(self, basis: Basis) -> Tensor:
        """``(terms,)`` variances of a basis's coefficients."""
        variables, degrees = basis.variables, basis.degrees.clamp(max=self.degree + 1)
        padded = torch.nn.functional.pad(self.product, (0, 1))
        factors = torch.where(degrees > 0, padded[variables, degrees - 1], 1.0)
        if self.additive is None:
            return factors.prod(dim=1)
        extra = torch.nn.functional.pad(self.additive, (1, 1))[variables[:, 0], degrees[:, 0]]
        return factors.prod(dim=1) + extra * ((degrees > 0).sum(dim=1) == 1)

    def beyond(self, basis: Basis, masks: Tensor) -> Tensor:
        """``(groups,)`` summed variance of the terms outside a basis that lie within each of ``(groups, d)`` masks."""
        return (self.variance(masks) - basis.within(masks).to(self.product) @ self.of(basis)).clamp_min(0)

    def remainder(self, basis: Basis) -> Callable[[Tensor, Tensor], Tensor]:
        """The same as a function of ``(..., m)`` total variances and masks, which gives ``(..., groups, m)``."""
        return partial(self._remainder, basis, {})

    def _remainder(self, basis: Basis, known: dict[bytes, Tensor], variance: Tensor, masks: Tensor) -> Tensor:
        """Every batch of draws asks about the same masks, so the last answer is kept."""
        if (key := masks.cpu().numpy().tobytes()) not in known:
            known.clear()
            known[key] = self.beyond(basis, masks)
        return known[key][:, None] * variance[..., None, :]

    def leading_basis(self, inputs: Inputs, count: int) -> Basis:
        """The constant, then up to ``count - 1`` other terms by falling variance."""
        candidates = Basis(inputs, indices=self.leading_indices(count)).to(self.product.device)
        variances, order = self.of(candidates)[1:].sort(descending=True, stable=True)
        kept = torch.cat([order.new_zeros(1), order[variances > 1e-200][: count - 1] + 1])
        return Basis(inputs, indices=candidates.indices[kept]).to(self.product.device)

    def leading_indices(self, count: int) -> Tensor:
        """Multi-indices, on the host, among which are the ``count`` of largest variance, and the constant."""
        product, main = self.product.detach().cpu(), self.main.detach().cpu()
        # Keeping the best partial products input by input is exact, as each later factor is common to all.
        logs, trail = product.new_zeros(1), []
        for row in torch.nn.functional.pad(product, (1, 0), value=1.0).log():
            candidates = (logs[:, None] + row).flatten()
            logs, kept = candidates.topk(min(count, int(candidates.isfinite().sum())), sorted=False)
            trail.append(kept)
        columns, rows = [], torch.arange(len(logs), device="cpu")
        for kept in reversed(trail):
            columns.append(kept[rows] % (self.degree + 1))
            rows = kept[rows] // (self.degree + 1)
        values, best = main.flatten().topk(min(count, main.numel()))
        best = best[values > 0]
        singles = best.new_zeros(len(best) + 1, len(main))
        singles[torch.arange(1, len(singles), device="cpu"), best // self.degree] = best % self.degree + 1
        return unique_indices(torch.cat([singles, torch.stack(columns[::-1], dim=1)]))[0]


@dataclass(frozen=True)
class LogLinearSeries:
    """A family of spectra in which ``log λ`` is linear in a few parameters of each input.

    Attributes:
        weights: ``(d, degrees)`` fixed factors of λ.
        features: ``(parameters, degrees)`` the slopes of ``log λ``, with a first axis if the inputs' differ.
    """

    weights: Tensor
    features: Tensor

    @classmethod
    def of(cls, inputs: Inputs, weights: Tensor, features: Tensor, level: int) -> "LogLinearSeries":
        """The family in which all contrasts of a categorical input have one variance, set by the parameter ``level``.

        Its kernel then depends only on whether two labels are equal, whatever their order.
        """
        if not inputs.categories:
            return cls(weights, features)
        by_input = features.repeat(len(inputs), 1, 1)
        by_input[list(inputs.categories)] = 0
        by_input[list(inputs.categories), level] = 1
        return cls(weights, by_input)

    def of_input(self, i: int) -> "LogLinearSeries":
        """The family of one input."""
        return LogLinearSeries(self.weights[i], self.features if self.features.ndim == 2 else self.features[i])

    @property
    def degree(self) -> int:
        """Where the series ends."""
        return self.weights.shape[-1]

    def spectrum(self, logs: Tensor) -> Spectrum:
        """That of ``(..., d, parameters)``. One more parameter than ``features`` has is ``log(μ / λ)``."""
        count = self.features.shape[-2]
        if self.features.ndim == 2:
            exponents = logs[..., :count] @ self.features.to(logs)
        else:
            exponents = (logs[..., :count, None] * self.features.to(logs)).sum(dim=-2)
        product = self.weights.to(logs) * exponents.exp()
        if logs.shape[-1] == count:
            return Spectrum(product)
        return Spectrum(product, product * logs[..., -1:].exp())


def degree_weights(inputs: Inputs, degree: int) -> Tensor:
    """``(d, degree)`` fixed factors of λ: 0 past a family's end, and ``1 / (2k + 1)`` for a bounded germ.

    The second is the paper's eq. 35, which keeps the kernel moderate at the bounds. The contrasts of a
    categorical input share a weight of one half.
    """
    k = torch.arange(1, degree + 1, dtype=torch.float64, device="cpu")
    bounded = [
        germ.route == "uniform" or (germ.route != "normal" and marginal.is_bounded)
        for germ, marginal in zip(inputs.germs, inputs.marginals, strict=True)
    ]
    weights = torch.where(torch.tensor(bounded, device="cpu")[:, None], 1 / (2 * k + 1), 1.0)
    for i in inputs.categories:
        weights[i] = 0.5 / max(inputs.max_degrees[i], 1)
    return weights * (k <= torch.tensor(inputs.max_degrees, device="cpu")[:, None])
