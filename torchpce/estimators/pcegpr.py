"""``PCEGPR``: Gaussian process regression whose kernel is an infinite polynomial chaos expansion."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP, IndependentModelList
from torch import Tensor

from torchpce.core.arrays import Result
from torchpce.core.errors import check_choice, check_count, check_number
from torchpce.core.memory import check_memory
from torchpce.core.modes import once_per_fit
from torchpce.estimators.transformable import Transformable
from torchpce.expansion import Basis
from torchpce.expansion.model import Part
from torchpce.expansion.posterior import SharedCovariance
from torchpce.fitting.fit import Fit
from torchpce.fitting.predictor import projected_coefficients
from torchpce.fitting.processes import fit_processes
from torchpce.fitting.runs import Runs
from torchpce.fitting.validation import read_input_option
from torchpce.gp.chaos_fit import ChaosOptions
from torchpce.gp.kernels.pce import MAX_RHO
from torchpce.gp.likelihood import OBJECTIVES
from torchpce.inputs import Inputs
from torchpce.models.gpytorch.exact_model import constant_model, model_list, process_model
from torchpce.models.process import Process
from torchpce.statistics import Coefficients

_ADAPTIVE_HYPERPARAMETERS = ("rho", "amplitude", "parity", "decay", "additive")


@dataclass(eq=False, repr=False, kw_only=True)
class PCEGPR(Transformable):
    """PCE-GPR (Manfredi 2025): every polynomial has a prior variance, so there is no degree to choose.

    The paper's settings are ``prior="geometric", objective="loo", noise=0, standardize=False, integrate=False``.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        prior: ``"adaptive"`` learns each input's importance, smoothness, symmetry and tendency to interact.
            ``"geometric"`` is the paper's, with one ρ for each input.
        covar_module: A GPyTorch kernel on physical inputs, in place of ``prior``. A copy of it is fitted, under its
            own priors, for each output. The fit brings the scale and the noise.
        rho: With the geometric prior, a fixed ρ below 0.95, or one for each input.
        objective: What sets the hyperparameters: likelihood (``"ml"``), or the error of runs left out one at a time
            (``"loo"``), in ``folds`` groups (``"kfold"``), or in the first of those groups only (``"holdout"``).
        noise: The variance of the noise on a run, in squared output units: 0, a number, or ``"auto"``.
        isotropic: Whether all inputs share their hyperparameters.
        standardize: Whether the prior mean is the runs' mean, and not 0.
        total_variance: The estimate of the kernel's scale, ``"ml"`` (eq. 24), ``"loo"`` (eq. 26), or
            ``"kfold"`` or ``"holdout"`` (eq. 23). By default it follows ``objective``.
        integrate: Whether bands, and intervals on statistics, include the uncertainty of the hyperparameters.
        transform: ``"log"`` fits the logarithm of each output. ``"auto"`` learns a transform, and weighs it against
            the fit without one. Every result stays in physical units.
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

    Examples:
        >>> import numpy as np
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> X = inputs.sample(25, random_state=0).numpy()
        >>> model = tp.PCEGPR(inputs).fit(X, np.exp(X[:, 0]) + X[:, 1])
        >>> print(f"{model.moments().mean.value:.3f}, and sinh(1) is {np.sinh(1):.3f}")
        1.175, and sinh(1) is 1.175
        >>> mean, std = model.predict([[0.0, 0.5]], return_std=True)
        >>> mean.round(2), std.round(2)
        (array([1.5]), array([0.]))
    """

    _takes_gradients = True

    prior: str = "adaptive"
    covar_module: Kernel | None = None
    rho: Any = None
    objective: str = "ml"
    folds: int = 5
    noise: float | str = "auto"
    isotropic: bool = False
    standardize: bool = True
    total_variance: str | None = None
    integrate: bool = True
    multi_output: str = "auto"
    components: int | None = None
    max_exact_runs: int = 1000
    max_terms: int = 2000

    def _describe(self) -> str:
        if self.covar_module is not None:
            return self._with_transform(f"Gaussian process with a {type(self.covar_module).__name__}")
        terms = max((cast(Process, part.model.leading()).terms for part in self._fitted.varying), default=0)
        truncated = f", truncated to {terms:,} terms" if terms else ""
        return self._with_transform(f"PCE-GPR with the {self.prior} prior{truncated}")

    def _options(self) -> ChaosOptions:
        noise = None
        if isinstance(self.noise, str):
            check_choice("noise, if not a number,", self.noise, ("auto",))
        else:
            noise = check_number("noise", self.noise, least=0)
        objective = check_choice("objective", self.objective, OBJECTIVES)
        return ChaosOptions(
            prior=check_choice("prior", self.prior, ("adaptive", "geometric")),
            objective=objective,
            isotropic=bool(self.isotropic),
            noise=noise,
            variance=check_choice("total_variance", self.total_variance or objective, OBJECTIVES),
            folds=check_count("folds", self.folds, 2),
            kernel=self.covar_module,
            integrate=bool(self.integrate) and self.rho is None,
            max_exact_rows=check_count("max_exact_runs", self.max_exact_runs, 3),
            max_terms=check_count("max_terms", self.max_terms),
            standardize=bool(self.standardize),
            components=self.components,
        )

    def _fixed_rho(self, inputs: Inputs) -> Tensor | None:
        """``(d,)`` on the host."""
        if self.rho is None:
            return None
        if self.prior != "geometric" or self.covar_module is not None or self._transform is not None:
            raise ValueError('A fixed rho needs prior="geometric", and no covar_module or transform.')
        rho = read_input_option("rho", self.rho, inputs).cpu()
        count = 1 if self.isotropic else len(inputs)
        if rho.shape not in ((), (1,), (count,)) or not ((rho > 0) & (rho < MAX_RHO)).all():
            raise ValueError(
                f"rho must lie between 0 and {MAX_RHO}: one number or, if not isotropic, one for each input; "
                f"got {rho.tolist()}."
            )
        return rho.expand(len(inputs))

    def _strategy(self, runs: Runs, options: ChaosOptions) -> str:
        """How several outputs are fitted."""
        strategy = check_choice("multi_output", self.multi_output, ("auto", "separate", "shared", "pca"))
        if self.components is not None and check_count("components", self.components) and strategy != "pca":
            raise ValueError('components applies to multi_output="pca" only.')
        count = int((~runs.constant).sum())
        if count < 2:
            return "separate"
        reason = None
        if options.noise:
            reason = "A known noise variance is a different share of each output"
        elif options.kernel is not None:
            reason = "A covar_module is fitted to one output at a time"
        elif self._transform is not None:
            reason = "Each output has its own transform"
        if strategy == "auto":
            return "separate" if reason else strategy
        if reason and strategy != "separate":
            raise ValueError(f'{reason}, so it needs multi_output="separate".')
        return strategy

    def _checked_runs(self, runs: Runs) -> Runs:
        options = self._options()
        self._strategy(runs, options)
        if options.kernel is not None and runs.gradients is not None:
            raise ValueError("A covar_module takes no gradients. Leave out the one or the other.")
        if runs.gradients is not None and {options.objective, options.variance} & {"kfold", "holdout"}:
            raise ValueError('With gradients, objective and total_variance must be "ml" or "loo".')
        self._fixed_rho(runs.inputs)
        if options.noise and self._transform is not None:
            raise ValueError(
                "A known noise variance is in the output's units, but with a transform the noise is on the transformed "
                'scale. Use noise="auto" or 0, or transform=None.'
            )
        return runs.without_repeats("noise=0") if options.noise == 0 else runs

    def _fit_plain(self, runs: Runs, seed: int) -> Fit:
        options = self._options()
        strategy = self._strategy(runs, options)
        chosen = dataclasses.replace(options, rho=self._fixed_rho(runs.inputs), multi_output=strategy)
        return fit_processes(runs, seed, chosen, self._map)

    @property
    def noise_(self) -> Result:
        """The noise variance of each output, in its squared units."""
        fit = self._checked_fit()
        return self._result(fit.runs.outputs.add(fit.gather(lambda part: part.scale**2 * part.model.noise)))

    @property
    def total_variance_(self) -> Result:
        """The factor on the kernel, for each output."""
        self._refuse_if_transformed("total_variance_", "Use moments()")
        return self._checked_fit().by_output(lambda process, part: part.scale**2 * process.total_variance)

    @property
    def hyperparameters_(self) -> dict[str, Result]:
        """``rho`` and the prior's other hyperparameters, each ``(d,)`` or ``(d, m)``. NaN under ``"pca"``.

        With a transform, they are those of the heaviest fit.
        """
        d = self._checked_fit().runs.x.shape[1]
        if self.covar_module is not None:
            raise AttributeError("The hyperparameters of a covar_module are those of the fitted kernel in gp_.")

        def values(name: str, model: Any, part: Part) -> Tensor:
            return part.scale * torch.nan if model.kernel is None else getattr(model.kernel, name).detach().T

        names = ("rho",) if self.prior == "geometric" else _ADAPTIVE_HYPERPARAMETERS
        return {name: self._checked_fit().by_output(partial(values, name), (d,)) for name in names}

    @property
    def rho_(self) -> Result:
        """How slowly the prior variance falls with the degree, for each input."""
        return self.hyperparameters_["rho"]

    @property
    @once_per_fit
    def gp_(self) -> ExactGP | IndependentModelList:
        """A GPyTorch model on physical inputs that predicts the same; for several outputs, a list of models.

        ``gp_(X)`` is the noise-free output, and ``gp_.likelihood(gp_(X))`` a new run.
        """
        fit = self._checked_fit()
        self._refuse_if_transformed("gp_", "Use module_")
        if any(part.model.is_polynomial or cast(Process, part.model).kernel is None for part in fit.varying):
            raise AttributeError('gp_ needs an exact process: up to max_exact_runs runs, and no "pca".')
        if fit.runs.gradients is not None:
            raise AttributeError("gp_ holds values only, so a fit to gradients has none.")
        models = [
            process_model(cast(Process, part.model), j, part.shift[j], part.scale[j])
            if fit.varies(part)
            else constant_model(fit.runs.x, part.shift[j])
            for part in fit.parts
            for j in range(len(part.columns))
        ]
        if fit.runs.outputs.single and len(models) == 1:
            return models[0]
        return model_list([models[j] for j in fit.order.tolist()])

    def coefficients(self, degree: Any = None, **truncation: Any) -> Coefficients:
        """The posterior of any set of coefficients, at the fitted hyperparameters (eq. 42 and 49).

        The arguments are those of ``Basis`` after the inputs: a degree, or multi-indices.
        """
        fit = self._checked_fit()
        self._refuse_if_transformed("normal posterior of coefficients", "Use expansion_", ValueError)
        basis = Basis(self.inputs_, degree, **truncation).to(fit.runs.x.device)
        if fit.fitted_inputs is not None:
            return Coefficients(basis, *projected_coefficients(fit, basis), fit.runs.outputs)
        rank = self.max_terms if len(fit.runs.x) > self.max_exact_runs else len(fit.runs.x)
        size = len(basis) * (rank * (2 + len(fit.parts)) + 4 * len(fit.order))
        check_memory(size, f"The posterior of {len(basis):,} coefficients", "Ask for fewer terms.")
        means = []
        covariances = []
        for part in fit.parts:
            mean = basis.is_constant[:, None] * part.shift
            if fit.varies(part):
                standardised_mean, own = part.model.coefficients_of(basis)
                mean = mean + part.scale * standardised_mean
                covariances += [_in_all_columns(each, part, len(fit.order)) for each in own]
            means.append(mean)
        return Coefficients(basis, fit.join(means), covariances, fit.runs.outputs)


def _in_all_columns(covariance: SharedCovariance, part: Part, count: int) -> SharedCovariance:
    """A part's covariance in physical units, with a scale of 0 for the columns of other parts."""
    scales = part.scale.new_zeros(count).index_copy(0, part.columns, covariance.scales * part.scale**2)
    return dataclasses.replace(covariance, scales=scales)
