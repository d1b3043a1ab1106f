"""``GermMap``: physical values to independent standardised variables, and back."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpce.inputs.marginal import Germ, Marginal


class GermMap(nn.Module):
    """Maps ``(..., d)`` physical values to the germ, differentiably. Build one with ``Inputs.germ_map``.

    The buffers follow ``.to()`` but stay out of the ``state_dict``: the inputs define them.

    Args:
        marginals: The ``d`` laws.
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
        buffers: dict[str, Tensor | None] = {
            name: torch.tensor([getattr(germ, name) for germ in germs], dtype=torch.float64)
            for name in ("shift", "scale", "origin")
        }
        buffers["logarithmic"] = torch.tensor([route == "log" for route in self.routes])
        buffers["mixing"] = None if factor is None else factor.clone(memory_format=torch.contiguous_format)
        buffers["unmixing"] = None if factor is None else torch.linalg.inv(factor).tril().contiguous()
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)
        self.tabulated = [i for i, route in enumerate(self.routes) if route in ("normal", "uniform")]
        self.tables = nn.ModuleList(copy.deepcopy(marginals[i].scores) for i in self.tabulated)

    def forward(self, x: Tensor) -> Tensor:
        return self.by_rows(x.reshape(-1, x.shape[-1]).T).T.reshape(x.shape)

    def by_rows(self, x: Tensor) -> Tensor:
        """The same for ``(d, n)`` values. With each input as a contiguous row, the arithmetic is vectorised."""
        germ = self._unmixed(x.contiguous())
        return germ if self.unmixing is None else self.unmixing.to(x) @ germ

    def stretch(self, x: Tensor) -> Tensor:
        """``(n, d)`` the derivative of each input's own map, before the copula mixes them."""
        with torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            return torch.autograd.grad(self._unmixed(x.T).sum(), x)[0]

    def _unmixed(self, x: Tensor) -> Tensor:
        shift, scale = self.shift.to(x)[:, None], self.scale.to(x)[:, None]
        blocks, inverse = [], torch.where(scale > 0, scale.reciprocal(), 0.0)
        starts = [i for i, route in enumerate(self.routes) if not i or route != self.routes[i - 1]]
        for start, stop in zip(starts, [*starts[1:], len(self.routes)], strict=True):
            route, rows = self.routes[start], slice(start, stop)
            if route == "linear":
                blocks.append((x[rows] - shift[rows]) * inverse[rows])
            elif route == "log":  # Dividing by the median first keeps float32's digits.
                blocks.append(((x[rows] - self.origin.to(x)[rows, None]) * (-shift[rows]).exp()).log() * inverse[rows])
            else:
                z = torch.stack([self.tables[self.tabulated.index(i)](x[i]) for i in range(start, stop)])
                blocks.append(z if route == "normal" else (z / math.sqrt(2)).erf())
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def inverse(self, germ: Tensor) -> Tensor:
        """Physical values at ``(..., d)`` points of the germ."""
        if self.mixing is not None:
            germ = germ @ self.mixing.to(germ).T
        x, logarithmic = germ * self.scale.to(germ) + self.shift.to(germ), self.logarithmic.to(germ.device)
        x = torch.where(logarithmic, torch.where(logarithmic, x, 0.0).exp() + self.origin.to(x), x)
        columns = [x[..., i] for i in range(len(self.routes))]
        for i, table in zip(self.tabulated, self.tables, strict=True):
            z = germ[..., i]
            if self.routes[i] == "uniform":
                inside = 1 - torch.finfo(z.dtype).eps
                z = z.clamp(-inside, inside).erfinv() * math.sqrt(2)
            columns[i] = table.inverse(z)  # type: ignore[operator]
        return torch.stack(columns, dim=-1)
