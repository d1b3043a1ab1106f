"""The closed-form models of the benchmark by Lüthen, Marelli and Sudret (2021)."""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations

import torch
from torch import Tensor

from torchpce.inputs import Gumbel, Inputs, LogNormal, Normal, Uniform
from torchpce.problems.problem import ExactProblem, Problem, Term, sum_of_products


def ishigami() -> ExactProblem:
    """``sin x1 + 7 sin² x2 + 0.1 x3⁴ sin x1``: 3 uniform inputs; sparse, but of high degree."""
    terms: list[Term] = [
        (1, {0: torch.sin}),
        (7, {1: _sine_squared}),
        (0.1, {0: torch.sin, 2: _power(4)}),
    ]
    return sum_of_products("ishigami", Inputs([Uniform(-math.pi, math.pi)] * 3), terms)


def undamped_oscillator() -> Problem:
    """The safety margin of a mass on two springs under a pulse: 6 normal inputs."""
    marginals = {
        "m": Normal(1, 0.05),
        "c1": Normal(1, 0.1),
        "c2": Normal(0.1, 0.01),
        "r": Normal(0.5, 0.05),
        "F1": Normal(1, 0.2),
        "t1": Normal(1, 0.2),
    }
    return Problem("undamped_oscillator", Inputs(marginals), _undamped_margin)


def borehole() -> Problem:
    """Water flow through a borehole between two aquifers: 8 normal, lognormal and uniform inputs."""
    marginals = {
        "rw": Normal(0.1, 0.0161812),
        "L": Uniform(1120, 1680),
        "Kw": Uniform(9855, 12045),
        "Tu": Uniform(63070, 115600),
        "Tl": Uniform(63.1, 116),
        "Hu": Uniform(990, 1110),
        "Hl": Uniform(700, 820),
        "r": LogNormal(mu=7.71, sigma=1.0056),
    }
    return Problem("borehole", Inputs(marginals), _borehole_flow)


def damped_oscillator() -> Problem:
    """The force margin of a tuned secondary spring under white noise: 8 lognormal inputs; a sharp ridge."""
    marginals = {
        "mp": _lognormal(1.5, variation=0.1),
        "ms": _lognormal(0.01, variation=0.1),
        "kp": _lognormal(1, variation=0.2),
        "ks": _lognormal(0.01, variation=0.2),
        "zp": _lognormal(0.05, variation=0.4),
        "zs": _lognormal(0.02, variation=0.5),
        "S0": _lognormal(100, variation=0.1),
        "Fs": _lognormal(15, variation=0.1),
    }
    return Problem("damped_oscillator", Inputs(marginals), _damped_margin)


def wing_weight() -> ExactProblem:
    """The weight of a light aircraft's wing: 10 uniform inputs."""
    marginals = {
        "Sw": Uniform(150, 200),
        "Wfw": Uniform(220, 300),
        "A": Uniform(6, 10),
        "sweep": Uniform(-10, 10),
        "q": Uniform(16, 45),
        "taper": Uniform(0.5, 1),
        "tc": Uniform(0.08, 0.18),
        "Nz": Uniform(2.5, 6),
        "Wdg": Uniform(1700, 2500),
        "Wp": Uniform(0.025, 0.08),
    }
    powers = {0: 0.758, 1: 0.0035, 2: 0.6, 4: 0.006, 5: 0.04, 6: -0.3, 7: 0.49, 8: 0.49}
    structure = {i: _power(exponent) for i, exponent in powers.items()} | {3: _sweep}
    paint = {0: _power(1), 9: _power(1)}
    terms: list[Term] = [(0.036 * 100**-0.3, structure), (1, paint)]
    return sum_of_products("wing_weight", Inputs(marginals), terms)


def truss() -> ExactProblem:
    """Midspan deflection of a 23-bar truss, in metres: 4 lognormal bar properties and 6 Gumbel loads.

    The truss is statically determinate, so virtual work gives the finite-element result in closed form.
    """
    means = {"E1": 2.1e11, "E2": 2.1e11, "A1": 2e-3, "A2": 1e-3}
    bars = {name: LogNormal(mean=mean, std=mean / 10) for name, mean in means.items()}
    loads = {f"P{i}": Gumbel(mean=5e4, std=7.5e3) for i in range(1, 7)}
    chord_influences = [36.0, 100.0, 140.0, 140.0, 100.0, 36.0]
    diagonal_influences = [math.sqrt(2) * k for k in (2, 6, 10, 10, 6, 2)]
    terms: list[Term] = []
    for modulus, area, influences in ((0, 2, chord_influences), (1, 3, diagonal_influences)):
        for load, influence in enumerate(influences, start=len(bars)):
            terms.append((-influence, {modulus: _power(-1), area: _power(-1), load: _power(1)}))
    return sum_of_products("truss", Inputs({**bars, **loads}), terms)


