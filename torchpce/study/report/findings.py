"""The findings on an output, in plain sentences."""

import math
from collections.abc import Sequence

import numpy as np

from torchpce.core.arrays import FloatArray
from torchpce.core.errors import listing
from torchpce.core.estimate import Estimate
from torchpce.study.answers.answers import Answers, Entry
from torchpce.study.plots.drawing import values_of

_MOST_DRIVERS = 4
# Shares of the variance: what the drivers should reach together, what a driver has, and what can be ignored.
_EXPLAINED = 0.8
_LEAST_DRIVER = 0.05
_NEGLIGIBLE = 0.01
_MOST_IGNORED = 0.05
#: Interactions with this share of the variance are worth showing.
NOTABLE_INTERACTIONS = 0.02
# Below this share of the spread, a smaller error is worth no runs.
_SMALL_MISS = 0.02
_LEAST_GAIN = 1.2
# A smaller chance is given as one in so many.
_LEAST_PERCENTAGE = 1e-3
# Below this share of what it was, a chance is given only as a bound.
_LEAST_LEFT = 1e-3


def range_sentence(answers: Answers, j: int, low: float, high: float) -> str:
    """Where an output lies, given its 2.5% and 97.5% quantiles."""
    unit = answers.unit(j)
    mean = Entry.of(answers.moments.mean, 0, j)
    std = Entry.of(answers.moments.std, 0, j)
    if std.value == 0:
        return f"It does not vary: it is {quantity(answers.moments.mean.cells(0, j)[0], unit)}."
    ends = [to_scale(end, high - low) for end in (low, high)]
    subject = "its magnitude" if isinstance(mean.value, complex) else "it"
    sentence = f"In 95 of 100 cases {subject} lies between {ends[0]} and {quantity(ends[1], unit)}."
    if not math.isfinite(std.value):
        return f"{sentence} Its tail is too heavy to have a standard deviation."
    if isinstance(mean.value, complex):
        return sentence
    mean_text, std_text = (_with_interval(entry, unit, high - low) for entry in (mean, std))
    return f"{sentence} Its mean is {mean_text}, and its standard deviation {std_text}."


def limit_sentences(answers: Answers, j: int, span: float) -> str:
    """The chance of crossing each limit, and each quantile that was asked for, for an output of this ``span``."""
    unit = answers.unit(j)
    sentences = []
    for limit, chance in answers.exceedance[j]:
        sentences.append(f"The chance that it is {quantity(str(limit), unit)} is {_chance(chance)}.")
        beyond, count = answers.runs_beyond(j, limit)
        sentences.append(f"That happens in {beyond or 'none'} of the {count} runs.")
    for probability, entry in answers.quantiles[j]:
        sentences.append(
            f"With a chance of {100 * probability:.12g}% it stays below {_with_interval(entry, unit, span)}."
        )
    return " ".join(sentences)


def remedy_sentences(answers: Answers, j: int) -> str:
    """The inputs to tighten against each limit."""
    sentences = []
    for limit, old in answers.exceedance[j]:
        remedies = answers.remedies(j, limit)
        if not remedies:
            continue
        best, *others = remedies
        sentences.append(
            f"If {best.input} varied half as much, the chance of a value {quantity(str(limit), answers.unit(j))} "
            f"would be {_new_chance(best.chance, old.value)}. Failures come mostly from its {best.values} values."
        )
        if others:
            gains = [
                f"{_new_chance(each.chance, old.value)} for {each.input} ({each.values} values)" for each in others
            ]
            sentences.append(f"It would be {in_words(gains)}.")
    return " ".join(sentences)


def drivers(answers: Answers, outputs: Sequence[int]) -> list[int]:
    """The few inputs that matter most to some outputs, the first one first."""
    importance = _importance(answers, outputs)
    chosen: list[int] = []
    for i in np.argsort(-importance, kind="stable")[:_MOST_DRIVERS].tolist():
        if chosen:
            is_enough = importance[chosen].sum() >= _EXPLAINED * importance.sum()
            is_clearly_smaller = importance[i] < 0.7 * importance[chosen[-1]]
            if importance[i] < _LEAST_DRIVER or (is_enough and is_clearly_smaller):
                break
        elif not importance[i]:
            break
        chosen.append(i)
    return chosen


