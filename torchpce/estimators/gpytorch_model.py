"""``from_gpytorch``: the statistics of a Gaussian process that was trained in GPyTorch or BoTorch."""

import dataclasses
from collections.abc import Sequence
from typing import NoReturn

import torch
from gpytorch.models import ExactGP, IndependentModelList

from torchpce.core.memory import check_memory
from torchpce.core.modes import lasting_tensors
from torchpce.core.random import RandomState, make_seed
from torchpce.estimators.surrogate import Surrogate
from torchpce.fitting.fit import Fit, Part
from torchpce.fitting.runs import Runs
from torchpce.fitting.standardisation import standardised
from torchpce.fitting.validation import read_runs
from torchpce.inputs import Inputs
from torchpce.inputs.inputs import as_inputs
from torchpce.models.gpytorch.trained_model import TrainedOutput, read_outputs
from torchpce.models.gpytorch.trained_process import TrainedProcess


class GPyTorchSurrogate(Surrogate):
    """What ``from_gpytorch`` returns. It can't train the model, so ``fit`` and ``cv_error`` raise an error.

    So does ``save``, since the model is code. ``pickle`` takes it, if it takes the model.
    """

    _can_refit = False

    def __init__(self, inputs: Inputs | None = None, *, random_state: RandomState = 0) -> None:
        self.inputs = inputs
        self.random_state = random_state

    @property
    def from_coefficients_(self) -> bool:
        """Whether the statistics of every output come from the posterior of coefficients, and not from joint draws."""
        models = [part.model for part in self._checked_fit().parts]
        return all(model.series is not None for model in models if isinstance(model, TrainedProcess))

    def _describe(self) -> str:
        return f"GPyTorch model, with statistics from {'coefficients' if self.from_coefficients_ else 'joint draws'}"

    def fit(self, *arguments: object, **options: object) -> NoReturn:
        """Raise an error: the model is trained in GPyTorch."""
        raise TypeError(
            "A model from from_gpytorch can't be fitted again. Train the GPyTorch model on the new runs and convert "
            "it again, or give its kernel to PCEGPR as covar_module."
        )

    def _cross_validate(self, fold_count: int) -> NoReturn:
        raise TypeError(
            "Cross-validation would have to train the GPyTorch model on each fold, which from_gpytorch can't do. "
            "Use validation_error on other runs, or the optimistic loo_error_."
        )

    def _to_record(self) -> NoReturn:
        raise TypeError(
            "A GPyTorch model is code, which a model file does not hold. Use pickle, or save the model's state_dict "
            "and convert it again."
        )


def from_gpytorch(
    gp: ExactGP | IndependentModelList | Sequence[ExactGP], inputs: Inputs, *, random_state: RandomState = 0
) -> GPyTorchSurrogate:
    """A fitted model with every statistic, from a trained exact GPyTorch or BoTorch model of physical inputs.

    It trains nothing, and works on a copy of ``gp`` in double precision. It predicts the model's own posterior, and
    its intervals take the trained parameters as known. Results are tensors.

    Args:
        gp: An ``ExactGP`` with a Gaussian likelihood and any mean, kernel or learned features. Several outputs are
            a batch, or a list of models with the same runs. BoTorch's outcome transform must be affine.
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
        outputs = read_outputs(gp, inputs)
        runs = _runs_of(outputs, inputs)
        check_memory((6 + 4 * len(outputs)) * len(runs.x) ** 2, f"A model of {len(runs.x):,} runs", "Use fewer runs.")
        parts = []
        for columns in (~runs.constant).nonzero():
            _, shift, scale = standardised(runs, columns)
            column = int(columns)
            process = TrainedProcess(outputs[column], inputs, shift[0], scale[0], seed + column)
            parts.append(Part(process, columns, shift, scale))
        surrogate._review(surrogate._adopt(Fit(runs, parts), runs, seed, named=False))
    return surrogate


def _runs_of(outputs: list[TrainedOutput], inputs: Inputs) -> Runs:
    """The model's runs, checked. Exact copies are not merged, since the model counts each."""
    x = outputs[0].x
    y = torch.stack([output.y for output in outputs], dim=1)
    checked = read_runs(inputs, x, y.squeeze(dim=1), None, drop_failed=False, device=None)
    return dataclasses.replace(checked, x=x, y=y, weights=x.new_ones(len(x)), notes=())
