import shlex

import numpy as np
import pandas
import pytest
import scipy.stats

import torchpce as tp
from torchpce.study.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_from_a_table(folder, capsys):
    truth = [tp.Uniform(2, 3), tp.Normal(-5e6, 1e5), tp.LogUniform(1e-6, 1e-2), tp.Discrete([1, 2, 3])]
    a, b, c, n = tp.Inputs(truth).sample(60, random_state=0).numpy().T
    odd = 'b "x"\\'
    columns = {"id": range(60), "a (mm)": a, odd: b, "c": c, "n": n, "y": a * n, "z": a + b / 1e5, "host": "left"}
    pandas.DataFrame(columns).to_csv("my runs.csv", index=False)
    assert main(["init", "my runs.csv", "-o", "inputs.toml"]) == 0
    printed = capsys.readouterr().out
    for line in (f"Inputs: a (mm), {odd}, c, n.", "Outputs: y, z.", "Left out, as ids or notes: id, host."):
        assert line in printed
    inputs = tp.Inputs.from_file("inputs.toml")
    assert (inputs.names, inputs.units) == (["a", odd, "c", "n"], {"a": "mm"})
    assert [each.name for each in inputs.marginals] == [each.name for each in truth]
    assert [each.std for each in inputs.marginals] == pytest.approx([each.std for each in truth], rel=0.1)
    assert (folder / "inputs.toml").read_text().count("# A guess") == 4
    assert main([*shlex.split(printed.splitlines()[-1])[1:-2], "--method", "pce-gpr"]) == 0

    assert main(["init", "my runs.csv", "--input-columns", "a:c"]) == 0
    assert len(tp.Inputs.from_file("inputs.toml")) == 3
    edited = (folder / "inputs.toml").read_text().replace("low = 2", "low = 1")
    (folder / "inputs.toml").write_text(edited)
    assert main(["init", "my runs.csv"]) == 2
    assert (folder / "inputs.toml").read_text() == edited


def assert_distributions(expected):
    inputs = tp.Inputs.from_file("inputs.toml")
    assert inputs.names == list(expected)
    for name, distribution in expected.items():
        np.testing.assert_allclose(inputs[name].icdf([0.1, 0.6, 0.95]), distribution.ppf([0.1, 0.6, 0.95]), rtol=1e-3)
    return inputs


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_from_salib(folder, separator):
    text = "# name low high\r\na -1 3\r\nb 5 2 g norm\r\n\r\nc 1 0.5 NA lognorm\r\nd 4 0.25 g triang\r\n"
    (folder / "params.txt").write_bytes(text.replace(" ", separator).encode("utf-8-sig"))
    assert main(["init", "params.txt"]) == 0
    stats = scipy.stats
    assert_distributions(
        {
            "a": stats.uniform(-1, 4),
            "b": stats.norm(5, 2),
            "c": stats.lognorm(0.5, scale=np.e),
            "d": stats.triang(0.25, 0, 4),
        }
    )


DAKOTA = """
method, sampling samples = 50  # variables come below
variables
  weibull_uncertain 1 alphas 2 betas 3 descriptor "w"
  normal_uncertain = 2, means = 2*10.  std_deviations = 1 2.d0
    lower_bounds = -inf 9   descriptors = 'R' 'R # 2'
  lognormal_uncertain = 1 lnuv_means = 5 error_factors = 3
  gumbel_uncertain = 1 alphas = 4 betas = 7 descriptors = 'g'
  continuous_design = 1 lower_bounds 1 upper_bounds 4 initial_point 2 descriptors 'x'
  uncertain_correlation_matrix = 1 0.5 0 0 0  0.5 1 0 0 0  0 0 1 0 0  0 0 0 1 0  0 0 0 0 1
responses
  descriptors = 'f'
"""


def test_from_dakota(folder, capsys):
    (folder / "study.in").write_text(DAKOTA)
    assert main(["init", "study.in"]) == 0
    assert "a guess for x." in capsys.readouterr().out
    stats = scipy.stats
    sigma = np.log(3) / stats.norm.ppf(0.95)
    expected = {
        "x": stats.uniform(1, 3),
        "R": stats.norm(10, 1),
        "R # 2": stats.truncnorm(-0.5, np.inf, 10, 2),
        "lnuv_1": stats.lognorm(sigma, scale=5 * np.exp(-(sigma**2) / 2)),
        "g": stats.gumbel_r(7, 0.25),
        "w": stats.weibull_min(2, scale=3),
    }
    X = assert_distributions(expected).sample(20_000, random_state=0).numpy()
    assert stats.spearmanr(X[:, 1], X[:, 2]).statistic == pytest.approx(0.5, abs=0.012)


def test_what_has_no_distribution_must_be_given_one(folder, capsys):
    (folder / "study.in").write_text("variables\n  poisson_uncertain = 1 lambdas = 2 descriptors 'k'\n")
    (folder / "deck.cir").write_text("R1 a b {{k}}\n")
    (folder / "simulator.toml").write_text("mine")
    for source in ("study.in", "deck.cir"):
        assert main(["init", source]) == 0
        assert "missing for k" in capsys.readouterr().out
        with pytest.raises(ValueError, match="input k: .* needs mean and std"):
            tp.Inputs.from_file("inputs.toml")
    assert (folder / "simulator.toml").read_text() == "mine"


def test_dakotas_short_forms(folder):
    (folder / "study.in").write_text(
        "variables\n normal_uncertain 3 means 1:3 std_deviations 3* 2.0 descriptors 'a' 'b' 'c'\n"
        " uniform 1 lower_bounds 4 upper_bounds 6 descriptors 'u'\n"
        " continuous_state 1 lower_bounds 2 upper_bounds 8 descriptors 's'\n"
    )
    assert main(["init", "study.in"]) == 0
    X = tp.Inputs.from_file("inputs.toml").sample(5000, random_state=0).numpy()
    np.testing.assert_allclose([X.mean(axis=0), X.std(axis=0)], [[1, 2, 3, 5, 5], [2, 2, 2, 3**-0.5, 0]], atol=0.01)


@pytest.mark.parametrize("method", ["polynomial_chaos", "local_reliability"])
def test_some_of_dakotas_methods_take_pearson_correlations(folder, method):
    (folder / "study.in").write_text(
        f"method {method}\nvariables\n lognormal_uncertain 2 lambdas 0 0 zetas 1 0.5\n"
        " uncertain_correlation_matrix 1 0.6 0.6 1\n"
    )
    assert main(["init", "study.in"]) == 0
    expected = np.log1p(0.6 * np.sqrt(np.expm1(1) * np.expm1(0.25))) / 0.5
    assert float(tp.Inputs.from_file("inputs.toml").correlation[0, 1]) == pytest.approx(expected, abs=1e-5)
