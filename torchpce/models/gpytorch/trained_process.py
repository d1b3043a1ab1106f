"""``TrainedProcess``: an output of a trained GPyTorch model, conditioned on its runs as our own processes are."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchpce.expansion import Basis, Draws, Posterior
from torchpce.expansion.model import Model
from torchpce.expansion.prediction import Prediction
from torchpce.expansion.unit_field import CrossCovariance
from torchpce.gp.conditioning import jitter
from torchpce.gp.kernels.module_gram import ModuleGram, dense
from torchpce.gp.likelihood import MarginalLikelihood, Settings
from torchpce.gp.spectrum import Spectrum
from torchpce.inputs import Inputs
from torchpce.models.chaos_process import ChaosProcess
from torchpce.models.gpytorch.trained_model import Prior, TrainedOutput
from torchpce.models.gpytorch.trained_series import PriorSeries, find_series
from torchpce.models.process import Process
from torchpce.polynomials.indices import unique_indices

# The prior is compared with a series, and our prediction with the model's, at this many points.
_CHECKS = 64
# Predictions agree if they differ by less than this share of their range. Rounding stays far below it.
_AGREEMENT = 1e-3


class TrainedProcess(Model):
    """The prior mean, plus a ``Process`` of what it leaves, with the model's own scale and noise and nothing free.

    Args:
        output: The model's output.
        inputs: The distributions that the statistics are for.
        shift, scale: This models ``(y - shift) / scale``, for the physical output ``y``.
        seed: Seeds the posterior draws.

    Attributes:
        series: The prior as a polynomial chaos expansion, if it is one. The statistics then come from coefficients.
        noise: ``(1,)`` the variance of a new run about the model.
    """

    doubts_scale = False  # The trained parameters are taken as known.

    def __init__(self, output: TrainedOutput, inputs: Inputs, shift: Tensor, scale: Tensor, seed: int) -> None:
        self._output = output
        self.inputs = inputs
        self.x = output.x
        self.seed = seed
        # From the model's units to those of this object.
        self._offset = (output.shift - shift) / scale
        self._factor = output.scale / scale
        self.noise = (self._factor**2 * output.new_noise).reshape(1)

        points = inputs.sample(_CHECKS, random_state=0).to(output.x)
        trend = None if output.bands is None else output.bands.process.likelihood.mean
        self.series: PriorSeries | None = find_series(output.prior, inputs, points) if trend is None else None
        likelihood = self._likelihood()
        if trend is not None:  # The coefficients of PC-Kriging's trend stay uncertain.
            likelihood = likelihood.with_trend(trend)
        kind = Process if self.series is None else ChaosProcess
        self._process = kind(likelihood, torch.zeros(0, dtype=torch.float64, device="cpu"), likelihood.y, seed)
        self.loo_residuals = self._process.loo_residuals
        self._check_prediction(points, (output.own_prediction(points) - shift) / scale)

    def mean(self, x: Tensor) -> Tensor:
        return self._process.mean(x) + self._prior_mean(x)

    def predict(self, x: Tensor) -> Prediction:
        bands = self._output.bands
        if bands is None:
            own = self._process.predict(x)
            return Prediction(own.mean + self._prior_mean(x), own.variance, self.noise)
        return Prediction(self.mean(x), self._factor**2 * bands.forward(x, x, diag=True)[:, None], self.noise)

    def predict_jointly(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        bands = self._output.bands
        if bands is None:
            return self.mean(x), self._process.covariance(x, x), self.noise
        return self.mean(x), self._factor**2 * bands.forward(x, x)[..., None], self.noise

    def covariance_with(self, others: Tensor) -> CrossCovariance:
        return self._process.covariance_with(others)

    def design_covariances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return self._process.design_covariances(x)

    def _prior_mean(self, x: Tensor) -> Tensor:
        return self._offset + self._factor * self._output.prior.mean(x)[:, None]

    def _likelihood(self) -> MarginalLikelihood:
        """A known noise and a given nugget together fix the factor on the kernel."""
        output = self._output
        gram = _PriorGram(output.prior, self.inputs, output.x, self.series)
        matrix = dense(output.prior, output.x, output.x)
        # Conditioning adds the jitter itself, and the model has none beyond its noise.
        rounding = jitter(matrix)
        run_noise = (output.run_noise - rounding).clamp_min(1e-6 * rounding + 1e-200)
        noise = run_noise.mean()
        settings = Settings(nugget=float(noise / matrix.diagonal().mean()), noise=float(self._factor**2 * noise))
        residuals = self._factor * (output.targets - output.prior.mean(output.x))
        return MarginalLikelihood(gram, residuals[:, None], noise / run_noise, settings)

    def coefficients(self) -> Posterior | None:
        series = self.series
        if series is None:
            return None
        # They are those of the process, on a basis that holds the mean's terms too, moved by the mean's coefficients.
        process = cast(ChaosProcess, self._process)
        mean_indices = series.indices.cpu()
        indices = unique_indices(torch.cat([process.basis.indices.cpu(), mean_indices]))[0]
        basis = Basis(self.inputs, indices=indices).to(process.y.device)
        place_of = {tuple(index): place for place, index in enumerate(basis.indices.tolist())}
        places = [place_of[tuple(index)] for index in mean_indices.tolist()]
        offsets = self._offset * basis.is_constant[:, None]
        offsets[places, 0] += self._factor * series.coefficients

        posterior = process.coefficients(basis)
        assert posterior.draws is not None
        draws = partial(_moved_draws, posterior.draws, offsets)
        return dataclasses.replace(posterior, mean=posterior.mean + offsets, draws=draws)

    def _check_prediction(self, points: Tensor, expected: Tensor) -> None:
        """A model may predict in a way of its own, which its prior and its runs don't show."""
        gap = (self.mean(points)[:, 0] - expected).abs().max()
        if not gap <= _AGREEMENT * (expected.max() - expected.min()).clamp_min(1):
            raise ValueError(
                f"This {type(self._output.prior.model).__name__} does not predict by conditioning its forward on its "
                f"runs: the two differ by {float(gap):.2g} standard deviations of the output. It may approximate, "
                "or have too little noise to be solved accurately. from_function gives the statistics of its mean."
            )


class _ScaledPrior(Prior):
    """A prior's covariance over a variance."""

    def __init__(self, prior: Prior, variance: float) -> None:
        super().__init__(prior.model, prior.column)
        self.variance = variance

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        return super().forward(x1, x2, diag) / self.variance


class _PriorGram(ModuleGram):
    """The ``Gram`` of a prior. That of a series is divided by its variance, as a spectrum is."""

    def __init__(self, prior: Prior, inputs: Inputs, x: Tensor, series: PriorSeries | None) -> None:
        super().__init__(prior if series is None else _ScaledPrior(prior, series.variance), inputs, x)
        self._series = series

    def spectrum(self, raw_parameters: Tensor) -> Spectrum | None:
        return None if self._series is None else self._series.spectrum


def _moved_draws(draws: Callable[[], Iterator[Draws]], offsets: Tensor) -> Iterator[Draws]:
    for batch in draws():
        yield Draws(batch.coefficients + offsets, batch.remainder)
