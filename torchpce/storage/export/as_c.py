"""A graph as C source that needs only libm."""

from collections.abc import Sequence

import numpy as np

from torchpce.core.graph import Step, Value, in_slots

# The entry i of a result, from those of one or two arguments.
_ENTRIES = {
    "add": "a[i * da] + b[i * db]",
    "subtract": "a[i * da] - b[i * db]",
    "multiply": "a[i * da] * b[i * db]",
    "divide": "a[i * da] / b[i * db]",
    "maximum": "a[i * da] < b[i * db] ? b[i * db] : a[i * da]",
    "minimum": "a[i * da] > b[i * db] ? b[i * db] : a[i * da]",
    "at_least": "a[i * da] >= b[i * db]",
    "log": "log(a[i])",
    "exp": "exp(a[i])",
    "sqrt": "sqrt(a[i])",
    "take": "a[(int)b[i]]",
    "lookup": "b[(int)a[i]]",
    "join": "a[i]",
}
_DOT = """static void step_dot(double *out, int n, const double *a, int rows, const double *b)
{
    for (int i = 0; i < n; i++) out[i] = 0;
    for (int row = 0; row < rows; row++)
        for (int i = 0; i < n; i++) out[i] += a[row] * b[(long)row * n + i];
}
"""
# Numbers that any thread's stack can hold.
_MOST_ON_STACK = 32_768
_NUMBERS_PER_LINE = 5


def c_source(result: Value, header: Sequence[str]) -> str:
    """C99 with ``void predict(const double *x, double *y)``. The header's lines must be safe in a comment."""
    graph = result.graph
    steps = graph.needed_by(result)
    body, size = _statements(steps)
    operations = {step.operation for step in steps.values()}
    is_small = size <= _MOST_ON_STACK
    threads = (
        "Any number of threads may call it."
        if is_small
        else "Its work space is static: call it from one thread at a time."
    )
    lines = [
        "// A surrogate that torchpce exported.",
        f"// predict reads one point of {graph.input.width} numbers from x, and writes {result.width} to y.",
        f"// {threads}",
        "//",
        *(f"// {line}".rstrip() for line in header),
        "",
        "#include <math.h>",
        "",
        "void predict(const double *x, double *y);",
        "",
        *(_helper(name) for name in _ENTRIES if name in operations or name == "join"),
        *([_DOT] if "dot" in operations else []),
        *(
            _array(place, graph.arrays[place])
            for place in sorted({s.array for s in steps.values() if s.array is not None})
        ),
        "void predict(const double *x, double *y)",
        "{",
        f"    {'' if is_small else 'static '}double w[{size}];",
        *(f"    {statement}" for statement in body),
        "}",
    ]
    return "\n".join(lines) + "\n"


def _helper(name: str) -> str:
    entry = _ENTRIES[name]
    parameters = ["double *out", "int n", "const double *a"]
    if "b[" in entry:
        parameters.append("const double *b")
    if "da" in entry:
        parameters += ["int da", "int db"]
    return (
        f"static void step_{name}({', '.join(parameters)})\n{{\n    for (int i = 0; i < n; i++) out[i] = {entry};\n}}\n"
    )


def _array(place: int, array: np.ndarray) -> str:
    numbers = [repr(float(number)) for number in array.ravel()]
    rows = (", ".join(numbers[k : k + _NUMBERS_PER_LINE]) for k in range(0, len(numbers), _NUMBERS_PER_LINE))
    return f"static const double a{place}[] = {{\n    " + ",\n    ".join(rows) + "\n};\n"


def _statements(steps: dict[int, Step]) -> tuple[list[str], int]:
    """The calls, and the size of their work space ``w``."""
    statements = []
    addresses: dict[int, str] = {}
    size = 0
    for step, slot, arguments in in_slots(steps):
        if step.operation in ("input", "constant"):
            addresses[slot] = "x" if step.operation == "input" else f"a{step.array}"
            continue
        if slot not in addresses:
            addresses[slot] = f"w + {size}"
            size += step.width
        widths = [steps[argument].width for argument in step.arguments]
        statements += _calls(step, addresses[slot], [addresses[each] for each in arguments], widths)
    return [*statements, f"step_join(y, {step.width}, {addresses[slot]});"], size


def _calls(step: Step, target: str, sources: list[str], widths: list[int]) -> list[str]:
    if step.operation == "join":
        starts = np.cumsum([0, *widths])
        return [
            f"step_join({target} + {start}, {width}, {source});"
            for start, width, source in zip(starts, widths, sources, strict=False)
        ]
    arguments: list[object] = [target, step.width, *sources]
    if step.operation == "dot":
        arguments.append(widths[0])
    if step.array is not None:
        arguments.append(f"a{step.array}")
    if len(sources) == 2:
        arguments += [int(width > 1) for width in widths]
    return [f"step_{step.operation}({', '.join(map(str, arguments))});"]
