"""The germ, its polynomials and a basis, in the steps of a graph."""

import math
from functools import partial

import numpy as np
import torch

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.graph import Value, join, tabulated
from torchpce.expansion import Basis
from torchpce.inputs import Inputs, Marginal
from torchpce.inputs.frozen import quantile_at_score
from torchpce.inputs.marginal import Germ
from torchpce.polynomials.families import stack_recurrences

# The normal scores at which a map without a closed form has its knots.
_KNOT_SCORES = np.linspace(-7, 7, 1025)


def germ_of(x: Value, inputs: Inputs) -> Value:
    """``(d,)`` as ``Inputs.to_germ``."""
    entries = enumerate(zip(inputs.marginals, inputs.germs, strict=True))
    germ = join([_own_germ(x.take([i]), marginal, route) for i, (marginal, route) in entries])
    return germ if inputs.factor is None else germ @ torch.linalg.inv(inputs.factor).tril().T


def polynomial_table(x: Value, inputs: Inputs, degree: int) -> Value:
    """``((degree + 1) d,)`` as ``PolynomialTable``, flattened."""
    germ = germ_of(x, inputs)
    a, b = map(to_numpy, stack_recurrences(inputs.families, degree))
    inverses = np.divide(1, b, out=np.zeros_like(b), where=b > 0)
    rows = [germ * 0 + 1]
    for k in range(degree):
        row = (germ - a[k]) * rows[k]
        if k:
            row = row - rows[k - 1] * b[k - 1]
        rows.append(row * inverses[k])
    return join(rows)


def basis_terms(x: Value, basis: Basis) -> Value:
    """``(terms,)`` the values of a basis."""
    table = polynomial_table(x, basis.inputs, int(basis.degrees.max()))
    first, *others = (table.take(factors) for factors in basis.rows)
    for other in others:
        first = first * other
    return first


def _own_germ(x: Value, marginal: Marginal, germ: Germ) -> Value:
    inverse_scale = 1 / germ.scale if germ.scale > 0 else 0.0
    if germ.route == "linear":
        return (x - germ.shift) * inverse_scale
    if germ.route == "log":
        return ((x - germ.origin) * math.exp(-germ.shift)).elementwise("log") * inverse_scale
    knots = np.concatenate([quantile_at_score(marginal.law, _KNOT_SCORES), marginal._kinks])
    knots = np.unique(knots[np.isfinite(knots)])
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-11 * np.abs(knots)]  # Near a bound they crowd into rounding.
    return tabulated(x, partial(_mapped, marginal, germ.route), knots)


def _mapped(marginal: Marginal, route: str, x: FloatArray) -> FloatArray:
    scores = marginal.scores(torch.from_numpy(x[:, 0]))
    return to_numpy((scores / math.sqrt(2)).erf() if route == "uniform" else scores)[:, None]
