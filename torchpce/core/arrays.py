"""Between what users pass (tensors, NumPy, tables, lists) and tensors."""

import math
from collections.abc import Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import TypeVar

from torchpce.core.labels import labelled_columns

#: NumPy results. One without axes is a NumPy scalar, and those of a complex output are complex.
FloatArray = NDArray[np.float64]
#: A result in the kind of the data that was fitted: tensors for tensors, and NumPy for anything else.
Result = FloatArray | Tensor
#: The kind of array that a class of results holds. A bare ``Estimate`` is an ``Estimate[Result]``.
Array_co = TypeVar("Array_co", bound=Result, default=Result, covariant=True)

#: Minus the log density of a standard normal distribution at 0.
LOG_ROOT_2PI = math.log(2 * math.pi) / 2

if TYPE_CHECKING:

    class ArrayModule(torch.nn.Module):
        """A module that gives tensors for tensors, and NumPy for anything else. torch declares that it gives Any."""

        @overload
        def __call__(self, x: Tensor) -> Tensor: ...
        @overload
        def __call__(self, x: Any) -> FloatArray: ...
        def __call__(self, x: Any) -> Result: ...

else:
    ArrayModule = torch.nn.Module


def as_tensor(values: object, name: str, device: torch.device | str | None = None) -> Tensor:
    """Real values as a float64 tensor, with NaN for any that are missing.

    Tensors keep their autograd history, also within a list or a dict, and by default their device.
    """
    numbers = as_numbers(values, name, device)
    if numbers.is_complex():
        raise ValueError(f"Complex data not supported: {name} must be real.")
    return numbers


def as_numbers(values: Any, name: str, device: torch.device | str | None = None) -> Tensor:
    """Like ``as_tensor``, but complex values pass, as complex128."""
    if isinstance(values, Tensor):
        dtype = torch.complex128 if values.is_complex() else torch.float64
        return values.to(device=device, dtype=dtype)
    if hasattr(values, "iloc") and values.ndim == 2 and any(each.kind in "mM" for each in values.dtypes):
        return _joined([column for _, column in values.items()], name, device, as_columns=True)
    if not hasattr(values, "iloc"):
        if hasattr(values, "toarray"):
            raise TypeError(f"{name} is a sparse matrix; dense data is required. Convert it with .toarray().")
        columns = labelled_columns(values, any_labels=True)
        if columns is not None:
            return _joined(list(columns.values()), name, device, as_columns=True)
        if isinstance(values, (list, tuple)) and _holds(values, (Tensor, np.ma.MaskedArray)):
            return _joined(values, name, device, as_columns=False)
    try:
        return torch.from_numpy(_copy_of(values)).to(device)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be an array of real numbers: {error}") from None


def holds_tensors(values: object) -> bool:
    """Whether it is a tensor, or a list or a dict with any inside, so that a result should be a tensor too."""
    if isinstance(values, Mapping):
        values = list(values.values())
    return isinstance(values, Tensor) or (isinstance(values, (list, tuple)) and _holds(values, (Tensor,)))


def _holds(entries: list[Any] | tuple[Any, ...], kinds: tuple[type, ...]) -> bool:
    """Whether nested lists hold any of some kinds. It looks at types a level at a time, which is quick."""
    types = set(map(type, entries))
    if any(issubclass(each, kinds) for each in types):
        return True
    if not any(issubclass(each, (list, tuple)) for each in types):
        return False
    return _holds(list(chain.from_iterable(each for each in entries if isinstance(each, (list, tuple)))), kinds)


def _joined(entries: Any, name: str, device: torch.device | str | None, as_columns: bool) -> Tensor:
    """Entries along the first axis or, as columns, along the last. A single number then stands for a whole column."""
    parts = [as_numbers(each, name, device) for each in entries]
    shapes = {part.shape for part in parts if part.ndim or not as_columns}
    if len(shapes) > 1:
        raise ValueError(f"The entries of {name} must all have one shape; got {sorted(map(tuple, shapes))}.")
    shape = next(iter(shapes), ())
    target = next((part.device for part in parts if not part.is_cpu), parts[0].device)
    return torch.stack([part.to(target).expand(shape) for part in parts], dim=-1 if as_columns else 0)


def _copy_of(values: Any) -> np.ndarray:
    """Float64 or complex128. The copy frees us from negative strides, read-only memory and later changes."""
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        array = np.where(np.isnat(array), np.nan, array.astype(np.float64))
    if isinstance(values, np.ma.MaskedArray):
        array = np.where(values.mask, np.nan, array)
    if array.dtype != object:
        return np.array(array, dtype=np.complex128 if np.iscomplexobj(array) else np.float64, order="C")
    import pandas

    array = np.where(pandas.isna(array), np.nan, array)
    is_complex = any(issubclass(each, (complex, np.complexfloating)) for each in set(map(type, array.flat)))
    return np.array(array, dtype=np.complex128 if is_complex else np.float64, order="C")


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
    if isinstance(values, Mapping):
        raise TypeError(f"{name} must be a number or a vector of them; got a dict of {', '.join(map(str, values))}.")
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
