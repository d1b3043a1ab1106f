"""The answers as one JSON object."""

import dataclasses
import math

from torchpce.core.estimate import Estimate
from torchpce.study.answers.answers import Answers, Entry


def answers_as_json(answers: Answers, method: str, run_count: int) -> dict[str, object]:
    """With the keys that the manual gives."""
    verdict = answers.verdict
    result: dict[str, object] = {
        "verdict": {"grade": verdict.grade, "findings": [dataclasses.asdict(each) for each in verdict.findings]},
        "method": method,
        "n_runs": run_count,
        "inputs": answers.model.inputs_.names,
        "outputs": {answers.names[j]: _output(answers, j) for j in answers.places},
    }
    if answers.original is not None:
        result["original"] = answers_as_json(answers.original, method, run_count)
    return result


def by_name(estimate: Estimate, j: int) -> dict[str, object]:
    """An output's entry for each of an estimate's names."""
    return {name: _entry(Entry.of(estimate, i, j)) for i, name in enumerate(estimate.names or ())}


def _output(answers: Answers, j: int) -> dict[str, object]:
    sobol = answers.sobol
    result: dict[str, object] = {
        "grade": answers.verdict.grades[answers.names[j]],
        "cv_error": _number(answers.errors[j]),
        "mean": _entry(Entry.of(answers.moments.mean, 0, j)),
        "std": _entry(Entry.of(answers.moments.std, 0, j)),
        "sobol_first": by_name(sobol.first, j),
        "sobol_total": by_name(sobol.total, j),
        "exceedance": [
            {"threshold": limit.threshold, "side": limit.side, "probability": _entry(entry)}
            for limit, entry in answers.exceedance[j]
        ],
        "quantiles": [{"probability": level, "quantile": _entry(entry)} for level, entry in answers.quantiles[j]],
    }
    if answers.unit(j):
        result["unit"] = answers.unit(j)
    if sobol.pairs is not None:
        result["sobol_pairs"] = by_name(sobol.pairs, j)
    if answers.shapley is not None:
        result["shapley"] = by_name(answers.shapley, j)
    if (scores := answers.validation) is not None:
        result["validation"] = {
            "n_runs": scores.count,
            "error": _number(scores.errors[j]),
            "rmse": _number(scores.misses[j]),
            "coverage": _number(scores.coverage[j]),
        }
    return result


def _entry(entry: Entry) -> dict[str, float | None]:
    return {field: _number(value) for field, value in entry._asdict().items()}


def _number(value: float | None) -> float | None:
    """JSON has no NaN."""
    return float(value) if value is not None and math.isfinite(value) else None
