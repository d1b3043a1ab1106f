import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce.designs import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::torchpce.InputWarning")  # Weighted designs reach far into the tails.
CASES = {
    "bounded": tp.Inputs([tp.Uniform(1, 2), scipy.stats.beta(2, 5), 3.0]),
    "skewed": tp.Inputs(
        [tp.Gumbel(mean=5, std=1), tp.LogNormal(mean=2, std=1), tp.Discrete([0, 1, 5], [0.6, 0.3, 0.1])]
    ),
    "correlated": tp.Inputs([tp.Uniform(0, 1), tp.Normal()], [[1, 0.6], [0.6, 1]]),
}


@pytest.mark.parametrize("method", ["asymptotic", "coherence-optimal", "christoffel"])
@pytest.mark.parametrize("case", CASES)
def test_weighted_designs_keep_the_basis_orthonormal(case, method):
    design = tp.make_design(CASES[case], 40_000, method, degree=3)
    rows = design.basis(design.X) * design.sample_weight.sqrt()[:, None]
    gram, second = rows.T @ rows / len(rows), rows.square().T @ rows.square() / len(rows)
    errors = ((second - gram.square()).clamp_min(0) / len(rows)).sqrt()
    assert errors.max() < 0.04
    assert ((gram - torch.eye(len(gram))).abs() < 4.5 * errors + 0.003).all()


def test_coherence_optimal_rows_all_have_the_least_coherence():
    design, plain = (tp.make_design(CASES["skewed"], 3000, method, degree=3) for method in ("coherence-optimal", "mc"))
    peaks = design.basis(design.X).square().amax(dim=1) * design.sample_weight
    torch.testing.assert_close(peaks, peaks[0].expand(3000))
    assert design.diagnostics().coherence < plain.diagnostics().coherence / 10


@pytest.mark.parametrize("method", METHODS)
def test_every_design_can_be_fitted_with_fewer_runs_than_terms(method):
    design = tp.make_design(CASES["skewed"], 25, method, degree=4)
    assert set(design.X[:, 2].tolist()) <= {0, 1, 5}
    model = tp.SparsePCE(design.inputs, degree=[1, 2])
    model.fit(design.X, design.X[:, 0] * design.X[:, 2], design.sample_weight)
    assert float(model.moments().mean) == pytest.approx(4)


def test_far_points_warn():
    with pytest.warns(tp.InputWarning, match="beyond a tail probability of 1e-6 in load"):
        tp.make_design({"load": tp.Normal(), "gap": tp.Uniform(0, 1)}, 200, "christoffel", degree=12)
