"""A private Pyro for the thread that fits: its own handlers, plates, parameters and random numbers.

Pyro keeps all four for the whole process, so ``poutine.block``, a scope of the parameter store or ``fork_rng`` would
each act on other threads too. While a fit runs, the names under which Pyro looks up that state point to stand-ins
instead. They give the fitting thread its own state, and every other thread the usual one.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from pyro.params.param_store import ParamStoreDict
from pyro.poutine import enum_messenger, indep_messenger, messenger, runtime
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PYRO_STATE = (
    (runtime, "_PYRO_STACK"),
    (messenger, "_PYRO_STACK"),
    (indep_messenger, "_DIM_ALLOCATOR"),
    (enum_messenger, "_ENUM_ALLOCATOR"),
    (runtime, "default_process_message"),
)
# What torch's and Pyro's distributions draw with. Each takes a generator.
_RANDOM_FUNCTIONS = {
    *("rand", "randn", "randint", "randperm", "normal", "bernoulli", "binomial", "multinomial", "poisson"),
    *("normal_", "uniform_", "exponential_", "cauchy_", "bernoulli_", "geometric_", "log_normal_", "random_"),
    *("_standard_gamma", "_sample_dirichlet"),
}


class PrivateRandom(TorchFunctionMode):
    """A context in which this thread's draws come from generators of their own, and not from torch's global ones."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed = seed
        self._generators: dict[torch.device, torch.Generator] = {}

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = dict(kwargs or {})
        if getattr(function, "__name__", None) in _RANDOM_FUNCTIONS and kwargs.get("generator") is None:
            devices = [each.device for each in args if isinstance(each, Tensor)]
            device = devices[0] if devices else torch.device(kwargs.get("device") or "cpu")
            kwargs["generator"] = self._generator(device)
        return function(*args, **kwargs)

    def _generator(self, device: torch.device) -> torch.Generator:
        if device.type == "lazy":  # It draws on the host.
            device = torch.device("cpu")
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(self._seed)
        return self._generators[device]


@contextmanager
def isolated(seed: int) -> Iterator[PrivateRandom]:
    """Give this thread a fresh Pyro, with gradients on.

    ``pyro.sample`` draws from the generators that this yields. Enter them around anything that draws in another way.
    """
    random = PrivateRandom(seed)
    store = ParamStoreDict()
    with _stand_ins:

        def process_message(message: dict[str, Any]) -> None:
            """What Pyro does with a statement after the handlers have seen it, even if one of them blocked it."""
            if message["type"] == "param":
                message["fn"] = store.get_param
            with random:
                _process_message(message)

        outer_state = _thread.state
        _thread.state = {
            "_PYRO_STACK": [messenger.Messenger()],  # With no handler at all, Pyro would not process messages.
            "_DIM_ALLOCATOR": runtime._DimAllocator(),
            "_ENUM_ALLOCATOR": runtime._EnumAllocator(),
            "default_process_message": process_message,
        }
        try:
            with torch.enable_grad():
                yield random
        finally:
            _thread.state = outer_state


class _Thread(threading.local):
    """This thread's private state by Pyro's name for it, or ``None`` outside a fit."""

    state: dict[str, Any] | None = None


class _StandIn:
    """One of Pyro's globals: a list, an allocator or a function."""

    def __init__(self, name: str, shared: Any) -> None:
        self.name = name
        self.shared = shared

    def _target(self) -> Any:
        return self.shared if _thread.state is None else _thread.state[self.name]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target(), name)

    def __call__(self, message: dict[str, Any]) -> None:
        self._target()(message)

    def __len__(self) -> int:
        return len(self._target())

    def __iter__(self) -> Iterator[Any]:
        return iter(self._target())

    def __reversed__(self) -> Iterator[Any]:
        return reversed(self._target())

    def __getitem__(self, index: int | slice) -> Any:
        return self._target()[index]

    def __setitem__(self, index: int, value: Any) -> None:
        self._target()[index] = value


class _StandIns:
    """A context that keeps the stand-ins in Pyro's modules for as long as any thread is inside it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                for module, name in _PYRO_STATE:
                    setattr(module, name, _StandIn(name, getattr(module, name)))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for module, name in _PYRO_STATE:
                    setattr(module, name, getattr(module, name).shared)


_process_message = runtime.default_process_message
_thread = _Thread()
_stand_ins = _StandIns()
