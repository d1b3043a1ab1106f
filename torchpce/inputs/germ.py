"""``GermMap``: physical values to independent standardised variables, and back."""

import copy
import math
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchpce.inputs.frozen import quantile_at_score
from torchpce.inputs.marginal import Germ, Marginal, Route
from torchpce.inputs.normal_scores import NormalScores
from torchpce.polynomials.families import Hermite, Legendre


class _Block(NamedTuple):
    """Neighbouring inputs, from ``start`` to before ``stop``, that share a route and so are mapped together."""

    route: Route
    start: int
    stop: int


class GermMap(nn.Module):
    """Maps ``(..., d)`` physical values to the germ, differentiably. Build one with ``Inputs.germ_map``.

    The buffers follow ``.to()`` but stay out of the ``state_dict``: the inputs define them.

    Args:
        marginals: The ``d`` inputs' distributions.
        germs: Each one's route to its germ.
        factor: ``(d, d)`` Cholesky factor of the copula's correlation, if there is one.
    """

    shift: Tensor
    scale: Tensor
    origin: Tensor
    logarithmic: Tensor
    mixing: Tensor | None
    unmixing: Tensor | None

    def __init__(self, marginals: Sequence[Marginal], germs: Sequence[Germ], factor: Tensor | None) -> None:
        super().__init__()
        self.routes = [germ.route for germ in germs]
        self._blocks = _blocks(self.routes)
        mixing = None
        unmixing = None
        if factor is not None:
            mixing = factor.clone(memory_format=torch.contiguous_format)
            unmixing = torch.linalg.inv(factor).tril().contiguous()
        buffers = {
            "shift": torch.tensor([germ.shift for germ in germs], dtype=torch.float64, device="cpu"),
            "scale": torch.tensor([germ.scale for germ in germs], dtype=torch.float64, device="cpu"),
            "origin": torch.tensor([germ.origin for germ in germs], dtype=torch.float64, device="cpu"),
            "logarithmic": torch.tensor([route == "log" for route in self.routes], device="cpu"),
            "mixing": mixing,
            "unmixing": unmixing,
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)
        self.tabulated = [i for i, route in enumerate(self.routes) if route in ("normal", "uniform")]
        self.tables = nn.ModuleList(copy.deepcopy(marginals[i].scores) for i in self.tabulated)

    if TYPE_CHECKING:  # torch declares that calling a module gives Any.

        def __call__(self, x: Tensor) -> Tensor: ...

    def forward(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1]).T
        return self.by_rows(rows).T.reshape(x.shape)

    def by_rows(self, x: Tensor) -> Tensor:
        """The same for ``(d, n)`` values. With each input as a contiguous row, the arithmetic is vectorised."""
        germ = self._marginal_germs(x.contiguous())
        return germ if self.unmixing is None else self.unmixing.to(x) @ germ

    def stretch(self, x: Tensor) -> Tensor:
        """``(n, d)`` the derivative of each input's own map, before the copula mixes them."""
        with torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            (slopes,) = torch.autograd.grad(self._marginal_germs(x.T).sum(), x)
        return slopes

    def inverse(self, germ: Tensor) -> Tensor:
        """Physical values at ``(..., d)`` points of the germ."""
        if self.mixing is not None:
            germ = germ @ self.mixing.to(germ).T
        x = germ * self.scale.to(germ) + self.shift.to(germ)
        logarithmic = self.logarithmic.to(germ.device)
        exponents = torch.where(logarithmic, x, 0.0)  # An overflow in another column would spoil the gradient.
        x = torch.where(logarithmic, exponents.exp() + self.origin.to(x), x)

        columns = [x[..., i] for i in range(len(self.routes))]
        for i, table in zip(self.tabulated, self.tables, strict=True):
            scores = germ[..., i]
            if self.routes[i] == "uniform":
                inside = 1 - torch.finfo(scores.dtype).eps
                scores = scores.clamp(-inside, inside).erfinv() * math.sqrt(2)
            columns[i] = cast(NormalScores, table).inverse(scores)
        return torch.stack(columns, dim=-1)

    def _marginal_germs(self, x: Tensor) -> Tensor:
        """Each input's own map of ``(d, n)`` values. A copula's correlation is still in them."""
        shift = self.shift.to(x)[:, None]
        scale = self.scale.to(x)[:, None]
        inverse_scale = torch.where(scale > 0, scale.reciprocal(), 0.0)
        parts = []
        for route, start, stop in self._blocks:
            rows = slice(start, stop)
            if route == "linear":
                germ = (x[rows] - shift[rows]) * inverse_scale[rows]
            elif route == "log":  # Dividing by the median first keeps float32's digits.
                germ = (x[rows] - self.origin.to(x)[rows, None]) * (-shift[rows]).exp()
                germ = germ.log() * inverse_scale[rows]
            else:
                germ = torch.stack([self.tables[self.tabulated.index(i)](x[i]) for i in range(start, stop)])
                if route == "uniform":
                    germ = (germ / math.sqrt(2)).erf()
            parts.append(germ)
        return parts[0] if len(parts) == 1 else torch.cat(parts)


def _blocks(routes: Sequence[Route]) -> list[_Block]:
    blocks = []
    start = 0
    for route, members in groupby(routes):
        stop = start + len(list(members))
        blocks.append(_Block(route, start, stop))
        start = stop
    return blocks


def values_at_scores(marginal: Marginal, germ: Germ, scores: Tensor) -> Tensor:
    """One input's values at normal scores: in closed form where there is one, and else from its table."""
    if marginal.is_discrete:
        values = quantile_at_score(marginal.law, scores.detach().cpu().numpy())
        return torch.from_numpy(values).to(scores)
    has_closed_form = germ.route in ("linear", "log") and isinstance(germ.family, (Hermite, Legendre))
    if not has_closed_form:
        return marginal.from_scores(scores) if germ.route == "linear" else marginal.scores.inverse(scores)
    standardised = scores if isinstance(germ.family, Hermite) else (scores / 2**0.5).erf()
    x = germ.shift + germ.scale * standardised
    if germ.route == "log":
        x = x.exp() + germ.origin
    low, high = marginal.support
    return x.clamp(low, high)
