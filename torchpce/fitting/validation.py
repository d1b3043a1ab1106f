"""Checking the arguments of ``fit`` and ``predict``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import as_numbers, as_tensor, as_weights, column_names, first_true, output_names, to_numpy
from torchpce.core.errors import InputWarning, TooLargeError, about, warn
from torchpce.core.outputs import Outputs, as_columns
from torchpce.fitting.runs import INFERRED, ROUNDING, Runs, is_constant
from torchpce.inputs import Inputs
from torchpce.inputs.domain import check_finite, check_runs
from torchpce.inputs.inputs import as_inputs, default_names

FEWEST_RUNS, MOST_OUTPUTS = 3, 20_000


def read_runs(
    inputs: Any, X: Any, y: Any, sample_weight: Any, drop_failed: bool, device: Any, gradients: Any = None
) -> Runs:
    """Check the arguments of ``fit``. Rows are counted from 0 in every message."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    tensors = [values for values in (X, y) if isinstance(values, Tensor)]
    device = tensors[0].device if device is None and tensors else device
    inputs = None if inputs is None else as_inputs(inputs)
    x = as_points(inputs, X, device).detach()
    if x.ndim != 2:
        raise ValueError(f"X must have shape (n, d); got {tuple(x.shape)}.")
    values = as_numbers(y, "y", x.device)
    if values.ndim not in (1, 2) or len(values) != len(x) or 0 in values.shape[1:]:
        raise ValueError(
            f"y must have shape ({len(x)},) or ({len(x)}, outputs), one row for each row of X; "
            f"got {tuple(values.shape)}."
        )
    if values[0:1].numel() > MOST_OUTPUTS:
        raise TooLargeError(f"A fit takes up to {MOST_OUTPUTS:,} outputs; got {values.shape[1]:,}. Fit them in parts.")
    names = tuple(column_names(y) or output_names(values.shape[1:]))
    outputs = Outputs(names, values.ndim == 1, bool(tensors), values.is_complex())
    values = as_columns(values)
    weights = x.new_ones(len(x)) if sample_weight is None else as_weights(sample_weight, len(x), x.device)
    notes, used = [], weights > 0
    if (failed := used & ~values.isfinite().all(dim=1)).any():
        row = first_true(failed)
        text = (
            f"{int(failed.sum())} of {len(x)} runs failed: their outputs hold NaN or infinity. The first is "
            f"row {row}, in {outputs.of_column(first_true(~values[row].isfinite()))}."
        )
        if not drop_failed:
            raise ValueError(f"{text} Rerun them, or leave them out with drop_failed=True.")
        notes.append(f"{text} They were left out, so the results may miss what happens where runs fail.")
        warn(notes[-1], InputWarning)
        used = used & ~failed
    if inputs is None:
        check_finite(x, column_names(X) or default_names(x.shape[1]))
    else:
        check_runs(x, inputs.names, inputs.marginals)
    rows, weights = _merge_copies(x, values, weights, used.nonzero()[:, 0])
    if len(rows) < int(used.sum()):
        notes.append(f"Exact copies of a run were merged into it: {int(used.sum()) - len(rows)}.")
    count, x, values = len(x), x[rows], values[rows]
    if (distinct := len(np.unique(to_numpy(x), axis=0))) < _fewest(inputs):
        plural = "" if distinct == 1 else "s"
        raise ValueError(
            f"At least {_fewest(inputs)} distinct runs are needed; got {distinct} sample{plural}. A useful fit "
            "takes about ten runs for each input that matters."
        )
    if inputs is None:
        inputs = Inputs.from_data(x, names=column_names(X))
        notes.append(INFERRED)
    single_precision = str(getattr(y, "dtype", "")).endswith(("float32", "complex64"))
    constant = is_constant(values.detach(), 2e-7 if single_precision else ROUNDING)
    if gradients is not None:
        gradients = _read_gradients(gradients, inputs, outputs, x, count, rows)
        notes.append(_gradient_note(gradients, inputs))
    return Runs(inputs, x, values, weights, outputs, constant, tuple(notes), gradients)


def as_points(inputs: Inputs | None, X: Any, device: Any) -> Tensor:
    """``(..., d)`` points. With one declared input, a vector is a column."""
    table = None if inputs is not None and hasattr(X, "columns") else as_tensor(X, "X", device)
    if table is not None and table.ndim < 2:
        if inputs is None or len(inputs) > 1:
            raise ValueError(
                f"X must have shape (n, d), with samples as rows; got {tuple(table.shape)}. Reshape your data "
                "with X[None] for a single point, or X[:, None] for a single input."
            )
        table = table.reshape(-1, 1)
    if inputs is not None:
        return inputs.columns(X if table is None else table, device)
    assert table is not None
    if not table.shape[-1]:
        raise ValueError(f"X has 0 feature(s) (shape={tuple(table.shape)}) while a minimum of 1 is required.")
    return table


def _fewest(inputs: Inputs | None) -> int:
    """Discrete inputs may have fewer combinations than we would otherwise ask for."""
    return FEWEST_RUNS if inputs is None else min(FEWEST_RUNS, sum(inputs.max_degrees) + 1)


def _merge_copies(x: Tensor, y: Tensor, weights: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The first of each set of identical rows, with their summed weights.

    A copy is no evidence that the noise is zero, and would leak across folds.
    """
    table = to_numpy(torch.cat([x, y.detach()], dim=1)[rows])
    _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    kept, place = (torch.from_numpy(a).to(x.device) for a in np.unique(first[inverse.ravel()], return_inverse=True))
    return rows[kept], weights.new_zeros(len(kept)).index_add(0, place, weights[rows])


def _read_gradients(gradients: Any, inputs: Inputs, outputs: Outputs, x: Tensor, count: int, rows: Tensor) -> Tensor:
    """``(n, d, columns)`` for some of ``count`` runs."""
    if hasattr(gradients, "columns"):
        gradients = about("gradients", inputs.columns, gradients)
    values, d, m = as_numbers(gradients, "gradients", x.device), len(inputs), len(outputs.names)
    if values.shape not in [(count, d, m), *[(count, d)] * (m == 1), *[(count,)] * (d * m == 1)]:
        shape = (count, d) if outputs.single else (count, d, m)
        raise ValueError(
            f"gradients must have shape {shape}: runs, then inputs{'' if outputs.single else ', then outputs'}; "
            f"got {tuple(values.shape)}."
        )
    if values.is_complex() and not outputs.complex:
        raise ValueError("gradients is complex, but y is real.")
    values = values.reshape(count, d, m)[rows].flatten(0, 1)
    values = as_columns(values.to(torch.complex128) if outputs.complex else values).reshape(len(rows), d, -1)
    if (infinite := values.isinf().any(dim=2).flatten()).any():
        row, i = divmod(first_true(infinite), d)
        raise ValueError(
            f"gradients is infinite in row {int(rows[row])}, for {inputs.names[i]}. Give NaN where one is unknown."
        )
    continuous = [i for i, law in enumerate(inputs.marginals) if not law.is_discrete]
    if not continuous or values[:, continuous].isnan().any(dim=2).all():
        raise ValueError("gradients holds no derivative in a continuous input that is known for every output.")
    return values


def _gradient_note(gradients: Tensor, inputs: Inputs) -> str:
    known = ~gradients[:, [i for i, law in enumerate(inputs.marginals) if not law.is_discrete]].isnan().any(dim=2)
    unknown = "" if known.all() else f"; {int((~known).sum()):,} more were NaN"
    return f"The fit also uses {int(known.sum()):,} partial derivatives of each output{unknown}."
