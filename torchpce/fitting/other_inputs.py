"""A fit's posterior in the polynomials of other inputs. Its mean and its draws stay the same functions."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchpce.core.progress import progress
from torchpce.expansion import Basis, Posterior
from torchpce.fitting.fit import ConstantModel, Fit, Model, Part
from torchpce.inputs import Inputs
from torchpce.models.mixture import MIXTURE_DRAWS, Mixture
from torchpce.statistics.projection import project_draws

_SEED = 0


def column_posteriors(fit: Fit, inputs: Inputs) -> list[Posterior]:
    """A posterior for each column, in their order and in physical units."""
    columns = (pair for part in fit.parts for pair in zip(part.columns.tolist(), _of_part(part, inputs), strict=True))
    by_column = dict(progress(columns, "Statistics", total=len(fit.order)))
    return [by_column[column] for column in range(len(by_column))]


def series_under(posterior: Posterior, inputs: Inputs, magnify: float) -> Posterior:
    """A series of one output, with its first inputs replaced. Any further ones, such as a latent variable, stay.

    Its draws are moved ``magnify`` times as far from the mean.
    """
    old = posterior.basis.inputs
    joint = inputs.extended({name: old[name] for name in old.names[len(inputs) :]})
    mean = partial(posterior.basis.combine, coefficients=posterior.mean)
    function = _SeriesFunction(mean, 0, posterior.basis, magnify * _deviations(posterior))
    return project_draws(function, joint, posterior.mean.device, _SEED)


def _of_part(part: Part, inputs: Inputs) -> Iterator[Posterior]:
    for j, posterior in enumerate(_of_model(part.model, inputs, part.shift.device)):
        yield posterior.rescaled(part.shift[j : j + 1], part.scale[j : j + 1])


def _of_model(model: Model, inputs: Inputs, device: torch.device) -> Iterator[Posterior]:
    if isinstance(model, Mixture):
        yield model.posterior_under(inputs)
        return
    if isinstance(model, ConstantModel):
        yield from (ConstantModel(inputs, model.y[:, j : j + 1]).posterior() for j in range(model.y.shape[1]))
        return
    old = model.posterior()
    deviations = _deviations(old)
    for j in range(old.mean.shape[1]):
        function = _SeriesFunction(partial(_prediction, model), j, old.basis, deviations)
        posterior = project_draws(function, inputs, device, _SEED)
        yield posterior if old.draws is not None else dataclasses.replace(posterior, draws=None)


def _prediction(model: Model, x: Tensor) -> Tensor:
    return model.predict(x, False)[0]


@torch.no_grad()
def _deviations(posterior: Posterior) -> Tensor:
    """``(draws, terms, m)`` how far some draws are from the mean, evenly through them all; zeros if there are none."""
    if posterior.draws is None:
        return torch.zeros_like(posterior.mean)[None]
    count = min(MIXTURE_DRAWS, max(40, 2**26 // posterior.mean.numel()))
    stride = max(posterior.draw_count // count, 1)
    kept = []
    start = 0
    for batch in posterior.draws():
        kept.append(batch.coefficients[-start % stride :: stride] - posterior.mean)
        start += len(batch.coefficients)
    return torch.cat(kept)


@dataclasses.dataclass(frozen=True)
class _SeriesFunction:
    """A ``JointFunction``: one ``column`` of a prediction, plus draws of the coefficients of a basis about it."""

    predict: Callable[[Tensor], Tensor]
    column: int
    basis: Basis
    deviations: Tensor

    def mean(self, x: Tensor) -> Tensor:
        return self.predict(x)[:, self.column]

    def draws(self, x: Tensor, count: int) -> Tensor:
        draws = self.mean_and_draws(x)[1]
        return draws[:, torch.arange(count, device=x.device) % draws.shape[1]]

    def mean_and_draws(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.mean(x)
        return mean, mean.detach()[:, None] + self.basis.combine(x, self.deviations[..., self.column].T)