def morris() -> ExactProblem:
    """Morris's screening function, with ±1 for its minor coefficients: 20 uniform inputs, 10 that matter."""
    factors = [_saturating if i in (2, 4, 6) else _centred for i in range(20)]
    # By order of interaction: the major coefficient, and how many of the first inputs have it.
    major_terms = {1: (20, 10), 2: (-15, 6), 3: (-10, 5), 4: (5, 4)}
    terms: list[Term] = []
    for order, (major, reach) in major_terms.items():
        inputs_involved = 20 if order <= 2 else reach
        for group in combinations(range(inputs_involved), order):
            minor = (-1) ** (sum(group) + order)
            coefficient = major if group[-1] < reach else minor
            terms.append((coefficient, {i: factors[i] for i in group}))
    return sum_of_products("morris", Inputs([Uniform(0, 1)] * 20), terms)


def function_100d() -> ExactProblem:
    """A nearly additive function of 100 uniform inputs, with four interactions."""
    linear = _power(1)
    square = _power(2)
    terms: list[Term] = [(3, {})]
    terms += [((i + 1) / 100, {i: _additive_part}) for i in range(100)]
    terms += [
        (1, {0: linear, 1: square}),
        (1, {1: linear, 3: linear}),
        (-1, {2: linear, 4: linear}),
        (1, {50: linear}),
        (1, {49: linear, 53: square}),
    ]
    marginals = [Uniform(1, 3 if i == 19 else 2) for i in range(100)]
    return sum_of_products("function_100d", Inputs(marginals), terms)


def gaussian_sum() -> ExactProblem:
    """20 plus three normal inputs of mean 10 and variance 4 (Novák, Valdebenito and Faes, eq. 22)."""
    terms: list[Term] = [(20.0, {})]
    terms += [(1.0, {i: torch.positive}) for i in range(3)]
    return sum_of_products("gaussian_sum", Inputs([Normal(10, 2)] * 3), terms)


def _lognormal(mean: float, variation: float) -> LogNormal:
    return LogNormal(mean=mean, std=mean * variation)


def _power(exponent: float) -> Callable[[Tensor], Tensor]:
    return partial(torch.pow, exponent=exponent)


def _sine_squared(x: Tensor) -> Tensor:
    return x.sin() ** 2


def _sweep(degrees: Tensor) -> Tensor:
    return degrees.deg2rad().cos() ** -0.9


def _centred(x: Tensor) -> Tensor:
    return 2 * x - 1


def _saturating(x: Tensor) -> Tensor:
    return _centred(1.1 * x / (x + 0.1))


def _additive_part(x: Tensor) -> Tensor:
    return x**3 - 5 * x + (x**2 + x**4).log() / 3


def _undamped_margin(X: Tensor) -> Tensor:
    mass, c1, c2, limit, force, duration = X.unbind(dim=-1)
    frequency = ((c1 + c2) / mass).sqrt()
    displacement = 2 * force / (c1 + c2) * (frequency * duration / 2).sin()
    return 3 * limit - displacement.abs()


def _borehole_flow(X: Tensor) -> Tensor:
    rw, length, kw, tu, tl, hu, hl, r = X.unbind(dim=-1)
    log_ratio = (r / rw).log()
    drive = 2 * math.pi * tu * (hu - hl)
    resistance = log_ratio * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw)
    return drive / resistance


def _damped_margin(X: Tensor) -> Tensor:
    """``w`` is a frequency and ``z`` a damping ratio: primary (``p``), secondary (``s``) or their average (``a``)."""
    mp, ms, kp, ks, zp, zs, intensity, capacity = X.unbind(dim=-1)
    wp = (kp / mp).sqrt()
    ws = (ks / ms).sqrt()
    wa = (wp + ws) / 2
    za = (zp + zs) / 2
    resonance = zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2
    mean_square = math.pi * intensity * (zp * wp**3 + zs * ws**3) * wp / (16 * ws**3 * wa**4 * resonance)
    return capacity - 3 * ks * mean_square.sqrt()
