"""``Gram``: a GPyTorch kernel bound to the runs, as a function of one raw vector of hyperparameters on the host.

This is all that the fit asks of a kernel. Any kernel has one through autograd, and ours have faster ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchpce.expansion.derivatives import Derivatives
from torchpce.gp.spectrum import Spectrum
from torchpce.inputs import Inputs

# The step of the finite differences that give a matrix's tangents. They only precondition a sampler.
_STEP = 1e-5


class Tangents(NamedTuple):
    """Derivatives in the raw vector: ``(size, p, n)`` of the matrix times vectors, ``(size,)`` of the log level."""

    products: Tensor
    log_level: Tensor


class GramValue(Protocol):
    """The ``(n, n)`` matrix at one raw vector. Its ``level`` is the typical diagonal entry, which scales a nugget."""

    matrix: Tensor
    level: float

    def pull_back(self, outer: Tensor, level_slope: float) -> Tensor:
        """The gradient in the raw vector of ``Σ outer · matrix + level_slope · log level``."""

    def tangents(self, vectors: Tensor) -> Tangents:
        """The derivatives, for ``(n, p)`` vectors."""


class FixedKernels(Protocol):
    """The kernel at ``s`` raw vectors, for prediction. ``width`` is about its work for each point, in numbers."""

    width: int

    def prepare(self, x: Tensor) -> Tensor:
        """``(k, d)`` physical points, in the form that the other methods take."""

    def cross(self, points: Tensor) -> Tensor:
        """``(s, k, n)`` covariances with the runs."""

    def times(self, points: Tensor, vectors: Tensor) -> Tensor:
        """``cross(points) @ vectors``."""

    def between(self, left: Tensor, right: Tensor, diag: bool = False) -> Tensor:
        """``(s, k1, k2)`` covariances between points, or their ``(s, k)`` diagonal."""


class Gram(ABC):
    """A kernel at ``(n, d)`` runs ``x`` in physical units.

    Attributes:
        size: The length of the raw vector.
        has_tangents: Whether tangents are so cheap that they should guide a search.
    """

    kernel: Kernel
    inputs: Inputs
    x: Tensor
    size: int
    has_tangents = False

    @abstractmethod
    def at(self, raw_parameters: Tensor, negligible: float = 0.0) -> GramValue:
        """The matrix, which may leave out what is ``negligible`` beside its level."""

    @abstractmethod
    def fixed(self, raw_states: Tensor) -> FixedKernels:
        """The kernel at ``(s, size)`` raw vectors."""

    @abstractmethod
    def kernel_at(self, raw_parameters: Tensor) -> Kernel:
        """A copy of the GPyTorch kernel, with these hyperparameters."""

    @abstractmethod
    def starts(self) -> list[Tensor]:
        """Raw vectors, the best of which a search starts from."""

    @abstractmethod
    def penalty(self, raw_parameters: Tensor) -> tuple[float, Tensor]:
        """The negative log prior density, up to a constant, and its gradient."""

    @abstractmethod
    def precision(self, raw_parameters: Tensor) -> Tensor:
        """``(size, size)`` about the curvature of the penalty."""

    def spectrum(self, raw_parameters: Tensor) -> Spectrum | None:
        """The prior variances of the polynomial coefficients, if the kernel is such a series."""
        return None

    def of_runs(self, x: Tensor, derivatives: Derivatives | None) -> "Gram":
        """The same kernel at other runs."""
        raise NotImplementedError


class AutogradValue:
    """A ``GramValue`` from a differentiable function of the raw vector."""

    def __init__(self, matrix_of: Callable[[Tensor], Tensor], raw_parameters: Tensor) -> None:
        self._matrix_of = matrix_of
        self._raw_parameters = raw_parameters.clone().requires_grad_()
        with torch.enable_grad():
            self._tracked = matrix_of(self._raw_parameters)
        self.matrix = self._tracked.detach()
        self.level = float(self.matrix.diagonal().mean())

    def pull_back(self, outer: Tensor, level_slope: float) -> Tensor:
        if not len(self._raw_parameters) or not self._tracked.requires_grad:
            return torch.zeros_like(self._raw_parameters)
        through_level = level_slope / (len(outer) * self.level)
        outer = outer.diagonal_scatter(outer.diagonal() + through_level)
        with torch.enable_grad():  # Given as a third argument, ``outer`` would make torch import SymPy.
            return torch.autograd.grad((self._tracked * outer).sum(), self._raw_parameters)[0]

    @torch.no_grad()
    def tangents(self, vectors: Tensor) -> Tangents:
        raw_parameters = self._raw_parameters.detach()
        products = vectors.new_zeros(len(raw_parameters), *vectors.T.shape)
        log_level = torch.zeros_like(raw_parameters)
        for place, step in enumerate(_STEP * torch.eye(len(raw_parameters), dtype=raw_parameters.dtype, device="cpu")):
            slopes = (self._matrix_of(raw_parameters + step) - self.matrix) / _STEP
            products[place] = vectors.T @ slopes
            log_level[place] = float(slopes.diagonal().mean()) / self.level
        return Tangents(products, log_level)


class PairwiseKernels:
    """``FixedKernels`` from the functions that are its ``prepare`` and its ``between``, and the runs."""

    def __init__(
        self, prepare: Callable[[Tensor], Tensor], between: Callable[[Tensor, Tensor, bool], Tensor], x: Tensor, s: int
    ) -> None:
        self._prepare = prepare
        self._between = between
        self._runs = prepare(x)
        self.width = 2 * s * len(x)

    def prepare(self, x: Tensor) -> Tensor:
        return self._prepare(x)

    def cross(self, points: Tensor) -> Tensor:
        return self._between(points, self._runs, False)

    def times(self, points: Tensor, vectors: Tensor) -> Tensor:
        return self.cross(points) @ vectors

    def between(self, left: Tensor, right: Tensor, diag: bool = False) -> Tensor:
        return self._between(left, right, diag)
