import numpy as np
import pytest
import scipy.stats
import torch

import torchpce as tp
from torchpce.designs import METHODS, diagnose, optimal
from torchpce.designs.sequential import least_variance

pytestmark = pytest.mark.filterwarnings("ignore::torchpce.InputWarning")  # Weighted designs reach far into the tails.
CASES = {
    "bounded": tp.Inputs([tp.Uniform(1, 2), scipy.stats.beta(2, 5), 3.0]),
    "skewed": tp.Inputs(
        [tp.Gumbel(mean=5, std=1), tp.LogNormal(mean=2, std=1), tp.Discrete([0, 1, 5], [0.6, 0.3, 0.1])]
    ),
    "correlated": tp.Inputs([tp.Uniform(0, 1), tp.Normal()], [[1, 0.6], [0.6, 1]]),
}
MATRIX = torch.from_numpy(np.random.default_rng(0).standard_normal((60, 6)))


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


def log_volume(rows):
    return torch.linalg.svdvals(rows).log().sum()


def log_s_value(rows):
    rows = rows[:, : len(rows)]
    return log_volume(rows / rows.norm(dim=0))


@pytest.mark.parametrize(("choose", "criterion"), [(optimal.d_optimal, log_volume), (optimal.s_optimal, log_s_value)])
def test_greedy_updates_match_recomputation(choose, criterion):
    chosen = choose(MATRIX, 14)
    for k in range(14):
        values = {i: float(criterion(MATRIX[[*chosen[:k], i]])) for i in range(60) if i not in chosen[:k]}
        assert values[chosen[k]] == pytest.approx(max(values.values()), abs=1e-10)


def test_near_optimal_matches_recomputation():
    matrix = MATRIX[:30]
    chosen = optimal.near_optimal(matrix, 10)
    for k in range(1, 10):
        others, values = [i for i in range(30) if i not in chosen[:k]], []
        for i in others:
            unit = torch.nn.functional.normalize(matrix[[*chosen[:k], i]], dim=0)
            cosines = (unit.T @ unit)[~torch.eye(6, dtype=torch.bool)]
            values.append([cosines.abs().max(), cosines.square().mean()])
        values = np.array(values)
        assert (
            others[np.linalg.norm((values - values.min(axis=0)) / np.ptp(values, axis=0), axis=1).argmin()] == chosen[k]
        )


def test_integrated_variance_matches_recomputation():
    covariance, weights = MATRIX @ MATRIX.T + torch.eye(60), torch.linspace(0, 1, 60).double()
    chosen = [
        59,
        *least_variance([(covariance, torch.tensor(0.5))], weights, torch.ones(60, dtype=torch.bool), 5, given=1),
    ]

    def left(rows):
        explained = covariance[:, rows] @ torch.linalg.solve(
            covariance[rows][:, rows] + torch.eye(len(rows)) / 2, covariance[rows]
        )
        return weights @ (covariance - explained).diagonal()

    for k in range(1, 6):
        assert chosen[k] == min((i for i in range(60) if i not in chosen[:k]), key=lambda i: left([*chosen[:k], i]))


def test_diagnostics_of_a_gauss_rule():
    basis, (nodes, weights) = tp.Basis([tp.Normal()], 3), tp.polynomials.gauss_rule(tp.polynomials.Hermite(), 4)
    found = diagnose(basis, nodes[:, None], 4 * weights)
    assert (found.d_value, found.s_value, found.mutual_coherence, found.cross_correlation) == pytest.approx(
        (1, 1, 0, 0), abs=1e-12
    )
    assert diagnose(basis, nodes[:2, None]).d_value == 0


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
