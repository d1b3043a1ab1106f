"""Whether other distributions of the inputs reach beyond the runs. Narrower ones never do."""

from collections.abc import Iterator

import numpy as np
import torch

from torchpce.checks.finding import Finding
from torchpce.core.arrays import FloatArray
from torchpce.core.errors import listing
from torchpce.fitting.fit import Fit
from torchpce.inputs import Categorical, Inputs, Marginal
from torchpce.inputs.changes import changed_names

# The probability that may lie beyond the runs: this much, or so many times what did before.
_MOST_OUTSIDE = 0.03
_MOST_GROWTH = 2.0
# Another dependence is a finding if the predictions' variance grows by this factor.
_MOST_DOUBT = 4.0
_POINTS = 256
_MOST_DESCRIBED = 3
_REMEDY = "Every statistic rests on a guess at the output there. Add runs for these distributions, and fit again."


def reach_findings(fit: Fit, x: FloatArray, new: Inputs) -> Iterator[Finding]:
    """Yield the findings on new inputs, for a fit that has learned from the ``(n, d)`` points ``x``."""
    if fit.runs.are_probes:
        return
    old = fit.runs.inputs
    clauses = {}
    for name in changed_names(old, new):
        values = x[:, old.index(name)]
        share = _share_outside(new[name], values)
        before = min(_share_outside(old[name], values), 2 / (len(x) + 1))
        if share > max(_MOST_OUTSIDE, _MOST_GROWTH * before * (not new[name].is_discrete)):
            where = f"outside {values.min():.4g} to {values.max():.4g}"
            if isinstance(new[name], Categorical):
                where = "on labels that no run has"
            clauses[name] = f"{share:.0%} of the probability of {name} lies {where}"
    if clauses:
        details = "; ".join(list(clauses.values())[:_MOST_DESCRIBED])
        message = f"The new distribution of {listing(clauses)} reaches beyond the runs: {details}. {_REMEDY}"
        yield Finding("range", message, list(clauses))
    elif _has_other_dependence(old, new) and (growth := _doubt(fit, new) / _doubt(fit, old)).max() > _MOST_DOUBT:
        names = [old.names[i] for i in sorted({*old.correlated, *new.correlated})]
        message = (
            f"With the new correlation of {listing(names)}, typical points lie away from the runs: the predictions' "
            f"variance is {growth.max():.2g} times as large. {_REMEDY}"
        )
        yield Finding("dependence", message, names)


def _share_outside(marginal: Marginal, values: FloatArray) -> float:
    if isinstance(marginal, Categorical):
        return float(1 - np.array(marginal.parameters["probabilities"])[np.unique(values).round().astype(int)].sum())
    below, up_to_top = marginal.cdf(np.array([np.nextafter(values.min(), -np.inf), values.max()]))
    return float(1 - up_to_top + below)


def _has_other_dependence(old: Inputs, new: Inputs) -> bool:
    if old.correlation is None or new.correlation is None:
        return old.correlation is not new.correlation
    return not torch.equal(old.correlation, new.correlation)


@torch.no_grad()
def _doubt(fit: Fit, inputs: Inputs) -> torch.Tensor:
    """``(m,)`` the mean variance of the predictions."""
    _, stds = fit.predict(inputs.sample(_POINTS, "sobol", random_state=0).to(fit.runs.x.device))
    return stds.square().mean(dim=0).clamp_min(1e-300)
