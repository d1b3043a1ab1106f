"""Checking the arguments of ``fit`` and ``predict``."""

import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import as_numbers, as_tensor, as_weights, first_true, holds_tensors, output_names, to_numpy
from torchpce.core.errors import InputWarning, TooLargeError, about, listing, warn
from torchpce.core.labels import column_names, is_table, labelled_columns, labels_of
from torchpce.core.outputs import Outputs, as_columns
from torchpce.fitting.runs import INFERRED, MISALIGNED, ROUNDING, Runs, is_constant
from torchpce.inputs import Inputs
from torchpce.inputs.domain import check_finite, check_points, check_runs
from torchpce.inputs.inputs import as_inputs, default_names
from torchpce.inputs.label_columns import text_inputs, with_positions

FEWEST_RUNS = 3
MOST_OUTPUTS = 20_000
# ``ROUNDING``, for outputs that came in single precision.
_SINGLE_ROUNDING = 2e-7
_SINGLE_PRECISION = re.compile(r"(torch\.)?(float32|complex64)|float(\[pyarrow])?")


def read_runs(
    declared_inputs: Inputs | None,
    X: object,
    y: object,
    sample_weight: object,
    drop_failed: bool,
    device: torch.device | str | None,
    gradients: object = None,
) -> Runs:
    """The arguments of ``fit``, checked. Rows are counted from 0 in every message."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    tensors = [values for values in (X, y) if holds_tensors(values)]
    if device is None and tensors:
        device = as_numbers(tensors[0], "X" if tensors[0] is X else "y").device
    inputs = None if declared_inputs is None else as_inputs(declared_inputs)
    if inputs is not None and is_table(X):
        inputs = inputs.named_like(X)

    categories = text_inputs(X) if inputs is None else {}
    x = as_points(inputs, with_positions(X, categories), device).detach()
    if x.ndim != 2:
        raise ValueError(f"X must have shape (n, d); got {tuple(x.shape)}.")
    given_count = len(x)
    values, outputs = _read_outputs(y, x, as_tensors=bool(tensors))
    weights = x.new_ones(len(x)) if sample_weight is None else as_weights(sample_weight, len(x), x.device)

    notes = []
    if _are_misaligned(X, y):
        warn(f"{MISALIGNED} Pass y.loc[X.index] to pair them by index.", InputWarning)
        notes.append(MISALIGNED)
    used = weights > 0
    failed = used & ~values.isfinite().all(dim=1)
    if failed.any():
        failures = _describe_failures(failed, values, outputs)
        if not drop_failed:
            raise ValueError(f"{failures} Rerun them, or leave them out with drop_failed=True.")
        note = f"{failures} They were left out, so the results may miss what happens where runs fail."
        warn(note, InputWarning)
        notes.append(note)
        used = used & ~failed

    if inputs is None:
        check_finite(x, column_names(X) or default_names(x.shape[1]))
    else:
        check_runs(x, inputs.names, inputs.marginals)

    rows, weights, run_of_row = _without_copies(x, values, weights, used.nonzero()[:, 0])
    copy_count = int(used.sum()) - len(rows)
    if copy_count:
        notes.append(f"Exact copies of a run were merged into it: {copy_count}.")
    x = x[rows]
    values = values[rows]
    _check_enough_runs(x, inputs)

    if inputs is None:
        inputs = Inputs.from_data(x, names=column_names(X))
        if categories:
            inputs = Inputs({name: categories.get(i, inputs[i]) for i, name in enumerate(inputs.names)})
        notes.append(INFERRED)
    constant = is_constant(values.detach(), _rounding_of(y, values))
    derivatives = None
    if gradients is not None:
        derivatives = _read_gradients(gradients, inputs, outputs, given_count, rows)
        notes.append(_gradient_note(derivatives, inputs))
    return Runs(inputs, x, values, weights, outputs, constant, tuple(notes), derivatives, run_of_row=run_of_row)


def read_input_option(name: str, value: object, inputs: Inputs) -> Tensor:
    """An option that holds one number, or one for each input. Numbers that have labels are put in the inputs' order."""
    ordered = about(name, inputs.by_input, value) if labels_of(value) else value
    return as_tensor(ordered, name).detach()


