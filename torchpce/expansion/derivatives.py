"""``Derivatives``: a simulator's partial derivatives as further rows of a regression."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpce.expansion.basis import Basis, PolynomialTable
from torchpce.inputs import Inputs


@dataclass(frozen=True)
class Derivatives:
    """What ``k`` rows stand for. They follow the rows of the ``n`` runs' values.

    Attributes:
        runs: ``(k,)`` each row's run, in rising order.
        inputs: ``(k,)`` the germ variable along which it differentiates.
        factors: ``(k,)`` the row is that derivative times this.
    """

    runs: Tensor
    inputs: Tensor
    factors: Tensor

    @classmethod
    def of(cls, inputs: Inputs, x: Tensor, gradients: Tensor) -> tuple["Derivatives", Tensor, Tensor]:
        """The rows for ``(n, d, m)`` gradients in physical units at ``(n, d)`` runs, their values and their weights.

        The values do not depend on the choice of polynomials, so fits with different ones can be compared. The weights
        make a step of one standard deviation of the germ count like a value. NaN and discrete inputs give no row.
        """
        d = len(inputs)
        stretch = inputs.germ_map().to(x.device).stretch(x)
        continuous = torch.tensor([not marginal.is_discrete for marginal in inputs.marginals], device=x.device)
        given = ~gradients.isnan().any(dim=2)
        known = given & continuous & (stretch > 0) & stretch.isfinite()

        half_widths = [(marginal.landmarks[1] - marginal.landmarks[-1]) / 2 for marginal in inputs.marginals]
        units = x.new_tensor(half_widths).expand_as(x)
        if inputs.factor is not None:
            correlated = torch.tensor([i in inputs.correlated for i in range(d)], device=x.device)
            units = torch.where(correlated & known, stretch.reciprocal(), units)
        values = torch.where(known[..., None], gradients, 0.0) * units[..., None]
        if inputs.factor is not None:  # One germ variable moves several inputs, and needs all their derivatives.
            values = inputs.factor.T.to(x) @ values
            weight_of_missing = (~known).to(x) @ inputs.factor.abs().to(x)
            known = weight_of_missing == 0

        places = known.flatten().nonzero()[:, 0]
        derivatives = cls(runs=places // d, inputs=places % d, factors=(stretch * units).flatten()[places])
        spreads = x.new_tensor([family.spread for family in inputs.families])
        weights = (spreads[derivatives.inputs] / derivatives.factors).square()
        return (derivatives, values.flatten(0, 1)[places], weights)

    def __len__(self) -> int:
        return len(self.runs)

    def select(self, runs: Tensor, n: int, most: int | None = None) -> tuple["Derivatives", Tensor]:
        """The derivatives of some of the ``n`` runs, in the order of ``runs``, and all their rows among the ``n + k``.

        With ``most``, only so many derivatives are kept, spread evenly over the runs and the inputs.
        """
        positions = torch.arange(len(runs), device=runs.device)
        rank_of_run = self.runs.new_full((n,), -1).index_copy(0, runs, positions)
        ranks = rank_of_run[self.runs]
        kept = (ranks >= 0).nonzero()[:, 0]
        if most is not None and most < len(kept):
            # Multiples of the golden ratio fall in step with no period.
            priorities = kept.double() * (5**0.5 - 1) / 2 % 1
            kept = kept[priorities.argsort()[:most]]
        by_run_then_row = (ranks[kept] * len(self) + kept).argsort()
        kept = kept[by_run_then_row]
        selected = Derivatives(ranks[kept], self.inputs[kept], self.factors[kept])
        return (selected, torch.cat([runs, n + kept]))

    def table(self, polynomials: PolynomialTable, x: Tensor) -> Tensor:
        """``(degree + 1, d, k)`` each row's polynomials at its run, with those of its own input as derivatives."""
        differentiated = torch.arange(x.shape[1], device=x.device)[:, None] == self.inputs
        values, slopes = polynomials.with_slopes(x)
        return torch.where(differentiated, slopes[..., self.runs] * self.factors, values[..., self.runs])

    def design(self, basis: Basis, x: Tensor) -> Tensor:
        """``(k, terms)`` the rows of a design matrix."""
        table = self.table(basis.table, x)
        table[0] = 1  # A term's unused slots read this row.
        depends_on_input = (basis.indices > 0).T[self.inputs]
        return basis.products(table).T * depends_on_input


def design_matrix(basis: Basis, x: Tensor, derivatives: Derivatives | None) -> Tensor:
    """``(n + k, terms)`` the terms' values at ``(n, d)`` runs, above their derivatives."""
    if derivatives is None:
        return basis(x)
    return torch.cat([basis(x), derivatives.design(basis, x)])
