"""Between what users pass (tensors, NumPy, pandas, lists) and tensors."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

#: NumPy results. One without axes is a NumPy scalar, and those of a complex output are complex.
FloatArray = NDArray[np.float64]
#: A result in the kind of the data that was fitted: tensors for tensors, and NumPy for anything else.
Result = FloatArray | Tensor

#: Minus the log density of a standard normal law at 0.
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def as_tensor(values: Any, name: str, device: torch.device | str | None = None) -> Tensor:
    """Real values as a float64 tensor. A tensor keeps its autograd history, and its device by default."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"Complex data not supported: {name} must be real.")
        return values.to(device=device, dtype=torch.float64)
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; dense data is required. Convert it with .toarray().")
    try:
        array = np.asarray(values)
        if np.iscomplexobj(array):
            raise ValueError("Complex data not supported")
        # The copy frees us from negative strides, read-only memory and later changes by the caller.
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be an array of real numbers: {error}") from None
    return torch.from_numpy(array).to(device)


def as_numbers(values: Any, name: str, device: torch.device | str | None = None) -> Tensor:
    """Like ``as_tensor``, but complex values pass, as complex128."""
    if isinstance(values, Tensor):
        return values.to(device=device, dtype=torch.complex128 if values.is_complex() else torch.float64)
    try:
        is_complex = np.iscomplexobj(np.asarray(values))
    except ValueError:
        is_complex = False
    if not is_complex:
        return as_tensor(values, name, device)
    return torch.from_numpy(np.array(values, dtype=np.complex128, order="C")).to(device)


def to_numpy(values: Any) -> np.ndarray:
    """Any array as a NumPy array on the host, without autograd history."""
    return (
        values.detach().cpu().resolve_conj().resolve_neg().numpy() if isinstance(values, Tensor) else np.asarray(values)
    )


def in_kind(result: Tensor, tensor: bool) -> Any:
    """``result`` itself, or as NumPy, where a 0-d result becomes a scalar."""
    return result if tensor else to_numpy(result)[()]


def column_names(table: Any) -> list[str] | None:
    """The column names of a data frame, or the name of a series; ``None`` if it has no text names."""
    if isinstance(table, Tensor):
        return None
    names: list[Any] = list(table.columns) if hasattr(table, "columns") else [getattr(table, "name", None)]
    return names if names and all(isinstance(name, str) for name in names) else None


def output_names(shape: tuple[int, ...]) -> list[str]:
    """Names for outputs that came without: ``y`` for shape ``()``, and ``y1``, ``y2``, ... for ``(m,)``."""
    return [f"y{j + 1}" for j in range(shape[0])] if shape else ["y"]


def first_true(mask: Tensor) -> int:
    """Position of the first true entry of a vector."""
    return int(mask.nonzero()[0, 0])


def safe_sqrt(x: Tensor) -> Tensor:
    """Square root that is 0, with gradient 0, wherever ``x`` is not positive."""
    flat = x <= 0
    return torch.where(flat, 0.0, torch.where(flat, 1.0, x).sqrt())


def is_transformed(values: Tensor) -> bool:
    """Whether a tensor is inside ``torch.func`` or carries a forward derivative, which a detached copy would lose."""
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(values)
    return wrapped or torch.autograd.forward_ad.unpack_dual(values).tangent is not None


def as_vector(values: Any, name: str, device: torch.device | str | None = None) -> Tensor:
    """A finite number or a vector of them, as a float64 tensor."""
    given = as_tensor(values, name, device)
    if given.ndim > 1 or not given.numel() or not given.isfinite().all():
        raise ValueError(f"{name} must be a finite number or a vector of them; got {given.tolist()}.")
    return given


def as_weights(values: Any, count: int, device: torch.device) -> Tensor:
    """A ``sample_weight`` for ``count`` runs, as a float64 tensor. One number stands for all."""
    weights = as_tensor(values, "sample_weight", device).detach()
    weights = weights.expand(count) if weights.ndim == 0 else weights
    if weights.shape != (count,):
        raise ValueError(f"sample_weight must have shape ({count},); got {tuple(weights.shape)}.")
    if not (weights.isfinite().all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must be finite and non-negative, and not all weights can be zero.")
    return weights


def check_probabilities(values: Tensor) -> Tensor:
    """Return the argument of an ``icdf``."""
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError("icdf takes probabilities between 0 and 1.")
    return values
