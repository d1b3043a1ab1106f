"""A quarter of a car on a bump."""

import math

import torch
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.inputs import Inputs, TruncatedNormal
from torchpce.problems.problem import Problem

# In kilograms, metres and seconds.
_BODY_MASS = 325.0
_WHEEL_MASS = 65.0
_BUMP_HEIGHT = 0.06
_BUMP_DURATION = 0.1
_STROKE_LIMIT = 0.03
_TIME_STEP = 1e-3
_STEPS = 400
# The states. The road's speed is the forcing, which is constant within a step.
_TYRE_DEFLECTION, _WHEEL_SPEED, _STROKE, _BODY_SPEED, _ROAD_SPEED = range(5)


def quarter_car() -> Problem:
    """``1 - max|stroke| / 30 mm`` of a suspension (Novák, Valdebenito and Faes, eq. 24, 25 and 28).

    The paper gives no masses and no road. We chose 325 and 65 kg, a cosine bump of 6 cm that is crossed in 0.1 s, and
    distributions that end at 4 standard deviations.
    """
    means = {"damping": 1e4, "spring": 4.8e4, "tyre": 2e5}
    marginals = {name: TruncatedNormal(mean, 0.1 * mean, 0.6 * mean, 1.4 * mean) for name, mean in means.items()}
    return Problem("quarter_car", Inputs(marginals), _margin_in_chunks)


def _margin_in_chunks(X: Tensor) -> Tensor:
    return in_chunks(_margin, X.reshape(-1, 3), 25).view(X.shape[:-1])


def _margin(X: Tensor) -> Tensor:
    """``(n,)`` the share of the stroke that ``(n, 3)`` suspensions leave unused, by exact steps in time."""
    transition = torch.linalg.matrix_exp(_system_matrix(X) * _TIME_STEP)[:, :_ROAD_SPEED]
    times = torch.arange(_STEPS + 1, device="cpu").to(X) * _TIME_STEP
    share_crossed = (times / _BUMP_DURATION).clamp(max=1)
    road = _BUMP_HEIGHT * (math.pi * share_crossed).sin().square()
    road_speeds = road.diff() / _TIME_STEP

    state = X.new_zeros(len(X), 4)
    peak = X.new_zeros(len(X))
    for step in range(_STEPS):
        free_motion = (transition[..., :_ROAD_SPEED] * state[:, None]).sum(dim=-1)
        state = free_motion + transition[..., _ROAD_SPEED] * road_speeds[step]
        peak = peak.maximum(state[:, _STROKE].abs())
    return 1 - peak / _STROKE_LIMIT


def _system_matrix(X: Tensor) -> Tensor:
    """``(n, 5, 5)`` the states' rates of change, from the states."""
    damping, spring, tyre = X.unbind(dim=1)
    system = X.new_zeros(len(X), 5, 5)
    system[:, _TYRE_DEFLECTION, _WHEEL_SPEED] = 1
    system[:, _TYRE_DEFLECTION, _ROAD_SPEED] = -1
    system[:, _STROKE, _WHEEL_SPEED] = -1
    system[:, _STROKE, _BODY_SPEED] = 1

    strut_states = slice(_WHEEL_SPEED, _BODY_SPEED + 1)
    strut_force = torch.stack([-damping, spring, damping], dim=1)
    system[:, _WHEEL_SPEED, _TYRE_DEFLECTION] = -tyre / _WHEEL_MASS
    system[:, _WHEEL_SPEED, strut_states] = strut_force / _WHEEL_MASS
    system[:, _BODY_SPEED, strut_states] = -strut_force / _BODY_MASS
    return system
