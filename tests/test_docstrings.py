"""The examples in the docstrings of the public names."""

import doctest
import inspect

import pytest
import sklearn.base
import torch

import torchpce as tp
from torchpce.estimators.base import Estimator
from torchpce.estimators.surrogate import Surrogate

PUBLIC = dict.fromkeys(getattr(module, name) for module in (tp, tp.statistics, tp.solvers) for name in module.__all__)
OWNERS = [*PUBLIC, Estimator, Surrogate]
EXAMPLES = [test for owner in OWNERS for test in doctest.DocTestFinder().find(owner, globs={}) if test.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_prints_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    with torch.random.fork_rng([]):
        results = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not results.failed, "".join(report)


def test_every_estimator_and_main_function_has_an_example():
    values = [getattr(tp, name) for name in tp.__all__]
    estimators = [each for each in values if inspect.isclass(each) and issubclass(each, sklearn.base.BaseEstimator)]
    functions = [each for each in values if inspect.isfunction(each)]
    assert tp.AutoPCE in estimators
    assert [each.__name__ for each in estimators + functions if ">>>" not in each.__doc__] == []
