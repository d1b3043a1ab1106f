"""``Components``: many outputs as fixed combinations of a few processes, their principal components."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpce.core.graph import Value, join
from torchpce.core.modes import cached_property
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.model import Model, Paths, Reader, Record, attributes
from torchpce.expansion.posterior import SharedCovariance
from torchpce.expansion.prediction import Prediction
from torchpce.models.chaos_process import ChaosProcess
from torchpce.models.truncated import TruncatedProcess
from torchpce.polynomials.indices import unique_indices

SeriesProcess = ChaosProcess | TruncatedProcess
# Components get their own hyperparameters until this share of the variance is left.
_LEFT = 1e-4
_MOST_OWN = 8
_MOST_TERMS = 8192


def principal_directions(y: Tensor, own: int | None) -> list[Tensor]:
    """Groups of ``(count, m)`` directions for ``(n, m)`` outputs: ``own`` single ones, then all the others.

    Dropping the others, as is usual, would put a floor under the error.
    """
    _, values, directions = torch.linalg.svd(y.detach(), full_matrices=False)
    rank = int((values > 1e-10 * values[0]).sum())
    left = values.square().flip(0).cumsum(dim=0).flip(0)
    if own is None:
        own = min(_MOST_OWN, int((left > _LEFT * left[0]).sum()))
    groups = [directions[k : k + 1] for k in range(min(own, rank))]
    if own < rank:
        groups.append(directions[own:rank])
    return groups


class Components(Model):
    """The outputs ``processes @ loadings``, for independent processes side by side and ``(count, m)`` loadings."""

    kind = "components"
    kernel = None  # Each process has its own.

    def __init__(self, processes: Sequence[SeriesProcess], loadings: Tensor) -> None:
        self.processes = processes
        self.loadings = loadings
        self.inputs = processes[0].inputs
        self.x = processes[0].x
        self.width = loadings.shape[1]
        self.work = sum(process.work for process in processes) + loadings.numel() / 16
        self.is_polynomial = processes[0].is_polynomial
        self.terms = processes[0].terms
        self.total_variance = loadings.new_full((self.width,), torch.nan)

    @cached_property
    def loo_residuals(self) -> Tensor:
        return self._mix([process.loo_residuals for process in self.processes])

    @cached_property
    def noise(self) -> Tensor:
        return self._mix([process.noise for process in self.processes], squared=True)

    def mean(self, x: Tensor) -> Tensor:
        return self._mix([process.mean(x) for process in self.processes])

    def predict(self, x: Tensor) -> Prediction:
        predictions = [process.predict(x) for process in self.processes]
        variance = self._mix([each.variance for each in predictions], squared=True)
        return Prediction(self._mix([each.mean for each in predictions]), variance, self.noise)

    def predict_jointly(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means, covariances, _ = zip(*(process.predict_jointly(x) for process in self.processes), strict=True)
        return self._mix(means), self._mix(covariances, squared=True), self.noise

    def paths(self, count: int, rng: np.random.Generator, cautious: bool = False) -> Paths:
        return partial(self._paths, [process.paths(count, rng, cautious) for process in self.processes])

    def _paths(self, by_process: Sequence[Paths], x: Tensor, prediction: object = None) -> Tensor:
        return self._mix([paths(x) for paths in by_process])

    def of_outputs(self, columns: Tensor) -> "Components":
        return Components(self.processes, self.loadings[:, columns])

    def record(self) -> Record:
        return attributes(self, "kind", "loadings") | {"processes": [process.record() for process in self.processes]}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        return cls([reader.model(each) for each in record["processes"]], record["loadings"])

    def mean_formula(self, x: Value) -> Value:
        return join([process.mean_formula(x) for process in self.processes]) @ self.loadings

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        # The loadings are orthonormal, so the components' errors just add.
        return [pair for process in self.processes[::-1] for pair in process.design_covariances(x)]

    def coefficients_of(self, basis: Basis) -> tuple[Tensor, list[SharedCovariance]]:
        """``(terms, m)`` mean, and parts of the covariance."""
        means, covariances = zip(*(process.coefficients_of(basis) for process in self.processes), strict=True)
        loadings = self.loadings.split([mean.shape[1] for mean in means])
        parts = [
            dataclasses.replace(part, scales=part.scales @ own.square())
            for covariance, own in zip(covariances, loadings, strict=True)
            for part in covariance
        ]
        return self._mix(means), parts

    def coefficients(self) -> Posterior:
        """The coefficients of the leading terms of all components."""
        bases = [process.basis for process in self.processes]
        ranks = torch.cat([torch.arange(len(basis), device="cpu") for basis in bases]).argsort(stable=True)
        indices = unique_indices(torch.cat([basis.indices.cpu() for basis in bases])[ranks])[0]
        most = None if self.is_polynomial else max(_MOST_TERMS, *map(len, bases))
        basis = Basis(bases[0].inputs, indices=indices[:most]).to(self.loadings.device)
        parts = [process.coefficients(basis, self.loadings.shape[1]) for process in self.processes]
        mean, variance = self._mix([p.mean for p in parts]), self._mix([p.variance for p in parts], squared=True)
        remainder = partial(self._remainder, [part.remainder for part in parts if part.remainder])
        draws = partial(self._draws, [part.draws for part in parts if part.draws])
        return Posterior(basis, mean, draws, variance, remainder)

    def _draws(self, sources: Sequence[Callable[[], Iterator[Draws]]]) -> Iterator[Draws]:
        for batches in zip(*(source() for source in sources), strict=True):
            remainder = partial(self._remainder, [batch.remainder for batch in batches if batch.remainder])
            yield Draws(self._mix([batch.coefficients for batch in batches]), remainder)

    def _remainder(self, remainders: Sequence[Callable[[Tensor], Tensor]], masks: Tensor) -> Tensor:
        return self._mix([remainder(masks) for remainder in remainders], squared=True)

    def _mix(self, blocks: Sequence, squared: bool = False) -> Tensor:
        return torch.cat(list(blocks), dim=-1) @ (self.loadings.square() if squared else self.loadings)
