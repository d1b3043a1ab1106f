"""``BayesianPCE``: Bayesian compressive sensing, with intervals on everything."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from torch import Tensor

from torchpce.bayes.guides import PosteriorGuide
from torchpce.bayes.inference import InferenceDiagnostics
from torchpce.bayes.models import LaplaceModel, SparseRegression
from torchpce.core.errors import FitWarning, check_choice, check_count, warn
from torchpce.estimators.surrogate import Surrogate
from torchpce.expansion.model import Part
from torchpce.fitting.calibration import warn_of_chains
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import Runs
from torchpce.fitting.term_selection import Searched, search_outputs, term_count
from torchpce.models.compressive import CompressiveModel
from torchpce.solvers.candidates import Space
from torchpce.solvers.methods import make_method
from torchpce.storage.model_file import Unsaved

_INFERENCE = {"fast": "FastLaplace", "svi": "SVI", "nuts": "NUTS"}
# A fit that is further than this from FastLaplace's, in units of that one's error, is most likely the worse of the two.
_MOST_DEPARTURE = 5.0


@dataclass(eq=False, repr=False, kw_only=True)
class BayesianPCE(Surrogate):
    """A sparse expansion with a posterior over its coefficients. Each output gets its own terms.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        degree, q_norm, max_interaction: As for ``SparsePCE``.
        prior: ``"laplace"``, ``"horseshoe"``, or a ``torchpce.bayes.SparseRegression`` for standardised outputs.
        inference: ``"fast"`` takes the prior variances from FastLaplace. ``"svi"`` and ``"nuts"`` start there and
            integrate over them. ``"auto"`` is ``"fast"`` for the Laplace prior, and ``"svi"`` for any other.
        screen: Whether SVI and NUTS see only FastLaplace's terms and a few more, with the noise that the folds
            found. If not, they see every candidate and infer the noise, and ``"laplace"`` gives each term its own rate.
        steps: Of SVI (500 by default), or the draws in each of the two NUTS chains (250).
        folds, drop_failed, device, n_jobs: As for ``SparsePCE``.
        random_state: Seeds the folds and the draws.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> X = inputs.sample(20, random_state=0).numpy()
        >>> model = tp.BayesianPCE(inputs, degree=3, q_norm=1).fit(X, X[:, 0] + 2 * X[:, 1])
        >>> model.sobol().total.value.round(2)
        array([0.2, 0.8])
        >>> type(model.model_).__name__  # The Pyro model.
        'LaplaceModel'
    """

    _takes_gradients = True

    degree: int | Sequence[int] | None = None
    q_norm: float | Sequence[float] | None = None
    max_interaction: int | Sequence[int] | None = None
    prior: str | SparseRegression = "laplace"
    inference: str = "auto"
    screen: bool = True
    steps: int | None = None
    folds: int = 5

    def _describe(self) -> str:
        return f"Bayesian PCE of {term_count(self._fitted)} terms by {_INFERENCE[self._method()]}"

    def _method(self) -> str:
        if not hasattr(self.prior, "scales"):
            check_choice("prior, if not a SparseRegression,", self.prior, ("laplace", "horseshoe"))
        method = check_choice("inference", self.inference, ("auto", *_INFERENCE))
        if method == "fast" and self.prior != "laplace":
            raise ValueError('FastLaplace works for prior="laplace" only. Use inference="svi" or "nuts".')
        if method != "auto":
            return method
        return "fast" if self.prior == "laplace" else "svi"

    def _fit(self, runs: Runs, seed: int) -> Fit:
        method = self._method()
        space = Space.of(self.degree, self.q_norm, self.max_interaction)
        options = {} if self.steps is None else {"steps": check_count("steps", self.steps, 10)}
        runs, outputs = search_outputs(
            runs, space, [make_method("bcs")], make_method("lars"), self.folds, seed, self._map
        )

        def fit_output(output: Searched) -> Part:
            column = int(output.column[0])
            model = CompressiveModel(output.search, output.found, output.y, seed + column)
            if method != "fast" and len(model.candidates) > 1:
                pyro_model = model.pyro_model(self.prior, self.screen, shared_rate=self.screen)
                model.sample(output.search, output.found, output.y, pyro_model, method, self.screen, **options)
                name = runs.outputs.of_column(column)
                warn_of_chains(model.diagnostics, name, 'Raise steps, or compare with inference="svi".')
                _warn_of_departure(model.departure_from(output.found.solution), method, name, pyro_model)
            return output.part(model)

        if method == "fast":  # Too little work to send to other processes.
            return Fit(runs, [fit_output(output) for output in outputs])
        return Fit(runs, self._map(fit_output, outputs, runs))

    def _pyro_model(self, model: CompressiveModel) -> SparseRegression:
        """The model that was fitted. FastLaplace shares one rate, and so did every fit in an early file."""
        return model.pyro_model(self.prior, self.screen, shared_rate="tail" not in model.site_centres)

    @property
    def model_(self) -> SparseRegression | list[SparseRegression | None] | None:
        """The Pyro model, to call as ``model_(*model_args_)``; for several outputs a list."""
        return self._checked_fit().each(lambda model, _: self._pyro_model(model))

    @property
    def guide_(self) -> PosteriorGuide | list[PosteriorGuide | None] | None:
        """The fit's posterior as a Pyro guide for ``model_``, whatever the inference; for several outputs a list."""
        if isinstance(self.prior, Unsaved):
            stand_in = cast(PosteriorGuide, self.prior)  # A call says how to give the prior again.
            return self._checked_fit().each(lambda *_: stand_in)
        return self._checked_fit().each(lambda model, _: model.guide(self._pyro_model(model)))

    @property
    def model_args_(self) -> tuple[Tensor, Tensor] | list[tuple[Tensor, Tensor] | None] | None:
        """The design matrix of the kept terms and the standardised output, both with weighted rows."""
        return self._checked_fit().each(lambda model, _: (model.design, model.y))

    @property
    def diagnostics_(self) -> InferenceDiagnostics | list[InferenceDiagnostics | None] | None:
        """SVI's ``loss`` at each step, or NUTS's ``r_hat``, ``effective_draws`` and ``divergences``."""
        return self._checked_fit().each(lambda model, _: model.diagnostics)


def _warn_of_departure(departure: float, method: str, output: str, model: SparseRegression) -> None:
    if departure <= _MOST_DEPARTURE:
        return
    remedy = "Raise steps, or use the default prior and inference"
    if isinstance(model, LaplaceModel) and model.shared_rate:
        remedy = 'Use LaplaceModel(shared_rate=False), or prior="laplace" with inference="fast"'
    warn(
        f"The fit of {output} by {_INFERENCE[method]} is probably far worse than FastLaplace's: their mean squared "
        f"difference is {departure:.3g} times FastLaplace's error on the folds. {remedy}; cv_error() compares them.",
        FitWarning,
    )
