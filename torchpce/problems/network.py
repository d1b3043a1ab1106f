"""A network of microstrip lines and lumped elements, in the frequency domain."""

import math
from functools import partial

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpce.core.arrays import as_tensor
from torchpce.inputs import Inputs, Normal
from torchpce.problems.problem import Problem

_SPEED_OF_LIGHT = 299_792_458.0
_PERMEABILITY = 4e-7 * math.pi
_NOMINAL = {
    "height": 200e-6,
    "permittivity": 4.1,
    "loss_tangent": 0.02,
    "conductivity": 5.8e7,
    **{f"width{k + 1}": width * 1e-6 for k, width in enumerate((400, 250, 400, 250, 350))},
    **{f"length{k + 1}": length * 1e-3 for k, length in enumerate((30, 15, 40, 12, 25))},
    "R_source": 45.0,
    "L_source": 2e-9,
    "C_source": 0.5e-12,
    "C_tap1": 0.4e-12,
    "L_via": 1e-9,
    "C_tap2": 0.4e-12,
    "R_stub1": 300.0,
    "C_stub1": 1e-12,
    "R_stub2": 300.0,
    "C_stub2": 1e-12,
    "L_load": 3e-9,
    "R_load": 60.0,
    "C_load": 1e-12,
}


def transmission_line(frequencies: ArrayLike | None = None) -> Problem:
    """The complex voltage gain of a bus with two taps: 27 normal inputs, each with a standard deviation of 5%.

    A source drives lines 1, 3 and 5 in series into a load. Lines 2 and 4 branch off between them, each to a receiver.
    The circuit is our own, in the spirit of section 8 of Manfredi (2025).

    Args:
        frequencies: In hertz, one for each output; by default 101 from 20 MHz to 2 GHz.
    """
    if frequencies is None:
        hertz = torch.linspace(2e7, 2e9, 101, dtype=torch.float64, device="cpu")
    else:
        hertz = as_tensor(frequencies, "frequencies").reshape(-1)
    if not (hertz.isfinite() & (hertz > 0)).all():
        raise ValueError("frequencies must be positive and finite, in hertz.")
    inputs = Inputs({name: Normal(value, 0.05 * value) for name, value in _NOMINAL.items()})
    return Problem("transmission_line", inputs, partial(_gain, 2 * math.pi * hertz))


def _microstrip(circuit: dict[str, Tensor], line: int, omega: Tensor) -> tuple[Tensor, Tensor]:
    """A line's impedance, and its propagation constant times its length, by Hammerstad's formulas."""
    width = circuit[f"width{line}"]
    ratio = width / circuit["height"]
    epsilon = circuit["permittivity"]
    effective = (epsilon + 1) / 2 + (epsilon - 1) / 2 / (1 + 12 / ratio).sqrt()
    impedance = 120 * math.pi / effective.sqrt() / (ratio + 1.393 + 0.667 * (ratio + 1.444).log())
    phase = omega * effective.sqrt() / _SPEED_OF_LIGHT
    dielectric_loss = phase * circuit["loss_tangent"] / 2 * epsilon * (effective - 1) / (effective * (epsilon - 1))
    surface_resistance = (omega * _PERMEABILITY / 2 / circuit["conductivity"]).sqrt()
    conductor_loss = surface_resistance / (impedance * width)
    propagation = torch.complex(dielectric_loss + conductor_loss, phase)
    return impedance, propagation * circuit[f"length{line}"]


def _gain(omega: Tensor, X: Tensor) -> Tensor:
    """``(..., frequencies)`` gains, by carrying the voltage and the current back from 1 V at the load."""
    circuit = {name: X[..., i, None] for i, name in enumerate(_NOMINAL)}
    omega = omega.to(X)
    s = 1j * omega

    def at_near_end(line: int, voltage: Tensor | float, current: Tensor) -> tuple[Tensor, Tensor]:
        """A line's voltage and current, from those at its far end."""
        impedance, angle = _microstrip(circuit, line, omega)
        cosh = angle.cosh()
        sinh = angle.sinh()
        near_voltage = cosh * voltage + sinh * impedance * current
        near_current = sinh / impedance * voltage + cosh * current
        return near_voltage, near_current

    def tap_admittance(tap: int) -> Tensor:
        receiver_admittance = 1 / circuit[f"R_stub{tap}"] + s * circuit[f"C_stub{tap}"]
        voltage, current = at_near_end(2 * tap, 1.0, receiver_admittance)
        return current / voltage + s * circuit[f"C_tap{tap}"]

    current = 1 / circuit["R_load"] + s * circuit["C_load"]
    voltage = 1 + s * circuit["L_load"] * current
    voltage, current = at_near_end(5, voltage, current)
    current = current + tap_admittance(2) * voltage
    voltage = voltage + s * circuit["L_via"] * current
    voltage, current = at_near_end(3, voltage, current)
    current = current + tap_admittance(1) * voltage
    voltage, current = at_near_end(1, voltage, current)
    source_impedance = circuit["R_source"] + s * circuit["L_source"]
    current = current + s * circuit["C_source"] * voltage
    return 1 / (voltage + source_impedance * current)
