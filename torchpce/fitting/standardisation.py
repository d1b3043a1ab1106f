"""Outputs, and their derivatives, in the units that the methods fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.expansion.derivatives import Derivatives
from torchpce.fitting.runs import Runs


class Standardised(NamedTuple):
    """``(n, m)`` outputs of unit size, whose physical values are ``shift + scale * y``."""

    y: Tensor
    shift: Tensor
    scale: Tensor


class Observations(NamedTuple):
    """A row for each run, and then one for each known derivative.

    Attributes:
        y: ``(rows, m)`` standardised values and derivatives.
        weights: ``(rows,)`` factors on their squared residuals.
        derivatives: What the rows after the runs are, if there are any.
    """

    y: Tensor
    weights: Tensor
    derivatives: Derivatives | None


def standardised(runs: Runs, columns: Tensor, centre: bool = True) -> Standardised:
    """Some outputs with a mean square of 1, and with mean 0 if they are centred. Autograd sees only ``y``."""
    y = runs.y[:, columns]
    values = y.detach()
    shift = values.mean(dim=0) if centre else values.new_zeros(len(columns))
    offsets = values - shift
    reach = offsets.abs().amax(dim=0)  # Squares of extreme units would overflow.
    scale = reach * (offsets / reach).square().mean(dim=0).sqrt()
    return Standardised((y - shift) / scale, shift, scale)


def observations(runs: Runs, columns: Tensor, y: Tensor, scale: Tensor) -> Observations:
    """The standardised outputs ``y`` of some columns, with any derivatives as further rows."""
    if runs.gradients is None:
        return Observations(y, runs.weights, None)
    # A derivative counts only where every output has it, so that all outputs have the same rows.
    derivatives, slopes, slope_weights = Derivatives.of(runs.inputs, runs.x, runs.gradients)
    if not len(derivatives):
        return Observations(y, runs.weights, None)
    rows = torch.cat([y, slopes[:, columns] / scale])
    weights = torch.cat([runs.weights, runs.weights[derivatives.runs] * slope_weights])
    return Observations(rows, weights, derivatives)
