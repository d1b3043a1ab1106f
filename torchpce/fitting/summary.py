"""A fitted model in words and tables."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpce.core.arrays import to_numpy
from torchpce.core.errors import FitWarning, listing, warn
from torchpce.core.text import format_table
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import INFERRED, Runs

_WIDTH = 100
_REPEAT_SCATTER = 1e-3
_MOST_R_HAT = 1.1
# Upper limits of the relative error, and what a fit below each is good for.
_VERDICTS = (
    (1e-2, "The fit is good."),
    (1e-1, "The fit is fair: trust the mean and the larger indices, but not single predictions or tails."),
    (5e-1, "The fit is rough: use it only to rank the main inputs, and add runs. Intervals may be too narrow."),
    (np.inf, "The fit is poor: do not rely on these results. Add runs, and check that no input is missing."),
)


class Summary(str):
    """Text that shows as it prints. It keeps its ``heading`` and its ``sentences`` apart too."""

    heading: str
    sentences: list[str]

    def __repr__(self) -> str:
        return str(self)


def verdict(error: float) -> str:
    """What a fit with this relative error can be trusted for."""
    return next((text for limit, text in _VERDICTS if error < limit), _VERDICTS[-1][1])


def warn_of_chains(diagnostics: Mapping[str, Any], subject: str, remedy: str) -> None:
    """Warn if NUTS ran, and its chains disagree or diverged."""
    if diagnostics.get("r_hat", 1) > _MOST_R_HAT or diagnostics.get("divergences"):
        warn(
            f"NUTS may have missed part of the posterior of {subject}: r_hat is {diagnostics['r_hat']:.2f}, and "
            f"{diagnostics['divergences']} draws diverged. {remedy}",
            FitWarning,
        )


def summarise(method: str, fit: Fit, errors: Mapping[str, Any], tables: Mapping[str, object]) -> Summary:
    """The verdict rests on the last of the ``errors``, which are relative mean squared errors by name."""
    runs = fit.runs
    lines, subject = [], ""
    for name, values in errors.items():
        error = np.atleast_1d(to_numpy(values))
        subject = "" if len(error) == 1 else f" at worst, for {runs.outputs.names[error.argmax()]}"
        lines.append(f"{name} error: {error.max():.2g} of the variance{subject}.")
    lines.insert(0, verdict(error.max()))
    varying = error[~to_numpy(runs.constant_outputs)]
    if 0 < (good := int((varying < _VERDICTS[1][0]).sum())) < len(varying):
        lines[0] = f"The fit is good or fair for {good} of {len(varying)} outputs."
        weak = listing((runs.outputs.names[j] for j in np.argsort(-error)[: len(varying) - good]), most=3)
        lines.insert(1, f"It is not for {weak}: add runs before you rely on those.")
    if len(errors) == 1:
        lines.append("Leave-one-out is optimistic; cv_error() measures the error on folds that the fit never saw.")
    noise = fit.gather(lambda part: part.scale * part.model.noise.sqrt()) / runs.weights[:, None].sqrt()
    if (share := float(runs.relative_error(noise).max())) >= 0.01:
        bound = "" if runs.outputs.single else "Up to "
        lines.append(
            f"{bound}{min(share, 1):.0%} of the runs' variance was taken for noise, and is not in the statistics."
        )
    if (share := runs.repeat_scatter()) > _REPEAT_SCATTER:
        lines.append(
            f"Runs at the same point differ, by up to {share:.1%} of the variance. If the simulator is random, "
            "StochasticPCE (--method stochastic) gives its whole law."
        )
    if constant := [
        name for name, fixed in zip(runs.outputs.names, runs.constant_outputs.tolist(), strict=True) if fixed
    ]:
        lines.append(f"Constant in every run: {listing(constant)}.")
    return report(method, runs, lines, tables)


def report(method: str, runs: Runs, lines: list[str], tables: Mapping[str, object]) -> Summary:
    """A heading, some sentences, the notes on the runs, and tables by title."""
    counts = {"run": len(runs.x), "input": len(runs.inputs), "output": len(runs.outputs.names)}
    sizes = ", ".join(f"{count} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items())
    lines = [f"{method}: {sizes}", *lines]
    if runs.inputs.correlated:
        lines.append("With correlated inputs, a first-order index can exceed the total one.")
    blocks = ["\n".join(textwrap.fill(line, _WIDTH) for line in [*lines, *runs.notes])]
    if INFERRED in runs.notes:
        rows = [[name, str(runs.inputs[name])] for name in runs.inputs.names]
        blocks.append(format_table(["input", "inferred distribution"], rows))
    subject = f" of {runs.outputs.names[0]}" if runs.outputs.single else ""
    text = Summary("\n\n".join([*blocks, *(f"{title}{subject}\n{table}" for title, table in tables.items())]))
    text.heading, text.sentences = lines[0], [*lines[1:], *runs.notes]
    return text