def as_points(inputs: Inputs | None, X: object, device: torch.device | str | None) -> Tensor:
    """``(..., d)`` points. With one declared input, a vector is a column."""
    if inputs is not None and (is_table(X) or not {*inputs.names, *inputs.aliases}.isdisjoint(labels_of(X) or ())):
        return torch.atleast_2d(inputs.columns(X, device))
    if inputs is not None:
        X = with_positions(X, inputs.categories, inputs.names)
    table = as_tensor(X, "X", device)
    if table.ndim < 2:
        if inputs is None or len(inputs) > 1:
            raise ValueError(
                f"X must have shape (n, d), with samples as rows; got {tuple(table.shape)}. Reshape your data "
                "with X[None] for a single point, or X[:, None] for a single input."
            )
        table = table.reshape(-1, 1)
    if inputs is not None:
        return inputs.columns(table, device)
    if not table.shape[-1]:
        raise ValueError(f"X has 0 feature(s) (shape={tuple(table.shape)}) while a minimum of 1 is required.")
    return table


def checked_points(runs: Runs, X: object, start: int, estimator: str) -> Tensor:
    """Return the ``(..., d)`` points of a table's rows from ``start``, on the device of a fit's runs."""
    inputs = runs.inputs
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) > 1 and not is_table(X) and shape[-1] != len(inputs):
        raise ValueError(
            f"X has {shape[-1]} features, but {estimator} is expecting {len(inputs)} features as input: "
            f"{listing(inputs.names)}."
        )
    points = as_points(inputs, X, runs.x.device)
    first = start * points.shape[1:-1].numel()
    check_points(points.reshape(-1, points.shape[-1]), inputs.names, inputs.marginals, first)
    return points


def _read_outputs(y: object, x: Tensor, as_tensors: bool) -> tuple[Tensor, Outputs]:
    """``(n, columns)`` real values for the ``(n, d)`` runs ``x``, and the outputs that they stand for."""
    values = as_numbers(y, "y", x.device)
    if values.ndim not in (1, 2) or len(values) != len(x) or 0 in values.shape[1:]:
        raise ValueError(
            f"y must have shape ({len(x)},) or ({len(x)}, outputs), one row for each row of X; "
            f"got {tuple(values.shape)}."
        )
    if values[:1].numel() > MOST_OUTPUTS:
        raise TooLargeError(f"A fit takes up to {MOST_OUTPUTS:,} outputs; got {values.shape[1]:,}. Fit them in parts.")
    names = column_names(y) or output_names(values.shape[1:])
    outputs: Outputs = Outputs(tuple(names), single=values.ndim == 1, tensor=as_tensors, complex=values.is_complex())
    return as_columns(values), outputs


def _are_misaligned(X: object, y: object) -> bool:
    """Whether two labelled tables have index labels in common, but in different rows."""
    if not (hasattr(X, "iloc") and hasattr(y, "iloc") and hasattr(X, "index") and hasattr(y, "index")):
        return False
    labels = [list(X.index), list(y.index)]
    if labels[0] == labels[1]:
        return False
    common = set(labels[0]) & set(labels[1])
    if list(range(len(labels[0]))) in labels:  # A default index may mean nothing, unless the other has just its labels.
        return len(common) == len(labels[0])
    return any(left != right and left in common for left, right in zip(*labels, strict=True))


def _describe_failures(failed: Tensor, values: Tensor, outputs: Outputs) -> str:
    row = first_true(failed)
    output = outputs.of_column(first_true(~values[row].isfinite()))
    return (
        f"{int(failed.sum())} of {len(failed)} runs failed: their outputs hold NaN or infinity. The first is "
        f"row {row}, in {output}."
    )


