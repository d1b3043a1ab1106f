"""``PCEGPR``: Gaussian process regression whose kernel is an infinite polynomial chaos expansion."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.errors import check_choice, check_count, check_number
from torchpce.core.memory import check_memory
from torchpce.core.random import RandomState
from torchpce.estimators.base import once_per_fit
from torchpce.estimators.surrogate import Surrogate
from torchpce.expansion import Basis
from torchpce.expansion.derivatives import Derivatives
from torchpce.fitting.fit import Fit, Part
from torchpce.fitting.runs import Runs
from torchpce.fitting.standardisation import observations, standardised
from torchpce.gp.chaos_process import ChaosProcess
from torchpce.gp.components import Components, Process, principal_directions
from torchpce.gp.evidence import Evidence, Settings
from torchpce.gp.truncated import TruncatedProcess
from torchpce.inputs import Inputs
from torchpce.statistics import Coefficients

if TYPE_CHECKING:
    from gpytorch.models import ExactGP, IndependentModelList

# Beyond this many outputs, they share one set of hyperparameters.
_MOST_SEPARATE = 8
# With many runs, this many set the hyperparameters, or ten for each input.
_PILOT_RUNS = 500


class PCEGPR(Surrogate):
    """PCE-GPR (Manfredi 2025): every polynomial has a prior variance, so there is no degree to choose.

    The paper's Table 1 is ``prior="geometric", objective="loo", noise=0, standardize=False``.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        prior: ``"adaptive"`` learns each input's importance, smoothness, symmetry and tendency to interact.
            ``"geometric"`` is the paper's, with one ρ for each input.
        objective: What sets the hyperparameters: likelihood (``"ml"``) or leave-one-out error (``"loo"``).
        noise: The variance of the noise on a run, in squared output units: 0, a number, or ``"auto"``.
        isotropic: Whether all inputs share their hyperparameters.
        standardize: Whether the prior mean is the runs' mean, and not 0.
        total_variance: The estimate of the kernel's scale, ``"ml"`` (eq. 24) or ``"loo"`` (eq. 26). By
            default it follows ``objective``.
        integrate: Whether intervals on statistics include the uncertainty of the hyperparameters.
        multi_output: ``"separate"`` gives each output its own hyperparameters, ``"shared"`` gives all outputs one
            set, and ``"pca"`` fits their principal components. ``"auto"`` is separate up to 8 outputs, then shared.
        components: How many principal components get their own hyperparameters; the others share one set.
        max_exact_runs: Beyond this many runs, the series is truncated, and the cost is linear in the runs. Each
            partial derivative counts as a run here.
        max_terms: The number of terms that it then keeps.
        drop_failed: Whether to leave out runs with NaN or infinite outputs, and not refuse them.
        device: Where to fit; by default where the data is.
        random_state: Seeds the posterior draws and the folds.
        n_jobs: How many of joblib's workers share the outputs and the folds; -1 for every core.
    """

    _takes_gradients = True

    def __init__(
        self,
        inputs: Inputs | None = None,
        *,
        prior: str = "adaptive",
        objective: str = "ml",
        noise: float | str = "auto",
        isotropic: bool = False,
        standardize: bool = True,
        total_variance: str | None = None,
        integrate: bool = True,
        multi_output: str = "auto",
        components: int | None = None,
        max_exact_runs: int = 1000,
        max_terms: int = 2000,
        drop_failed: bool = False,
        device: torch.device | str | None = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.inputs = inputs
        self.prior = prior
        self.objective = objective
        self.noise = noise
        self.isotropic = isotropic
        self.standardize = standardize
        self.total_variance = total_variance
        self.integrate = integrate
        self.multi_output = multi_output
        self.components = components
        self.max_exact_runs = max_exact_runs
        self.max_terms = max_terms
        self.drop_failed = drop_failed
        self.device = device
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _describe(self) -> str:
        models = [each for part in self._fitted.parts for each in getattr(part.model, "processes", [part.model])]
        terms = [model.terms for model in models if isinstance(model, TruncatedProcess)]
        truncated = f", truncated to {terms[0]:,} terms" if terms else ""
        return f"PCE-GPR with the {self.prior} prior{truncated}"

    def _settings(self) -> Settings:
        if isinstance(self.noise, str):
            check_choice("noise, if not a number,", self.noise, ("auto",))
        objective = check_choice("objective", self.objective, ("ml", "loo"))
        return Settings(
            prior=check_choice("prior", self.prior, ("adaptive", "geometric")),
            objective=objective,
            isotropic=bool(self.isotropic),
            noise=None if isinstance(self.noise, str) else check_number("noise", self.noise, least=0),
            variance=check_choice("total_variance", self.total_variance or objective, ("ml", "loo")),
        )

    def _strategy(self, runs: Runs, settings: Settings) -> str:
        strategy = check_choice("multi_output", self.multi_output, ("auto", "separate", "shared", "pca"))
        if self.components is not None and check_count("components", self.components) and strategy != "pca":
            raise ValueError('components applies to multi_output="pca" only.')
        count = int((~runs.constant).sum())
        if settings.noise and count > 1 and strategy in ("shared", "pca"):
            raise ValueError(
                'A known noise variance is a different share of each output, so it needs multi_output="separate".'
            )
        if count < 2 or (strategy == "auto" and (count <= _MOST_SEPARATE or settings.noise)):
            return "separate"
        return "shared" if strategy == "auto" else strategy

    def _fit(self, runs: Runs, seed: int) -> Fit:
        settings = self._settings()
        strategy = self._strategy(runs, settings)
        check_count("max_terms", self.max_terms)
        check_count("max_exact_runs", self.max_exact_runs, 3)
        runs = runs.without_repeats("noise=0") if settings.noise == 0 else runs
        varying = (~runs.constant).nonzero()[:, 0]
        groups = [varying[j : j + 1] for j in range(len(varying))] if strategy == "separate" else [varying]
        fits = []
        for inputs in runs.germ_choices():
            candidate = dataclasses.replace(runs, inputs=inputs)
            found = self._map(partial(self._fit_part, candidate, settings, strategy, seed), groups, runs)
            fits.append((sum(loss for loss, _ in found), Fit(candidate, [part for _, part in found])))
        return min(fits, key=lambda pair: pair[0])[1]

    def _fit_part(
        self, runs: Runs, settings: Settings, strategy: str, seed: int, columns: Tensor
    ) -> tuple[float, Part]:
        y, shift, scale = standardised(runs, columns, centre=bool(self.standardize))
        y, weights, derivatives = observations(runs, columns, y, scale)
        if settings.noise:
            settings = dataclasses.replace(settings, noise=settings.noise / float(scale) ** 2)
        fit = partial(self._process, runs, weights, derivatives, settings)
        if strategy != "pca":
            loss, process = fit(y, seed + int(columns[0]))
            return loss, Part(process, columns, shift, scale)
        groups = principal_directions(y, self.components)
        found = self._map(lambda k: fit(y @ groups[k].T, seed + k), range(len(groups)), runs, "Components")
        model = Components([process for _, process in found], groups)
        return sum(loss for loss, _ in found), Part(model, columns, shift, scale)

    def _process(
        self, runs: Runs, weights: Tensor, derivatives: Derivatives | None, settings: Settings, y: Tensor, seed: int
    ) -> tuple[float, Process]:
        chosen: Any = slice(None)
        rows, some, n = chosen, derivatives, len(runs.x)
        if many := len(y) > self.max_exact_runs:
            check_memory(6 * self.max_terms**2, f"PCEGPR with {self.max_terms:,} terms", "Lower max_terms.")
            count = min(self.max_exact_runs, max(_PILOT_RUNS, 10 * len(runs.inputs)))
            order = torch.from_numpy(np.random.default_rng(seed).permutation(n)).to(y.device)
            rows = chosen = order[: count if derivatives is None else max(count // 3, 2)]
            if derivatives is not None:
                some, rows = derivatives.select(chosen, n, most=count - len(chosen))
        else:
            check_memory(12 * len(y) ** 2, f"PCEGPR on {n:,} runs", "Lower max_exact_runs.")
        evidence = Evidence(runs.inputs, runs.x[chosen], y[rows], weights[rows], settings, some)
        best = evidence.fit()
        process = ChaosProcess(evidence, best.x, y[rows], seed, bool(self.integrate))
        return best.loss, TruncatedProcess(
            process, runs.x, y, weights, self.max_terms, derivatives
        ) if many else process

    @property
    def noise_(self) -> Any:
        """The noise variance of each output, in its squared units."""
        fit = self._checked_fit()
        return self._result(fit.runs.outputs.add(fit.gather(lambda part: part.scale**2 * part.model.noise)))

    @property
    def total_variance_(self) -> Any:
        """The factor on the kernel, for each output."""
        return self._by_output(Process, lambda process, part: part.scale**2 * process.total_variance)

    @property
    def hyperparameters_(self) -> dict[str, Any]:
        """``rho`` and the prior's other hyperparameters, each ``(d,)`` or ``(d, m)``. NaN under ``"pca"``."""
        names = ("rho",) if self.prior == "geometric" else ("rho", "amplitude", "parity", "decay", "additive")
        shape = (self._checked_fit().runs.x.shape[1],)

        def values(name: str) -> Any:
            return self._by_output(Process, lambda process, _: process.hyperparameters[name][:, None], shape)

        return {name: values(name) for name in names}

    @property
    def rho_(self) -> Any:
        """How slowly the prior variance falls with the degree, for each input."""
        return self.hyperparameters_["rho"]

    @property
    @once_per_fit
    def gp_(self) -> "ExactGP | IndependentModelList":
        """A GPyTorch model on physical inputs that predicts the same; for several outputs, a list of models.

        ``gp_(X)`` is the noise-free output, and ``gp_.likelihood(gp_(X))`` a new run.
        """
        from torchpce.gp.exact_model import chaos_model, constant_model, model_list

        fit = self._checked_fit()
        if any(isinstance(part.model, (Components, TruncatedProcess)) for part in fit.parts):
            raise AttributeError('gp_ needs an exact process: up to max_exact_runs runs, and no "pca".')
        if fit.runs.gradients is not None:
            raise AttributeError("gp_ holds values only, so a fit to gradients has none.")
        models = [
            chaos_model(part.model, j, part.shift[j], part.scale[j])
            if isinstance(part.model, ChaosProcess)
            else constant_model(fit.runs.x, part.shift[j])
            for part in fit.parts
            for j in range(len(part.columns))
        ]
        return (
            models[0]
            if fit.runs.outputs.single and len(models) == 1
            else model_list([models[j] for j in fit.order.tolist()])
        )

    def coefficients(self, degree: Any = None, **truncation: Any) -> Coefficients:
        """The posterior of any set of coefficients, at the fitted hyperparameters (eq. 42 and 49).

        The arguments are those of ``Basis`` after the inputs: a degree, or multi-indices.
        """
        fit = self._checked_fit()
        basis = Basis(self.inputs_, degree, **truncation).to(fit.runs.x.device)
        size = len(basis) ** 2 * (2 + 2 * len(fit.order))
        check_memory(size, f"The covariance of {len(basis):,} coefficients", "Ask for fewer terms.")
        means, covariances = [], []
        for part in fit.parts:
            mean, covariance = (
                basis.is_constant[:, None] * part.shift,
                part.scale.new_zeros(len(basis), len(basis), 1),
            )
            if isinstance(part.model, Process | Components):
                centre, covariance = part.model.coefficients(basis)
                mean = mean + part.scale * centre
            means.append(mean)
            covariances.append(covariance * part.scale**2)
        return Coefficients(basis, fit.join(means), fit.join(covariances), fit.runs.outputs)
