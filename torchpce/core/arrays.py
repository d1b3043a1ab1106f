"""Between what users pass (tensors, NumPy, pandas, lists) and tensors."""

import math
from typing import Literal, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import TypeVar

#: NumPy results. One without axes is a NumPy scalar, and those of a complex output are complex.
FloatArray = NDArray[np.float64]
#: A result in the kind of the data that was fitted: tensors for tensors, and NumPy for anything else.
Result = FloatArray | Tensor
#: The kind of array that a class of results holds. A bare ``Estimate`` is an ``Estimate[Result]``.
Array_co = TypeVar("Array_co", bound=Result, default=Result, covariant=True)

#: Minus the log density of a standard normal distribution at 0.
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def as_tensor(values: object, name: str, device: torch.device | str | None = None) -> Tensor:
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


def as_numbers(values: object, name: str, device: torch.device | str | None = None) -> Tensor:
    """Like ``as_tensor``, but complex values pass, as complex128."""
    if isinstance(values, Tensor):
        dtype = torch.complex128 if values.is_complex() else torch.float64
        return values.to(device=device, dtype=dtype)
    try:
        is_complex = np.iscomplexobj(np.asarray(values))
    except ValueError:
        is_complex = False
    if not is_complex:
        return as_tensor(values, name, device)
    return torch.from_numpy(np.array(values, dtype=np.complex128, order="C")).to(device)


def to_numpy(values: object) -> np.ndarray:
    """Any array as a NumPy array on the host, without autograd history."""
    if isinstance(values, Tensor):
        return values.detach().cpu().resolve_conj().resolve_neg().numpy()
    return np.asarray(values)


@overload
def in_kind(result: Tensor, tensor: Literal[True]) -> Tensor: ...
@overload
def in_kind(result: Tensor, tensor: Literal[False]) -> FloatArray: ...
@overload
def in_kind(result: Tensor, tensor: bool) -> Result: ...
def in_kind(result: Tensor, tensor: bool) -> Result:
    """``result`` itself, or as NumPy, where a 0-d result becomes a scalar."""
    if tensor:
        return result
    return to_numpy(result)[()]


def column_names(table: object) -> list[str] | None:
    """The column names of a data frame, or the name of a series; ``None`` if it has no text names."""
    if isinstance(table, Tensor):
        return None
    labels = list(table.columns) if hasattr(table, "columns") else [getattr(table, "name", None)]
    names = [label for label in labels if isinstance(label, str)]
    if not names or len(names) < len(labels):
        return None
    return names


def output_names(shape: tuple[int, ...]) -> list[str]:
    """Names for outputs that came without: ``y`` for shape ``()``, and ``y1``, ``y2``, ... for ``(m,)``."""
    if not shape:
        return ["y"]
    return [f"y{j + 1}" for j in range(shape[0])]


def first_true(mask: Tensor) -> int:
    """Position of the first true entry of a vector."""
    return int(mask.nonzero()[0, 0])


def safe_sqrt(x: Tensor) -> Tensor:
    """Square root that is 0, with gradient 0, wherever ``x`` is not positive."""
    flat = x <= 0
    positive = torch.where(flat, 1.0, x)
    return torch.where(flat, 0.0, positive.sqrt())


def is_transformed(values: Tensor) -> bool:
    """Whether a tensor is inside ``torch.func`` or carries a forward derivative, which a detached copy would lose."""
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(values)
    return wrapped or torch.autograd.forward_ad.unpack_dual(values).tangent is not None


def as_vector(values: object, name: str, device: torch.device | str | None = None) -> Tensor:
    """A finite number or a vector of them, as a float64 tensor."""
    given = as_tensor(values, name, device)
    if given.ndim > 1 or not given.numel() or not given.isfinite().all():
        raise ValueError(f"{name} must be a finite number or a vector of them; got {given.tolist()}.")
    return given


def as_weights(values: object, count: int, device: torch.device) -> Tensor:
    """A ``sample_weight`` for ``count`` runs, as a float64 tensor. One number stands for all."""
    weights = as_tensor(values, "sample_weight", device).detach()
    if weights.ndim == 0:
        weights = weights.expand(count)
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


def is_differentiated(x: Tensor) -> bool:
    """Whether autograd or ``torch.func`` follows a tensor, so that work on it can't be done in place."""
    return is_transformed(x) or (x.requires_grad and torch.is_grad_enabled())
