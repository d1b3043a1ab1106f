"""Libraries that serve one feature, and are installed only on request."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """A feature needs a library that is not installed."""


def import_extra(module: str, purpose: str) -> ModuleType:
    """The module, or an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingExtraError(f"{purpose} needs {package}. Install it with: pip install {package}") from None
