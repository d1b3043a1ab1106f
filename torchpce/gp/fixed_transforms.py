"""Transforms with nothing left to learn."""

import torch
from torch import Tensor

from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.transforms import Transform


class Linear(Transform):
    """Only the centring and scaling that every transform does."""

    name = "none"
    priors = ()

    def _map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y)

    def _unmap(self, raw_parameters: Tensor, raw: Tensor) -> Tensor:
        return raw

    def _extended_map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.ones_like(y)


class Held(Transform):
    """One transform of a ``family``: that at the ``(size,)`` values ``raw_parameters``, which are on the host."""

    priors = ()

    def __init__(self, family: Transform, raw_parameters: Tensor) -> None:
        super().__init__(family.y, family.derivatives)
        self.name = family.name
        self.family = family
        self.raw_parameters = raw_parameters

    def on(self, y: Tensor, derivatives: Derivatives | None) -> "Held":
        return Held(self.family.on(y, derivatives), self.raw_parameters)

    def described(self, raw_parameters: Tensor, shift: float, scale: float) -> dict[str, float]:
        return self.family.described(self.raw_parameters, shift, scale)

    def _map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.family._map(self.raw_parameters.to(y), y)

    def _unmap(self, raw_parameters: Tensor, raw: Tensor) -> Tensor:
        return self.family._unmap(self.raw_parameters.to(raw), raw)

    def _extended_map(self, raw_parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.family._extended_map(self.raw_parameters.to(y), y)
