"""Results that outlive a call must not take on its modes: ``inference_mode``, ``no_grad`` or a default device."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")
E = TypeVar("E")


@contextmanager
def lasting_tensors() -> Iterator[None]:
    """Tensors that are made here can enter a gradient later. They are on the host unless a device is given."""
    on_host = nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")
    with torch.inference_mode(False), on_host:  # That also enables gradients.
        yield


def lasting(function: Callable[P, T]) -> Callable[P, T]:
    """A function whose result is kept. A tensor that is made under ``inference_mode`` can never enter a gradient."""

    @functools.wraps(function)
    def outside_inference(*arguments: P.args, **options: P.kwargs) -> T:
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return function(*arguments, **options)
        with torch.inference_mode(False):
            return function(*arguments, **options)

    return outside_inference


def once_per_fit(method: Callable[Concatenate[E, P], T]) -> Callable[Concatenate[E, P], T]:
    """Keep the result of an estimator's method for each set of arguments, until the next fit."""

    @functools.wraps(method)
    def cached(estimator: Any, /, *arguments: P.args, **options: P.kwargs) -> T:
        estimator._checked_fit()
        call = (method, arguments, tuple(options.items()))
        if call not in estimator._derived:
            with lasting_tensors():
                estimator._derived[call] = method(estimator, *arguments, **options)
        return estimator._derived[call]

    return cached


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """The standard one, for a ``lasting`` function."""

        def __init__(self, function):
            super().__init__(lasting(function))
