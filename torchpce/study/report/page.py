"""The report's sections, in order: the verdict, the findings, the evidence, every output, the inputs and the method."""

import math
import os
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import silenced
from torchpce.core.estimate import Estimate, interval_heading
from torchpce.core.files import write_atomically
from torchpce.core.progress import progress
from torchpce.core.version import VERSION
from torchpce.estimators import AutoPCE, MultiFidelityPCE
from torchpce.fitting.runs import INFERRED
from torchpce.study.answers import what_if
from torchpce.study.answers.answers import Answers, Model, Questions, Thresholds, limits_of
from torchpce.study.answers.validation import Validation
from torchpce.study.plots.distributions import OutputShape
from torchpce.study.plots.drawing import TAIL, values_of
from torchpce.study.plots.sensitivity import likely_pairs
from torchpce.study.report import evidence, findings, markup
from torchpce.study.report.sampled_ranges import sampled_ranges
from torchpce.study.report.series import Series, find_series

_MOST_FEATURED = 6
_MOST_SERIES = 6
_MOST_INDICES_IN_BRIEF = 12


def write_report(
    model: Model,
    path: str | os.PathLike[str],
    *,
    title: str = "Uncertainty study",
    notes: Sequence[str] = (),
    level: float = 0.95,
    above: Thresholds = (),
    below: Thresholds = (),
    quantiles: Sequence[float] = (),
    outputs: Sequence[str] = (),
    validation: tuple[ArrayLike, ArrayLike] | None = None,
) -> None:
    """Cross-validate a fitted model, if that was not done, and write its report.

    Args:
        model: Any fitted estimator. Its ``units_`` give the units.
        path: The HTML file.
        title: Its heading.
        notes: Sentences of your own.
        level: The probability that an interval holds.
        above, below: Limits to give the chance of crossing: one or several, or those of each output in a dict.
        quantiles: Probabilities to give the quantiles of.
        outputs: The outputs to report on; by default all.
        validation: ``X`` and ``y`` of separate runs to score the model on.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Uniform(-1, 1), "b": tp.Uniform(-1, 1)})
        >>> X = inputs.sample(20, random_state=0).numpy()
        >>> model = tp.SparsePCE(inputs, solver="ols", degree=1).fit(X, X[:, 0] + 2 * X[:, 1])
        >>> tp.write_report(model, "report.html", title="A first study", above=2.5)
    """
    limits = [*limits_of(above, "above"), *limits_of(below, "below")]
    questions = Questions(limits, np.ravel(quantiles).tolist(), level=level, outputs=outputs)
    scores = None if validation is None else Validation.of(model, *validation, level)
    write_answers(Answers(model, questions, scores), path, title, notes)


def write_answers(answers: Answers, path: str | os.PathLike[str], title: str, notes: Sequence[str]) -> None:
    """The report of answers that others may share."""
    answers.model.cv_error()
    # The verdict already says what these warnings would, and a name may need letters that the font lacks.
    with silenced():
        body = _Report(answers).sections(title, notes)
    write_atomically(path, markup.page(title, body).encode(errors="replace"))


