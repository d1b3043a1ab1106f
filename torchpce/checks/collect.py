"""All checks of a fit's runs, in the order in which a reader should see their findings."""

from collections.abc import Iterator

import numpy as np

from torchpce.checks.coverage import coverage_findings
from torchpce.checks.crash_codes import crash_findings, suspect_values
from torchpce.checks.dependence import dependence_findings
from torchpce.checks.design import Design, add_runs
from torchpce.checks.finding import Finding
from torchpce.checks.heavy_tails import MomentLimits, missing_moment_findings, unseen_variance_findings
from torchpce.checks.structure import clusters, few_levels, hidden_interactions
from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.errors import listing
from torchpce.core.wording import remedy
from torchpce.expansion.model import UNBOUNDED
from torchpce.fitting.bounds import output_bounds
from torchpce.fitting.fit import Fit
from torchpce.fitting.runs import MISALIGNED, Runs
from torchpce.inputs.near_copies import near_copy_labels

# Near copies are worth a finding if they leave at most this share of the runs, and the error is at least this.
_FEW_DISTINCT = 0.75
_LARGE_ERROR = 0.1
# With less error than this, a smooth fit has followed a floor.
_EXACT = 1e-5


def design_findings(design: Design) -> list[Finding]:
    """What is wrong with where the runs lie. A general finding gives way to one that names the pattern."""
    crosses = list(hidden_interactions(design))
    found = [*coverage_findings(design), *few_levels(design), *crosses]
    if crosses and len(crosses[0].inputs) > len(design.continuous) / 2:
        # Runs on a cross also look dependent, and crowd the middle of each input.
        return [finding for finding in found if finding.kind != "distribution"]
    found += dependence_findings(design)
    return found or list(clusters(design))


def all_findings(
    fit: Fit, runs: Runs, limits: MomentLimits, stds: FloatArray, errors: FloatArray | None
) -> list[Finding]:
    """Return the findings of all checks of a fit.

    Args:
        fit: The fit.
        runs: Its runs, as they were given.
        limits: Which moments exist.
        stds: ``(m,)`` the standard deviations that it gives.
        errors: ``(m,)`` its relative errors, or ``None`` for a random simulator, whose residuals say little.
    """
    if runs.are_probes:
        return list(missing_moment_findings(runs, limits))
    design = Design.of(runs)
    of_design = design_findings(design)
    suspect = suspect_values(runs, None if errors is None else _residuals_of(fit, runs))
    found = [*_label_findings(runs), *crash_findings(runs, suspect), *missing_moment_findings(runs, limits), *of_design]
    if not of_design:
        found += unseen_variance_findings(runs, stds)
    if errors is not None:
        found += _bound_findings(fit, runs, errors, suspect.sum(axis=0) > 0)
        found += _copy_findings(runs, len(design), errors)
    return found


def _residuals_of(fit: Fit, runs: Runs) -> FloatArray | None:
    """``(n, m)`` the fit's left-out residuals in the order of the given runs, unless it merged some."""
    if len(fit.runs.x) != len(runs.x):
        return None

    def sorting(table: Runs) -> np.ndarray:
        return np.lexsort([*to_numpy(table.y).T[:1], *to_numpy(table.x).T])

    residuals = to_numpy(fit.loo_residuals())
    return residuals if fit.runs.x is runs.x else residuals[sorting(fit.runs)][sorting(runs).argsort()]


def _label_findings(runs: Runs) -> Iterator[Finding]:
    if MISALIGNED in runs.notes:
        message = (
            f"{MISALIGNED} If the index says which output belongs to which run, every result is wrong: pass "
            "y.loc[X.index]. If the positions are right, pass y.to_numpy()."
        )
        yield Finding("misaligned_index", message)


def _bound_findings(fit: Fit, runs: Runs, errors: FloatArray, has_codes: np.ndarray) -> Iterator[Finding]:
    """Only the blend fits a floor or a ceiling as such."""
    bounds = output_bounds(runs)
    parts = fit.by_column()
    columns = [
        j
        for j in np.flatnonzero(np.isfinite(bounds).any(axis=0) & ~has_codes)
        if errors[j] > _EXACT and parts[j].model.bounds == UNBOUNDED
    ]
    if not columns:
        return
    outputs = [runs.outputs.names[j] for j in columns]
    is_at_bound = (to_numpy(runs.y)[:, None, columns] == bounds[:, columns]).any(axis=(1, 2))
    values = listing(f"{value:.6g}" for value in np.unique(bounds[:, columns]) if np.isfinite(value))
    blend = remedy(python="AutoPCE, on up to 16 outputs,", command="--method auto, with up to 16 names in --output,")
    message = (
        f"In {is_at_bound.sum()} runs, {listing(outputs, 3)} stops at exactly {values}. This fit is smooth, and rounds "
        f"off that floor or ceiling, so its probabilities and quantiles near it are wrong. {blend} fits such a bound."
    )
    yield Finding("bound", message, rows=runs.given_rows(is_at_bound), outputs=outputs)


def _copy_findings(runs: Runs, distinct: int, errors: FloatArray) -> Iterator[Finding]:
    """Near copies do no harm, but they explain why many runs give a large error."""
    if distinct > _FEW_DISTINCT * len(runs.x) or errors.max() < _LARGE_ERROR:
        return
    labels = near_copy_labels(runs.inputs, runs.x)
    message = (
        f"The {len(runs.x)} runs lie at only {distinct} distinct points: the others are copies or near copies, and "
        f"are left out together when the error is measured. They add little to any statistic. For new points, "
        f"{add_runs()}."
    )
    outputs = [name for name, error in zip(runs.outputs.names, errors, strict=True) if error >= _LARGE_ERROR]
    yield Finding("near_copies", message, rows=runs.given_rows(np.bincount(labels)[labels] > 1), outputs=outputs)
