"""The usual range of every output at once, from one sample. It has no interval, and costs little."""

import numpy as np

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.estimators.surrogate import Surrogate
from torchpce.study.answers.answers import Model

#: The probabilities of the rows of ``sampled_ranges``.
PROBABILITIES = (0.025, 0.25, 0.5, 0.75, 0.975)
_POINTS = 8192
_FEWER_POINTS = 1024
_MANY_OUTPUTS = 2000


def sampled_ranges(model: Model) -> FloatArray:
    """``(5, m)`` quantiles of the predictions, or of their magnitudes if they are complex."""
    count = _FEWER_POINTS if len(model.output_names_) > _MANY_OUTPUTS else _POINTS
    points = model.inputs_.sample(count, "sobol", random_state=0).numpy()
    drawn = model.predict(points) if isinstance(model, Surrogate) else model.sample(points, random_state=0)
    values = to_numpy(drawn).reshape(count, -1)
    if np.iscomplexobj(values):
        values = np.abs(values)
    return np.quantile(values, PROBABILITIES, axis=0)