class _Report:
    """A few outputs are ``featured``, with plots. Curves are shown whole, and the others in brief."""

    def __init__(self, answers: Answers) -> None:
        self.answers = answers
        self.model = answers.model
        self.summary = self.model.summary(answers.level)
        self.variances = values_of(answers.moments.variance)[0]
        self.is_real = not np.iscomplexobj(to_numpy(self.model.runs_[1]))
        is_many = len(answers.places) > _MOST_FEATURED
        found = find_series(answers.names, answers.places) if is_many else []
        self.series = [each for each in found if self.variances[each.outputs].any()][:_MOST_SERIES]
        self.featured = self._featured()
        self.shapes = {j: self._shape(j) for j in progress(self.featured, "Tails") if self.is_real}

    def sections(self, title: str, notes: Sequence[str]) -> list[str]:
        """The body of the page."""
        return [
            markup.heading(title, level=1) + markup.small_print(self.summary.heading),
            self._verdict_box(),
            *self._beside_the_original(),
            *self._findings(),
            *self._evidence(),
            *self._overview(),
            *self._others_in_brief(),
            *evidence.inputs_section(self.answers),
            *self._method(notes),
            markup.small_print(f"Made by torchpce {VERSION}."),
        ]

    def _featured(self) -> list[int]:
        """Those with a limit of their own, the lone outputs, and the point at which each curve varies most."""
        answers = self.answers
        named = {limit.output for limit in answers.questions.limits}
        in_series = {j for each in self.series for j in each.outputs}
        candidates = [
            *(j for j in answers.places if answers.names[j] in named),
            *(j for j in answers.places if j not in in_series),
            *(each.outputs[self._widest(each)] for each in self.series),
        ]
        return [j for j in dict.fromkeys(candidates) if self.variances[j] > 0][:_MOST_FEATURED]

    def _widest(self, series: Series) -> int:
        return int(np.nan_to_num(self.variances[series.outputs]).argmax())

    def _shape(self, j: int) -> OutputShape:
        """Far enough out to show the output's limits."""
        chances = [min(entry.value, 1 - entry.value) for _, entry in self.answers.exceedance[j]]
        smallest = min([TAIL, *(chance / 3.4 for chance in chances if chance > 1e-7)])
        return OutputShape(self.model, j, self.answers.level, smallest)

    @cached_property
    def _ranges(self) -> FloatArray:
        return sampled_ranges(self.model)

    def _range(self, j: int) -> tuple[float, float]:
        """The 2.5% and 97.5% quantiles."""
        if j in self.shapes:
            quantiles = self.shapes[j].quantiles
            return quantiles[0.025].value, quantiles[1 - 0.025].value
        return self._ranges[0, j], self._ranges[-1, j]

    @cached_property
    def _errors_on_half(self) -> FloatArray:
        """``(m,)`` relative errors of fits to half of the runs, where those are enough for a fit."""
        try:
            return to_numpy(self.model.cv_error(folds=2)).reshape(-1)
        except ValueError:
            return np.full(len(self.answers.names), np.nan)

    def _verdict_box(self) -> str:
        verdict = self.answers.verdict
        parts = [markup.paragraphs(verdict.sentences), markup.bullets([each.message for each in verdict.findings])]
        scores = self.answers.validation
        if scores is not None and any(scores.contradicts(j, self.answers.errors[j]) for j in self.answers.places):
            parts.append(markup.paragraphs(["But it does much worse on the separate runs, so distrust this grade."]))
        if INFERRED in self.summary.sentences:
            parts.append(markup.paragraphs([INFERRED]))
        return f'<div class="verdict {verdict.grade}">{"".join(parts)}</div>'

    def _findings(self) -> list[str]:
        answers = self.answers
        parts = [markup.heading("The answers")]
        for series in self.series:
            parts += [markup.heading(f"{series.name}, as a curve", 3), markup.led_bullets(self._on_series(series))]
        for j in self.featured or answers.places[:1]:
            parts += [markup.heading(answers.names[j], 3), markup.led_bullets(self._on_output(j))]
        if len(self.featured) < len(answers.places) > 1:
            parts.append(markup.paragraph_with_link("For the other outputs, see", markup.Link("All outputs", "all")))
        parts.append(
            markup.small_print(
                f"Numbers in brackets are {interval_heading(answers.level)}s: how unsure a result is, because the runs "
                "are few. They are left out where they are narrower than the last digit. They take the simulator and "
                "the inputs' distributions to be right."
            )
        )
        return parts

    def _on_output(self, j: int) -> dict[str, str]:
        answers = self.answers
        low, high = self._range(j)
        sentences = {
            "Range": findings.range_sentence(answers, j, low, high),
            "Limits": findings.limit_sentences(answers, j, high - low),
        }
        if not self.variances[j]:
            return sentences
        if j in self.featured:
            sentences["How to lower that chance"] = findings.remedy_sentences(answers, j)
        sentences["What drives it"] = findings.driver_sentences(answers, j)
        sentences["What can be ignored"] = findings.ignorable_sentence(answers, [j])
        sentences["How far to trust this"] = findings.trust_sentences(answers, j)
        if j in self.featured:
            on_half = self._errors_on_half[j] if findings.needs_learning_rate(answers, j) else math.nan
            sentences["More runs"] = findings.more_runs_sentence(answers, j, on_half)
        return sentences

    def _on_series(self, series: Series) -> dict[str, str]:
        answers = self.answers
        k = self._widest(series)
        low, high = self._range(series.outputs[k])
        upper = findings.quantity(findings.to_scale(high, high - low), answers.unit(series.outputs[k]))
        names = [self.model.inputs_.names[i] for i in findings.drivers(answers, series.outputs)]
        grades = [answers.verdict.grades[answers.names[j]] for j in series.outputs]
        trusted = grades.count("good") + grades.count("fair")
        return {
            "Range": f"It varies most at {series.place(k)}, where in 95 of 100 cases it lies between "
            f"{findings.to_scale(low, high - low)} and {upper}.",
            "What drives it": f"Over the whole curve, mostly {findings.in_words(names)}." if names else "",
            "What can be ignored": findings.ignorable_sentence(answers, series.outputs),
            "How far to trust this": f"The fit is good or fair at {trusted} of its {len(grades)} points.",
        }

    def _beside_the_original(self) -> list[str]:
        answers = self.answers
        if (original := answers.original) is None:
            return []
        parts = [markup.heading("Beside the original"), markup.bullets(what_if.change_sentences(answers, original))]
        for j in self.featured:
            parts.append(markup.heading(answers.names[j], 3))
            parts.append(
                markup.table(what_if.comparison_header(answers), what_if.comparison_rows(answers, original, j))
            )
        return parts

    def _overview(self) -> list[str]:
        """A row for each output, which leads to its own section."""
        answers = self.answers
        if len(answers.places) == 1:
            return []
        rows = []
        for j in answers.places:
            name = answers.names[j]
            low, high = self._range(j)
            ends = " to ".join(findings.to_scale(end, high - low) for end in (low, high))
            moments = [
                findings.moment_to_scale(each, j, high - low) for each in (answers.moments.mean, answers.moments.std)
            ]
            main = ", ".join(self.model.inputs_.names[i] for i in findings.drivers(answers, [j])[:2])
            unit = answers.unit(j)
            label = f"{name} ({unit})" if unit and unit not in name else name
            rows.append([markup.Link(label, _anchor(j)), *moments, ends, answers.verdict.grades[name], main])
        header = ["Output", "Mean", "Standard deviation", "95 of 100 cases", "Fit", "Main inputs"]
        return [markup.heading("All outputs", anchor="all"), markup.table(header, rows, "ends")]

    def _evidence(self) -> list[str]:
        answers = self.answers
        parts = [markup.heading("The evidence")] if self.series or self.featured else []
        for series in self.series:
            parts.append(markup.heading(f"{series.name}, as a curve", 3))
            parts.append(evidence.series_figures(answers, series, self._ranges))

        interacting = [
            j for j in self.featured if findings.interaction_share(answers, j) >= findings.NOTABLE_INTERACTIONS
        ]
        pairs: Estimate | None = answers.sobol.pairs
        if pairs is not None:
            interacting = [j for j in self.featured if np.isfinite(self.variances[j])]
        elif interacting and len(self.model.inputs_) > 1:
            pairs = likely_pairs(self.model, interacting, answers.level)
        for j in progress(self.featured, "Plotting"):
            parts.append(markup.heading(answers.names[j], 3, _anchor(j)))
            parts.append(evidence.output_figures(answers, j, self.shapes.get(j), pairs if j in interacting else None))
            parts.append(evidence.indices_table(answers, j))
        return parts

    def _others_in_brief(self) -> list[str]:
        answers = self.answers
        others = [j for j in answers.places if j not in self.featured]
        if not others or len(answers.places) == 1:
            return []
        hint = "Open one for its results. A report on a few outputs alone has their plots too."
        parts = [f"<div class=screen>{markup.heading('The other outputs')}{markup.small_print(hint)}</div>"]
        for j in others:
            body = [markup.led_bullets(self._on_output(j)), evidence.indices_table(answers, j, _MOST_INDICES_IN_BRIEF)]
            parts.append(markup.folded(answers.names[j], body, _anchor(j)))
        return parts

    def _method(self, notes: Sequence[str]) -> list[str]:
        sentences = self.summary.sentences[len(self.answers.verdict.sentences) :]
        parts = [markup.heading("The method"), markup.bullets([*sentences, *notes])]
        if isinstance(self.model, AutoPCE | MultiFidelityPCE):
            header = ["Model", "Error on runs left out", "Folds", "Result", "Weight"]
            parts.append(markup.table(header, self.model.comparison_.cells()))
        return [*parts, markup.small_print("Errors are mean squares over the variance.")]


def _anchor(j: int) -> str:
    return f"output-{j + 1}"
