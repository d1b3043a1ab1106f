"""``TruncatedProcess``: PCE-GPR for many runs, as Bayesian regression on its terms of largest prior variance."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchpce.core.graph import Value
from torchpce.core.linalg import eye_like
from torchpce.core.memory import chunks
from torchpce.core.modes import cached_property
from torchpce.core.progress import progress
from torchpce.core.random import normal
from torchpce.expansion import Basis, Posterior
from torchpce.expansion.derivatives import Derivatives, design_matrix
from torchpce.expansion.expansion import linear_prediction
from torchpce.expansion.formulas import basis_terms
from torchpce.expansion.leave_groups_out import RowGroups, leave_out_of_regression
from torchpce.expansion.model import Model, Reader, Record, attributes
from torchpce.expansion.posterior import DRAWS, SharedCovariance, in_batches, output_mixing
from torchpce.expansion.prediction import Prediction
from torchpce.expansion.unit_field import Features
from torchpce.models.chaos_process import ChaosProcess
from torchpce.polynomials.indices import unique_indices

# The normal equations resolve no smaller share of the outputs' variance.
_LEAST_SCATTER = 1e-15
# The terms left out have high degrees, so they err about this much more in a derivative than in a value.
_DERIVATIVE_SPREAD = 3.0

# In a path, this many further terms stand for all that are left out.
_NEXT_TERMS = 256


@dataclass(frozen=True)
class Solved:
    """The ``(terms, m)`` mean, a root of the covariance over ``scatter``, and ``(n, m)`` leave-one-out residuals."""

    mean: Tensor
    root: Tensor
    scatter: Tensor
    left_out: Tensor


@dataclass(eq=False, repr=False)
class TruncatedProcess(Model):
    """Time is linear in the runs, and memory beyond the runs themselves is constant. Nothing is done until asked.

    Args:
        pilot: The process on some of the runs, which gives the prior.
        x, y, run_weights: All runs, as for ``MarginalLikelihood``; ``y`` with its autograd history.
        terms: The number of terms.
        derivatives: As for ``MarginalLikelihood``.
    """

    pilot: ChaosProcess
    x: Tensor
    y: Tensor
    run_weights: Tensor
    terms: int
    derivatives: Derivatives | None = None

    kind = "truncated"
    is_polynomial = True
    error = None  # No folds chose its terms, as they do a sparse expansion's.
    doubts_scale = False  # So many runs leave no doubt of the size of the errors.

    def __post_init__(self) -> None:
        self.inputs = self.pilot.inputs
        self.seed = self.pilot.seed
        self.width = self.y.shape[1]
        self.work = self.terms * (1 + self.width / 16)
        self.spectrum = self.pilot.spectrum
        self.total_variance = self.pilot.total_variance
        self._weight = self.run_weights[: len(self.x)].mean()

    @cached_property
    def basis(self) -> Basis:
        """The terms, the constant first."""
        return self.spectrum.leading_basis(self.inputs, self.terms)

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, m)`` residuals of runs left out."""
        return self.solved.left_out

    @cached_property
    def noise(self) -> Tensor:
        """``(m,)`` noise variance of a run of weight 1."""
        return self.solved.scatter - self._unresolved * self._weight

    @property
    def kernel(self) -> Kernel:
        """The GPyTorch kernel at the best hyperparameters."""
        return self.pilot.kernel

    @property
    def weights(self) -> Tensor:
        """``(terms, m)`` the mean of the coefficients."""
        return self.solved.mean

    def mean(self, x: Tensor) -> Tensor:
        return self.basis.combine(x, self.solved.mean)

    def predict(self, x: Tensor) -> Prediction:
        solved = self.solved
        mean, relative = linear_prediction(self.basis, solved.mean, solved.root, x)
        return Prediction(mean, relative * solved.scatter + self._unresolved, self.noise)

    def features(self, rng: object) -> Features:
        return Features(self._features, len(self.basis) + len(self._next_terms[0]))

    def _features(self, x: Tensor) -> tuple[Tensor, None]:
        """Return the features of the fitted terms, and those of the next terms, which stand for all that are left."""
        basis, stds = self._next_terms
        beyond = torch.nn.functional.normalize(basis(x) * stds, dim=1, eps=1e-150)
        share = self._unresolved[0] / self.solved.scatter[0]
        return torch.cat([self.basis(x) @ self.solved.root, beyond * share.sqrt()], dim=1), None

    @cached_property
    def _next_terms(self) -> tuple[Basis, Tensor]:
        """The terms that come after those of the basis, and their prior standard deviations."""
        indices = self.spectrum.leading_basis(self.inputs, self.terms + _NEXT_TERMS).indices[-_NEXT_TERMS:]
        basis = Basis(self.inputs, indices=indices).to(self.x.device)
        return basis, self.spectrum.of(basis).sqrt()

    def mixing(self) -> Tensor:
        return output_mixing(self.loo_residuals)

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        root, scatter = self.basis(x) @ self.solved.root, self.solved.scatter.sum()
        return [(root @ root.T * scatter, scatter)]

    def coefficients_of(self, basis: Basis) -> tuple[Tensor, list[SharedCovariance]]:
        """``(terms, m)`` mean, and parts of the covariance. A term beyond those fitted keeps its prior."""
        mean, root, prior = self._on(basis)
        fitted = SharedCovariance(torch.zeros_like(prior), root, 1, self.solved.scatter)
        if not prior.any():
            return mean, [fitted]
        return mean, [fitted, SharedCovariance(prior, root[:, :0], 1, self._left_scale)]

    def coefficients(self, basis: Basis | None = None, width: int | None = None) -> Posterior:
        """The posterior of the coefficients of ``basis``, as for ``ChaosProcess``."""
        if basis is None:
            basis = self.basis
        scatter = self.solved.scatter
        mean, root, _ = self._on(basis)
        rng = np.random.default_rng([self.pilot.seed, 2])
        deviations = normal(rng, DRAWS, root.shape[1], like=root) @ root.T
        # Any share of the scatter may be terms left out, and not noise.
        shares = torch.from_numpy(rng.random((DRAWS, 1))).to(root)
        hidden = torch.minimum(2 * self._unresolved, scatter / self._weight) * shares / self._beyond
        variances, mixing = scatter.expand(DRAWS, -1), self.mixing()
        remainder = self.spectrum.remainder(self.basis)
        draws = partial(in_batches, mean.detach(), deviations, variances, remainder, mixing, width, hidden)
        spread = root.square().sum(dim=1, keepdim=True) * scatter
        return Posterior(basis, mean, draws, spread, partial(remainder, self._left_scale))

    def of_outputs(self, columns: Tensor) -> "TruncatedProcess":
        process = dataclasses.replace(self, y=self.y[:, columns])
        solved = self.solved
        process.basis = self.basis
        mean, scatter, left_out = (each[..., columns] for each in (solved.mean, solved.scatter, solved.left_out))
        process.solved = Solved(mean, solved.root, scatter, left_out)
        return process

    def record(self) -> Record:
        return {
            **attributes(self, "kind", "x", "y", "terms"),
            "weights": self.run_weights,
            "pilot": self.pilot.record(),
            "solved": vars(self.solved),
            "indices": self.basis.indices.to(torch.int16),
            "derivatives": None if self.derivatives is None else vars(self.derivatives),
        }

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        derivatives = record.get("derivatives") and Derivatives(**record["derivatives"])  # From version 2.
        pilot = reader.model(record["pilot"])
        process = cls(pilot, record["x"], record["y"], record["weights"], record["terms"], derivatives)
        process.basis = reader.basis(record["indices"])
        process.solved = Solved(**record["solved"])
        return process

    def mean_formula(self, x: Value) -> Value:
        return basis_terms(x, self.basis) @ self.solved.mean

    def _on(self, basis: Basis) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the root for other terms, and the relative prior variance of those that were not fitted."""
        size = len(self.basis)
        places = unique_indices(torch.cat([self.basis.indices, basis.indices]))[1][size:].clamp(max=size)
        mean, root = (torch.nn.functional.pad(v, (0, 0, 0, 1))[places] for v in (self.solved.mean, self.solved.root))
        return mean, root, self.spectrum.of(basis) * (places == size)

    @cached_property
    def _beyond(self) -> Tensor:
        return (self.spectrum.variance() - self.spectrum.of(self.basis)[1:].sum()).clamp_min(1e-14)

    @cached_property
    def _unresolved(self) -> Tensor:
        """``(m,)`` variance of the terms left out: the scatter's share that the pilot does not put down to noise."""
        share = self._beyond / (self._beyond + self.pilot.state.nugget / self._weight)
        return share * self.solved.scatter / self._weight

    @property
    def _left_scale(self) -> Tensor:
        return self._unresolved / self._beyond

    @cached_property
    def _row_weights(self) -> Tensor:
        """The weights, with those of derivatives scaled by how exact the pilot found them beside the values."""
        if self.derivatives is None:
            return self.run_weights
        nuggets, left = self.pilot.state.noise.nuggets.tolist(), self._beyond * self._weight
        trust = (nuggets[0] + left) / (nuggets[-1] + _DERIVATIVE_SPREAD * left)
        return torch.cat([self.run_weights[: len(self.x)], trust * self.run_weights[len(self.x) :]])

    def _blocks(self, label: str) -> Iterator[tuple[Tensor, Tensor, slice, Derivatives | None]]:
        """Transposed design matrices and outputs with weighted rows, which runs those are, and their derivatives."""
        n = len(self.x)
        for part in progress(list(chunks(n, len(self.basis) * len(self.y) // n, budget=2**22)), label):
            rows, derivatives = torch.arange(part.start, part.stop, device=self.x.device), None
            if self.derivatives is not None:
                derivatives, rows = self.derivatives.select(rows, n)
            roots, design = self._row_weights[rows].sqrt(), design_matrix(self.basis, self.x[part], derivatives)
            yield design.T.mul_(roots), self.y[rows] * roots[:, None], part, derivatives

    @cached_property
    def solved(self) -> Solved:
        """The regression on all runs."""
        size, n = len(self.basis), len(self.x)
        gram, moments = self.x.new_zeros(size, size), self.x.new_zeros(size, self.y.shape[1])
        for design, y, _, _ in self._blocks("Summing the runs"):
            gram, moments = gram.addmm_(design, design.T), moments + design @ y
        factor, penalties = self._regularise(gram, moments.detach())
        mean = torch.cholesky_solve(moments, factor)
        # Writing into one result keeps small survivors from fragmenting the heap between the blocks.
        left_out, squares = torch.empty_like(self.y.detach()[:n]), penalties @ mean.detach().square()
        for design, y, part, derivatives in self._blocks("Leaving out each run"):
            residuals = (y - design.T @ mean).detach()
            squares += residuals.square().sum(dim=0)
            white = torch.linalg.solve_triangular(factor, design, upper=False).T
            groups = None if derivatives is None else RowGroups.of(self.inputs, self.x[part], derivatives)
            errors, _ = leave_out_of_regression(groups, white, white, residuals)
            left_out[part] = errors / self.run_weights[part, None].sqrt()
        root = torch.linalg.solve_triangular(factor.T, eye_like(size, gram), upper=True)
        copies = RowGroups.of(self.inputs, self.x, None) if self.derivatives is None else None
        if copies is not None:
            left_out = self._group_residuals(copies, mean.detach(), root)
        return Solved(mean, root, (squares / len(self.y)).clamp_min(1e-300), left_out)

    def group_residuals(self, groups: RowGroups) -> Tensor:
        """``(n, m)`` the residuals of runs that leave in groups, at the fitted prior. Not for derivatives."""
        return self._group_residuals(groups, self.solved.mean.detach(), self.solved.root)

    def _group_residuals(self, groups: RowGroups, mean: Tensor, root: Tensor) -> Tensor:
        roots = self.run_weights.sqrt()[:, None]

        def one_minus_hat(rows: Tensor) -> Tensor:
            white = self.basis(self.x[rows]) * roots[rows] @ root
            return eye_like(rows.shape[1], white) - white @ white.mT

        residuals = (self.y.detach() - self.basis.combine(self.x, mean)) * roots
        return groups.leave_out(one_minus_hat, residuals, len(self.basis))[0] / roots

    def _regularise(self, gram: Tensor, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The factor of the ridged normal equations and the ridge on each term, by MacKay's (1992) iteration."""
        prior, squares = self.spectrum.of(self.basis), float((self._row_weights @ self.y.detach().square()).sum())
        ridge = self.pilot.state.nugget + float(self._beyond * self._weight)
        for _ in range(8):
            factor, penalties = _ridged_factor(gram, ridge / prior)
            mean = torch.cholesky_solve(moments, factor)
            freedom = float((1 - torch.cholesky_inverse(factor).diagonal() * penalties).sum())
            rest = max(squares - float((mean * (2 * moments - gram @ mean)).sum()), _LEAST_SCATTER * squares)
            signal = float((mean.square().sum(dim=1) / prior).sum()) / freedom
            previous, ridge = ridge, rest / max(len(self.y) - freedom, 1) / max(signal, 1e-300)
            if 0.7 < ridge / previous < 1.4:
                break
        return factor, penalties


def _ridged_factor(gram: Tensor, ridges: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of a Gram matrix with ridges on its diagonal, and the ridges that it took.

    On a grid some terms are sums of others, and rounding then asks for more than the ridges given.
    """
    for floor in (1e-14, 1e-12, 1e-10):
        penalties = ridges + floor * gram.diagonal()
        factor, failed = torch.linalg.cholesky_ex(gram + penalties.diag())
        if not failed:
            return factor, penalties
    penalties = ridges + 1e-8 * gram.diagonal()
    return torch.linalg.cholesky(gram + penalties.diag()), penalties
