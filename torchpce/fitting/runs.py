"""``Runs``: a checked table, in the form that fitting needs."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import to_numpy
from torchpce.core.errors import NumericalWarning, warn
from torchpce.core.outputs import Outputs
from torchpce.inputs import Inputs
from torchpce.inputs.near_copies import near_copy_labels
from torchpce.solvers.cross_validation import Fold, make_folds

T = TypeVar("T")
R = TypeVar("R")

INFERRED = "The inputs' distributions were inferred from the runs; every statistic depends on them."
MISALIGNED = "X and y have the same index labels, but in different rows. They were paired by position, not by index."
# An output that varies by less than this share of its size holds nothing but rounding error.
ROUNDING = 5e-14


@dataclass(frozen=True)
class Runs:
    """Distinct runs with positive weights.

    Attributes:
        inputs: The inputs, as declared or inferred.
        x: ``(n, d)`` physical values.
        y: ``(n, m)`` real columns of the outputs, with their autograd history.
        weights: ``(n,)`` factors on the squared residuals.
        outputs: The outputs' names and kind.
        constant: ``(m,)`` which columns never vary.
        notes: What was inferred, merged or dropped, in sentences.
        gradients: ``(n, d, m)`` derivatives of the columns in the inputs, NaN where unknown, if any were given.
        outliers: ``(n, m)`` which values a fit has left out, if any. They count in no error.
        run_of_row: For each row that was given to ``fit``, its run, or -1 if it was left out. A subset has none.
        are_probes: Whether these are no runs of a simulator, but points at which a given function or model was tried.
    """

    inputs: Inputs
    x: Tensor
    y: Tensor
    weights: Tensor
    outputs: Outputs
    constant: Tensor
    notes: tuple[str, ...]
    gradients: Tensor | None = None
    outliers: Tensor | None = None
    run_of_row: Tensor | None = None
    are_probes: bool = False

    @property
    def differentiable(self) -> bool:
        """Whether the outputs or their gradients are in a caller's autograd graph."""
        return self.y.requires_grad or (self.gradients is not None and self.gradients.requires_grad)

    def varying_columns(self) -> list[Tensor]:
        """Return a ``(1,)`` tensor for each column that varies."""
        return [torch.tensor([j], device=self.x.device) for j in np.flatnonzero(~to_numpy(self.constant))]

    def rows(self, rows: Tensor) -> "Runs":
        """Some of the runs."""
        y = self.y[rows]
        constant = self.constant | is_constant(y.detach(), ROUNDING)
        gradients = None if self.gradients is None else self.gradients[rows]
        outliers = None if self.outliers is None else self.outliers[rows]
        subset = dataclasses.replace(self, x=self.x[rows], y=y, weights=self.weights[rows], constant=constant)
        return dataclasses.replace(subset, gradients=gradients, outliers=outliers, run_of_row=None)

    def to_fit(self) -> "Runs":
        """The runs with the inputs that a model is fitted in."""
        return dataclasses.replace(self, inputs=self.inputs.to_fit())

    def of_columns(self, columns: Tensor, outputs: Outputs) -> "Runs":
        """The runs with some of their columns, which are these outputs."""
        by_column = {"y": self.y, "constant": self.constant, "gradients": self.gradients, "outliers": self.outliers}
        kept: dict[str, Any] = {name: each[..., columns] for name, each in by_column.items() if each is not None}
        return dataclasses.replace(self, outputs=outputs, **kept)

    def detached(self) -> "Runs":
        """The runs without autograd history."""
        gradients = None if self.gradients is None else self.gradients.detach()
        return dataclasses.replace(self, y=self.y.detach(), gradients=gradients)

    def sites(self) -> Tensor:
        """``(n,)`` labels on the host, equal for runs at the same point."""
        _, labels = np.unique(to_numpy(self.x), axis=0, return_inverse=True)
        return torch.from_numpy(labels.ravel())

    def given_rows(self, mask: np.ndarray) -> list[int]:
        """The rows of the user's table that hold the runs of an ``(n,)`` mask."""
        if self.run_of_row is None:
            return np.flatnonzero(mask).tolist()
        return np.flatnonzero(np.isin(to_numpy(self.run_of_row), np.flatnonzero(mask))).tolist()

    @property
    def has_repeats(self) -> bool:
        """Whether some runs are at the same point. They differ, since exact copies were merged."""
        site_count = int(self.sites().max()) + 1
        return site_count < len(self.x)

    @property
    def constant_outputs(self) -> Tensor:
        """Which outputs never vary. A complex one varies if either of its columns does."""
        varying_columns = self.outputs.add((~self.constant).long())
        return varying_columns == 0

    def repeat_scatter(self) -> float:
        """The largest variance among runs at the same point, over an output's whole variance."""
        sites = self.sites().to(self.x.device)
        runs_at_site = sites.bincount()
        degrees_of_freedom = len(self.y) - len(runs_at_site)
        if not degrees_of_freedom:
            return 0.0
        y = self.y.detach()
        site_sums = y.new_zeros(len(runs_at_site), y.shape[1]).index_add(0, sites, y)
        site_means = site_sums / runs_at_site[:, None]
        largest = float(self.relative_error(y - site_means[sites]).max())
        return largest * len(y) / degrees_of_freedom

    def without_repeats(self, option: str) -> "Runs":
        """Runs at the same point, averaged: without noise, which ``option`` rules out, no function fits both."""
        if not self.has_repeats:
            return self
        warn(f"Runs at the same point differ, which {option} rules out. Their mean is used.", NumericalWarning)
        sites = self.sites().to(self.x.device)
        site_count = int(sites.max()) + 1
        site_weights = self.weights.new_zeros(site_count).index_add(0, sites, self.weights)
        shares = self.weights / site_weights[sites]

        def site_means(values: Tensor) -> Tensor:
            other_axes = [1] * (values.ndim - 1)
            weighted = values * shares.view(-1, *other_axes)
            return values.new_zeros(site_count, *values.shape[1:]).index_add(0, sites, weighted)

        x = self.x.new_zeros(site_count, self.x.shape[1]).index_copy(0, sites, self.x)
        gradients = None if self.gradients is None else site_means(self.gradients)
        merged = dataclasses.replace(self, x=x, y=site_means(self.y), weights=site_weights, gradients=gradients)
        # Taking every row checks again which outputs are constant.
        return merged.rows(torch.arange(site_count, device=x.device))

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """Rows to fit and rows held out, for each fold. Near copies stay together."""
        labels = torch.from_numpy(near_copy_labels(self.inputs, self.x))
        return make_folds(labels, count, rng, self.x.device)

    def germ_choices(self) -> list[Inputs]:
        """The inputs as declared and, if a skewed unbounded distribution was left to us, with normal scores for those.

        Its own polynomials suit an output that is nearly linear in a load. Normal scores suit a logarithm, a
        root or a saturation. Only a fit can tell.
        """
        families = []
        for marginal, family in zip(self.inputs.marginals, self.inputs.family_choices, strict=True):
            open_to_choice = family == "auto" and not marginal.is_discrete and not marginal.is_bounded
            families.append("hermite" if open_to_choice else family)
        with_normal_scores = self.inputs.with_families(families)
        if with_normal_scores.germs == self.inputs.germs:
            return [self.inputs]
        return [self.inputs, with_normal_scores]

    def relative_error(self, residuals: Tensor) -> Tensor:
        """Each output's weighted mean square of ``(n, m)`` residuals over its variance; 0 for a constant one."""
        residuals = residuals.detach()
        y = self.y.detach()
        if self.outliers is not None:  # At the mean of the others, a value adds nothing to the variance.
            inlier_weights = self.weights[:, None] * ~self.outliers
            y = torch.where(self.outliers, (inlier_weights / inlier_weights.sum(dim=0) * y).sum(dim=0), y)
            residuals = torch.where(self.outliers, 0.0, residuals)
        error = relative_error(residuals, y, self.weights, self.outputs)
        return torch.where(self.constant_outputs, 0.0, error)


