"""A new kind of member is one file, which this is, and one line in ``blend.LEARNERS``."""

import runpy
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torchpce as tp
from torchpce.expansion.model import Model
from torchpce.expansion.prediction import Prediction
from torchpce.expansion.unit_field import Features
from torchpce.fitting import blend
from torchpce.fitting.learner import Candidate, Learner


def waves(x):
    angles = 2 * torch.pi * x[:, :1] * torch.arange(1, 6)
    return torch.cat([torch.ones_like(x), angles.sin(), angles.cos()], dim=1)


@dataclass(eq=False)
class Fourier(Model):
    """A Fourier series in the first input, with a normal posterior of its coefficients."""

    inputs: tp.Inputs
    x: torch.Tensor
    weights: torch.Tensor
    root: torch.Tensor

    kind = "fourier"

    def predict(self, x):
        return Prediction(waves(x) @ self.weights, (waves(x) @ self.root).square().sum(dim=1, keepdim=True))

    def features(self, rng):
        return Features.exact(waves, self.root)

    def record(self):
        return {"kind": self.kind, "tensors": [self.x, self.weights, self.root]}

    @classmethod
    def from_record(cls, record, reader):
        return cls(reader.inputs, *record["tensors"])


class FourierLearner(Learner):
    name = "Fourier"

    def fit(self, output, seed, others):
        x, y = output.rows.x, output.rows.y
        q, r = torch.linalg.qr(waves(x))
        residuals = (y - q @ (q.T @ y))[:, 0] / (1 - q.square().sum(dim=1))
        error = output.mean_square(residuals)
        model = Fourier(output.runs.inputs, x, r.inverse() @ q.T @ y, r.inverse() * error**0.5)
        return Candidate(self.name, model, residuals, error, len(x))


def test_a_new_member_has_statistics_saving_and_the_verdict(monkeypatch, tmp_path):
    monkeypatch.setattr(blend, "LEARNERS", [*blend.LEARNERS, [FourierLearner()]])
    x = (np.arange(18) + np.random.default_rng(1).random(18)) / 18
    y = 2 + np.sin(10 * np.pi * x) + 1e-4 * np.random.default_rng(0).standard_normal(18)
    model = tp.AutoPCE([tp.Uniform(0, 1)]).fit(x, y)
    assert model.comparison_.to_frame().loc["Fourier", "weight"] == 1

    assert model.moments().mean.value == pytest.approx(2, abs=1e-3)
    assert model.moments().variance.value == pytest.approx(0.5, abs=1e-3)
    tail = model.exceedance(2.5)
    assert tail.low < 1 / 3 < tail.high
    assert model.verdict().grade == "good"
    assert model.sample_functions(8)([[0.05]]) == pytest.approx(np.full((8, 1), 3), abs=1e-3)

    model.save(tmp_path / "model.pt")
    np.testing.assert_array_equal(tp.load(tmp_path / "model.pt").predict(x, True), model.predict(x, True))
    model.export(tmp_path / "surrogate.py")
    assert runpy.run_path(tmp_path / "surrogate.py")["predict"](x[:, None]) == pytest.approx(model.predict(x), abs=1e-3)
