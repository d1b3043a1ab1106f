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
        """The rows for ``(n, d, m)`` gradients in physical units, their ``(k, m)`` values and ``(k,)`` weights.

        The values do not depend on the choice of polynomials, so fits with different ones can be compared. The weights
        make a step of one deviation of the germ count like a value. NaN and discrete inputs give no row.
        """
        stretch = inputs.germ_map().to(x.device).stretch(x)
        usable = torch.tensor([not law.is_discrete for law in inputs.marginals]).to(x.device)
        known = ~gradients.isnan().any(dim=2) & (stretch > 0) & stretch.isfinite() & usable
        units = x.new_tensor([(law.landmarks[1] - law.landmarks[-1]) / 2 for law in inputs.marginals]).expand_as(x)
        if inputs.factor is not None:
            linked = torch.tensor([i in inputs.correlated for i in range(len(inputs))]).to(x.device)
            units = torch.where(linked & known, stretch.reciprocal(), units)
        values = torch.where(known[..., None], gradients, 0.0) * units[..., None]
        if inputs.factor is not None:  # One germ variable moves several inputs, and needs all their derivatives.
            values, known = inputs.factor.T.to(x) @ values, (~known).to(x) @ inputs.factor.abs().to(x) == 0
        places = known.flatten().nonzero()[:, 0]
        rows = cls(places // len(inputs), places % len(inputs), (stretch * units).flatten()[places])
        spreads = x.new_tensor([family.spread for family in inputs.families])
        return rows, values.flatten(0, 1)[places], (spreads[rows.inputs] / rows.factors).square()

    def __len__(self) -> int:
        return len(self.runs)

    def select(self, runs: Tensor, n: int, most: int | None = None) -> tuple["Derivatives", Tensor]:
        """The derivatives of some of the ``n`` runs, and the places of those runs' values and derivatives.

        With ``most``, only so many derivatives are kept, spread evenly over the runs and the inputs.
        """
        ranks = self.runs.new_full((n,), -1).index_copy(0, runs, torch.arange(len(runs), device=runs.device))[self.runs]
        kept = (ranks >= 0).nonzero()[:, 0]
        if most is not None and most < len(kept):  # Multiples of the golden ratio fall in step with no period.
            kept = kept[(kept.double() * (5**0.5 - 1) / 2 % 1).argsort()[:most]]
        kept = kept[(ranks[kept] * len(self) + kept).argsort()]
        return Derivatives(ranks[kept], self.inputs[kept], self.factors[kept]), torch.cat([runs, n + kept])

    def table(self, polynomials: PolynomialTable, x: Tensor) -> tuple[Tensor, Tensor]:
        """``(degree + 1, d, k)`` each row's polynomials, one input's as derivatives, and which input that is."""
        along = torch.arange(x.shape[1], device=x.device)[:, None] == self.inputs
        values, slopes = polynomials.with_slopes(x)
        return torch.where(along, slopes[..., self.runs] * self.factors, values[..., self.runs]), along

    def design(self, basis: Basis, x: Tensor) -> Tensor:
        """``(k, terms)`` the rows of a design matrix."""
        table = self.table(basis.table, x)[0]
        table[0] = 1  # A term's unused slots read this row.
        return basis.products(table).T * (basis.indices > 0).T[self.inputs]

    def leave_out(self, n: int, blocks: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Residuals and slacks of the values, whose ratio is the error when a run leaves with all its derivatives.

        Args:
            n: The number of runs.
            blocks: ``(n, width, width)`` the precision, or one minus the hat matrix, at each run's ``places``.
            residuals: ``(n + k, m)`` that whole matrix times the outputs.
        """
        places, present = self.places(n)
        unit = torch.eye(places.shape[1]).to(blocks)
        blocks = torch.where(present[:, :, None] & present[:, None], blocks, unit)
        blocks = blocks + 1e-12 * unit * blocks.abs() + 1e-14 * unit * blocks[:, :1, :1].abs().clamp(1e-100, 1)
        first = torch.linalg.solve_ex(blocks, unit[:, :1].expand(n, -1, -1))[0].nan_to_num(1e100, 1e100, 1e100)
        slack = first[:, 0, 0].reciprocal()
        return (first * residuals[places]).sum(dim=1) * slack[:, None], slack

    def leave_out_of_regression(self, left: Tensor, right: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the hat matrix ``left rightᵀ``."""
        n = len(left) - len(self)
        places = self.places(n)[0]
        return self.leave_out(n, torch.eye(places.shape[1]).to(left) - left[places] @ right[places].mT, residuals)

    def places(self, n: int) -> tuple[Tensor, Tensor]:
        """``(n, width)`` the rows of each run, its value first, and which of them are no padding."""
        counts = self.runs.bincount(minlength=n)
        slots = torch.arange(int(counts.max()) + 1, device=counts.device)
        present = slots <= counts[:, None]
        places = torch.where(present & (slots > 0), (n + counts.cumsum(dim=0) - counts - 1)[:, None] + slots, -1)
        return torch.where(places < 0, torch.arange(n, device=counts.device)[:, None], places), present


def design_matrix(basis: Basis, x: Tensor, derivatives: Derivatives | None) -> Tensor:
    """``(n + k, terms)`` the terms' values at the runs, above their derivatives."""
    return basis(x) if derivatives is None else torch.cat([basis(x), derivatives.design(basis, x)])
