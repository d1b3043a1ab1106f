"""``GLaM``: the generalised lambda model of a stochastic simulator."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchpce.core.errors import check_count
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.fitting.runs import Runs
from torchpce.models.response import LambdaResponse, Response
from torchpce.solvers.candidates import Space
from torchpce.stochastic.lambda_fit import fit_lambda_model
from torchpce.stochastic.response import ScatteredOutput


@dataclass(eq=False, repr=False, kw_only=True)
class GLaM(StochasticEstimator):
    """A generalised lambda distribution whose four parameters are expansions (Zhu and Sudret 2021). It has one mode.

    Args:
        inputs: The inputs, or ``None`` to infer them from the runs.
        degree, q_norm: The candidate terms of the location and the scale, as for ``SparsePCE``.
        shape_degree: The degree of the two shapes. By default the Bayesian information criterion picks 0 or 1.
        drop_failed, device, n_jobs: As for ``PCEGPR``.
        random_state: Seeds the draws and the folds.

    Examples:
        >>> import torchpce as tp
        >>> simulator = tp.problems.brownian_motion()
        >>> X = simulator.inputs.sample(400, random_state=0).numpy()
        >>> model = tp.GLaM(simulator.inputs, degree=2).fit(X, simulator(X, random_state=0))
        >>> predicted = model.conditional([[0.05, 0.1], [0.05, 0.3]])  # At two volatilities.
        >>> predicted.stddev.numpy().round(1)
        array([0.1, 0.3])
    """

    degree: int | Sequence[int] | None = None
    q_norm: float | Sequence[float] | None = None
    shape_degree: int | None = None

    def _describe(self) -> str:
        return "Generalised lambda model"

    def _space(self) -> Space:
        return Space.of(self.degree, self.q_norm, None)

    def _fit_response(self, runs: Runs, output: ScatteredOutput, seed: int) -> Response:
        degrees = [0, 1] if self.shape_degree is None else [check_count("shape_degree", self.shape_degree, 0)]
        return LambdaResponse(fit_lambda_model(output, degrees, seed), output.loo_residuals)
