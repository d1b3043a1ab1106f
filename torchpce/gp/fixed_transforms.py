"""Transforms with nothing left to learn."""

import torch
from torch import Tensor

from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.transforms import Transform


class Linear(Transform):
    """Only the centring and scaling that every transform does."""

    name = "none"
    priors = ()

    def _map(self, free: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y)

    def _unmap(self, free: Tensor, raw: Tensor) -> Tensor:
        return raw

    def _extended_map(self, free: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.ones_like(y)


class Held(Transform):
    """One transform of a ``family``: that at the ``(size,)`` values ``free``, which are on the host."""

    priors = ()

    def __init__(self, family: Transform, free: Tensor) -> None:
        super().__init__(family.y, family.derivatives)
        self.name = family.name
        self.family = family
        self.free = free

    def on(self, y: Tensor, derivatives: Derivatives | None) -> "Held":
        return Held(self.family.on(y, derivatives), self.free)

    def described(self, free: Tensor, shift: float, scale: float) -> dict[str, float]:
        return self.family.described(self.free, shift, scale)

    def _map(self, free: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.family._map(self.free.to(y), y)

    def _unmap(self, free: Tensor, raw: Tensor) -> Tensor:
        return self.family._unmap(self.free.to(raw), raw)

    def _extended_map(self, free: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.family._extended_map(self.free.to(y), y)