def driver_sentences(answers: Answers, j: int) -> str:
    """Which inputs drive an output, and what tightening the first would gain."""
    chosen = drivers(answers, [j])
    if not chosen:
        return ""
    names = answers.model.inputs_.names
    importance = _importance(answers, [j])
    shares = in_words([f"{names[i]} ({_percent(importance[i])})" for i in chosen])
    sentences = [
        f"The largest share{'s' * (len(chosen) > 1)} of its variance come{'s' * (len(chosen) == 1)} from {shares}."
    ]
    if (joint := interaction_share(answers, j)) >= _LEAST_DRIVER:
        sentences.append(f"The shares overlap, because {_percent(joint)} comes from inputs acting together.")
    first_order = np.clip(values_of(answers.sobol.first)[:, j], 0, 1)
    best = int(first_order.argmax())
    if len(names) > 1 and first_order[best] >= _LEAST_DRIVER:
        verb = "Settle" if best in answers.model.inputs_.categories else "Tighten"
        gain = _percent(1 - math.sqrt(1 - first_order[best]))
        sentences.append(
            f"{verb} {names[best]} first if you want less scatter: holding it fixed would cut the standard deviation "
            f"by about {gain}."
        )
    return " ".join(sentences)


def interaction_share(answers: Answers, j: int) -> float:
    """The share of the variance that no input explains alone. It means nothing for correlated inputs or scatter."""
    if answers.model.inputs_.correlated or not answers.model._is_deterministic:
        return 0.0
    return float(np.nan_to_num(1 - values_of(answers.sobol.first)[:, j].sum()))


def ignorable_sentence(answers: Answers, outputs: Sequence[int]) -> str:
    """The inputs whose indices are small even at the top of their intervals, if the fit can be trusted for that."""
    names = answers.model.inputs_.names
    varying = [j for j in outputs if np.isfinite(values_of(answers.sobol.total)[:, j]).all()]
    if not varying or len(names) == 1:
        return ""
    if any(answers.verdict.grades[answers.names[j]] in ("rough", "poor") for j in varying):
        return "No input can be ruled out yet, since the fit is not good enough for that."
    tops = [
        estimate.grid("high" if estimate.high is not None else "value")
        for estimate in (answers.sobol.first, answers.sobol.total)
    ]
    bounds = np.max([top[:, varying].max(axis=1) for top in tops if top is not None], axis=0)
    order = np.argsort(bounds, kind="stable")
    small = order[(bounds[order] < _NEGLIGIBLE) & (bounds[order].cumsum() < _MOST_IGNORED)]
    ignorable = [names[i] for i in sorted(small) if not answers.model.inputs_[int(i)].is_constant]
    if not ignorable:
        return "Nothing: every input may account for 1% of the variance or more."
    subject = "It accounts" if len(ignorable) == 1 else "Each accounts"
    return f"{in_words(ignorable)}. {subject} for less than 1% of the variance."


def trust_sentences(answers: Answers, j: int) -> str:
    """An output's grade, and how far its predictions miss."""
    grade = answers.verdict.grades[answers.names[j]]
    error = answers.errors[j]
    sentences = [f"Its fit is {grade}."]
    if answers.model._is_deterministic and error > 0:
        spread = float(answers.simulated(j).std())
        miss = quantity(_two_digits(math.sqrt(error) * spread), answers.unit(j))
        share = _percent(math.sqrt(error))
        sentences.append(
            f"It misses runs that it has not seen by about {miss}, or {share} of their standard deviation."
        )
    if (scores := answers.validation) is not None:
        miss = quantity(_two_digits(scores.misses[j]), answers.unit(j))
        sentences.append(
            f"On {scores.count} separate runs it misses by {miss}, and its {100 * answers.level:g}% bands hold "
            f"{scores.coverage[j]:.0%} of them."
        )
        if scores.contradicts(j, error):
            sentences.append("That is much worse than its own runs promised, so distrust this grade.")
    return " ".join(sentences)


def needs_learning_rate(answers: Answers, j: int) -> bool:
    """Whether ``more_runs_sentence`` has a use for the error of fits to half the runs."""
    return answers.model._is_deterministic and bool(answers.errors[j] > _SMALL_MISS**2)


