"""A user's script. ``make lint`` checks it with mypy's strict options, where ``assert_type`` fails for ``Any``."""

import math
import tempfile
from pathlib import Path
from typing import assert_type

import numpy as np
import pandas
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

import torchpce as tp
from torchpce.estimators.stochastic_base import StochasticEstimator
from torchpce.estimators.surrogate import Surrogate

Array = NDArray[np.float64]


def simulator(point: Array | Tensor) -> float:
    return math.sin(point[0]) + float(point[1])


# Reference problems and simulators.
problem = tp.problems.ishigami()
assert_type(problem.exact, tp.problems.Exact)
assert_type(problem.inputs, tp.Inputs)
X_tensor = problem.inputs.sample(40, random_state=0)
X: Array = X_tensor.numpy()
assert_type(problem(X_tensor), Tensor)
assert_type(problem(X), Array)
assert_type(tp.evaluate(simulator, X_tensor), Tensor)
y = assert_type(tp.evaluate(simulator, X), Array)

# Predictions come in the kind of the points.
model = assert_type(tp.PCEGPR(problem.inputs).fit(X, y), tp.PCEGPR)
assert_type(model.predict(X), Array)
assert_type(model.predict(pandas.DataFrame(X, columns=list(problem.inputs.names))), Array)
assert_type(model.predict(X_tensor), Tensor)
assert_type(model.predict(X, return_std=True), tuple[Array, Array])
assert_type(model.predict(X_tensor, return_std=True), tuple[Tensor, Tensor])
assert_type(model.predict_quantiles(X, [0.05, 0.95]), Array)
assert_type(model.predict_quantiles(X_tensor, 0.5), Tensor)
assert_type(model.module_(X_tensor), Tensor)

# Other results come in the kind of the data that was fitted, which the model's type does not record.
assert_type(model.loo_error_, Array | Tensor)
assert_type(model.expansion_error_, Array | Tensor)
assert_type(model.cv_error(folds=2), Array | Tensor)
assert_type(model.propose(2), Array | Tensor)
assert_type(model.moments().mean.value, Array | Tensor)
assert_type(model.sobol().total["x1"].low, Array | Tensor | None)

# Tables and plots.
assert_type(model.main_effects(), pandas.DataFrame)
assert_type(model.sobol().to_frame(), pandas.DataFrame)
assert_type(model.moments().mean.to_frame(), pandas.DataFrame)
assert_type(tp.plots.indices(model, Figure().add_subplot()), Axes)

# The statistics of a bare expansion.
expansion = assert_type(model.expansion_, tp.Expansion)
assert_type(tp.statistics.moments(expansion).variance.value, Tensor)
assert_type(tp.statistics.sobol(expansion).first.value, Tensor)

# This is a GPyTorch model. GPyTorch does not declare its types, so mypy sees it as ``Any``.
model.gp_.eval()

with tempfile.TemporaryDirectory() as folder:
    model.save(Path(folder, "model.pt"))
    loaded = assert_type(tp.load(Path(folder, "model.pt")), Surrogate | StochasticEstimator)
assert_type(loaded.predict(X), Array)
