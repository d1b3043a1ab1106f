import pytest
import torch

from torchpce.models.truncated import _ridged_factor


@pytest.mark.parametrize("rounding", [0, 1e-13, 1e-9])
def test_normal_equations_that_rounding_has_made_indefinite(rounding):
    """Two terms that are equal at every run, as on a grid."""
    gram = torch.tensor([[1, 1 + rounding], [1 + rounding, 1]], dtype=torch.float64)
    factor, penalties = _ridged_factor(gram, torch.full((2,), 1e-20, dtype=torch.float64))
    torch.testing.assert_close(factor @ factor.T, gram + penalties.diag(), rtol=0, atol=1e-15)
    assert rounding < penalties.max() < 20 * rounding + 1e-13
