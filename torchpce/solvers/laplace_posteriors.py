"""``Posteriors``: the tensors behind FastLaplace, for a batch of regressions that each move one prior variance a step.

Everything is in units of the noise variance, so that a covariance is ``(ΦᵀΦ + diag(1/γ))⁻¹``. Regressions of different
sizes are padded with zeros. An active term has a *slot*, and a slot whose γ is 0 is free.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.linalg import eye_like
from torchpce.solvers.regression import Regression

# A step weighs the entry of this many terms.
_SHORTLIST = 4


class Candidates(NamedTuple):
    """What a step reads from the device, with a row for each regression.

    Attributes:
        variances, means: For each slot, of its coefficient's posterior.
        terms: A shortlist of the other terms.
        sparsity, quality: Their factors.
        ratios: Their ``q² / (s + λ)``; 0 for one that may not enter.
    """

    variances: FloatArray
    means: FloatArray
    terms: FloatArray
    sparsity: FloatArray
    quality: FloatArray
    ratios: FloatArray


class Moves(NamedTuple):
    """``(batch,)`` one change to each regression.

    Attributes:
        slots, terms: Whose γ changes.
        enters: Whether that term is new.
        factors, weights: Of the rank-one update. A factor of 0 changes nothing.
        floors: The sparsity above which the term may enter from now on.
    """

    slots: np.ndarray
    terms: np.ndarray
    enters: np.ndarray
    factors: FloatArray
    weights: FloatArray
    floors: FloatArray


class Posteriors:
    """The posterior of the active terms, and Tipping and Faul's factors ``s`` and ``q`` of every term.

    Attributes:
        squares: ``(batch, terms)`` the squared length of each centred column, on the host.
        mean: ``(batch, 1, slots)``.
    """

    mean: Tensor
    _covariance: Tensor
    _active: Tensor  # (batch, slots, n) the centred columns in the slots.
    _sparsity: Tensor
    _quality: Tensor
    _floors: Tensor

    def __init__(self, problems: Sequence[Regression]) -> None:
        self._y = _stacked([problem.centre(problem.y)[None] for problem in problems])
        self._columns = _stacked([problem.centre(problem.design).T for problem in problems])
        inverse_norms = _stacked([problem.inverse_norms[None] for problem in problems])
        self._squares = torch.where(inverse_norms > 0, inverse_norms**-2, 0.0)
        self.squares = to_numpy(self._squares[:, 0])
        self._batch = np.arange(len(problems))

    def refresh(self, terms: np.ndarray, gamma: FloatArray, noise: FloatArray, floors: FloatArray | None) -> None:
        """Work all out anew from an orthogonal factorisation, or without ``floors`` only the mean.

        Args:
            terms, gamma: ``(batch, slots)`` the term in each slot, and its prior variance.
            noise: ``(batch,)`` the noise variances.
            floors: ``(batch, terms)`` a term may enter while its sparsity is above this.
        """
        is_active = self._on_device(1.0 * (gamma > 0))[..., None]
        self._active = self._columns_of(terms) * is_active
        prior_rows = self._on_device(np.where(gamma > 0, gamma, 1.0) ** -0.5).diag_embed()
        q, r = torch.linalg.qr(torch.cat([self._active, prior_rows], dim=2).mT)
        q = q[:, : self._y.shape[2]]
        root = torch.linalg.solve_triangular(r, eye_like(gamma.shape[1], r), upper=True) * is_active
        y = self._y / self._on_device(noise[:, None, None] ** 0.5)
        projections = torch.bmm(y, q)
        self.mean = torch.bmm(projections, root.mT)
        if floors is None:
            return
        self._covariance = torch.bmm(root, root.mT)
        self._sparsity = self._squares - torch.bmm(self._columns, q).square().sum(dim=2)[:, None]
        self._quality = self._correlate(torch.baddbmm(y, projections, q.mT, alpha=-1))
        self._floors = self._on_device(floors[:, None].copy())

    def widen(self, count: int) -> None:
        """Add some free slots."""
        self.mean = pad(self.mean, (0, count))
        self._covariance = pad(self._covariance, (0, count, 0, count))
        self._active = pad(self._active, (0, 0, 0, count))

    def candidates(self, rates: FloatArray) -> Candidates:
        """The terms whose γ may move next, for ``(batch,)`` rates λ."""
        # A term can enter only if q² > s + λ. Those that exceed this most are the ones to weigh.
        ratios = self._quality.square().div_(self._sparsity + self._on_device(rates[:, None, None]))
        ratios.masked_fill_(self._sparsity <= self._floors, 0.0)
        ratios, terms = ratios.topk(min(_SHORTLIST, ratios.shape[2]))
        of_slots = (self._covariance.diagonal(dim1=1, dim2=2).unsqueeze(1), self.mean)
        of_shortlist = (terms, self._sparsity.gather(2, terms), self._quality.gather(2, terms), ratios)
        table = torch.cat(of_slots + of_shortlist, dim=2).cpu().numpy()[:, 0]
        slots = self.mean.shape[2]
        shortlist = table[:, 2 * slots :].reshape(len(table), 4, -1).swapaxes(0, 1)
        return Candidates(table[:, :slots], table[:, slots : 2 * slots], *shortlist)

    def move(self, moves: Moves) -> None:
        """Adding, changing and deleting a term are all one update, along a vector over the slots."""
        units = np.zeros((2, *self.mean.shape))
        units[moves.enters.astype(int), self._batch, 0, moves.slots] = 1
        changed, entered = map(self._on_device, units)
        scalars = np.array([moves.enters, moves.factors, moves.weights, moves.floors])
        enters, factors, weights, floors = map(self._on_device, scalars[..., None, None])

        vector = changed
        if moves.enters.any():
            columns = self._columns_of(moves.terms[:, None])
            slots = self._on_device(moves.slots[:, None, None]).expand_as(columns)
            self._active.scatter_(1, slots, columns)
            vector = changed.addcmul(torch.bmm(columns, self._active.mT), enters, value=-1)
        vector = torch.baddbmm(entered, vector, self._covariance)
        effect = self._correlate(torch.bmm(vector, self._active))
        scaled_vector = factors * vector
        scaled_effect = factors * effect
        self._covariance.addcmul_(vector.mT, scaled_vector)
        self.mean.addcmul_(scaled_vector, weights)
        self._sparsity.addcmul_(scaled_effect, effect, value=-1)
        self._quality.addcmul_(scaled_effect, weights, value=-1)
        self._floors.scatter_(2, self._on_device(moves.terms[:, None, None]), floors)

    def clear_free_slots(self, gamma: FloatArray) -> None:
        """Remove the rounding errors that a deletion leaves."""
        is_active = self._on_device(1.0 * (gamma[:, None] > 0))
        self._covariance.mul_(is_active).mul_(is_active.mT)
        self.mean.mul_(is_active)

    def _columns_of(self, terms: np.ndarray) -> Tensor:
        """``(batch, k, n)`` for ``(batch, k)`` terms."""
        return self._columns.gather(1, self._on_device(terms[..., None]).expand(-1, -1, self._y.shape[2]))

    def _correlate(self, vectors: Tensor) -> Tensor:
        """``(batch, 1, terms)`` each column's product with ``(batch, 1, n)`` vectors."""
        return torch.bmm(vectors, self._columns.mT)

    def _on_device(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._y.device)


def _stacked(matrices: list[Tensor]) -> Tensor:
    """A batch, with zeros after the rows and the columns of the smaller ones."""
    if len(matrices) == 1:
        return matrices[0].contiguous()[None]
    rows = max(len(matrix) for matrix in matrices)
    columns = max(matrix.shape[1] for matrix in matrices)
    return torch.stack([pad(each, (0, columns - each.shape[1], 0, rows - len(each))) for each in matrices])
