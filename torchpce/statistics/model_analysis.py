"""``ModelAnalysis``: the statistics of any models, through the one interface."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchpce.core.arrays import Array_co
from torchpce.core.modes import cached_property, lasting_tensors
from torchpce.core.outputs import Outputs
from torchpce.core.progress import progress
from torchpce.expansion import Posterior
from torchpce.expansion.model import Model, Part
from torchpce.inputs import Inputs
from torchpce.statistics.analysis import Analysis
from torchpce.statistics.output_limits import OutputLimits
from torchpce.statistics.projection import ModelFunction, project_paths
from torchpce.statistics.sampled_output import SampledOutput

# So many outputs share the points and the basis of one projection.
_PROJECTED_AT_ONCE = 64


class ModelAnalysis(Analysis[Array_co]):
    """Moments and indices come from a model's coefficients: its own, or else those of its projected paths.

    Tails and the other sampled statistics evaluate the model itself, and make no coefficients that they don't need.

    Args:
        parts: The models, with their outputs' places and units.
        inputs: The distribution that the statistics are for.
        outputs, limits: As for ``Analysis``.
        are_other_inputs: Whether the models were fitted for other inputs, so that their coefficients don't apply.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        inputs: Inputs,
        outputs: Outputs[Array_co],
        limits: OutputLimits | None = None,
        are_other_inputs: bool = False,
    ) -> None:
        self._are_other_inputs = are_other_inputs
        self._models = []
        self._wholes = parts
        self._origins = []
        for source, part in enumerate(parts):
            width = len(part.columns)
            step = _PROJECTED_AT_ONCE if are_other_inputs or part.model.is_certain else width
            for first in range(0, width, step):
                self._models.append(part.of_outputs(range(first, min(first + step, width))))
                self._origins.append((source, first))
        self._functions = [ModelFunction(part.model) for part in self._models]
        order = torch.cat([part.columns for part in self._models]).argsort()
        self._arrange(inputs, order.device, [len(part.columns) for part in self._models], outputs, order, limits)

    @cached_property
    def parts(self) -> Sequence[Posterior]:  # type: ignore[override]
        """Each model's posterior, in physical units."""
        posteriors = []
        with lasting_tensors():
            for part, function in zip(progress(self._models, "Statistics"), self._functions, strict=True):
                own = part.model.coefficients() if self._has_own_inputs(part.model) else None
                posterior = own or project_paths(function, self.inputs, self.device)
                posteriors.append(posterior.rescaled(part.shift, part.scale))
        return posteriors

    def _has_own_inputs(self, model: Model) -> bool:
        return not self._are_other_inputs or model.inputs is self.inputs

    def _is_polynomial(self, place: int) -> bool:
        model = self._models[place].model
        return model.is_polynomial and self._has_own_inputs(model)

    def _source(self, place: int) -> int:
        return self._origins[place][0]

    def _sampled_function(self, columns_by_part: dict[int, list[int]]) -> SampledOutput:
        place = next(iter(columns_by_part))
        columns = [self._origins[each][1] + column for each, own in columns_by_part.items() for column in own]
        part = self._wholes[self._source(place)].of_outputs(columns)
        model = part.model
        function = self._functions[place] if part is self._models[place] else ModelFunction(model)

        def predict(x: Tensor) -> Tensor:
            return torch.addcmul(part.shift, part.scale, function.mean(x))

        def draw(x: Tensor) -> Tensor:
            return torch.addcmul(part.shift, part.scale, function.with_draws(x))

        draws = draw if model.has_intervals and not model.is_certain else None
        approximate = partial(self._approximation, columns_by_part)
        return SampledOutput(self.inputs, self.device, len(columns), model.work, predict, draws, approximate)
