"""``PooledKernel``: how our GPyTorch kernels hold their hyperparameters, and the prior that pools them."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from torchpce.gp.kernels.pooled_prior import Pooled, PooledPrior, Sparse
from torchpce.inputs import Inputs


class Hyperparameter:
    """The constrained value ``name`` of the parameter ``raw_name``. Its methods serve as a prior's closures."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.raw = f"raw_{name}"

    def __get__(self, kernel: Kernel | None, owner: type | None = None) -> Any:
        return self if kernel is None else self.get(kernel)

    def __set__(self, kernel: Kernel, value: Tensor | float) -> None:
        self.set(kernel, value)

    def get(self, kernel: Kernel) -> Tensor | None:
        raw = getattr(kernel, self.raw, None)
        return None if raw is None else constrained(kernel, self.name, raw)

    def set(self, kernel: Kernel, value: Tensor | float) -> None:
        if not hasattr(kernel, self.raw):
            raise ValueError(f"This kernel has no {self.name}. Build it with {self.name}=True.")
        raw = getattr(kernel, self.raw)
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        constraint = getattr(kernel, f"{self.raw}_constraint", None)
        if constraint is not None:
            if not constraint.check(value):
                raise ValueError(f"{self.name} must satisfy {constraint}; got {value.tolist()}.")
            value = constraint.inverse_transform(value)
        kernel.initialize(**{self.raw: value})


class PooledKernel(Kernel):
    """A kernel with a value of each hyperparameter for each input.

    Those that the estimators build have a ``pooled_prior``. It is registered like any GPyTorch prior, on the *free
    vector* of all raw values, so a marginal likelihood of GPyTorch's counts it too.
    """

    inputs: Inputs
    pooled_prior: PooledPrior

    @property
    def is_pooled(self) -> bool:
        """Whether it has a ``pooled_prior``."""
        return "pooled_prior" in self._priors

    def free_vector(self) -> Tensor:
        """``(size,)`` the raw values, in the order of the pooled prior."""
        pieces = [torch.zeros(0, dtype=torch.float64, device="cpu")]
        for name, places in zip(self.pooled_prior.names, self.pooled_prior.places.tolist(), strict=True):
            owners = [places.index(place) for place in sorted(set(places))]
            pieces.append(getattr(self, f"raw_{name}")[0, owners].cpu())
        return torch.cat(pieces)

    def set_free_vector(self, free: Tensor) -> None:
        """The inverse of ``free_vector``."""
        for name in self.pooled_prior.names:
            raw = getattr(self, f"raw_{name}")
            values = free[self.pooled_prior.places_of(name)]
            raw.data = values[None, : raw.shape[-1]].detach().to(raw)

    def at(self, free: Tensor) -> Self:
        """A copy with this free vector."""
        kernel = copy.deepcopy(self)
        kernel.set_free_vector(free)
        return kernel

    def values_at(self, free: Tensor, like: Tensor) -> dict[str, Tensor]:
        """``(..., 1, d)`` constrained values of the hyperparameters in ``(..., size)`` free vectors."""
        table = free[..., self.pooled_prior.places].to(like)
        names = enumerate(self.pooled_prior.names)
        return {name: constrained(self, name, table[..., row : row + 1, :]) for row, name in names}

    def _add(self, name: str, raw: float, prior: Prior | None = None, constraint: Interval | None = None) -> None:
        """Register ``raw_name`` at this value, with its constraint and its prior."""
        shape = (*self.batch_shape, 1, self.ard_num_dims or 1)
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.full(shape, raw)))
        if constraint is not None:
            self.register_constraint(f"raw_{name}", constraint)
        if prior is None:
            return
        if not isinstance(prior, Prior):
            raise TypeError(f"{name}_prior must be a GPyTorch prior; got {type(prior).__name__}.")
        accessor = getattr(type(self), name)
        self.register_prior(f"{name}_prior", prior, accessor.get, accessor.set)

    def _varying(self) -> Tensor:
        """Which of a hyperparameter's values belong to an input that varies."""
        return torch.tensor(self.inputs.max_degrees, device="cpu") > 0

    def _pool(self, priors: Mapping[str, Pooled | Sparse], isotropic: bool = False) -> Self:
        """Turn to double precision, register the pooled prior, and start at its mode."""
        self.double()
        prior = PooledPrior(priors, self._varying(), isotropic)
        self.register_prior("pooled_prior", prior, PooledKernel.free_vector, PooledKernel.set_free_vector)
        for name in prior.names:
            raw = getattr(self, f"raw_{name}")
            if prior.is_shared[name]:  # What the inputs share is one number, in any training.
                raw.data = raw.data[:, :1]
        self.set_free_vector(prior.centre)
        return self


def log_scale() -> Positive:
    """Positivity through the logarithm, which spans the many decades of physical units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def up_to(bound: float) -> Interval:
    """The interval from 0 to a bound. GPyTorch would round the bound to single precision."""
    interval = Interval(0.0, bound).double()
    interval.upper_bound.fill_(bound)
    return interval


def varying_count(inputs: Inputs) -> int:
    """How many inputs are not constant; at least 1."""
    return max(1, sum(top > 0 for top in inputs.max_degrees))


def constrained(kernel: Kernel, name: str, raw: Tensor) -> Tensor:
    """The value of a hyperparameter for a raw one."""
    constraint = getattr(kernel, f"raw_{name}_constraint", None)
    return raw if constraint is None else constraint.transform(raw)
