"""A three-span, five-storey frame under wind, by finite elements."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchpce.core.chunked import in_chunks
from torchpce.core.modes import lasting
from torchpce.inputs import Inputs, LogNormal, TruncatedNormal
from torchpce.problems.problem import Problem

_COLUMN_LINES = (0.0, 7.62, 16.76, 24.38)
_FLOORS = (0.0, 4.88, 8.54, 12.2, 15.86, 19.52)
# Mean second moment of area (m⁴) and mean area (m²) of four column sections, then four beam sections.
_INERTIAS = (0.0081, 0.0115, 0.0214, 0.0260, 0.0108, 0.0141, 0.0233, 0.0260)
_AREAS = (0.31, 0.37, 0.51, 0.56, 0.25, 0.29, 0.37, 0.42)
# By storey from the ground: the sections of the outer and inner columns, and of the outer and inner beams.
_SECTIONS = ((2, 3, 6, 7), (2, 3, 6, 7), (1, 2, 5, 6), (1, 2, 5, 6), (0, 1, 4, 5))
# Each of the 24 nodes moves sideways, moves up and turns. The four on the ground come first, and are clamped.
_UNKNOWNS = 72
_CLAMPED = 12
_FREE = _UNKNOWNS - _CLAMPED
# Columns of the inputs. The three loads come first.
_BEAM_MODULUS = 3
_COLUMN_MODULUS = 4
_SECTION_PROPERTIES = slice(5, None)


class _Node(NamedTuple):
    floor: int
    line: int

    @property
    def sway(self) -> int:
        """The first of the node's three unknowns."""
        return 3 * (len(_COLUMN_LINES) * self.floor + self.line)


class _Member(NamedTuple):
    start: _Node
    end: _Node
    section: int


def frame() -> Problem:
    """Sway of the top floor, in metres: 3 lognormal loads, and 18 correlated moduli and section properties.

    A stand-in: it has the layout, the distributions and the kind of correlation of the frame in Blatman and Sudret
    (2010), but its constants were not checked against that paper.
    """

    def load(mean: float, variation: float) -> LogNormal:
        return LogNormal(mean=mean, std=variation * mean)

    def positive(mean: float, variation: float) -> TruncatedNormal:
        return TruncatedNormal(mean, mean * variation, low=0)

    marginals = {
        "P1": load(133, 0.3),
        "P2": load(89, 0.4),
        "P3": load(71, 0.4),
        "E_beams": positive(2.17e7, 0.088),
        "E_columns": positive(2.38e7, 0.08),
        **{f"I{i + 1}": positive(mean, 0.12) for i, mean in enumerate(_INERTIAS)},
        **{f"A{i + 1}": positive(mean, 0.18) for i, mean in enumerate(_AREAS)},
    }
    correlation = torch.eye(len(marginals), dtype=torch.float64, device="cpu")
    correlation[_BEAM_MODULUS, _COLUMN_MODULUS] = correlation[_COLUMN_MODULUS, _BEAM_MODULUS] = 0.9
    same_section = torch.eye(len(_AREAS), dtype=torch.float64, device="cpu").repeat(2, 2)
    correlation[_SECTION_PROPERTIES, _SECTION_PROPERTIES] = 0.13 + 0.82 * same_section
    correlation.fill_diagonal_(1)
    return Problem("frame", Inputs(marginals, correlation), _sway)


def _members() -> list[_Member]:
    members = []
    for floor, (outer_column, inner_column, outer_beam, inner_beam) in enumerate(_SECTIONS):
        for line, section in enumerate((outer_column, inner_column, inner_column, outer_column)):
            members.append(_Member(_Node(floor, line), _Node(floor + 1, line), section))
        for line, section in enumerate((outer_beam, inner_beam, outer_beam)):
            members.append(_Member(_Node(floor + 1, line), _Node(floor + 1, line + 1), section))
    return members


@cache
@lasting
def _unit_stiffness() -> Tensor:
    """``(16, 60, 60)`` stiffness for a unit EI of each section, then for a unit EA."""
    sections = len(_AREAS)
    matrices = torch.zeros(2 * sections, _UNKNOWNS, _UNKNOWNS, dtype=torch.float64, device="cpu")
    bending = matrices.new_tensor([[4, 2], [2, 4]])
    for start, end, section in _members():
        dx = _COLUMN_LINES[end.line] - _COLUMN_LINES[start.line]
        dy = _FLOORS[end.floor] - _FLOORS[start.floor]
        length = dx + dy  # One of them is 0.
        cosine = dx / length
        sine = dy / length

        # The member's stretch, and its end rotations relative to its chord, from the nodal displacements.
        stretch = matrices.new_zeros(_UNKNOWNS)
        rotations = matrices.new_zeros(2, _UNKNOWNS)
        for row, (node, sign) in enumerate(((start, -1), (end, 1))):
            translations = slice(node.sway, node.sway + 2)
            stretch[translations] = sign * matrices.new_tensor([cosine, sine])
            rotations[:, translations] = sign * matrices.new_tensor([sine / length, -cosine / length])
            rotations[row, node.sway + 2] = 1
        matrices[section] += rotations.T @ bending @ rotations / length
        matrices[sections + section] += torch.outer(stretch, stretch) / length
    return matrices[:, _CLAMPED:, _CLAMPED:]


def _sway(X: Tensor) -> Tensor:
    unit_stiffness = _unit_stiffness().to(X)
    # P3 pushes the three lower floors, P2 the fourth and P1 the roof.
    windward = [_Node(floor, 0).sway - _CLAMPED for floor in range(1, 6)]
    load_pattern = X.new_zeros(3, _FREE)
    load_pattern[[2, 2, 2, 1, 0], windward] = 1
    modulus_of_property = ([_COLUMN_MODULUS] * 4 + [_BEAM_MODULUS] * 4) * 2
    top_corner = _Node(floor=5, line=3).sway - _CLAMPED

    def solve(x: Tensor) -> Tensor:
        rigidities = x[:, _SECTION_PROPERTIES] * x[:, modulus_of_property]
        stiffness = torch.tensordot(rigidities, unit_stiffness, 1)
        forces = x[:, :3] @ load_pattern
        return torch.linalg.solve(stiffness, forces)[:, top_corner]

    return in_chunks(solve, X.reshape(-1, 21), _FREE**2).reshape(X.shape[:-1])
