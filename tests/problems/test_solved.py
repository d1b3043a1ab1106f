"""The problems that need a solver, against independent formulations."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torchpce import problems
from torchpce.problems import diffusion
from torchpce.problems.frame import _AREAS, _COLUMN_LINES, _FLOORS, _SECTIONS
from torchpce.problems.network import _microstrip


def test_rod_matches_a_stiffness_matrix():
    problem = problems.diffusion_1d()
    x = problem.inputs.sample(1, random_state=0)
    stiffness = 500 * diffusion._lognormal(x @ diffusion._rod_modes(), 10, 3)[0].numpy()
    strain = np.diff(np.eye(501), axis=0)[:, 1:]
    load = np.r_[np.full(499, 0.5 / 500), 1 + 0.25 / 500]
    assert problem(x).item() == pytest.approx(np.linalg.solve(strain.T * stiffness @ strain, load)[-1])


def test_square_matches_a_dense_solve():
    problem = problems.diffusion_2d()
    x = problem.inputs.sample(1, random_state=0)
    kappa = diffusion._lognormal(torch.tensordot(x, diffusion._square_modes(), 1), 1, 0.3)[0].numpy().ravel()
    cell, matrix, source = np.arange(400).reshape(20, 20), np.zeros((400, 400)), np.zeros(400)
    for a, b in [
        *zip(cell[1:].flat, cell[:-1].flat, strict=True),
        *zip(cell.T[1:].flat, cell.T[:-1].flat, strict=True),
    ]:
        matrix[np.ix_([a, b], [a, b])] += np.array([[2, -2], [-2, 2]]) / (1 / kappa[a] + 1 / kappa[b])
    matrix[cell[-1], cell[-1]] += 2 * kappa[cell[-1]]
    source[cell[14:16, 14:16]] = 500 / 400
    assert problem(x).item() == pytest.approx(np.linalg.solve(matrix, source)[cell[4:6, 4:6]].mean())


def test_frame_matches_textbook_beam_elements():
    problem = problems.frame()
    x, matrix = problem.inputs.sample(1, random_state=0).numpy()[0], np.zeros((72, 72))
    for storey, (outer, inner, side, middle) in enumerate(_SECTIONS):
        height, spans, first = _FLOORS[storey + 1] - _FLOORS[storey], np.diff(_COLUMN_LINES), 4 * storey
        columns = [(first + k, first + k + 4, s, height, 0, x[4]) for k, s in enumerate((outer, inner, inner, outer))]
        beams = [(first + k + 4, first + k + 5, s, spans[k], 1, x[3]) for k, s in enumerate((side, middle, side))]
        for a, b, section, size, level, modulus in columns + beams:
            local, lever = np.zeros((6, 6)), np.array([1, size, 1, size])
            local[::3, ::3] = x[5 + len(_AREAS) + section] / size * np.array([[1, -1], [-1, 1]])
            bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
            local[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = x[5 + section] / size**3 * bending * np.outer(lever, lever)
            turn = np.kron(np.eye(2), [[level, 1 - level, 0], [level - 1, level, 0], [0, 0, 1]])
            places = np.r_[3 * a : 3 * a + 3, 3 * b : 3 * b + 3]
            matrix[np.ix_(places, places)] += modulus * turn.T @ local @ turn
    load = np.zeros(60)
    load[::12] = x[[2, 2, 2, 1, 0]]
    assert problem(x) == pytest.approx(np.linalg.solve(matrix[12:, 12:], load)[57])


def test_network_matches_nodal_analysis():
    problem, omega = problems.transmission_line([9e8]), torch.tensor(2 * np.pi * 9e8, dtype=torch.float64)
    x = problem.inputs.sample(1, random_state=0)[0]
    p, s, matrix = dict(zip(problem.inputs.names, x, strict=True)), 1j * float(omega), np.zeros((8, 8), complex)
    for k, ends in enumerate([(0, 1), (1, 6), (1, 2), (3, 7), (3, 4)], start=1):
        impedance, angle = (complex(value) for value in _microstrip(p, k, omega))
        assert 45 < impedance.real < 80
        matrix[np.ix_(ends, ends)] += (
            np.array([[np.cosh(angle), -1], [-1, np.cosh(angle)]]) / impedance / np.sinh(angle)
        )
    p = {name: float(value) for name, value in p.items()}
    for name, ends in (("L_via", (2, 3)), ("L_load", (4, 5))):
        matrix[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / (s * p[name])
    for name, node in {"source": 0, "tap1": 1, "tap2": 3, "load": 5, "stub1": 6, "stub2": 7}.items():
        matrix[node, node] += s * p[f"C_{name}"] + (1 / p[f"R_{name}"] if node > 4 else 0)
    source = 1 / (p["R_source"] + s * p["L_source"])
    matrix[0, 0] += source
    assert problem(x).item() == pytest.approx(source * np.linalg.inv(matrix)[5, 0])


def test_plate_bends_as_a_beam_without_poissons_effect():
    beam = 100 / 8 / (2e11 * 5e-3**3 / 12)
    flat, coupled = problems.plate()([[2e11, 5e-3, 0], [2e11, 5e-3, 0.3]])
    assert flat == pytest.approx(beam, rel=2e-3)
    assert 0.91 * beam < coupled < 0.96 * beam  # Between a wide strip and a narrow beam.


def test_quarter_car_matches_an_ode_solver():
    def motion(t, state):
        body, wheel, body_speed, wheel_speed = state
        strut = 9e3 * (body_speed - wheel_speed) + 5e4 * (body - wheel)
        road = 0.06 * np.sin(np.pi * min(t / 0.1, 1)) ** 2
        return [body_speed, wheel_speed, -strut / 325, (strut - 2.2e5 * (wheel - road)) / 65]

    path = solve_ivp(motion, (0, 1), np.zeros(4), max_step=5e-4).y
    assert problems.quarter_car()([9e3, 5e4, 2.2e5]) == pytest.approx(
        1 - np.abs(path[0] - path[1]).max() / 0.03, abs=1e-3
    )


def test_quarter_car_matches_the_papers_state_space_form():
    damping, spring, tyre, body, wheel = 1.1e4, 4.5e4, 1.9e5, 1300, 260
    system = [
        [0, 1, 0, 0],
        4 * np.array([-tyre, -damping, spring, damping]) / wheel,
        [0, -1, 0, 1],
        4 * np.array([0, damping, -spring, -damping]) / body,
    ]

    def motion(t, state):
        road_speed = 0.06 * np.pi / 0.1 * np.sin(2 * np.pi * t / 0.1) * (t < 0.1)
        return np.array(system) @ state - [road_speed, 0, 0, 0]

    stroke = solve_ivp(motion, (0, 0.5), np.zeros(4), max_step=5e-4).y[2]
    assert problems.quarter_car()([damping, spring, tyre]) == pytest.approx(1 - np.abs(stroke).max() / 0.03, abs=1e-3)
