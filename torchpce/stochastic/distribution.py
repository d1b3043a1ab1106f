"""``BatchDistribution``: what the distributions of a response share."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import torch
from numpy.typing import ArrayLike
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchpce.core.arrays import check_probabilities
from torchpce.core.chunked import in_chunks


class BatchDistribution(TorchDistribution):
    """A real distribution for each row of ``(..., k)`` parameters. It works in torch and inside a Pyro model."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, parameters: Tensor, validate_args: bool | None = None) -> None:
        self.parameters = parameters
        super().__init__(parameters.shape[:-1], validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        """The mean, of the batch's shape."""
        raise NotImplementedError

    @property
    def variance(self) -> Tensor:
        """The variance, of the batch's shape."""
        raise NotImplementedError

    @property
    def stddev(self) -> Tensor:
        """The standard deviation, of the batch's shape."""
        return self.variance.sqrt()

    def log_prob(self, value: ArrayLike) -> Tensor:
        """The log density."""
        raise NotImplementedError

    def pdf(self, value: ArrayLike) -> Tensor:
        """The density."""
        return self.log_prob(value).exp()

    def cdf(self, value: ArrayLike) -> Tensor:
        """The probability of a lower value."""
        raise NotImplementedError

    def icdf(self, value: ArrayLike) -> Tensor:
        """The quantile at a probability."""
        raise NotImplementedError

    def from_uniform(self, levels: Tensor) -> Tensor:
        """Draws from ``(2, ...)`` independent uniform numbers, differentiable in the parameters."""
        return self.icdf(levels[0])

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        margin = torch.finfo(self.parameters.dtype).eps
        levels = self.parameters.new_empty(2, *self._extended_shape(sample_shape))
        return self.from_uniform(levels.uniform_(margin, 1 - margin))

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        new = type(self).__new__(type(self))
        new.__dict__.update(self.__dict__)
        BatchDistribution.__init__(new, self.parameters.expand(*batch_shape, -1), self._validate_args)
        return new

    def _map_rows(self, function: Callable[[Tensor, Tensor], Tensor], value: ArrayLike, width: int) -> Tensor:
        """A function of ``(n,)`` values and their ``(n, k)`` parameters, on flat chunks of the broadcast arguments.

        ``width`` is about how many numbers it works on for each value.
        """
        values = self._as_tensor(value)
        if self._validate_args:
            self._validate_sample(values)
        shape = torch.broadcast_shapes(values.shape, self.batch_shape)
        rows = torch.cat([values.expand(shape)[..., None], self.parameters.expand(*shape, -1)], dim=-1)
        flat = rows.reshape(-1, rows.shape[-1])
        return in_chunks(lambda part: function(part[:, 0], part[:, 1:]), flat, width).reshape(shape)

    def _as_tensor(self, value: ArrayLike) -> Tensor:
        return torch.as_tensor(value, dtype=self.parameters.dtype, device=self.parameters.device)

    def _as_probabilities(self, value: ArrayLike) -> Tensor:
        return check_probabilities(self._as_tensor(value))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)})"
