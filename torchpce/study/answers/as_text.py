"""The answers as printed text: the model's summary, and a table for each further question."""

import textwrap

from torchpce.core.errors import listing
from torchpce.core.estimate import MOST_OUTPUTS_SHOWN, Estimate, interval_heading
from torchpce.core.text import WIDTH, format_table
from torchpce.study.answers.answers import Answers
from torchpce.study.answers.what_if import change_sentences, comparison_header, comparison_rows

_MOST_PAIRS = 10


def answers_as_text(answers: Answers) -> str:
    """The summary, and then what was asked."""
    blocks = [str(answers.model.summary(answers.level))]
    shown = answers.places[:MOST_OUTPUTS_SHOWN]
    sobol = answers.sobol
    for j in shown:
        name = answers.names[j]
        if sobol.pairs is not None:
            blocks.append(_shares(f"Largest interactions in {name}", "pair", {"index": sobol.pairs}, j, _MOST_PAIRS))
        if answers.shapley is not None:
            blocks.append(_shares(f"Shapley effects on {name}", "input", {"effect": answers.shapley}, j))
    blocks += _tail_tables(answers)
    if (original := answers.original) is not None:
        blocks.append("\n".join(textwrap.fill(each, WIDTH) for each in change_sentences(answers, original)))
        for j in shown:
            table = format_table(comparison_header(answers), comparison_rows(answers, original, j))
            blocks.append(f"{answers.names[j]}, beside the original\n{table}")
    if answers.validation is not None:
        blocks.append(_validation_table(answers))
    return "\n\n".join(blocks)


def _shares(title: str, label: str, columns: dict[str, Estimate], j: int, most: int | None = None) -> str:
    last = list(columns.values())[-1]
    assert last.names is not None
    header = [label, *(text for name in columns for text in (name, interval_heading(last.level)))]
    rows = []
    for i in last.ranking(j)[:most]:
        rows.append([last.names[i], *(text for estimate in columns.values() for text in estimate.cells(i, j))])
    return f"{title}\n{format_table(header, rows)}"


def _tail_tables(answers: Answers) -> list[str]:
    interval = interval_heading(answers.level)
    chances = [
        [answers.names[j], str(limit), *entry.cells(), "{} of {}".format(*answers.runs_beyond(j, limit))]
        for j, results in answers.exceedance.items()
        for limit, entry in results
    ]
    quantiles = [
        [answers.names[j], f"{probability:.15g}", *entry.cells()]
        for j, results in answers.quantiles.items()
        for probability, entry in results
    ]
    tables = []
    if chances:
        header = ["output", "limit", "probability", interval, "runs beyond it"]
        tables.append(f"Chance of crossing a limit\n{format_table(header, chances, 2)}")
        tables += _remedy_table(answers)
    if quantiles:
        tables.append(f"Quantiles\n{format_table(['output', 'probability', 'quantile', interval], quantiles)}")
    return tables


def _remedy_table(answers: Answers) -> list[str]:
    """For the first few outputs that have a limit. There is no table if no input helps."""
    limited = [j for j, results in answers.exceedance.items() if results]
    rows = [
        [answers.names[j], str(limit), remedy.input, f"{remedy.values} values", f"{remedy.chance:.2g}"]
        for j in limited[:MOST_OUTPUTS_SHOWN]
        for limit, _ in answers.exceedance[j]
        for remedy in answers.remedies(j, limit)
    ]
    header = ["output", "limit", "input", "fails at its", "new probability"]
    title = "Inputs to tighten: the chance if one of them varied half as much"
    return [f"{title}\n{format_table(header, rows, 4)}"] if rows else []


def _validation_table(answers: Answers) -> str:
    scores = answers.validation
    assert scores is not None
    header = ["output", "error / variance", "on folds", "typical miss", f"within {100 * answers.level:g}% bands"]
    rows = []
    for j in answers.places:
        numbers = [f"{values[j]:.2g}" for values in (scores.errors, answers.errors, scores.misses)]
        rows.append([answers.names[j], *numbers, f"{scores.coverage[j]:.0%}"])
    text = f"Validation on {scores.count} separate runs\n{format_table(header, rows)}"
    worse = [answers.names[j] for j in answers.places if scores.contradicts(j, answers.errors[j])]
    if worse:
        text += "\n" + textwrap.fill(f"The fit does much worse on these runs for {listing(worse)}: distrust it.", WIDTH)
    return text
