"""``Process``: a fitted Gaussian process with any kernel, whose bands carry the uncertainty of its hyperparameters."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchpce.core.arrays import safe_sqrt
from torchpce.core.graph import Value
from torchpce.core.modes import cached_property
from torchpce.expansion.leave_groups_out import RowGroups
from torchpce.expansion.model import Model, Paths, Reader, Record, attributes
from torchpce.expansion.posterior import output_mixing
from torchpce.expansion.prediction import Prediction
from torchpce.expansion.unit_field import SCALE_FREEDOM, CrossCovariance, Features, UnitField, recentring_factors
from torchpce.gp.ensemble import Ensemble
from torchpce.gp.formulas import state_means
from torchpce.gp.hmc import Chain, draw_hyperparameters
from torchpce.gp.likelihood import MarginalLikelihood
from torchpce.gp.records import likelihood_record, read_likelihood

HYPERPARAMETER_DRAWS = 32
# Bands use every fourth draw, since neighbours in a chain are alike.
_BAND_STRIDE = 4
#: With more rows than this the hyperparameters are well known, and costly to draw, so bands take them as known.
MOST_ROWS_FOR_DRAWS = 400
# On the way there, each step of a chain costs more and the hyperparameters matter less.
_MOST_ROWS_FOR_LONG_CHAIN = 300
_SHORT_CHAIN = Chain(draws=8, warm_up=3, leaps=4)


@dataclass(eq=False, repr=False)
class Process(Model):
    """Outputs that share hyperparameters, conditioned on the runs. Differentiable in ``y``, at those hyperparameters.

    The prediction is that of the best hyperparameters. Its variance is the mean square by which the process departs
    from it, over draws of the hyperparameters.

    Args:
        likelihood: The runs and the options.
        raw_parameters: The best hyperparameters, as ``likelihood`` takes them.
        y: ``(rows, m)`` the outputs of ``likelihood``, with their autograd history.
        seed: Seeds the posterior draws.
        integrate: Whether intervals on statistics include the uncertainty of the hyperparameters.
        banded: Whether the variance of a prediction does.
        given_variance: ``(m,)`` the factor on the kernel; by default the likelihood's own estimate.
    """

    likelihood: MarginalLikelihood
    raw_parameters: Tensor
    y: Tensor
    seed: int
    integrate: bool = False
    banded: bool = False
    given_variance: Tensor | None = None

    kind = "gaussian process"
    terms = 0  # It is not truncated.

    def __post_init__(self) -> None:
        self.inputs = self.likelihood.inputs
        self.x = self.likelihood.x
        self.width = self.y.shape[1]
        self.doubts_scale = self.integrate and self.likelihood.settings.noise is None
        self.banded = self.banded and len(self.raw_parameters) > 0 and len(self.y) <= MOST_ROWS_FOR_DRAWS
        self.state = self.likelihood.factorize(self.raw_parameters)
        if self.state.conditioned.failed:
            raise ValueError(
                "The kernel matrix of the runs is singular, or not positive definite. Shorten any fixed lengths, "
                "allow noise, or check the kernel."
            )
        given = self.given_variance
        self.total_variance = self.likelihood.total_variance(self.state) if given is None else given
        self.best = Ensemble(self.likelihood, [self.state], self.y, self.total_variance[None])
        self.work = 512 + self.best.work  # A kernel's tables cost about so much, however few the runs.

    @property
    def pilot(self) -> Self:
        """The exact process that set the hyperparameters."""
        return self

    @cached_property
    def kernel(self) -> Kernel:
        """The GPyTorch kernel at the best hyperparameters."""
        return self.likelihood.gram.kernel_at(self.likelihood.split(self.raw_parameters).kernel)

    @cached_property
    def loo_residuals(self) -> Tensor:
        """``(n, m)`` residuals of runs left out, at the fitted hyperparameters."""
        return self.likelihood.leave_one_out(self.state.conditioned)[0]

    def group_residuals(self, groups: RowGroups) -> Tensor:
        """Return the ``(n, m)`` residuals of runs that leave in groups, at the fitted hyperparameters."""
        return groups.leave_out_of_process(self.state.conditioned.precision, self.state.conditioned.weights)[0]

    @cached_property
    def noise(self) -> Tensor:
        """``(m,)`` noise variance of a run of weight 1."""
        return self.drawn.noise().mean(dim=0)

    @cached_property
    def chain(self) -> list[Tensor]:
        """``HYPERPARAMETER_DRAWS`` draws of the raw vector, some of which may be repeats."""
        if not self.integrate or not len(self.raw_parameters):
            return [self.raw_parameters] * HYPERPARAMETER_DRAWS
        chain = _SHORT_CHAIN if len(self.y) > _MOST_ROWS_FOR_LONG_CHAIN else Chain(HYPERPARAMETER_DRAWS)
        draws = draw_hyperparameters(self.likelihood, self.raw_parameters, chain, self.seed)
        return [raw_parameters for raw_parameters in draws for _ in range(HYPERPARAMETER_DRAWS // chain.draws)]

    @cached_property
    def drawn(self) -> Ensemble:
        """The process at the hyperparameters that the bands average over."""
        return self._along_chain if self.banded else self.best

    @cached_property
    def _along_chain(self) -> Ensemble:
        likelihood = self.likelihood
        states = [likelihood.factorize(raw) for raw in self.chain[_BAND_STRIDE - 1 :: _BAND_STRIDE]]
        states = [state for state in states if not state.conditioned.failed] or [self.state]
        variances = torch.stack([likelihood.total_variance(state) for state in states])
        factor = self.total_variance / likelihood.total_variance(self.state)
        if likelihood.settings.noise is None:  # The total variance is itself an estimate.
            freedom = max(self.state.conditioned.freedom, SCALE_FREEDOM)
            factor = factor * freedom / (freedom - 2)
        return Ensemble(likelihood, states, self.y, variances * factor)

    def mean(self, x: Tensor) -> Tensor:
        return self.best.predict(x, False)[0][:, 0]

    def predict(self, x: Tensor) -> Prediction:
        means, variances = self.drawn.predict(x, True)
        assert variances is not None
        mean = self.mean(x) if self.banded else means[:, 0]
        return Prediction(mean, (variances + (means - mean[:, None]).square()).mean(dim=1), self.noise)

    def predict_jointly(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.mean(x), self.covariance(x, x), self.noise

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        """Return the ``(k1, k2, m)`` posterior covariance between two sets of points."""
        within = self.drawn.covariance(x, other).mean(dim=0)
        if not self.banded:
            return within
        left, right = (self.drawn.predict(points, False)[0] - self.mean(points)[:, None] for points in (x, other))
        return within + torch.einsum("ism,jsm->ijm", left, right) / len(self.drawn)

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        return self.best.covariance_with(others)

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        relative, _ = self.covariance_with(x)(x)
        return [(relative * self.total_variance.sum(), self.best.noise().sum())]

    def mixing(self) -> Tensor:
        return output_mixing(self.state.conditioned.whiten(self.likelihood.y))

    def paths(self, count: int, rng: np.random.Generator, cautious: bool = False) -> Paths:
        # Statistics take many points, and so the cheaper correlations of the best hyperparameters.
        features = Features.at_anchors((self.best if cautious else self.drawn).covariance_with, self._anchors(rng))
        field = UnitField(features, self.mixing(), count, rng, cautious and self.doubts_scale)
        if cautious:
            return partial(self._paths, self._cautious_ensemble(), field, None)
        return partial(self._paths, self.drawn, field, recentring_factors(count, rng, self.x))

    def _cautious_ensemble(self) -> Ensemble:
        """Return the process at the hyperparameters that intervals on statistics average over."""
        return self.drawn

    def _paths(
        self, ensemble: Ensemble, field: UnitField, factors: Tensor | None, x: Tensor, prediction: object = None
    ) -> Tensor:
        """Return ``(count, k, m)`` paths, which take the states of the ensemble in turn."""
        means, variances = ensemble.predict(x, True)
        assert variances is not None
        scores = field(x).transpose(0, 1)
        states = torch.arange(scores.shape[1], device=x.device) % len(ensemble)
        values = torch.addcmul(means[:, states], safe_sqrt(variances)[:, states], scores).transpose(0, 1)
        return values if factors is None else values + factors * (self.mean(x) - means.mean(dim=1))

    def of_outputs(self, columns: Tensor) -> "Process":
        arguments = (self.seed, self.integrate, self.banded, self.total_variance[columns])
        process = type(self)(self.likelihood.of_outputs(columns), self.raw_parameters, self.y[:, columns], *arguments)
        process.chain = self.chain
        return process

    def record(self) -> Record:
        fields = attributes(self, "kind", "raw_parameters", "seed", "integrate", "banded", "total_variance")
        return fields | {"likelihood": likelihood_record(self.likelihood)}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        likelihood = read_likelihood(record["likelihood"])
        options = [record[name] for name in ("seed", "integrate", "banded", "total_variance")]
        return cls(likelihood, record["raw_parameters"].cpu(), likelihood.y, *options)

    def mean_formula(self, x: Value) -> Value:
        return state_means(x, self.best)[0]
