"""``BatchLaw``: what the laws of a response share."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchpce.core.arrays import check_probabilities
from torchpce.core.chunked import in_chunks


class BatchLaw(TorchDistribution):
    """A real law for each row of ``(..., k)`` parameters. It works in torch and inside a Pyro model."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, parameters: Tensor, validate_args: bool | None = None) -> None:
        self.parameters = parameters
        super().__init__(parameters.shape[:-1], validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        new = type(self).__new__(type(self))
        new.__dict__.update(self.__dict__)
        BatchLaw.__init__(new, self.parameters.expand(*batch_shape, -1), self._validate_args)
        return new

    def pdf(self, value: Any) -> Tensor:
        """The density."""
        return self.log_prob(value).exp()

    def from_uniform(self, levels: Tensor) -> Tensor:
        """Draws of the law from ``(2, ...)`` independent uniform numbers, differentiable in the parameters."""
        return self.icdf(levels[0])

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        margin = torch.finfo(self.parameters.dtype).eps
        levels = self.parameters.new_empty(2, *self._extended_shape(sample_shape)).uniform_(margin, 1 - margin)
        return self.from_uniform(levels)

    def _apply(self, function: Callable[[Tensor, Tensor], Tensor], value: Any, width: int) -> Tensor:
        """``function(values, their parameters)`` on flat chunks of the broadcast arguments."""
        value = torch.as_tensor(value, dtype=self.parameters.dtype, device=self.parameters.device)
        if self._validate_args:
            self._validate_sample(value)
        shape = torch.broadcast_shapes(value.shape, self.batch_shape)
        rows = torch.cat([value.expand(shape)[..., None], self.parameters.expand(*shape, -1)], dim=-1)
        flat = rows.reshape(-1, rows.shape[-1])
        return in_chunks(lambda part: function(part[:, 0], part[:, 1:]), flat, width).reshape(shape)

    def _probabilities(self, value: Any) -> Tensor:
        return check_probabilities(torch.as_tensor(value, dtype=self.parameters.dtype, device=self.parameters.device))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)})"
