"""The distribution of an expansion's output."""

import torch
from numpy.typing import ArrayLike

from torchpce.core.errors import FitWarning, check_choice, warn
from torchpce.expansion import Expansion
from torchpce.statistics.analysis import Analysis
from torchpce.statistics.fractional_moments import MOMENT_METHODS, OutputSample
from torchpce.statistics.gram_charlier import GramCharlier
from torchpce.statistics.meigd_fit import checked_orders, fit_mixture
from torchpce.statistics.output_distributions import OutputDistribution, SampledDistribution

_POOR_FIT = 0.02


@torch.no_grad()
def distribution(
    expansion: Expansion | Analysis,
    method: str = "sampling",
    *,
    moments: str = "sampling",
    orders: ArrayLike | None = None,
    output: str | int | None = None,
) -> OutputDistribution:
    """One output's distribution, with ``pdf``, ``cdf`` and ``icdf``. A formula that fits it poorly gives a warning.

    Args:
        expansion: The expansion.
        method: ``"sampling"``; ``"fractional"`` for M-EIGD-LESND, fitted to fractional moments; or ``"gram-charlier"``.
        moments: Where those fractional moments come from, as for ``fractional_moments``.
        orders: The orders to match, best eight of them, for the output shifted or mirrored where that fits better.
        output: Which output, if there are several.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"a": tp.Normal(0, 3), "b": tp.Normal(0, 4)})
        >>> expansion = tp.project(lambda X: 10 + X[:, 0] + X[:, 1], inputs, degree=1)
        >>> print(f"{tp.statistics.distribution(expansion).cdf(15.0):.2f}")
        0.84
    """
    check_choice("method", method, ("sampling", "fractional", "gram-charlier"))
    check_choice("moments", moments, MOMENT_METHODS)
    if moments != "sampling" and method != "fractional":
        raise ValueError('moments applies to method="fractional" only.')
    if orders is not None and method != "fractional":
        raise ValueError('orders applies to method="fractional" only.')
    holder = moments == "holder"
    matched = checked_orders(orders, holder)
    surrogate = Analysis.of(expansion).sampled(output)
    (sample,) = OutputSample.of_each(surrogate, exact_shape=method != "sampling")
    if method == "sampling":
        return SampledDistribution(surrogate.on_lattice(sample.y[:, None])[:, 0])
    if not sample.std > 0:
        raise ValueError('The output is constant, so no density fits it. method="sampling" gives its cdf.')

    fitted: OutputDistribution
    if method == "fractional":
        fitted = fit_mixture(sample, holder, matched)
    else:
        fitted = GramCharlier(sample.mean, sample.std, sample.skewness, sample.kurtosis)
    distance = SampledDistribution(sample.y).distance(fitted)
    if not distance <= _POOR_FIT:
        warn(
            f'The {method} distribution misses the output by up to {distance:.2g} in probability. Use "sampling".',
            FitWarning,
        )
    return fitted