def _without_copies(x: Tensor, y: Tensor, weights: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first of each set of identical runs among ``rows``, the sets' summed weights, and each row's set or -1.

    A copy is no evidence that the noise is zero, and would leak across folds.
    """
    table = to_numpy(torch.cat([x, y.detach()], dim=1)[rows])
    _, first_of_set, set_of_run = np.unique(table, axis=0, return_index=True, return_inverse=True)
    original_of_run = first_of_set[set_of_run.ravel()]
    # The second pass puts the sets back in the order of the table.
    originals, places = np.unique(original_of_run, return_inverse=True)
    kept = torch.from_numpy(originals).to(x.device)
    sets = torch.from_numpy(places).to(x.device)
    summed = weights.new_zeros(len(kept)).index_add(0, sets, weights[rows])
    return rows[kept], summed, sets.new_full((len(x),), -1).index_copy(0, rows, sets)


def _check_enough_runs(x: Tensor, inputs: Inputs | None) -> None:
    fewest = FEWEST_RUNS
    if inputs is not None:  # Discrete inputs may have fewer combinations than we would otherwise ask for.
        fewest = min(fewest, sum(inputs.max_degrees) + 1)
    distinct = len(np.unique(to_numpy(x), axis=0))
    if distinct < fewest:
        samples = "sample" if distinct == 1 else "samples"
        raise ValueError(
            f"At least {fewest} distinct runs are needed; got {distinct} {samples}. A useful fit "
            "takes about ten runs for each input that matters."
        )


def _rounding_of(y: Any, values: Tensor) -> Tensor:
    """``(columns,)`` the relative rounding of the ``(n, columns)`` real values that were read from ``y``."""
    if hasattr(y, "iloc") and y.ndim == 2:
        types = list(y.dtypes)
    else:
        columns = labelled_columns(y, any_labels=True)
        sources = [y[0] if isinstance(y, (list, tuple)) else y] if columns is None else columns.values()
        types = [getattr(each, "dtype", getattr(each, "type", "")) for each in sources]  # The second is Arrow's.
    is_single = [_SINGLE_PRECISION.fullmatch(str(each).lower()) for each in types]
    roundings = values.new_tensor([_SINGLE_ROUNDING if match else ROUNDING for match in is_single])
    return roundings.repeat_interleave(values.shape[1] // len(types))


def _read_gradients(gradients: object, inputs: Inputs, outputs: Outputs, count: int, rows: Tensor) -> Tensor:
    """``(len(rows), d, columns)`` derivatives, from those given for ``count`` runs, on the device of ``rows``."""
    if is_table(gradients):
        gradients = about("gradients", inputs.by_input, gradients)
    values = as_numbers(gradients, "gradients", rows.device)
    d = len(inputs)
    m = len(outputs.names)
    _check_gradient_shape(tuple(values.shape), count, d, outputs)
    if values.is_complex() and not outputs.complex:
        raise ValueError("gradients is complex, but y is real.")
    if outputs.complex:
        values = values.to(torch.complex128)
    values = values.reshape(count, d, m)[rows]
    values = as_columns(values.flatten(0, 1)).reshape(len(rows), d, -1)

    infinite = values.isinf().any(dim=2).flatten()
    if infinite.any():
        row, i = divmod(first_true(infinite), d)
        raise ValueError(
            f"gradients is infinite in row {int(rows[row])}, for {inputs.names[i]}. Give NaN where one is unknown."
        )
    if not _known_derivatives(values, inputs).any():
        raise ValueError("gradients holds no derivative in a continuous input that is known for every output.")
    return values


def _check_gradient_shape(shape: tuple[int, ...], count: int, d: int, outputs: Outputs) -> None:
    """Trailing axes of length 1 may be left out."""
    m = len(outputs.names)
    allowed: list[tuple[int, ...]] = [(count, d, m)]
    if m == 1:
        allowed.append((count, d))
    if m == 1 and d == 1:
        allowed.append((count,))
    if shape in allowed:
        return
    expected = f"{(count, d, m)}: runs, then inputs, then outputs"
    if outputs.single:
        expected = f"{(count, d)}: runs, then inputs"
    raise ValueError(f"gradients must have shape {expected}; got {shape}.")


def _known_derivatives(gradients: Tensor, inputs: Inputs) -> Tensor:
    """``(n, continuous inputs)`` which derivatives are known for every output."""
    continuous = [i for i, marginal in enumerate(inputs.marginals) if not marginal.is_discrete]
    return ~gradients[:, continuous].isnan().any(dim=2)


def _gradient_note(gradients: Tensor, inputs: Inputs) -> str:
    known = _known_derivatives(gradients, inputs)
    unknown = "" if known.all() else f"; {int((~known).sum()):,} more were NaN"
    return f"The fit also uses {int(known.sum()):,} partial derivatives of each output{unknown}."
