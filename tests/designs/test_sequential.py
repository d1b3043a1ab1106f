import numpy as np
import torch

from torchpce.designs.sequential import least_variance

MATRIX = torch.from_numpy(np.random.default_rng(0).standard_normal((60, 6)))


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
