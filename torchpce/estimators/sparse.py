"""``SparsePCE``: an expansion of few terms, with its basis and its solver chosen on held-out runs."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch

from torchpce.core.errors import check_choice, listing
from torchpce.estimators.transformable import Transformable
from torchpce.expansion import Basis
from torchpce.fitting.fit import Fit
from torchpce.fitting.learner import Candidate
from torchpce.fitting.output import Output
from torchpce.fitting.runs import Runs
from torchpce.fitting.series_members import refined_candidate
from torchpce.fitting.term_selection import Searched, search_outputs, term_count
from torchpce.fitting.transformed import transformed_runs
from torchpce.gp.transforms import Held
from torchpce.models.linear import LinearModel
from torchpce.solvers.candidates import Space
from torchpce.solvers.greedy import SELECTIONS
from torchpce.solvers.methods import AUTO_SOLVERS, SOLVERS, Method, make_method, scout_of


@dataclass(eq=False, repr=False, kw_only=True)
class SparsePCE(Transformable):
    """Sparse polynomial chaos (Lüthen, Marelli and Sudret 2021). Each output gets its own terms.

    For ``degree``, ``q_norm`` and ``max_interaction``, ``None`` adapts, a number fixes, and a sequence lists
    candidates. Two numbers for the degree and the q-norm fix the basis; for ``"ols"`` the degree alone does.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        solver: ``"ols"``, ``"lars"``, ``"lasso"`` (LARS with the lasso modification), ``"omp"``, ``"sp"``
            (subspace pursuit), ``"bcs"`` or ``"spgl1"``; ``"auto"`` for the best of BCS, LARS, OMP and subspace
            pursuit; or a callable ``solver(design, y)`` that returns the coefficients.
        degree: The bound on each term's degree.
        q_norm: Below 1, a hyperbolic truncation.
        max_interaction: Most inputs in one term.
        selection: What sets the number of terms of LARS, OMP and subspace pursuit: ``"corrected-loo"``,
            ``"loo"`` or ``"kfold"``.
        folds: The number of folds on which bases and solvers are compared.
        bootstrap: Whether statistics get intervals. They hold the terms fixed, so they leave out the uncertainty of
            which terms were chosen, and the variance of those that were not.
        transform, drop_failed, device, n_jobs: As for ``PCEGPR``.
        random_state: Seeds the folds and the bootstrap.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> X = inputs.sample(20, random_state=0).numpy()
        >>> model = tp.SparsePCE(inputs, solver="lars", degree=4, q_norm=1).fit(X, 1 + X[:, 0] * X[:, 1])
        >>> model.expansion_.indices.tolist()  # Each kept term's degree in a and b.
        [[0, 0], [1, 1]]
        >>> model.predict([[0.5, 0.4]]).round(2)
        array([1.2])
    """

    _takes_gradients = True

    solver: str | Callable[..., Any] = "auto"
    degree: int | Sequence[int] | None = None
    q_norm: float | Sequence[float] | None = None
    max_interaction: int | Sequence[int] | None = None
    selection: str = "corrected-loo"
    folds: int = 5
    bootstrap: bool = True

    def _describe(self) -> str:
        solvers = sorted({cast(LinearModel, part.model.leading()).solver for part in self._checked_fit().varying})
        description = "Sparse PCE" if self._is_transformed else f"Sparse PCE of {term_count(self._fitted)} terms"
        return self._with_transform(f"{description} by {listing(solvers)}" if solvers else description)

    def _methods(self) -> list[Method]:
        if not callable(self.solver):
            check_choice("solver, if not a callable,", self.solver, ("auto", *SOLVERS))
        selection = check_choice("selection", self.selection, SELECTIONS)
        if self.solver == "auto":
            return [make_method(solver, selection) for solver in AUTO_SOLVERS]
        return [make_method(self.solver, selection)]

    def _space(self, dense: bool) -> Space:
        space = Space.of(self.degree, self.q_norm, self.max_interaction)
        one_degree = len(space.degrees or ()) == 1
        if dense and one_degree and not space.q_norms:
            return dataclasses.replace(space, q_norms=(1.0,))
        return space

    def _search(self, runs: Runs, seed: int) -> tuple[Runs, list[Searched]]:
        methods = self._methods()
        scout = scout_of(methods) if self.solver == "auto" else None
        return search_outputs(runs, self._space(methods[0].dense), methods, scout, self.folds, seed, self._map)

    def _model(self, searched: Searched, seed: int) -> LinearModel:
        found = searched.found
        # A dense solver keeps even the terms whose coefficient happens to be 0.
        keep = torch.ones_like(found.basis.is_constant) if found.method.dense else None
        return LinearModel(searched.search, found, searched.y, keep, seed if self.bootstrap else None)

    def _fit_plain(self, runs: Runs, seed: int) -> Fit:
        runs, outputs = self._search(runs, seed)
        return Fit(runs, [output.part(self._model(output, seed)) for output in outputs])

    def _fit(self, runs: Runs, seed: int) -> Fit:
        fit = super()._fit(runs, seed)
        for part in fit.varying:
            part.model.has_intervals = bool(self.bootstrap)
        return fit

    def _fit_transformed(self, output: Output, transform: Held, seed: int) -> Candidate:
        runs, (searched,) = self._search(transformed_runs(output, transform), seed)
        output = output.with_inputs(runs.inputs)
        transform = transform.on(output.rows.y, output.rows.derivatives)
        return refined_candidate(searched, self._model(searched, seed), output, transform)

    @property
    def solver_(self) -> str | list[str | None] | None:
        """The name of the solver that was used; for several outputs a list, with ``None`` for a constant one."""
        return self._checked_fit().each(lambda model, _: model.solver)

    @property
    def basis_(self) -> Basis | list[Basis | None] | None:
        """The candidate terms that the solver chose from; for several outputs a list."""
        return self._checked_fit().each(lambda model, _: model.candidates)
