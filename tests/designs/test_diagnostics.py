import pytest

import torchpce as tp
from torchpce.designs import diagnose


def test_diagnostics_of_a_gauss_rule():
    basis, (nodes, weights) = tp.Basis([tp.Normal()], 3), tp.polynomials.gauss_rule(tp.polynomials.Hermite(), 4)
    found = diagnose(basis, nodes[:, None], 4 * weights)
    assert (found.d_value, found.s_value, found.mutual_coherence, found.cross_correlation) == pytest.approx(
        (1, 1, 0, 0), abs=1e-12
    )
    assert diagnose(basis, nodes[:2, None]).d_value == 0
