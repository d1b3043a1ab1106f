"""``PCKriging``: universal kriging whose trend is a sparse polynomial chaos expansion."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.models import ExactGP

from torchpce.core.arrays import as_tensor
from torchpce.core.errors import TooLargeError, check_choice, check_number
from torchpce.core.memory import check_memory
from torchpce.core.random import RandomState
from torchpce.estimators.surrogate import Surrogate
from torchpce.expansion import Basis, Expansion
from torchpce.fitting.fit import Fit, Part
from torchpce.fitting.runs import Runs
from torchpce.fitting.standardisation import standardised
from torchpce.fitting.term_selection import Searched, search_outputs
from torchpce.gp.exact_model import kriging_model
from torchpce.gp.kriging import Kriging, KrigingEvidence, KrigingSettings
from torchpce.gp.kriging_kernel import CORRELATIONS, KrigingKernel
from torchpce.gp.trend_selection import choose_trend
from torchpce.inputs import Inputs
from torchpce.solvers.candidates import Space
from torchpce.solvers.methods import make_method

MOST_RUNS = 2000


class PCKriging(Surrogate):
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
        objective: What sets the lengths: restricted likelihood (``"ml"``) or leave-one-out error (``"loo"``).
        length_scale: Fixed lengths, in standard deviations of each input's germ.
        nugget: The noise variance over the process variance: a number, or ``"auto"`` to learn it. By default the
            model interpolates, unless runs at the same point differ.
        validate: Whether folds that LARS never saw choose the optimal trend and set the process variance. If not,
            leave-one-out chooses, and the objective sets the variance; both are optimistic after selection.
        folds, drop_failed, device, n_jobs: As for ``SparsePCE``.
        random_state: Seeds the folds and the posterior draws.
    """

    def __init__(
        self,
        inputs: Inputs | None = None,
        *,
        mode: str = "sequential",
        degree: int | Sequence[int] | None = None,
        q_norm: float | Sequence[float] | None = None,
        max_interaction: int | Sequence[int] | None = None,
        indices: Any = None,
        families: Any = None,
        correlation: str = "auto",
        separable: bool = False,
        isotropic: bool = False,
        objective: str = "ml",
        length_scale: Any = None,
        nugget: float | str | None = None,
        validate: bool = True,
        folds: int = 5,
        drop_failed: bool = False,
        device: torch.device | str | None = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.inputs = inputs
        self.mode = mode
        self.degree = degree
        self.q_norm = q_norm
        self.max_interaction = max_interaction
        self.indices = indices
        self.families = families
        self.correlation = correlation
        self.separable = separable
        self.isotropic = isotropic
        self.objective = objective
        self.length_scale = length_scale
        self.nugget = nugget
        self.validate = validate
        self.folds = folds
        self.drop_failed = drop_failed
        self.device = device
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _describe(self) -> str:
        return f"{self.mode.capitalize()} PC-Kriging"

    def _settings(self, runs: Runs) -> KrigingSettings:
        nugget, lengths, d = self.nugget, None, len(runs.inputs)
        if nugget is None:
            nugget = "auto" if runs.has_repeats else 0
        if isinstance(nugget, str):
            check_choice("nugget, if not a number,", nugget, ("auto",))
        if self.length_scale is not None:
            lengths = as_tensor(self.length_scale, "length_scale").detach()
            if lengths.shape not in ((), (1,), (d,)) or not (lengths.isfinite() & (lengths > 0)).all():
                raise ValueError(f"length_scale must be one positive number, or {d}; got {lengths.tolist()}.")
        return KrigingSettings(
            objective=check_choice("objective", self.objective, ("ml", "loo")),
            isotropic=bool(self.isotropic),
            lengths=None if lengths is None else lengths.expand(d),
            nugget=None if isinstance(nugget, str) else check_number("nugget", nugget, least=0),
        )

    def _fit(self, runs: Runs, seed: int) -> Fit:
        if len(runs.x) > MOST_RUNS:
            raise TooLargeError(
                f"PCKriging takes up to {MOST_RUNS:,} runs, since its cost grows as their cube; got {len(runs.x):,}. "
                "Use PCEGPR, whose cost is linear in the runs at this size, or SparsePCE."
            )
        size = (12 + 6 * len(runs.inputs) * bool(self.separable)) * len(runs.x) ** 2
        check_memory(size, f"PCKriging on {len(runs.x):,} runs", "Use separable=False, or PCEGPR.")
        optimal = check_choice("mode", self.mode, ("sequential", "optimal")) == "optimal"
        settings, space = self._settings(runs), Space.of(self.degree, self.q_norm, self.max_interaction)
        self._kernels(runs)
        runs = runs.without_repeats("nugget=0") if settings.nugget == 0 else runs
        if self.families is not None:
            runs = dataclasses.replace(runs, inputs=runs.inputs.with_families(self.families))
        if self.indices is not None:
            if space != Space() or optimal:
                raise ValueError('indices is the whole trend: leave out the degree, the q-norm and mode="optimal".')
            return self._fit_given(runs, settings, seed)
        runs, outputs = search_outputs(runs, space, [make_method("lars")], None, self.folds, seed, self._map)
        kernels = self._kernels(runs)

        def krige(each: Searched) -> Part:
            evidences = [KrigingEvidence(kernel, runs.x, each.y, runs.weights, settings) for kernel in kernels]
            trend = choose_trend(evidences, each.search, each.found, optimal, bool(self.validate))
            return each.part(Kriging(trend.evidence, trend.free, trend.basis, each.y, seed, trend.variance))

        return Fit(runs, self._map(krige, outputs, runs))

    def _fit_given(self, runs: Runs, settings: KrigingSettings, seed: int) -> Fit:
        flat = len(runs.inputs) == 1 and torch.as_tensor(self.indices).ndim == 1
        trend = Basis(runs.inputs, indices=[[k] for k in self.indices] if flat else self.indices).to(runs.x.device)
        design, kernels = trend(runs.x), self._kernels(runs)
        if len(design) <= len(trend) or torch.linalg.matrix_rank(design / design.norm(dim=0)) < len(trend):
            raise ValueError(
                f"A trend of {len(trend)} terms needs at least {len(trend) + 1} runs that tell its terms apart; "
                f"got {len(design)} runs. Use fewer terms."
            )

        def krige(j: int) -> Part:
            column = torch.tensor([j], device=design.device)
            y, shift, scale = standardised(runs, column, centre=bool(trend.is_constant.any()))
            evidences = (KrigingEvidence(kernel, runs.x, y, runs.weights, settings) for kernel in kernels)
            models = (Kriging(evidence, evidence.fit(design), trend, y, seed) for evidence in evidences)
            return Part(min(models, key=lambda model: float(model.loo_residuals.norm())), column, shift, scale)

        return Fit(runs, self._map(krige, (~runs.constant).nonzero()[:, 0].tolist(), runs))

    def _kernels(self, runs: Runs) -> list[KrigingKernel]:
        names = [check_choice("correlation", self.correlation, ("auto", *CORRELATIONS))]
        if names == ["auto"]:  # A length means something else in each family.
            names = ["matern52", "gaussian"] if self.length_scale is None else ["matern52"]
        return [KrigingKernel(runs.inputs, name, bool(self.separable)).to(runs.x) for name in names]

    @property
    def correlation_(self) -> Any:
        """The correlation family; for several outputs a list, with ``None`` for a constant one."""
        return self._each(Kriging, lambda model: model.evidence.kernel.correlation)

    @property
    def length_scale_(self) -> Any:
        """``(d,)`` or ``(d, m)`` correlation lengths, in standard deviations of each input's germ."""
        return self._by_output(Kriging, lambda model, _: model.lengths[:, None], (self.n_features_in_,))

    @property
    def process_variance_(self) -> Any:
        """σ² of each output, in its squared units."""
        return self._by_output(Kriging, lambda model, part: part.scale**2 * model.variance)

    @property
    def nugget_(self) -> Any:
        """The noise variance over σ², for each output."""
        return self._by_output(Kriging, lambda model, _: model.nugget)

    @property
    def trend_(self) -> Any:
        """The trend as an ``Expansion``; for several outputs a list, with ``None`` for a constant one."""
        return self._each_part(
            Kriging, lambda model, part: Expansion(model.trend, model.physical_trend(part.shift, part.scale))
        )

    @property
    def gp_(self) -> ExactGP | list[ExactGP | None] | None:
        """A GPyTorch model with a ``PCEMean`` that predicts the same mean, without the trend's uncertainty."""
        return self._each_part(Kriging, lambda model, part: kriging_model(model, part.shift, part.scale))
