import numpy as np
import pytest


@pytest.fixture
def random_problem():
    """Makes a design with a constant column, its outputs, and their four true coefficients among zeros."""

    def make(seed, n=40, terms=70, noise=0.1, mixing=0.0):
        rng = np.random.default_rng(seed)
        design = rng.standard_normal((n, terms))
        design += mixing * np.roll(design, 1, axis=1)
        design[:, 0] = 1
        truth = np.zeros(terms)
        truth[[0, 3, 8, 11]] = 2, 1, -0.7, 0.4
        return design, design @ truth + noise * rng.standard_normal(n), truth

    return make


@pytest.fixture
def standardised():
    """Makes the problem that scikit-learn's solvers take: centred, with unit columns and no constant."""

    def make(design, y):
        centred = design[:, 1:] - design[:, 1:].mean(axis=0)
        return centred / np.linalg.norm(centred, axis=0), y - y.mean()

    return make
