"""``StochasticPCE``: the distribution of a stochastic simulator's response, from runs without replications."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchpce.core.arrays import Result
from torchpce.core.errors import check_choice, check_count, check_number
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.fitting.runs import Runs
from torchpce.models.response import ChaosResponse, Response
from torchpce.solvers.candidates import Space
from torchpce.stochastic.chaos_fit import ChaosOptions, fit_chaos
from torchpce.stochastic.latent import LATENTS
from torchpce.stochastic.likelihood import maximise
from torchpce.stochastic.response import ScatteredOutput

_FEWEST_NODES = 10
_MOST_NODES = 2000


@dataclass(eq=False, repr=False, kw_only=True)
class StochasticPCE(StochasticEstimator):
    """Stochastic polynomial chaos (Zhu and Sudret 2022): an expansion in the inputs and a latent variable, plus noise.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        degree, q_norm: The truncation. ``None`` adapts, a number fixes, and a sequence lists candidates.
        latent: ``"normal"``, ``"uniform"``, or ``"auto"`` for the better.
        sigma: The standard deviation of the noise, in the output's units. By default cross-validation chooses it.
        nodes: The size of the Gauss rule in the likelihood that is fitted. By default it is as fine as σ needs.
        folds: By default 10 below 200 runs, 5 below 1,000 and then 3. Replications stay together.
        drop_failed, device, n_jobs: As for ``PCEGPR``.
        random_state: Seeds the folds, the starting points and the draws.

    Examples:
        >>> import torchpce as tp
        >>> simulator = tp.problems.brownian_motion()
        >>> X = simulator.inputs.sample(400, random_state=0).numpy()
        >>> model = tp.StochasticPCE(simulator.inputs, degree=2).fit(X, simulator(X, random_state=0))
        >>> predicted = model.conditional([[0.05, 0.1], [0.05, 0.3]])  # At two volatilities.
        >>> predicted.stddev.numpy().round(1)
        array([0.1, 0.3])
    """

    _optimiser = staticmethod(maximise)

    degree: int | Sequence[int] | None = None
    q_norm: float | Sequence[float] | None = None
    latent: str = "auto"
    sigma: float | None = None
    nodes: int | None = None
    folds: int | None = None

    def _describe(self) -> str:
        return "Stochastic PCE"

    def _space(self) -> Space:
        space = Space.of(self.degree, self.q_norm, None)
        if 0 in (space.degrees or ()):
            raise ValueError("degree must be at least 1, or the latent variable has no term.")
        return space

    def _checked_nodes(self) -> int | None:
        if self.nodes is not None and check_count("nodes", self.nodes, _FEWEST_NODES) > _MOST_NODES:
            raise ValueError(f"nodes must be at most {_MOST_NODES:,}; got {self.nodes:,}. None adapts the rule.")
        return self.nodes

    def _fit_response(self, runs: Runs, output: ScatteredOutput, seed: int) -> Response:
        latent = check_choice("latent", self.latent, ("auto", *LATENTS))
        options = ChaosOptions(
            latents=LATENTS if latent == "auto" else (latent,),
            space=self._space(),
            sigma=None if self.sigma is None else check_number("sigma", self.sigma, above=0),
            folds=self.folds,
            optimiser=self._optimiser,
            nodes=self._checked_nodes(),
        )
        return ChaosResponse(*fit_chaos(output, options, runs.folds, seed), output.loo_residuals)

    @property
    def sigma_(self) -> Result:
        """σ of each output."""
        return self._checked_fit().by_output(lambda response, _: response.module.sigma)

    @property
    def cv_score_(self) -> Result:
        """The chosen model's held-out log likelihood (eq. 31), as a mean over the runs. Higher is better."""
        return self._checked_fit().by_output(lambda response, part: part.scale.new_tensor(response.cv_score))

    @property
    def latent_(self) -> str | list[str | None] | None:
        """The latent variable; for several outputs a list."""
        return self._checked_fit().each(lambda response, _: str(response.module.latent))
