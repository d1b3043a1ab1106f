"""``from_gpytorch``: the statistics of a Gaussian process that was trained in GPyTorch or BoTorch."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import torch
from gpytorch.models import ExactGP
from torch import nn

from torchpce.core.memory import check_memory
from torchpce.core.modes import lasting_tensors
from torchpce.core.random import RandomState, make_seed
from torchpce.estimators.given import GivenSurrogate, probe_points, probe_runs
from torchpce.expansion.model import Part
from torchpce.fitting.fit import Fit
from torchpce.fitting.output import standardised
from torchpce.fitting.runs import Runs
from torchpce.fitting.validation import read_runs
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.models.gpytorch.trained_model import TrainedOutput, is_variational, read_outputs
from torchpce.models.gpytorch.trained_process import TrainedProcess
from torchpce.models.gpytorch.variational import VariationalProcess, by_output, frozen_copy, posterior_at


class GPyTorchSurrogate(GivenSurrogate):
    """What ``from_gpytorch`` returns. It can't train or save the model, so ``fit`` and ``save`` raise an error."""

    _origin = "from_gpytorch"
    _to_refit = (
        "Train the GPyTorch model on the new runs and convert it again, or give its kernel to PCEGPR as covar_module."
    )

    @property
    def from_coefficients_(self) -> bool:
        """Whether the statistics of every output come from the posterior of coefficients, and not from joint draws."""
        return all(cast(TrainedProcess, part.model).series is not None for part in self._checked_fit().varying)

    def _describe(self) -> str:
        return f"GPyTorch model, with statistics from {'coefficients' if self.from_coefficients_ else 'joint draws'}"


def from_gpytorch(
    gp: nn.Module | Sequence[ExactGP], inputs: Inputs, *, random_state: RandomState = 0
) -> GPyTorchSurrogate:
    """A fitted model with every statistic, from a trained GPyTorch or BoTorch model of physical inputs.

    It trains nothing, and works on a copy of ``gp`` in double precision. It predicts the model's own posterior, and
    its intervals take the trained parameters as known. Results are tensors.

    Args:
        gp: An ``ExactGP`` with a Gaussian likelihood and any mean, kernel or learned features. Several outputs are
            a batch, or a list of models with the same runs. BoTorch's outcome transform must be affine. Or a
            variational or inducing-point model, whose outputs may be a batch or tasks. That has no runs to check.
        inputs: The distribution of each column of the model's runs, before any input transform of BoTorch's.
        random_state: Seeds the posterior draws.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> X = inputs.sample(20, random_state=0).numpy()
        >>> model = tp.PCEGPR(inputs).fit(X, X[:, 0] + 2 * X[:, 1])
        >>> gp = model.gp_  # Or any trained ExactGP of your own.
        >>> tp.from_gpytorch(gp, inputs).sobol().total.value.numpy().round(2)
        array([0.2, 0.8])
    """
    surrogate = GPyTorchSurrogate(inputs, random_state=random_state)
    seed = make_seed(random_state)
    inputs = as_inputs(inputs)
    with lasting_tensors(), torch.no_grad():
        fit = _variational_fit(gp, inputs, seed) if is_variational(gp) else _exact_fit(gp, inputs, seed)
        surrogate._review(surrogate._store(fit, fit.runs, seed, named=False))
    return surrogate


def _exact_fit(gp: object, inputs: Inputs, seed: int) -> Fit:
    outputs = read_outputs(gp, inputs)
    runs = _runs_of(outputs, inputs)
    check_memory((6 + 4 * len(outputs)) * len(runs.x) ** 2, f"A model of {len(runs.x):,} runs", "Use fewer runs.")
    parts = []
    for columns in runs.varying_columns():
        _, shift, scale = standardised(runs, columns)
        column = int(columns)
        process = TrainedProcess(outputs[column], inputs, shift[0], scale[0], seed + column)
        parts.append(Part(process, columns, shift, scale))
    return Fit(runs, parts)


def _variational_fit(gp: Any, inputs: Inputs, seed: int) -> Fit:
    model = frozen_copy(gp)
    x = probe_points(inputs).to(next(model.parameters()).device)
    try:
        y, _ = by_output(posterior_at(model, x))
    except RuntimeError as error:
        raise ValueError(f"This {type(gp).__name__} fails on points of {len(inputs)} inputs: {error}") from error
    runs = probe_runs(inputs, x, y.squeeze(dim=1))
    zero = x.new_zeros(1)
    columns = torch.arange(y.shape[1], device=x.device)[:, None]
    parts = [Part(VariationalProcess(model, int(j), inputs, x, seed + int(j)), j, zero, zero + 1) for j in columns]
    return Fit(runs, parts)


def _runs_of(outputs: list[TrainedOutput], inputs: Inputs) -> Runs:
    """The model's runs, checked. Exact copies are not merged, since the model counts each."""
    x = outputs[0].x
    y = torch.stack([output.y for output in outputs], dim=1)
    checked = read_runs(inputs, x, y.squeeze(dim=1), None, drop_failed=False, device=None)
    return dataclasses.replace(checked, x=x, y=y, weights=x.new_ones(len(x)), notes=())
