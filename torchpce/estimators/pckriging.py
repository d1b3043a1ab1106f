"""``PCKriging``: universal kriging whose trend is a sparse polynomial chaos expansion."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from torchpce.core.arrays import Result, to_numpy
from torchpce.core.errors import TooLargeError, check_choice, check_number
from torchpce.core.memory import check_memory
from torchpce.core.text import format_table
from torchpce.estimators.transformable import Transformable
from torchpce.expansion import Basis, Expansion
from torchpce.expansion.model import Part
from torchpce.fitting.fit import Fit
from torchpce.fitting.output import standardised
from torchpce.fitting.runs import Runs
from torchpce.fitting.term_selection import Searched, search_outputs
from torchpce.fitting.validation import read_input_option
from torchpce.gp.kernels.germ import GermGram
from torchpce.gp.kernels.gram import Gram
from torchpce.gp.kernels.kriging import CORRELATIONS, KrigingKernel
from torchpce.gp.kernels.module_gram import ModuleGram
from torchpce.gp.likelihood import MarginalLikelihood, Settings
from torchpce.gp.pce_mean import PCEMean
from torchpce.gp.search import best_hyperparameters
from torchpce.gp.trend_selection import choose_trend
from torchpce.inputs import Inputs
from torchpce.models.gpytorch.exact_model import process_model
from torchpce.models.kriging import Kriging
from torchpce.solvers.candidates import Space
from torchpce.solvers.methods import make_method

MOST_RUNS = 2000
# The summary has the hyperparameters of up to this many outputs.
_MOST_SUMMARISED = 6


@dataclass(eq=False, repr=False, kw_only=True)
class PCKriging(Transformable):
    """PC-Kriging (Schöbi, Marelli and Sudret 2019), for up to 2,000 runs. Each output has its own model.

    The manual's defaults are ``degree=3, q_norm=1, correlation="matern32", objective="loo", validate=False``.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        mode: ``"sequential"`` takes every term that LARS selects as the trend, and ``"optimal"`` the best leading
            part of its ranking.
        degree, q_norm, max_interaction: The candidates for LARS, as for ``SparsePCE``.
        indices: ``(terms, d)`` multi-indices of a given trend, in place of LARS.
        families: The polynomials, as for ``Inputs``.
        correlation: ``"exponential"``, ``"matern32"``, ``"matern52"`` or ``"gaussian"``; or ``"auto"`` for the
            better of the last two.
        separable: Whether the correlation is a product over the inputs, and not ellipsoidal.
        isotropic: Whether all inputs share one length.
        covar_module: A GPyTorch kernel on physical inputs, in place of the three options above and of
            ``length_scale``. A copy of it is fitted, under its own priors, for each output.
        objective: What sets the lengths: restricted likelihood (``"ml"``) or leave-one-out error (``"loo"``).
        length_scale: Fixed lengths, in standard deviations of each input's germ.
        nugget: The noise variance over the process variance: a number, or ``"auto"`` to learn it. By default the
            model interpolates, unless runs at the same point differ.
        validate: Whether folds that LARS never saw choose the optimal trend, replace a trend that does no
            better by a constant, and set the process variance. If not, leave-one-out chooses, and the objective sets
            the variance; both are optimistic after selection.
        integrate: Whether bands include the uncertainty of the lengths and the nugget.
        transform, folds, drop_failed, device, n_jobs: As for ``SparsePCE``.
        random_state: Seeds the folds and the posterior draws.

    Examples:
        >>> import numpy as np
        >>> import torchpce as tp
        >>> x = np.linspace(0, 6, 12)
        >>> model = tp.PCKriging([tp.Uniform(0, 6)]).fit(x, x * np.sin(x))
        >>> print(f"{model.predict([2.0])[0]:.2f}, and 2 sin(2) is {2 * np.sin(2):.2f}")
        1.82, and 2 sin(2) is 1.82
    """

    mode: str = "sequential"
    degree: int | Sequence[int] | None = None
    q_norm: float | Sequence[float] | None = None
    max_interaction: int | Sequence[int] | None = None
    indices: Any = None
    families: Any = None
    correlation: str = "auto"
    separable: bool = False
    isotropic: bool = False
    covar_module: Kernel | None = None
    objective: str = "ml"
    length_scale: Any = None
    nugget: float | str | None = None
    validate: bool = True
    integrate: bool = True
    folds: int = 5

    def _describe(self) -> str:
        return self._with_transform(f"{self.mode.capitalize()} PC-Kriging")

    def _more_tables(self) -> dict[str, object]:
        if self._transform is not None or len(self._fitted.parts) > _MOST_SUMMARISED:
            return {}
        fit = self._fitted
        fitted = [(part, cast(Kriging, part.model)) for part in fit.varying]
        if not fitted:
            return {}
        columns = [_hyperparameters(model, float(part.scale), fit.runs.inputs) for part, model in fitted]
        names = [fit.runs.outputs.of_column(int(part.columns)) for part, _ in fitted]
        rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
        return {"Hyperparameters": format_table(["", *names], rows)}

    def _settings(self, runs: Runs) -> Settings:
        objective = check_choice("objective", self.objective, ("ml", "loo"))
        if self.nugget is None:
            return Settings(objective, objective, nugget=None if runs.has_repeats else 0.0)
        if isinstance(self.nugget, str):
            check_choice("nugget, if not a number,", self.nugget, ("auto",))
            return Settings(objective, objective)
        return Settings(objective, objective, nugget=check_number("nugget", self.nugget, least=0))

    def _fixed_lengths(self, inputs: Inputs) -> Tensor | None:
        if self.length_scale is None:
            return None
        d = len(inputs)
        lengths = read_input_option("length_scale", self.length_scale, inputs)
        if lengths.shape not in ((), (1,), (d,)) or not (lengths.isfinite() & (lengths > 0)).all():
            raise ValueError(f"length_scale must be one positive number, or {d}; got {lengths.tolist()}.")
        return lengths.expand(d)

    def _grams(self, runs: Runs) -> list[Gram]:
        """The kernels to try, at the runs."""
        lengths = self._fixed_lengths(runs.inputs)
        names = [check_choice("correlation", self.correlation, ("auto", *CORRELATIONS))]
        if self.covar_module is not None:
            if lengths is not None or names != ["auto"] or self.separable or self.isotropic:
                raise ValueError(
                    "covar_module is the whole kernel: leave out correlation, separable, isotropic and length_scale."
                )
            return [ModuleGram(self.covar_module, runs.inputs, runs.x)]
        if names == ["auto"]:  # A length means something else in each family.
            names = ["matern52", "gaussian"] if lengths is None else ["matern52"]
        options: dict[str, Any] = {"isotropic": bool(self.isotropic), "lengths": lengths}
        kernels = [KrigingKernel.pooled(runs.inputs, name, bool(self.separable), **options) for name in names]
        return [GermGram(kernel, runs.x) for kernel in kernels]

    def _checked_runs(self, runs: Runs) -> Runs:
        if len(runs.x) > MOST_RUNS:
            raise TooLargeError(
                f"PCKriging takes up to {MOST_RUNS:,} runs, since its cost grows as their cube; got {len(runs.x):,}. "
                "Use PCEGPR, whose cost is linear in the runs at this size, or SparsePCE."
            )
        size = (12 + 6 * len(runs.inputs) * bool(self.separable)) * len(runs.x) ** 2
        check_memory(size, f"PCKriging on {len(runs.x):,} runs", "Use separable=False, or PCEGPR.")
        optimal = check_choice("mode", self.mode, ("sequential", "optimal")) == "optimal"
        settings = self._settings(runs)
        space = Space.of(self.degree, self.q_norm, self.max_interaction)
        self._grams(runs)  # Refuses a bad option before the search for the trend.
        if settings.nugget == 0:
            runs = runs.without_repeats("nugget=0")
        if self.families is not None:
            runs = dataclasses.replace(runs, inputs=runs.inputs.with_families(self.families))
        if self.indices is not None and (space != Space() or optimal):
            raise ValueError('indices is the whole trend: leave out the degree, the q-norm and mode="optimal".')
        return runs

    def _fit_plain(self, runs: Runs, seed: int) -> Fit:
        settings = self._settings(runs)
        if self.indices is not None:
            return self._fit_given(runs, settings, seed)
        optimal = self.mode == "optimal"
        space = Space.of(self.degree, self.q_norm, self.max_interaction)
        runs, outputs = search_outputs(runs, space, [make_method("lars")], None, self.folds, seed, self._map)

        def krige(each: Searched) -> Part:
            likelihoods = [MarginalLikelihood(gram, each.y, runs.weights, settings) for gram in self._grams(runs)]
            trend = choose_trend(likelihoods, each.search, each.found, optimal, bool(self.validate))
            return each.part(self._kriging(trend.likelihood, trend.raw_parameters, each.y, seed, trend.variance))

        return Fit(runs, self._map(krige, outputs, runs))

    def _fit_given(self, runs: Runs, settings: Settings, seed: int) -> Fit:
        mean = self._given_mean(runs)

        def krige(column: Tensor) -> Part:
            (_, y, _, _), shift, scale = standardised(runs, column, centre=bool(mean.basis.is_constant.any()))
            models = []
            for gram in self._grams(runs):
                likelihood = MarginalLikelihood(gram, y, runs.weights, settings).with_trend(mean)
                models.append(self._kriging(likelihood, best_hyperparameters(likelihood).x, y, seed, None))
            return Part(min(models, key=lambda model: float(model.loo_residuals.norm())), column, shift, scale)

        return Fit(runs, self._map(krige, runs.varying_columns(), runs))

    def _given_mean(self, runs: Runs) -> PCEMean:
        is_flat = len(runs.inputs) == 1 and to_numpy(self.indices).ndim == 1
        indices = [[k] for k in self.indices] if is_flat else self.indices
        mean = PCEMean(Basis(runs.inputs, indices=indices).to(runs.x.device))
        design = mean.design(runs.x)
        run_count, terms = design.shape
        if run_count <= terms or torch.linalg.matrix_rank(design / design.norm(dim=0)) < terms:
            raise ValueError(
                f"A trend of {terms} terms needs at least {terms + 1} runs that tell its terms apart; "
                f"got {run_count} runs. Use fewer terms."
            )
        return mean

    def _kriging(self, fitted: MarginalLikelihood, raw: Tensor, y: Tensor, seed: int, scale: Tensor | None) -> Kriging:
        banded = bool(self.integrate) and fitted.settings.objective == "ml"
        return Kriging(fitted, raw, y, seed, bool(self.integrate), banded, scale)

    @property
    def correlation_(self) -> str | list[str | None] | None:
        """The correlation family; for several outputs a list, with ``None`` for a constant one."""
        return self._checked_fit().each(lambda model, _: _correlation_name(model))

    @property
    def length_scale_(self) -> Result:
        """``(d,)`` or ``(d, m)`` correlation lengths, in standard deviations of each input's germ."""
        d = self._checked_fit().runs.x.shape[1]
        if self.covar_module is not None:
            raise AttributeError("The hyperparameters of a covar_module are those of the fitted kernel in gp_.")
        return self._checked_fit().by_output(lambda model, _: model.kernel.lengthscale.detach().T, (d,))

    @property
    def process_variance_(self) -> Result:
        """σ² of each output, in its squared units."""
        self._refuse_if_transformed("process_variance_", "Use moments()")
        return self._checked_fit().by_output(lambda model, part: part.scale**2 * model.total_variance)

    @property
    def nugget_(self) -> Result:
        """The noise variance over σ², for each output."""
        return self._checked_fit().by_output(lambda model, part: model.state.noise.nuggets.to(part.scale))

    @property
    def trend_(self) -> Expansion | list[Expansion | None] | None:
        """The trend as an ``Expansion``; for several outputs a list, with ``None`` for a constant one."""
        self._refuse_if_transformed("trend_", "Use expansion_")

        def trend(model: Kriging, part: Part) -> Expansion:
            mean = model.physical_mean(part.shift, part.scale)
            return Expansion(mean.basis, mean.coefficients.detach())

        return self._checked_fit().each(trend)

    @property
    def gp_(self) -> ExactGP | list[ExactGP | None] | None:
        """A GPyTorch model with a ``PCEMean`` that predicts the same; for several outputs a list."""
        self._refuse_if_transformed("gp_", "Use module_")
        return self._checked_fit().each(lambda model, part: process_model(model, 0, part.shift[0], part.scale[0]))


def _hyperparameters(model: Kriging, scale: float, inputs: Inputs) -> dict[str, str]:
    """As text, by label."""
    described = {
        "terms of the trend": str(len(model.trend)),
        "correlation": _correlation_name(model),
        "process variance": f"{scale**2 * float(model.total_variance):.3g}",
        "nugget": f"{model.state.nugget:.3g}",
    }
    if isinstance(model.likelihood.gram, GermGram):
        lengths = model.kernel.lengthscale.detach().flatten().expand(len(inputs)).tolist()
        described |= {f"length of {name}": f"{length:.3g}" for name, length in zip(inputs.names, lengths, strict=True)}
    return described


def _correlation_name(model: Kriging) -> str:
    return getattr(model.kernel, "correlation", type(model.kernel).__name__)
