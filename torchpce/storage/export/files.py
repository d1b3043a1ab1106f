"""Exporting a fit: its graph, how closely that matches it, and the file that states both."""

import json
import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import FitWarning, listing, warn
from torchpce.core.files import write_atomically
from torchpce.core.graph import Graph, Value, join
from torchpce.core.text import format_table
from torchpce.core.version import VERSION
from torchpce.expansion.formulas import basis_terms
from torchpce.expansion.model import Part
from torchpce.fitting.fit import Fit
from torchpce.inputs import Inputs
from torchpce.solvers.module_projection import best_projection, projection_points
from torchpce.storage.export.as_c import c_source
from torchpce.storage.export.as_numpy import as_function, numpy_source
from torchpce.storage.export.as_onnx import onnx_bytes, onnx_module

SUFFIXES = (".py", ".c", ".onnx")
_TYPICAL_POINTS = 512
_FITTED_POINTS = 4096
_CHECKED_POINTS = 4096
# A difference below this share of the spread needs no correction.
_EXACT = 1e-9
# A difference above this share of the fit's own miss is worth a correction, and above the second a warning.
_WORTH_CORRECTING = 0.03
_WORTH_WARNING = 0.5


@dataclass(frozen=True, repr=False)
class Exported:
    """How closely a file matches ``predict`` on 4,096 points of the inputs' distribution, as shares of its spread.

    Attributes:
        outputs: The file's outputs. A complex one has two, its real and its imaginary part.
        difference: ``(m,)`` the root mean square of the difference.
        largest_difference: ``(m,)`` the largest.
        fit_error: ``(m,)`` the root mean square by which the fit itself misses runs left out.
    """

    outputs: list[str]
    difference: FloatArray
    largest_difference: FloatArray
    fit_error: FloatArray

    def __repr__(self) -> str:
        columns = (self.fit_error, self.difference, self.largest_difference)
        rows = [[name, *(f"{values[j]:.2g}" for values in columns)] for j, name in enumerate(self.outputs)]
        table = format_table(["output", "fit's own miss", "file's difference", "at most"], rows)
        return f"As shares of each output's standard deviation:\n{table}"


