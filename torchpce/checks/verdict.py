"""``Verdict``: how far a fit's statistics can be trusted, from its error, its intervals and the checks of its runs."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchpce.checks.finding import Finding
from torchpce.core.arrays import FloatArray
from torchpce.core.errors import listing
from torchpce.core.estimate import Estimate
from torchpce.core.text import WIDTH
from torchpce.statistics import Moments

GRADES = ("good", "fair", "rough", "poor")
_FAIR, _ROUGH, _POOR = 1, 2, 3
# The relative error, and the half-width of the widest 95% interval, from which a fit is fair, rough and poor.
_ERROR_LIMITS = (0.01, 0.1, 0.5)
_WIDTH_LIMITS = (0.06, 0.2, 1.0)
# These findings make the results wrong, and not just doubtful.
_GRAVE_KINDS = ("misaligned_index",)
_SENTENCES = {
    "good": "The fit is good.",
    "fair": "The fit is fair: trust the mean and the larger indices, but not single predictions or tails.",
    "rough": "The fit is rough: use it only to rank the main inputs, and add runs. Intervals may be too narrow.",
    "poor": "The fit is poor: do not rely on these results. Add runs, and check that no input is missing.",
}


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether the runs can answer the question, which is about the whole distribution of the inputs.

    Attributes:
        grade: ``"good"``, ``"fair"``, ``"rough"`` or ``"poor"``, for the worst output.
        findings: What the checks of the runs found. An output with a finding is rough at best.
        grades: Each output's grade, by name.
        sentences: The grade in words.
    """

    grade: str
    findings: list[Finding]
    grades: dict[str, str]
    sentences: list[str]

    def __repr__(self) -> str:
        lines = [textwrap.fill(sentence, WIDTH) for sentence in self.sentences]
        lines += [textwrap.fill(f"- {finding.message}", WIDTH, subsequent_indent="  ") for finding in self.findings]
        return "\n".join(lines)


def relative_widths(moments: Moments, totals: Estimate) -> FloatArray:
    """``(m,)`` the largest half-width of the mean and the standard deviation, over the latter, and of an index."""
    stds = _grid(moments.std, "value")[0]
    with np.errstate(all="ignore"):
        of_moments = np.maximum(_half_widths(moments.mean)[0], _half_widths(moments.std)[0]) / stds
    return np.nan_to_num(np.fmax(of_moments, np.fmax.reduce(_half_widths(totals))), nan=0.0, posinf=0.0)


def judge(names: Sequence[str], errors: FloatArray, widths: FloatArray, findings: list[Finding]) -> Verdict:
    """The verdict on outputs with ``(m,)`` relative errors and ``relative_widths``. A constant one's error is NaN."""
    by_error = np.searchsorted(_ERROR_LIMITS, np.nan_to_num(errors), side="right")
    by_width = np.searchsorted(_WIDTH_LIMITS, widths, side="right")
    by_finding = np.zeros(len(names), dtype=int)
    for finding in findings:
        is_affected = np.isin(names, finding.outputs) if finding.outputs else True
        by_finding = np.maximum(by_finding, is_affected * (_POOR if finding.kind in _GRAVE_KINDS else _ROUGH))
    ranks = np.max([by_error, by_width, by_finding], axis=0)

    worst = int(ranks.max())
    sentences = _mixed_sentences(names, ranks, ~np.isnan(errors))
    if not sentences and findings:
        sentences = [f"The fit is {GRADES[worst]}: the runs can't support its results, for the reasons below."]
    elif not sentences:
        sentences = [_SENTENCES[GRADES[worst]]]
    if not findings and by_width.max() > by_error.max():
        sentences.append(
            f"The intervals set this grade: the widest is ±{widths.max():.0%}, as a share of the variance or of the "
            "standard deviation."
        )
    grades = {name: GRADES[rank] for name, rank in zip(names, ranks, strict=True)}
    return Verdict(GRADES[worst], findings, grades, sentences)


def _mixed_sentences(names: Sequence[str], ranks: np.ndarray, varies: np.ndarray) -> list[str]:
    """Sentences if some outputs can be trusted and others not, and else none."""
    trusted_count = int((varies & (ranks <= _FAIR)).sum())
    weak = [names[j] for j in np.argsort(-ranks, kind="stable") if varies[j] and ranks[j] > _FAIR]
    if not trusted_count or not weak:
        return []
    return [
        f"The fit is good or fair for {trusted_count} of {int(varies.sum())} outputs.",
        f"It is rough or poor for {listing(weak, most=3)}: do not rely on those yet.",
    ]


def _grid(estimate: Estimate, field: str) -> FloatArray:
    """``(names, outputs)`` one array of an estimate. Without an interval, its ends are the value."""
    grid = estimate.grid(field)
    return _grid(estimate, "value") if grid is None else grid


def _half_widths(estimate: Estimate) -> FloatArray:
    return np.abs(_grid(estimate, "high") - _grid(estimate, "low")) / 2