def more_runs_sentence(answers: Answers, j: int, error_on_half: float) -> str:
    """What more runs would buy, from how the error fell between half of the runs and four fifths."""
    findings = [each for each in answers.verdict.findings if not each.outputs or answers.names[j] in each.outputs]
    if findings:
        return "Deal with the points at the top first: more runs of the same kind may not fix them."
    count = len(answers.model.runs_[0])
    if not answers.model._is_deterministic:
        return f"The simulator is random, so it takes about {4 * count:,} runs to halve the intervals."
    if not needs_learning_rate(answers, j):
        return "They would change little, since the fit's error is already small."
    miss = math.sqrt(answers.errors[j])
    if math.isnan(error_on_half) or miss > 0.7:
        return f"The runs are too few to show a trend. Try {2 * count:,}, and check that no input is missing."
    ratio = math.sqrt(error_on_half) / miss
    if ratio < _LEAST_GAIN:
        return (
            "They may help little: a fit to half of the runs does about as well. What is left may be noise, "
            "a sharp feature or a missing input."
        )
    return (
        f"A fit to half of the runs misses by {ratio:.2g} times as much. If that goes on, {2 * count:,} runs would cut "
        f"the miss to about {_percent(miss / min(ratio, 4))} of the standard deviation, and narrow the intervals too."
    )


def quantity(number: str, unit: str) -> str:
    """A number with its unit."""
    return f"{number} {unit}" if unit else number


def to_scale(value: float, span: float) -> str:
    """A number, to the third digit of a span."""
    if not (span > 0 and math.isfinite(span) and math.isfinite(value)):
        return f"{value:.6g}"
    decimals = 2 - math.floor(math.log10(span))
    rounded = round(value, decimals) + 0.0
    if decimals <= 6 and abs(rounded) < 1e9:
        return f"{rounded:,.{max(decimals, 0)}f}"
    return f"{rounded:.12g}"


def moment_to_scale(estimate: Estimate, j: int, span: float) -> str:
    """The same for an output's moment, which may be complex."""
    value = Entry.of(estimate, 0, j).value
    return estimate.cells(0, j)[0] if isinstance(value, complex) else to_scale(value, span)


def in_words(items: Sequence[str], most: int = 12) -> str:
    """Such as "a, b and c"."""
    if len(items) > most or len(items) < 2:
        return listing(items, most)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def _importance(answers: Answers, outputs: Sequence[int]) -> FloatArray:
    """``(d,)`` total indices over some outputs' variances. A correlated input's first-order one may be larger."""
    shares = np.fmax(values_of(answers.sobol.total), values_of(answers.sobol.first))[:, outputs]
    variances = np.nan_to_num(values_of(answers.moments.variance)[0, outputs], posinf=0.0)
    return np.nan_to_num(shares) @ (variances / (variances.sum() or 1.0))


def _with_interval(entry: Entry, unit: str, span: float) -> str:
    """With no more digits than the output's span or the interval supports."""
    if entry.low is None or entry.high is None:
        return quantity(to_scale(entry.value, span), unit)
    span = max(span, 3 * (entry.high - entry.low))
    value, low, high = (to_scale(each, span) for each in (entry.value, entry.low, entry.high))
    return quantity(value, unit) + (f" ({low} to {high})" if low != high else "")


def _chance(entry: Entry) -> str:
    """In percent, or as one in so many if it is small."""
    if entry.value >= _LEAST_PERCENTAGE:
        rarer = min(entry.value, 1 - entry.value)
        decimals = min(max(1 - math.floor(math.log10(100 * rarer)), 0), 4) if rarer > 0 else 0
        value, low, high = (
            f"{100 * (entry.value if each is None else each):.{decimals}f}%"
            for each in (entry.value, entry.low, entry.high)
        )
        return value + (f" ({low} to {high})" if low != high else "")
    bound = f", and may be as high as {_one_in(entry.high)}" if entry.high else ""
    return (f"about {_one_in(entry.value)}" if entry.value else "too small for the model to find") + bound


def _new_chance(new: float, old: float) -> str:
    """In the same form as the ``old`` chance, so that the two are easy to compare."""
    if new < _LEAST_LEFT * old:
        return "over 1,000 times smaller"
    return f"about {100 * new:.2g}%" if old >= _LEAST_PERCENTAGE else f"about {_one_in(new)}"


def _one_in(probability: float) -> str:
    return "less than 1 in a trillion" if probability < 1e-12 else f"1 in {float(f'{1 / probability:.2g}'):,.0f}"


def _percent(share: float) -> str:
    if share < 1e-4:
        return "under 0.01%"
    return f"{100 * share:.0f}%" if share >= 0.01 else f"{100 * share:.1g}%"


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