class JobMap(Protocol):
    """Gives ``function`` of each item, in order, perhaps from other processes. ``label`` names the progress bar."""

    def __call__(self, function: Callable[[T], R], items: Iterable[T], runs: Runs, label: str = ...) -> list[R]: ...


def in_order(function: Callable[[T], R], items: Iterable[T], runs: Runs, label: str = "") -> list[R]:
    """A ``JobMap`` for work that is itself a job."""
    return [function(item) for item in items]


def relative_error(residuals: Tensor, y: Tensor, weights: Tensor, outputs: Outputs) -> Tensor:
    """Each output's weighted mean square of residuals over its variance, from ``(n, m)`` columns."""
    shares = weights / weights.sum()
    centred = y - shares @ y
    scale = outputs.add(centred.abs().amax(dim=0))  # Squares of extreme units would overflow.
    if outputs.complex:
        scale = scale.repeat_interleave(2)
    mean_square = outputs.add(shares @ (residuals / scale).square())
    variance = outputs.add(shares @ (centred / scale).square())
    return mean_square / variance


def is_constant(y: Tensor, rounding: float | Tensor) -> Tensor:
    """``(m,)`` which columns of ``y`` vary by no more than the share ``rounding`` of their size."""
    size = y.abs().amax(dim=0)
    relative_std = (y / size).std(dim=0, correction=0)
    return (size == 0) | (relative_std <= rounding)
