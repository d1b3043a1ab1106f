"""``RoughGram``: the fast ``Gram`` of a ``RoughKernel``, with derivatives by hand.

Apart from the weight of the linear term, each hyperparameter moves just one column of the kernel's coordinates.
"""

import torch
from torch import Tensor

from torchpce.core.modes import cached_property
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kernels.gram import Tangents
from torchpce.gp.kernels.rough import RoughKernel, matern_parts


class RoughGram(GermGram):
    """The raw vector holds the log lengths, the log weight of the linear term, and any bends or direction."""

    kernel: RoughKernel
    has_tangents = True

    def __init__(self, kernel: RoughKernel, x: Tensor) -> None:
        super().__init__(kernel, x)
        prior = kernel.pooled_prior
        assert not {"bend", "direction"} <= set(prior.names), "A bend would move the direction's column too."
        self.moving = [name for name in prior.names if name != "linear"]
        d = len(kernel.owners)
        columns = [
            torch.full((d,), d, device="cpu") if name == "direction" else torch.arange(d, device="cpu")
            for name in self.moving
        ]
        #: For each input's value of each ``moving`` hyperparameter, the column that it moves.
        self.columns = torch.cat(columns).to(x.device)
        places = [*map(prior.places_of, self.moving), prior.places_of("linear")[:1]]
        self._places = torch.cat(places).to(x.device)

    def at(self, raw_parameters: Tensor, negligible: float = 0.0) -> "_RoughValue":
        return _RoughValue(self, self.values(raw_parameters))

    def by_place(self, moving: Tensor, linear: Tensor) -> Tensor:
        """``(size, ...)`` derivatives in the raw vector, from those in each moving value and in the linear weight."""
        rows = torch.cat([moving, linear[None]])
        return rows.new_zeros(self.size, *rows.shape[1:]).index_add(0, self._places, rows)


class _RoughValue:
    """A ``GramValue``."""

    def __init__(self, gram: RoughGram, values: dict[str, Tensor]) -> None:
        self._gram = gram
        self._values = values
        self._linear = float(values["linear"][0, 0])
        self._v = gram.kernel.coordinates(values, gram.points)
        matern, distances, decay = matern_parts(self._v, self._v)
        self._slopes = distances.add_(1).mul_(decay).mul_(-5 / 6)  # Of the Matérn term, in the squared distance.
        self.matrix = matern.addmm_(self._v, self._v.T, alpha=self._linear)
        self.level = float(self.matrix.diagonal().mean())

    def pull_back(self, outer: Tensor, level_slope: float) -> Tensor:
        v = self._v
        weighted = outer * self._slopes
        by_linear = self._linear * torch.addmm(v, outer, v, beta=level_slope / (len(v) * self.level))
        by_distance = weighted.sum(dim=1, keepdim=True) * v - weighted @ v
        in_coordinates = (4 * by_distance + 2 * by_linear).T
        moving = (in_coordinates[self._gram.columns] * self._moves).sum(dim=1)
        return self._gram.by_place(moving, (by_linear * v).sum()).cpu()

    def tangents(self, vectors: Tensor) -> Tangents:
        p = vectors.T
        v = self._v.T[self._gram.columns, None]
        t = self._moves[:, None]
        # The squared distance between two runs moves by 2 (v - v') (t - t').
        by_v, by_t, by_both = (each * p @ self._slopes for each in (v, t, v * t))
        by_distance = v * t * (p @ self._slopes) - v * by_t - t * by_v + by_both
        by_linear = t * (v @ vectors).mT + v * (t @ vectors).mT
        moving = 2 * by_distance + self._linear * by_linear
        products = self._gram.by_place(moving, self._linear * p @ self._v @ self._v.T)
        log_level = self._gram.by_place(2 * (v * t).sum(dim=(1, 2)), self._v.square().sum())
        return Tangents(products, log_level.cpu() * (self._linear / (len(vectors) * self.level)))

    @cached_property
    def _moves(self) -> Tensor:
        """``(moving values, n)`` the derivative of each one's column."""
        u = self._gram.points
        moves = {"lengthscale": -self._v[:, : u.shape[1]], "direction": u}
        if "bend" in self._values:
            # The bent input is u + tanh(bend) (√(1 + u²) - 1).
            slope = self._values["bend"].cosh() ** -2 / self._values["lengthscale"]
            moves["bend"] = slope * ((1 + u.square()).sqrt() - 1)
        return torch.cat([moves[name] for name in self._gram.moving], dim=1).T
