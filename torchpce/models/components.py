"""``Components``: many outputs as fixed combinations of a few processes, their principal components."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpce.expansion import Basis, Draws, Posterior
from torchpce.models.chaos_process import ChaosProcess
from torchpce.models.truncated import TruncatedProcess
from torchpce.polynomials.indices import unique_indices
from torchpce.statistics.shared_covariance import SharedCovariance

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


class Components:
    """The outputs ``Σ_k process_k @ loadings_k``, for independent processes and ``(count, m)`` loadings."""

    def __init__(self, processes: Sequence[SeriesProcess], loadings: Sequence[Tensor]) -> None:
        self.processes, self.loadings = processes, torch.cat(list(loadings))

    @property
    def loo_residuals(self) -> Tensor:
        """``(n, m)`` residuals of runs left out."""
        return self._mix([process.loo_residuals for process in self.processes])

    @property
    def noise(self) -> Tensor:
        """``(m,)`` noise variance of a run of weight 1."""
        return self._mix([process.noise for process in self.processes], squared=True)

    def predict(self, x: Tensor, variance: bool) -> tuple[Tensor, Tensor | None]:
        """``(k, m)`` posterior mean at ``(k, d)`` points and, on request, its variance."""
        means, variances = zip(*(process.predict(x, variance) for process in self.processes), strict=True)
        return self._mix(means), self._mix(variances, squared=True) if variance else None

    def covariance(self, x: Tensor) -> Tensor:
        """``(k, k, m)`` posterior covariance between ``(k, d)`` points."""
        return self._mix([process.covariance(x) for process in self.processes], squared=True)

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Those of the components. The loadings are orthonormal, so their errors just add."""
        return [
            design_covariance for process in self.processes[::-1] for design_covariance in process.design_covariances(x)
        ]

    def coefficients(self, basis: Basis) -> tuple[Tensor, list[SharedCovariance]]:
        """``(terms, m)`` mean, and parts of the covariance."""
        means, covariances = zip(*(process.coefficients(basis) for process in self.processes), strict=True)
        loadings = self.loadings.split([mean.shape[1] for mean in means])
        parts = [
            dataclasses.replace(part, scales=part.scales @ own.square())
            for covariance, own in zip(covariances, loadings, strict=True)
            for part in covariance
        ]
        return self._mix(means), parts

    def posterior(self) -> Posterior:
        """The coefficients of the leading terms of all components."""
        bases = [process.basis for process in self.processes]
        ranks = torch.cat([torch.arange(len(basis), device="cpu") for basis in bases]).argsort(stable=True)
        indices = unique_indices(torch.cat([basis.indices.cpu() for basis in bases])[ranks])[0]
        most = max(_MOST_TERMS, *map(len, bases)) if isinstance(self.processes[0], ChaosProcess) else None
        basis = Basis(bases[0].inputs, indices=indices[:most]).to(self.loadings.device)
        parts = [process.posterior(basis, self.loadings.shape[1]) for process in self.processes]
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
