"""One output on its way to a transformed fit: its units, its transform, and its runs on the transformed scale."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchpce.fitting.runs import Runs
from torchpce.fitting.standardisation import observations, standardised
from torchpce.fitting.transform_choice import MAPEstimate, best_transform, has_plateau
from torchpce.gp.chaos_fit import ChaosOptions, Rows
from torchpce.gp.fixed_transforms import Held
from torchpce.gp.transforms import Log, Transform
from torchpce.inputs import Inputs

# So many rows are enough to choose a family of transforms.
_PILOT_ROWS = 200
# Centring would cost too many digits of a value this small beside the largest.
_WIDE_RANGE = 1e-6


class Output:
    """A ``(1,)`` column of some runs, whose physical values are ``shift + scale * rows.y``.

    Attributes:
        origin: Where the physical output is 0.
    """

    def __init__(self, runs: Runs, column: Tensor, centre: bool) -> None:
        self.runs = runs
        self.column = column
        self.centre = centre
        y, self.shift, self.scale = standardised(runs, column, centre)
        self.origin = -float(self.shift / self.scale)
        self.rows = Rows(runs.x, *observations(runs, column, y, self.scale))

    def with_inputs(self, inputs: Inputs) -> "Output":
        """The same with other polynomials."""
        return Output(dataclasses.replace(self.runs, inputs=inputs), self.column, self.centre)

    def logarithm(self) -> Held:
        """The transform of ``"log"``."""
        log = Log(self.rows.y, self.rows.derivatives, self.origin)
        return Held(log, log.start())

    def likeliest_transform(self, seed: int) -> Held | None:
        """The transform of most evidence under PCE-GPR on some of the runs, or ``None`` if they can't tell."""
        pilot = self._pilot_rows(seed)
        likelihoods = [ChaosOptions().likelihood(inputs, pilot) for inputs in self.runs.germ_choices()]
        if has_plateau(likelihoods[0]):
            return None
        best = best_transform([MAPEstimate.of(likelihood) for likelihood in likelihoods], self.origin)
        family = best.likelihood.warp
        assert isinstance(family, Transform)
        return Held(family.on(self.rows.y, self.rows.derivatives), best.likelihood.split(best.raw_parameters).warp)

    def transformed_runs(self, transform: Held) -> Runs:
        """The runs with this output alone, transformed, and any gradients by the chain rule."""
        runs = self.runs
        z, slopes = transform.forward(transform.start(), self.rows.y[: len(runs.x)])
        gradients = None
        if runs.gradients is not None:
            given = runs.gradients[..., self.column]
            # A NaN that met the slopes would spread to their derivatives.
            products = torch.where(given.isnan(), 0.0, given) * (slopes / self.scale)[:, None]
            gradients = torch.where(given.isnan(), torch.nan, products)
        name = runs.outputs.of_column(int(self.column))
        outputs = dataclasses.replace(runs.outputs, names=(name,), complex=False)
        return dataclasses.replace(runs, y=z, outputs=outputs, constant=runs.constant[self.column], gradients=gradients)

    def _pilot_rows(self, seed: int) -> Rows:
        """All rows, or the values of some runs. The least and the greatest stay, since they bound a transform."""
        rows = self.rows
        if len(rows.y) <= _PILOT_ROWS:
            return rows
        by_value = rows.y.detach()[: len(rows.x), 0].cpu().argsort()
        others = np.random.default_rng(seed).permutation(by_value[1:-1].numpy())[: _PILOT_ROWS - 2]
        picks = torch.cat([by_value[[0, -1]], torch.from_numpy(others)]).to(rows.y.device)
        return Rows(rows.x[picks], rows.y[picks], rows.weights[picks], None)


def spans_many_decades(runs: Runs, column: Tensor) -> bool:
    """Whether a column has one sign, and values that centring would round away."""
    values = runs.y.detach()[:, column]
    return _has_one_sign(values) and bool(values.abs().min() < _WIDE_RANGE * values.abs().max())


def check_logarithms(runs: Runs) -> None:
    """Refuse outputs that vary and have no logarithm."""
    if runs.outputs.complex:
        raise ValueError('transform="log" needs real outputs. Fit the magnitude, or use transform="auto".')
    for column in (~runs.constant).nonzero()[:, 0].tolist():
        values = runs.y.detach()[:, column]
        if not _has_one_sign(values):
            raise ValueError(
                f'transform="log" needs an output that is always positive or always negative, but '
                f"{runs.outputs.of_column(column)} goes from {float(values.min()):.6g} to {float(values.max()):.6g}. "
                'Use transform="auto", which can shift it.'
            )


def _has_one_sign(values: Tensor) -> bool:
    return bool(values.min() > 0) or bool(values.max() < 0)
