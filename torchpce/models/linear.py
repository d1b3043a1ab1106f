"""``LinearModel``: one output as a few terms with fitted coefficients."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpce.core.graph import Value
from torchpce.core.memory import chunks
from torchpce.core.modes import cached_property
from torchpce.core.random import normal
from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.expansion import linear_prediction
from torchpce.expansion.formulas import basis_terms
from torchpce.expansion.leave_groups_out import LEAST_ONE_MINUS_LEVERAGE, RowGroups, leave_out_of_regression
from torchpce.expansion.model import Model, Paths, Reader, Record, attributes
from torchpce.expansion.posterior import DRAWS
from torchpce.expansion.prediction import Formula, Prediction
from torchpce.expansion.unit_field import Features
from torchpce.models.series import Series
from torchpce.polynomials.indices import unique_indices
from torchpce.solvers.basis_search import Found, Search
from torchpce.solvers.least_squares import LinearFit
from torchpce.solvers.neighbours import forward_neighbours

# When runs are proposed, this share of the error is taken for noise.
_NOISE_SHARE = 0.1


class LinearModel(Model):
    """The active terms of a search's result, with the errors of least squares on them.

    Results are differentiable in ``y``, with the terms held fixed.

    Args:
        search: The search.
        found: Its result.
        y: ``(rows, 1)`` the output of the search, with its autograd history.
        keep: Which candidates to keep; by default the constant and those with a coefficient.
        seed: Seeds the bootstrap; ``None`` for none.

    Attributes:
        basis: The terms kept.
        kept: Which of the candidates they are.
        weights: ``(terms, 1)`` their coefficients.
        root: ``(terms, rank)`` a square root of their covariance.
        noise: ``(1,)`` the variance of a run of weight 1 about the model, which includes the terms left out.
        error: The mean squared error at new points, from the outer folds if there were any.
        loo_residuals: ``(n, 1)`` the residual of each run when the fit leaves it out.
        pulls: ``(terms, rows)`` how far each row's error moves the coefficients; ``None`` without a bootstrap.
    """

    kind = "linear"
    is_polynomial = True
    _stored: Sequence[str] = (
        "solver",
        "kept",
        "loo_residuals",
        "error",
        "root",
        "noise",
        "x",
        "bootstrap_seed",
        "pulls",
    )

    def __init__(
        self, search: Search, found: Found, y: Tensor, keep: Tensor | None = None, seed: int | None = None
    ) -> None:
        designs = search.designs
        solution = found.solution
        if keep is None:
            keep = (solution.coefficients != 0) | found.basis.is_constant
        self.solver = found.method.name
        self.candidates = found.basis
        self.kept = keep
        self.basis = Basis(designs.inputs, indices=found.basis.indices[keep]).to(y.device)
        self.inputs = designs.inputs
        self.x = designs.x
        self.bootstrap_seed = seed

        design = designs.matrix(found.basis)[:, keep]
        fit = LinearFit(design, None if solution.ridge is None else solution.ridge[keep])
        values = solution.coefficients[keep]
        # This is zero, but carries the derivative in y.
        perturbation = (y - y.detach()) * designs.roots[:, None]
        self.weights = values[:, None] + fit.coefficients(perturbation)

        residuals = search.y - design @ values
        left_out = self._leave_out(search, found, residuals, fit.q, fit.q)
        if found.trial is None:
            self.error = left_out.square().mean()
        else:
            self.error = y.new_tensor(search.value_error(found.trial))
        self.has_intervals = seed is not None
        self.pulls = None if seed is None else _pulls(fit, residuals, left_out, self.error)

        # In an orthonormal basis, the coefficients' variances add up to their share of the error.
        scatter = self.error / (1 + fit.root.square().sum())
        self.root = fit.root * scatter.sqrt()
        self.noise = (scatter * designs.weights.mean())[None]

    @cached_property
    def work(self) -> float:
        return 2.0 * len(self.basis)

    def mean(self, x: Tensor) -> Tensor:
        return self.basis.combine(x, self.weights)

    def predict(self, x: Tensor) -> Prediction:
        return Prediction(*linear_prediction(self.basis, self.weights, self.root, x), self.noise)

    def features(self, rng: object) -> Features:
        return Features.exact(self.basis, self.root)

    def paths(self, count: int, rng: np.random.Generator, cautious: bool = False) -> Paths:
        if cautious and self.has_intervals:
            return Series(self.coefficients()).paths(count, rng)
        return super().paths(count, rng)

    def selection_residuals(self) -> Tensor:
        if self.error > self.loo_residuals.square().mean():  # Leave-one-out flatters terms that were chosen.
            return self.error.sqrt().expand_as(self.loo_residuals)
        return self.loo_residuals

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The covariance of the active terms, with the error put on their likeliest neighbours.

        The active terms alone would send every run to the same few corners, where no new term can show.
        """
        basis, root = self.error_terms()
        rows = basis(x) @ root
        noise = _NOISE_SHARE * self.error + 1e-30
        return [(rows @ rows.T * noise, noise)]

    def error_terms(self) -> tuple[Basis, Tensor]:
        """The active terms and those neighbours, and a root of their covariance, up to a factor."""
        x = self.x
        inputs = self.inputs
        active = self.basis.indices.cpu()
        sizes = self.weights[:, 0].cpu()
        neighbours = forward_neighbours(active, sizes, count=len(x), inputs=inputs, max_interaction=len(inputs))
        indices, _ = unique_indices(torch.cat([active, neighbours]))
        basis = Basis(inputs, indices=indices).to(x.device)

        # The active terms are all but free, and the others share the error equally.
        others = len(basis) - len(active)
        ridge = torch.cat([x.new_full((len(active),), 1e-9), x.new_full((others,), _NOISE_SHARE * others)])
        return basis, LinearFit(basis(x), ridge).root

    def coefficients(self) -> Posterior:
        """The coefficients, with the draws of the bootstrap if there is one."""
        return Posterior(self.basis, self.weights, None if self.pulls is None else self._bootstrap)

    def record(self) -> Record:
        candidates = self.candidates.indices.to(torch.int16)
        return attributes(self, "kind", *self._stored) | {"coefficients": self.weights, "candidates": candidates}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        model = object.__new__(cls)  # The constructor would need the search, which is not stored.
        vars(model).update({name: record[name] for name in cls._stored})
        model.inputs = reader.inputs
        model.weights = record["coefficients"]
        model.has_intervals = record["bootstrap_seed"] is not None
        model.candidates = reader.basis(record["candidates"])
        model.basis = reader.basis(record["candidates"][record["kept"]])
        return model

    def mean_formula(self, x: Value) -> Value:
        return basis_terms(x, self.basis) @ self.weights

    def formula(self, x: Value) -> Formula:
        features = basis_terms(x, self.basis) @ self.root
        variance = (features * features).sum()
        return Formula(self.mean_formula(x), variance, variance + self.noise)

    def _bootstrap(self) -> Iterator[Draws]:
        """A wild bootstrap: refit the kept terms to the fitted values plus each run's error with a random sign."""
        assert self.pulls is not None
        rng = np.random.default_rng(self.bootstrap_seed)
        rows = self.pulls.shape[1]
        blocks = []
        for part in chunks(DRAWS, rows, budget=2**21):
            signs = normal(rng, rows, part.stop - part.start, like=self.pulls).sign()
            blocks.append(self.pulls @ signs)
        shifts = torch.cat(blocks, dim=1).T[..., None]
        yield Draws(self.weights.detach() + shifts)

    def _leave_out(self, search: Search, found: Found, residuals: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Set ``loo_residuals`` from ``(rows,)`` residuals and the hat matrix ``left rightᵀ``.

        Returns them with the runs' weights, as ``(n,)``.
        """
        designs = search.designs
        n = len(designs.x)
        groups = RowGroups.of(designs.inputs, designs.x, designs.derivatives)
        errors, one_minus_leverage = leave_out_of_regression(groups, left, right, residuals[:, None])
        left_out = errors[:, 0]
        unknown = one_minus_leverage < LEAST_ONE_MINUS_LEVERAGE
        if unknown.any():
            left_out = torch.where(unknown, search.held_out(found)[:n], left_out)
        self.loo_residuals = (left_out / designs.roots[:n])[:, None]
        return left_out


def _pulls(fit: LinearFit, residuals: Tensor, left_out: Tensor, error: Tensor) -> Tensor:
    """``(terms, rows)`` each row's pull on the coefficients, with residuals of the size that the folds found.

    Args:
        fit: Least squares on the terms kept.
        residuals: ``(rows,)`` its residuals, on the runs' values and then on any derivatives.
        left_out: ``(n,)`` the leave-one-out residuals of the values.
        error: The mean squared error at new points.
    """
    n = len(left_out)
    inflation = (error / left_out.square().mean().clamp_min(1e-300)).sqrt()
    of_derivatives = residuals[n:] / fit.one_minus_leverage[n:].clamp_min(LEAST_ONE_MINUS_LEVERAGE)
    left_out = torch.cat([left_out, of_derivatives])
    errors = inflation * left_out * fit.one_minus_leverage.clamp_min(0).sqrt()
    return fit.matrix() * errors
