"""SciPy's newer random variables, such as ``scipy.stats.truncate(scipy.stats.Normal(), 0, 2)``."""

from typing import Any

import scipy.stats

# The older name of each method.
_METHODS = {
    "support": "support",
    "mean": "mean",
    "std": "standard_deviation",
    "logpdf": "logpdf",
    "cdf": "cdf",
    "sf": "ccdf",
    "ppf": "icdf",
    "isf": "iccdf",
}


def is_random_variable(given: object) -> bool:
    """Whether it is one. Their base class is private."""
    return hasattr(given, "iccdf") and hasattr(given, "logpdf") and not isinstance(given, type)


def mended(variable: Any) -> Any:
    """Undo, in place, SciPy's fault of copying or unpickling ``Normal(mu, sigma)`` as a standard normal variable."""
    if type(variable).__name__ == "StandardNormal" and variable._original_parameters:
        variable.__class__ = scipy.stats.Normal
    getattr(variable, "_method_cache", {}).clear()  # Its entries may be bound to the wrong class.
    for value in vars(variable).values():
        for inner in value if isinstance(value, (list, tuple)) else [value]:
            if is_random_variable(inner) and inner is not variable:
                mended(inner)
    return variable


class RandomVariable:
    """A continuous one, with the methods of a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
            raise TypeError(
                f"{variable} is discrete. Give it as a frozen distribution, such as scipy.stats.binom(5, 0.5)."
            )
        self._variable = mended(variable)

    def __getattr__(self, name: str) -> Any:
        if name not in _METHODS:
            raise AttributeError(name)
        return getattr(self._variable, _METHODS[name])

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return RandomVariable, (self._variable,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RandomVariable) and self._variable is other._variable

    def __hash__(self) -> int:
        return id(self._variable)

    def __str__(self) -> str:
        return str(self._variable)
