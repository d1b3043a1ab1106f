"""What a template's formats do to an input: the value that the program gets, and whether too much is lost."""

from collections.abc import Sequence

import numpy as np

from torchpce.core.errors import InputWarning, warn
from torchpce.inputs import Marginal
from torchpce.study.simulators.templates import as_written

# A format is too coarse if its root mean square error is this share of the input's spread: about five values in all.
_COARSE = 0.2
# A table keeps the declared values of a discrete input, so a format may move those by only this share.
_MOST_MOVED = 0.01
_LEVELS = (np.arange(200) + 0.5) / 200


def finest_format(name: str, marginal: Marginal, styles: Sequence[str]) -> str:
    """Return the format of an input that loses least. Refuse it if it is too coarse, and warn of any other that is."""
    values = marginal.law.values if marginal.is_discrete else marginal.icdf(_LEVELS)
    written = {style: np.array([as_written(float(value), style) for value in values]) for style in styles}
    errors = {style: float(np.sqrt(np.mean((each - values) ** 2))) for style, each in written.items()}
    finest = min(errors, key=errors.__getitem__)
    for style in [finest, *(each for each in errors if each != finest)]:
        if marginal.is_discrete:
            is_moved = not np.allclose(written[style], values, rtol=_MOST_MOVED, atol=0)
            is_coarse = is_moved or len(set(written[style])) < len(values)
        else:
            is_coarse = errors[style] > _COARSE * float(np.ptp(marginal.icdf([0.16, 0.84]))) / 2 > 0
        if not is_coarse:
            continue
        worst = np.abs(written[style] - values).argmax()
        message = (
            f"{{{{{name}:{style}}}}} rounds too much for {marginal}: {values[worst]:.6g} is written as "
            f"{written[style][worst]:.6g}. Give it more digits, or a format with an exponent."
        )
        if style == finest:
            raise ValueError(message)
        warn(message, InputWarning)
    return finest


def rounded(value: float, style: str, marginal: Marginal) -> float:
    """Return a value as it is written. Where that would leave the input's range, it is rounded inwards."""
    low, high = marginal.support
    nearest = as_written(value, style)
    if low < nearest < high or not low < value < high or (marginal.is_bounded and nearest in (low, high)):
        return nearest
    inwards = value + (float(marginal.icdf(0.5)) - value) * 2.0 ** np.arange(-52, 1)
    return next((each for each in (as_written(float(x), style) for x in inwards) if low < each < high), nearest)
