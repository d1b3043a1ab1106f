"""GPyTorch's settings belong to the whole process, so threads must take turns to change them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import gpytorch

_turn = threading.RLock()


@contextmanager
def switched(setting: Callable[..., AbstractContextManager[object]], *values: bool) -> Iterator[None]:
    """A setting at some values. It notes the ones to go back to when it is made, so that waits for its turn too."""
    with _turn, setting(*values):
        yield


@contextmanager
def exact_computations() -> Iterator[None]:
    """Factorise at every size. By default GPyTorch turns iterative above 800 runs."""
    with switched(gpytorch.settings.fast_computations, False, False, False), gpytorch.settings.fast_pred_var(False):
        yield
