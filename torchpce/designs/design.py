"""``make_design``: points at which to run a simulator, chosen before any run."""

import numbers
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.errors import InputWarning, check_choice, check_count, listing, warn
from torchpce.core.memory import check_memory
from torchpce.core.random import RandomState, make_rng
from torchpce.designs.diagnostics import Diagnostics, diagnose
from torchpce.designs.optimal import d_optimal, near_optimal, s_optimal
from torchpce.designs.weighted import BATCH, WeightedSampler
from torchpce.expansion import Basis
from torchpce.inputs import Inputs, sampling
from torchpce.inputs.inputs import as_inputs
from torchpce.inputs.marginal import Marginal
from torchpce.polynomials import count_terms
from torchpce.polynomials.indices import highest_degree

_WEIGHTED = {
    "asymptotic": WeightedSampler.asymptotic,
    "coherence-optimal": WeightedSampler.coherence_optimal,
    "christoffel": WeightedSampler.christoffel,
}
_GREEDY = {"d-optimal": d_optimal, "s-optimal": s_optimal, "near-optimal": near_optimal}
METHODS = (*sampling.METHODS, *_WEIGHTED, *_GREEDY)
_MOST_DEGREE = 12


@dataclass(frozen=True, repr=False)
class Design:
    """``(n, d)`` points ``X``, and the ``(n,)`` ``sample_weight`` to fit them with."""

    X: Tensor
    sample_weight: Tensor
    method: str
    inputs: Inputs
    degree: int
    q_norm: float

    @property
    def basis(self) -> Basis:
        """The terms that the design was made for."""
        return Basis(self.inputs, self.degree, q_norm=self.q_norm).to(self.X.device)

    def diagnostics(self) -> Diagnostics:
        """Coherence, cross-correlation and the D and S values, for ``basis``."""
        return diagnose(self.basis, self.X, self.sample_weight)

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        return f"Design(runs={len(self)}, inputs={len(self.inputs)}, method={self.method!r})"


def make_design(
    inputs: Inputs | Any,
    n: int,
    method: str = "lhs",
    *,
    degree: int | None = None,
    q_norm: float = 1.0,
    candidates: int | Design | ArrayLike | None = None,
    random_state: RandomState = 0,
    device: torch.device | str | None = None,
) -> Design:
    """A design of ``n`` runs.

    Args:
        inputs: The inputs.
        n: The number of runs.
        method: One of ``Inputs.sample``, whose weights are 1; ``"asymptotic"``, ``"coherence-optimal"`` or
            ``"christoffel"``, which sample another distribution; or ``"d-optimal"``, ``"s-optimal"`` or
            ``"near-optimal"``, which choose from a coherence-optimal sample.
        degree, q_norm: The basis to design for. By default the highest degree with up to two terms for each run.
        candidates: The size of that sample; by default five for each run, and at least 2,000. Or your own
            pool to choose from: ``(k, d)`` points, whose weights are 1, or a ``Design``.
        random_state: Seeds the design.
        device: Where to put the points and the weights. They are the same on every device.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> design = tp.make_design(inputs, 20, "christoffel", degree=3)
        >>> design.X.shape, design.sample_weight.shape
        (torch.Size([20, 2]), torch.Size([20]))
    """
    inputs = as_inputs(inputs)
    n = check_count("n", n)
    rng = make_rng(random_state)
    if degree is None:
        degree = highest_degree(len(inputs), 2 * n, 1, _MOST_DEGREE, q_norm=q_norm, **inputs.limits)
    terms = count_terms(len(inputs), degree, q_norm=q_norm, **inputs.limits)
    check_choice("method", method, METHODS)
    pool = _own_pool(inputs, candidates, n)
    if pool is not None and method not in _GREEDY:
        raise ValueError(f"Only {listing(_GREEDY)} choose from a pool of candidates; got method={method!r}.")
    if method in sampling.METHODS:
        X = inputs.sample(n, method, rng)
        return Design(X.to(device), X.new_ones(n).to(device), method, inputs, degree, q_norm)

    count = n
    if pool is not None:
        count = len(pool[0])
    elif method in _GREEDY:
        count = max(2000, 5 * n) if candidates is None else check_count("candidates", candidates, n)
    entries = 6 * (count + terms) * terms if method in _GREEDY else BATCH * terms
    check_memory(entries, f"A {method} design for {terms:,} terms", "Lower the degree, or set q_norm.")
    basis = Basis(inputs, degree, q_norm=q_norm)
    if pool is None:
        draw = _WEIGHTED.get(method, WeightedSampler.coherence_optimal)
        sample = draw(WeightedSampler(basis, rng), count)
        pool = inputs.from_scores(sample.scores), sample.weights
    X, weights = pool
    if method in _GREEDY:
        rows = _GREEDY[method](basis(X) * weights.sqrt()[:, None], n)
        X = X[rows]
        weights = weights[rows]
    _warn_of_tails(inputs, X)
    return Design(X.to(device), weights.to(device), method, inputs, degree, q_norm)


def _own_pool(inputs: Inputs, candidates: object, n: int) -> tuple[Tensor, Tensor] | None:
    """``(k, d)`` points and their ``(k,)`` weights, on the host, unless ``candidates`` only says how many to draw."""
    if candidates is None or isinstance(candidates, numbers.Number | str):
        return None
    X = inputs.columns(candidates.X if isinstance(candidates, Design) else candidates).detach().cpu()
    if X.ndim != 2 or len(X) < n:
        raise ValueError(f"candidates must hold at least the {n} points to choose; got shape {tuple(X.shape)}.")
    lowest, highest = X.new_tensor([marginal.support for marginal in inputs.marginals]).T
    is_valid = X.isfinite() & (lowest <= X) & (highest >= X)
    if not is_valid.all():
        row, i = (~is_valid).nonzero()[0].tolist()
        raise ValueError(
            f"Row {row} of candidates has {inputs.names[i]} = {X[row, i]:g}, which {inputs[i]} can't give."
        )
    return X, candidates.sample_weight.cpu() if isinstance(candidates, Design) else X.new_ones(len(X))


def _warn_of_tails(inputs: Inputs, X: Tensor) -> None:
    columns = [_is_far_in_a_tail(marginal, X[:, i]) for i, marginal in enumerate(inputs.marginals)]
    far = torch.stack(columns, dim=1)
    if not far.any():
        return
    names = listing(name for name, column in zip(inputs.names, columns, strict=True) if column.any())
    warn(
        f"{int(far.any(dim=1).sum())} of {len(X)} points lie beyond a tail probability of 1e-6 in {names}. Check "
        'that the simulator is valid there, or use a lower degree or method="lhs".',
        InputWarning,
    )


def _is_far_in_a_tail(marginal: Marginal, values: Tensor) -> Tensor:
    """``(n,)`` flags. Near a bound a simulator is still within its declared range, so only open tails count."""
    lowest, highest = marginal.support
    lower_quantile, upper_quantile = marginal.icdf([1e-6, 1 - 1e-6]).tolist()
    far = torch.zeros_like(values, dtype=torch.bool)
    if lowest == -torch.inf or marginal.germ().route == "log":
        far |= values < lower_quantile
    if highest == torch.inf:
        far |= values > upper_quantile
    return far
