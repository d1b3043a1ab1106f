"""``PooledPrior``: one GPyTorch prior over all of a kernel's raw hyperparameters, which pools them across inputs.

Its derivatives are written out too: on a small problem, autograd would cost more than the linear algebra. For the
same reason these few numbers stay on the host, whatever device holds the runs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.priors import Prior
from torch import Tensor

#: So many degrees of freedom make a spread as good as known.
KNOWN_SPREAD = 1e12


@dataclass(frozen=True)
class Pooled:
    """A hyperparameter whose values for the inputs scatter about their average.

    Attributes:
        centre: The mean of that average, which is normal.
        std: Its standard deviation.
        spread: The scale of the scatter. With 0, all inputs share one value.
        freedom: The degrees of freedom of the prior on the spread: with few, the runs readily overrule its scale.
    """

    centre: float
    std: float
    spread: float = 0.0
    freedom: float = 4.0


@dataclass(frozen=True)
class Sparse:
    """A hyperparameter that is near 0 for most inputs: each value has its own Student's t prior of this scale."""

    scale: float
    freedom: float = 3.0


class _Scores(NamedTuple):
    """What the density and its derivatives share: by hyperparameter, or by entry of the free vector."""

    offsets: Tensor
    scatters: Tensor
    deviations: Tensor
    sparse_squares: Tensor


class PooledPrior(Prior):
    """A density over a *free vector*, which holds each hyperparameter's raw values in turn.

    The variance of the scatter among the inputs is integrated out, so the runs set the strength of the pooling.

    Args:
        hyperparameters: The prior of each, by name.
        active: ``(d,)`` which inputs vary. The others have no values of their own, and borrow a neighbour's.
        isotropic: Whether all inputs share every hyperparameter.

    Attributes:
        names: The hyperparameters.
        size: The length of the free vector.
        places: ``(hyperparameters, d)`` where in the free vector each input finds each value.
        members: ``(hyperparameters, size)`` 1 where an entry belongs to a hyperparameter, and 0 elsewhere.
        centre: ``(size,)`` the mode.
    """

    arg_constraints: dict[str, object] = {}  # noqa: RUF012
    support = torch.distributions.constraints.real_vector
    has_rsample = True

    def __init__(self, hyperparameters: Mapping[str, Pooled | Sparse], active: Tensor, isotropic: bool = False) -> None:
        torch.nn.Module.__init__(self)
        self.names = list(hyperparameters)
        self.isotropic = isotropic
        own_values = 1 if isotropic else max(1, int(active.sum()))
        priors = list(hyperparameters.values())
        self.is_shared = {
            name: isinstance(prior, Pooled) and not prior.spread for name, prior in hyperparameters.items()
        }
        sizes = torch.tensor(
            [1 if self.is_shared[name] else own_values for name in self.names], dtype=torch.long, device="cpu"
        )
        self.size = int(sizes.sum())
        torch.distributions.Distribution.__init__(self, event_shape=torch.Size([self.size]), validate_args=False)

        ranks = (active.cumsum(dim=0) - 1).clamp_min(0)
        firsts = sizes.cumsum(dim=0) - sizes
        self.places = firsts[:, None] + ranks.minimum(sizes[:, None] - 1)
        self.members = torch.eye(len(sizes), dtype=torch.float64, device="cpu").repeat_interleave(sizes, dim=1)
        self._averaging = self.members / sizes[:, None]

        pooled = [prior if isinstance(prior, Pooled) else Pooled(0.0, math.inf) for prior in priors]
        self._centres = _vector([prior.centre for prior in pooled])
        self._centre_precisions = _vector([prior.std**-2 for prior in pooled])
        self._spread_precisions = _vector([prior.spread and prior.spread**-2 / prior.freedom for prior in pooled])
        self._powers = _vector([prior.freedom for prior in pooled]) + sizes - 1
        sparse = [prior if isinstance(prior, Sparse) else Sparse(math.inf) for prior in priors]
        self._sparse_precisions = _vector([prior.scale**-2 / prior.freedom for prior in sparse]) @ self.members
        self._sparse_powers = _vector([prior.freedom + 1 for prior in sparse]) @ self.members
        self.centre = self._centres @ self.members

    def __repr__(self) -> str:
        return f"PooledPrior({', '.join(self.names)})"

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density of a free vector, up to a constant."""
        return -self._penalty(self._scores(x.cpu().double())).to(x)

    def rsample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # noqa: B008
        """Draws from the normal distribution at the mode, as starts for another search."""
        factor = torch.linalg.cholesky(torch.linalg.inv(self.precision(self.centre)))
        return self.centre + torch.randn(*sample_shape, self.size, dtype=torch.float64, device="cpu") @ factor.T

    def penalty(self, free: Tensor) -> tuple[float, Tensor]:
        """Minus ``log_prob``, and its gradient."""
        scores = self._scores(free)
        from_centres = (self._centre_precisions * scores.offsets) @ self._averaging
        from_scatter = self._scatter_stiffness(scores) * scores.deviations
        gradient = from_centres + from_scatter + self._sparse_stiffness(scores) * free
        return float(self._penalty(scores)), gradient

    def precision(self, free: Tensor) -> Tensor:
        """``(size, size)`` the precision of the normal prior that has the same gradient here."""
        scores = self._scores(free)
        centring = torch.eye(self.size, dtype=free.dtype, device="cpu") - self.members.T @ self._averaging
        from_centres = self._averaging.T @ (self._centre_precisions[:, None] * self._averaging)
        return from_centres + self._scatter_stiffness(scores) * centring + self._sparse_stiffness(scores).diag()

    def places_of(self, name: str) -> Tensor:
        """``(d,)`` where in the free vector each input finds its value of a hyperparameter."""
        return self.places[self.names.index(name)]

    def _scores(self, free: Tensor) -> _Scores:
        averages = self._averaging @ free
        deviations = free - averages @ self.members
        scatters = self._spread_precisions * (self.members @ deviations.square())
        return _Scores(averages - self._centres, scatters, deviations, self._sparse_precisions * free.square())

    def _penalty(self, scores: _Scores) -> Tensor:
        from_centres = self._centre_precisions @ scores.offsets.square()
        from_scatter = self._powers @ scores.scatters.log1p()
        from_sparse = self._sparse_powers @ scores.sparse_squares.log1p()
        return (from_centres + from_scatter + from_sparse) / 2

    def _scatter_stiffness(self, scores: _Scores) -> Tensor:
        return (self._powers * self._spread_precisions / (1 + scores.scatters)) @ self.members

    def _sparse_stiffness(self, scores: _Scores) -> Tensor:
        return self._sparse_powers * self._sparse_precisions / (1 + scores.sparse_squares)


def _vector(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
