"""What users stored with a release opens whole. Fixtures are never written again."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas
import pytest

import torchpce as tp
from tests.promises import stored

FIXTURES = Path(__file__).parent / "fixtures"
MODELS = sorted(FIXTURES.glob("models-*/*.pt"))
VERSION_1 = ["process", "truncated", "sparse", "bayesian", "kriging", "stochastic", "lambda", "auto"]
pytestmark = pytest.mark.filterwarnings("ignore::torchpce.FitWarning")  # The models are kept tiny.


def expected_of(path):
    return json.loads(path.with_name("expected.json").read_text())[path.stem]


def test_every_released_estimator_has_a_stored_model():
    names = json.loads((FIXTURES / "interface-0.1.0.json").read_text())["names"]
    released = {path.split(":")[1].split(".")[0] for path in names if path.startswith("torchpce.estimators:")}
    assert released <= {expected_of(path)["estimator"] for path in MODELS}


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_model_gives_its_results(path, tmp_path):
    model = tp.load(path)
    expected = expected_of(path)
    assert type(model).__name__ == expected["estimator"]
    assert set(expected["attributes"]) <= set(stored.attributes(model))
    for key, values in stored.results(model).items():
        assert values == pytest.approx(expected["results"][key], rel=1e-6, abs=1e-12), key
    model.save(tmp_path / "again.pt")
    again = tp.load(tmp_path / "again.pt")
    np.testing.assert_allclose(again.predict(stored.POINTS, True), model.predict(stored.POINTS, True), rtol=1e-10)


@pytest.mark.parametrize("name", VERSION_1)
def test_model_version_1_still_opens(name):
    model = tp.load(FIXTURES / f"{name}-1.pt")
    expected = pandas.read_csv(FIXTURES / "predictions-1.csv", index_col=0).loc[name]
    predicted = np.array(model.predict(stored.POINTS, True))
    assert predicted[..., 0].ravel() == pytest.approx(expected.to_numpy(), rel=1e-6)
    assert model.moments().mean.value[0] == pytest.approx(2 * 9 / 7, abs=0.15)


@pytest.mark.parametrize("name", ["process", "truncated", "sparse"])
def test_model_version_2_with_gradients_still_opens(name):
    """Each was fitted to 8 runs of load · (1 + gap) and their gradients, all a little noisy."""
    model = tp.load(FIXTURES / f"{name}-2.pt")
    expected = pandas.read_csv(FIXTURES / "predictions-2.csv", index_col=0).loc[name]
    assert np.ravel(model.predict(stored.POINTS, True)) == pytest.approx(expected.to_numpy(), rel=1e-4)
    assert model.moments().mean.value == pytest.approx(2 * 9 / 7, abs=0.02)
    assert model.cv_error(2) < 0.02


def test_journal_version_1_still_opens():
    journal = tp.read_journal(FIXTURES / "journal-1.jsonl")
    assert journal.X.shape == (3, 1)
    assert journal.runs[0].y.tolist() == [1 + 2j, 3]
    assert list(journal.errors) == [2]


def test_the_inputs_file_still_opens():
    path = FIXTURES / "inputs-0.1.0.toml"
    inputs = tp.Inputs.from_file(path)
    tables = tomllib.loads(path.read_text())["inputs"]
    assert inputs.names == list(tables)
    assert inputs["gravity"].mean == 9.81
    assert inputs["empirical"].icdf(0.5) == pytest.approx(5)
    for name in set(tables) - {"gravity", "empirical"}:
        moments = [float(word) for word in tables[name]["description"].split()]
        assert [inputs[name].mean, inputs[name].std] == pytest.approx(moments, abs=1e-6), name
    assert inputs.correlation[inputs.index("normal"), inputs.index("gumbel")] == 0.3
    assert inputs.family_choices[inputs.index("gumbel")] == "hermite"
    assert tp.Inputs.from_file(FIXTURES / "inputs-matrix-0.1.0.toml").correlation[0, 1] == 0.4
