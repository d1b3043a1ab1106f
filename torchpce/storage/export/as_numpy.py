"""A graph as Python source that needs only NumPy."""

import base64
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchpce.core.graph import Value, in_slots

_EXPRESSIONS = {
    "input": "X",
    "constant": "{array}",
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "maximum": "np.maximum({0}, {1})",
    "minimum": "np.minimum({0}, {1})",
    "at_least": "1.0 * ({0} >= {1})",
    "log": "np.log({0})",
    "exp": "np.exp({0})",
    "sqrt": "np.sqrt({0})",
    "dot": "{0} @ {array}",
    "take": "{0}[:, {array}]",
    "lookup": "{array}[{0}.astype(int)]",
    "join": "np.hstack([{all}])",
}
_PREDICT = """

def predict(X):
    \"\"\"The outputs at points of shape (n, len(INPUTS)), or at a data frame or a dict of columns by name.\"\"\"
    if hasattr(X, "keys"):
        X = np.column_stack([_column(name, X[name]) for name in INPUTS])
    X = np.asarray(X, dtype=float)
    if X.ndim != 2 or X.shape[1] != len(INPUTS):
        raise ValueError(f"X must have shape (n, {len(INPUTS)}); got {X.shape}.")
    Y = np.vstack([_evaluate(X[start : start + 1024]) for start in range(0, max(len(X), 1), 1024)])
    return Y[:, 0] if _SINGLE else Y


def _column(name, values):
    if name not in LABELS:
        return values
    for value in np.atleast_1d(np.asarray(values, dtype=object)):
        if value not in LABELS[name]:
            raise ValueError(f"{name}: {value!r} is not one of the labels {LABELS[name]}.")
    return [LABELS[name].index(value) for value in np.atleast_1d(np.asarray(values, dtype=object))]


def _array(kind, shape, text):
    return np.frombuffer(base64.b64decode(text), kind).reshape(shape)


"""


def numpy_source(
    result: Value, header: Sequence[str], inputs: list[str], outputs: list[str], labels: dict[str, Any], single: bool
) -> str:
    """A module with ``predict(X)``. The header's lines hold printable ASCII alone; names go in as literals."""
    opening = [
        "# A surrogate that torchpce exported.",
        "#",  # Python reads an encoding from a comment in the first two lines, so no user's text goes there.
        *(f"# {line}".rstrip() for line in header),
        "",
        "import base64",
        "",
        "import numpy as np",
        "",
        f"INPUTS = {inputs!a}",
        f"OUTPUTS = {outputs!a}",
        f"LABELS = {labels!a}",
        f"_SINGLE = {single}",
    ]
    arrays = [
        f'_A{place} = _array("<{array.dtype.kind}8", {array.shape}, """\n{_encoded(array)}""")'
        for place, array in _arrays(result).items()
    ]
    return "\n".join(opening) + "\n" + _PREDICT + _function_source(result) + "\n\n" + "\n".join(arrays) + "\n"


def as_function(result: Value) -> Callable[[np.ndarray], np.ndarray]:
    """The same arithmetic, from ``(n, d)`` points to ``(n, m)`` values. Its source holds nothing of a user's."""
    namespace: dict[str, Any] = {"np": np} | {f"_A{place}": array for place, array in _arrays(result).items()}
    exec(_function_source(result), namespace)
    return lambda X: np.vstack([namespace["_evaluate"](block) for block in np.array_split(X, len(X) // 512 + 1)])


def _arrays(result: Value) -> dict[int, np.ndarray]:
    places = sorted({step.array for step in result.graph.needed_by(result).values() if step.array is not None})
    return {place: result.graph.arrays[place] for place in places}


def _function_source(result: Value) -> str:
    lines = ["def _evaluate(X):"]
    for step, slot, arguments in in_slots(result.graph.needed_by(result)):
        names = [f"v{each}" for each in arguments]
        expression = _EXPRESSIONS[step.operation].format(*names, array=f"_A{step.array}", all=", ".join(names))
        lines.append(f"    v{slot} = {expression}")
    return "\n".join([*lines, f"    return v{slot}\n"])


def _encoded(array: np.ndarray) -> str:
    return base64.encodebytes(array.astype(f"<{array.dtype.kind}8").tobytes()).decode()
