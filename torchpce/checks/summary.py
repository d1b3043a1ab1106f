"""A fitted model in words and tables."""

import textwrap
from collections.abc import Mapping

from torchpce.checks.verdict import Verdict
from torchpce.core.arrays import Result, to_numpy
from torchpce.core.errors import listing
from torchpce.core.text import WIDTH, format_table
from torchpce.core.wording import remedy
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import INFERRED, MISALIGNED, Runs

# Shares of the variance that are worth a sentence.
_NOTABLE_NOISE = 0.01
_NOTABLE_REPEAT_SCATTER = 1e-3


class Summary(str):
    """Text that shows as it prints. It keeps its ``heading``, its ``verdict`` and all its ``sentences`` apart too."""

    heading: str
    verdict: Verdict
    sentences: list[str]

    def __repr__(self) -> str:
        return str(self)


def summarise(
    method: str, fit: Fit, verdict: Verdict, cv_error: Result | None, tables: Mapping[str, object], can_refit: bool
) -> Summary:
    """The summary of a deterministic simulator's fit.

    Args:
        method: The method in a few words.
        fit: The fit.
        verdict: What it opens with.
        cv_error: Each output's relative error from cross-validation, if that is known.
        tables: What follows the sentences, by title.
        can_refit: Whether the method can be cross-validated.
    """
    runs = fit.runs
    if runs.are_probes:
        source = "sampling alone" if fit.parts[0].model.is_certain else "sampling, and the model's own posterior"
        sentence = f"There are no runs to check it on. Intervals hold the error of {source}."
        return report(method, runs, verdict, [sentence], tables)
    sentences = [_error_sentence("Leave-one-out", runs, runs.relative_error(fit.loo_residuals()))]
    if not can_refit:
        sentences.append("Leave-one-out is optimistic; validation_error(X, y) measures the error on other runs.")
    elif cv_error is None:
        sentences.append("Leave-one-out is optimistic; cv_error() measures the error on folds of runs held out.")
    else:
        sentences.append(_error_sentence("Cross-validation", runs, cv_error))
    sentences += _noise_sentences(fit)
    sentences += _constant_sentences(runs)
    return report(method, runs, verdict, sentences, tables)


def report(method: str, runs: Runs, verdict: Verdict, sentences: list[str], tables: Mapping[str, object]) -> Summary:
    """A heading, the verdict, some sentences, the notes on the runs, and tables by title."""
    sizes = [
        *([] if runs.are_probes else [_counted(len(runs.x), "run")]),
        _counted(len(runs.inputs), "input"),
        _counted(len(runs.outputs.names), "output"),
    ]
    heading = f"{method}: {', '.join(sizes)}"

    sentences = list(sentences)
    if runs.inputs.correlated:
        sentences.append("With correlated inputs, a first-order index can exceed the total one.")
    sentences += [note for note in runs.notes if note != MISALIGNED]

    opening = [textwrap.fill(heading, WIDTH), str(verdict), *(textwrap.fill(line, WIDTH) for line in sentences)]
    blocks = ["\n".join(opening)]
    if INFERRED in runs.notes:
        rows = [[name, str(runs.inputs[name])] for name in runs.inputs.names]
        blocks.append(format_table(["input", "inferred distribution"], rows, left=2))
    subject = f" of {runs.outputs.names[0]}" if runs.outputs.single else ""
    blocks += [f"{title}{subject}\n{table}" for title, table in tables.items()]

    summary = Summary("\n\n".join(blocks))
    summary.heading = heading
    summary.verdict = verdict
    summary.sentences = [*verdict.sentences, *sentences]
    return summary


def _error_sentence(measure: str, runs: Runs, by_output: Result) -> str:
    errors = to_numpy(by_output).reshape(-1)
    sentence = f"{measure} error: {errors.max():.2g} of the variance"
    if len(errors) == 1:
        return f"{sentence}."
    return f"{sentence} at worst, for {runs.outputs.names[errors.argmax()]}."


def _noise_sentences(fit: Fit) -> list[str]:
    """On the noise that the fit found, and on the scatter of repeated runs, where they are notable."""
    runs = fit.runs
    sentences = []

    noise_std = fit.gather(lambda part: part.scale * part.model.noise.sqrt())
    noise_std_by_run = noise_std / runs.weights[:, None].sqrt()
    noise_share = float(runs.relative_error(noise_std_by_run).max())
    if noise_share >= _NOTABLE_NOISE:
        bound = "" if runs.outputs.single else "Up to "
        sentences.append(
            f"{bound}{min(noise_share, 1):.0%} of the runs' variance was taken for noise, and is not in the statistics."
        )

    scatter_share = runs.repeat_scatter()
    if scatter_share > _NOTABLE_REPEAT_SCATTER:
        sentences.append(
            f"Runs at the same point differ, by up to {scatter_share:.1%} of the variance. If the simulator is random, "
            f"{remedy(python='StochasticPCE', command='--method stochastic')} gives its whole distribution."
        )
    return sentences


def _constant_sentences(runs: Runs) -> list[str]:
    is_constant = runs.constant_outputs.tolist()
    names = [name for j, name in enumerate(runs.outputs.names) if is_constant[j]]
    return [f"Constant in every run: {listing(names)}."] if names else []


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