def check_suffix(path: str | os.PathLike[str]) -> str:
    """The suffix, if its format can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"The name of an export must end in {listing(SUFFIXES)}; got {os.fspath(path)}.")
    if suffix == ".onnx":
        onnx_module()
    return suffix


@torch.no_grad()
def export_fit(
    fit: Fit, path: str | os.PathLike[str], errors: FloatArray, units: Mapping[str, str], x: FloatArray
) -> Exported:
    """Write a fit with ``(m,)`` relative errors, which has learned from the ``(n, d)`` points ``x``."""
    suffix = check_suffix(path)
    inputs = fit.runs.inputs
    outputs = fit.runs.outputs
    names = [name + part for name in outputs.names for part in (["_real", "_imag"] if outputs.complex else [""])]
    misses = np.sqrt(np.repeat(errors, 1 + outputs.complex))
    graph = Graph(len(inputs))
    blocks = [_part_values(graph.input, part, inputs, misses[to_numpy(part.columns)]) for part in fit.parts]
    result = join(blocks).take(fit.order)

    points = inputs.sample(_CHECKED_POINTS, "sobol", random_state=1).to(fit.runs.x.device)
    predicted = to_numpy(fit.mean(points))
    spreads = np.where(predicted.std(axis=0) > 1e-14 * np.abs(predicted).max(axis=0), predicted.std(axis=0), np.inf)
    differences = np.abs(as_function(result)(to_numpy(points)) - predicted) / spreads
    exported = Exported(names, np.sqrt(np.mean(differences**2, axis=0)), differences.max(axis=0), misses)
    is_loose = ~(exported.difference <= np.maximum(_WORTH_WARNING * misses, 1e-6))
    if is_loose.any():
        loose = listing(name for name, each in zip(names, is_loose, strict=True) if each)
        ratio = (exported.difference / np.maximum(misses, 1e-300))[is_loose].max()
        warn(f"For {loose}, the file differs from the model by {ratio:.2g} times the model's own miss.", FitWarning)

    header = _header(inputs, exported, units, x)
    single = outputs.single and not outputs.complex
    if suffix == ".onnx":
        data = onnx_bytes(result, header, single)
    elif suffix == ".c":
        data = c_source(result, header).encode("ascii")
    else:
        labels = {inputs.names[i]: list(marginal.labels) for i, marginal in inputs.categories.items()}
        data = numpy_source(result, header, list(inputs.aliases or inputs.names), names, labels, single).encode("ascii")
    write_atomically(path, data)
    return exported


def _part_values(x: Value, part: Part, inputs: Inputs, misses: FloatArray) -> Value:
    """A part in physical units: its own formula if it has one, and polynomials for what that leaves."""
    points = inputs.sample(_TYPICAL_POINTS, "sobol", random_state=0).to(part.shift.device)
    try:
        values = part.model.mean_formula(x)
    except NotImplementedError:
        values = x.take([0]) * np.zeros(len(part.columns))
    left = _residuals(values, part, points).square().mean(dim=0).sqrt()
    if (to_numpy(left) > np.maximum(_WORTH_CORRECTING * misses, _EXACT)).any():
        values = _corrected(x, values, part, inputs)
    return values * part.scale + part.shift


def _residuals(values: Value, part: Part, points: Tensor) -> Tensor:
    predicted = part.model.mean(points)
    return predicted - torch.from_numpy(as_function(values)(to_numpy(points))).to(predicted)


def _corrected(x: Value, values: Value, part: Part, inputs: Inputs) -> Value:
    """With an expansion of the residuals added, if that lowers them on other points."""
    n = max(_FITTED_POINTS, 32 * len(inputs))
    points, roots = (each.to(part.shift.device) for each in projection_points(inputs, n, np.random.default_rng(0)))
    residuals = _residuals(values, part, points)
    projection = best_projection(inputs, points, roots, residuals, n, tolerance=_EXACT**2)
    if not projection.errors.mean() < 0.8:
        return values
    return values + basis_terms(x, projection.basis) @ projection.coefficients


def _header(inputs: Inputs, exported: Exported, units: Mapping[str, str], x: FloatArray) -> list[str]:
    """Lines that are safe in a comment of any of the languages."""
    lines = ["Inputs, in order, in physical units. Outside the range of the runs, the outputs are extrapolated."]
    for i, name in enumerate(inputs.names):
        if i in inputs.categories:
            positions = ", ".join(f"{k} for {_quoted(label)}" for k, label in enumerate(inputs.categories[i].labels))
            lines.append(f"  {_described(name, units)}: {positions}.")
        else:
            lines.append(f"  {_described(name, units)}: runs from {x[:, i].min():.6g} to {x[:, i].max():.6g}.")
    explanation = (
        "Outputs, in order. The figures are root mean squares, as shares of the output's standard deviation: by how "
        f"much the fit misses runs left out, and by how much this file differs from the fit on {_CHECKED_POINTS:,} "
        "points of the inputs' distribution."
    )
    lines += textwrap.wrap(explanation, 110)
    for j, name in enumerate(exported.outputs):
        lines.append(
            f"  {_described(name, units)}: fit error {exported.fit_error[j]:.2g}; export error "
            f"{exported.difference[j]:.2g}, and at most {exported.largest_difference[j]:.2g}."
        )
    return [*lines, f"Made by torchpce {VERSION}."]


def _described(name: str, units: Mapping[str, str]) -> str:
    return _quoted(name) + (f" in {_quoted(units[name])}" if units.get(name) else "")


def _quoted(text: object) -> str:
    """Printable ASCII between quotes, with nothing that opens or closes a comment, or makes a trigraph."""
    quoted = json.dumps(text).replace("\x7f", r"\u007f").replace("??", r"?\u003f")
    return quoted.replace("*/", r"*\u002f").replace("/*", r"\u002f*")
