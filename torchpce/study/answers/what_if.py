"""The answers under other distributions, beside those under the original ones."""

from torchpce.core.estimate import interval_heading
from torchpce.inputs.changes import changed_names
from torchpce.study.answers.answers import Answers, Entry

_MOST_INPUTS = 8


def change_sentences(answers: Answers, original: Answers) -> list[str]:
    """What has changed in the inputs."""
    old = original.model.inputs_
    new = answers.model.inputs_
    sentences = [f"{name} was {old[name]}, and is now {new[name]}." for name in changed_names(old, new)]
    correlations = [None if each.correlation is None else each.correlation.tolist() for each in (old, new)]
    if correlations[0] != correlations[1]:
        sentences.append("The correlation has changed.")
    return sentences or ["No distribution has changed."]


def comparison_header(answers: Answers) -> list[str]:
    """The headings of ``comparison_rows``."""
    interval = interval_heading(answers.level)
    return ["", "before", interval, "now", interval]


def comparison_rows(answers: Answers, original: Answers, j: int) -> list[list[str]]:
    """One output's moments, the answers to its questions, and its largest total indices."""
    both = (original, answers)

    def row(label: str, entries: list[Entry], share: bool = False) -> list[str]:
        return [label, *(text for entry in entries for text in entry.cells(share))]

    is_complex = isinstance(Entry.of(answers.moments.mean, 0, j).value, complex)
    rows = [] if is_complex else [row("mean", [Entry.of(each.moments.mean, 0, j) for each in both])]
    rows.append(row("standard deviation", [Entry.of(each.moments.std, 0, j) for each in both]))
    for k, (limit, _) in enumerate(answers.exceedance[j]):
        rows.append(row(f"chance {limit}", [each.exceedance[j][k][1] for each in both]))
    for k, (probability, _) in enumerate(answers.quantiles[j]):
        rows.append(row(f"{probability:.15g} quantile", [each.quantiles[j][k][1] for each in both]))
    leaders = (i for pair in zip(*(each.sobol.total.ranking(j) for each in both), strict=True) for i in pair)
    for i in list(dict.fromkeys(leaders))[:_MOST_INPUTS]:
        label = f"total index of {answers.model.inputs_.names[i]}"
        rows.append(row(label, [Entry.of(each.sobol.total, i, j) for each in both], share=True))
    return rows
