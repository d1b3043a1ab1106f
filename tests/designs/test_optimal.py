import numpy as np
import pytest
import torch

from torchpce.designs import optimal

MATRIX = torch.from_numpy(np.random.default_rng(0).standard_normal((60, 6)))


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
