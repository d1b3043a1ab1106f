import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch

from torchpce.statistics import MEIGDLESND


@pytest.mark.parametrize("scale", [2.0, -0.5])
@pytest.mark.parametrize(
    "parameters", [(0.4, 1.5, 2.0, 9.0, 0.3, 0.4, 2.0, -1.0), (0.7, 4.0, 1.0, 3.0, -0.5, 0.2, -6.0, 1.5)]
)
def test_mixture_agrees_with_its_own_density(parameters, scale):
    law, x = MEIGDLESND(*parameters, shift=1.0, scale=scale), np.linspace(1e-6, 25, 40_001)
    y = 1 + scale * x
    pdf = law.pdf(y) * abs(scale)
    running = scipy.integrate.cumulative_trapezoid(pdf, x, initial=0)
    np.testing.assert_allclose(law.cdf(y[::40]), (running if scale > 0 else 1 - running)[::40], atol=2e-5)
    np.testing.assert_allclose(
        law.moment([0, 0.5, 2.2]), [scipy.integrate.trapezoid(pdf * x**r, x) for r in (0, 0.5, 2.2)], rtol=1e-5
    )
    assert (float(law.mean), float(law.variance)) == pytest.approx(
        (scipy.integrate.trapezoid(pdf * y, x), scipy.integrate.trapezoid(pdf * (y - float(law.mean)) ** 2, x)),
        rel=1e-4,
    )
    levels = np.array([1e-9, 0.02, 0.5, 0.9, 1 - 1e-7])
    np.testing.assert_allclose(law.cdf(law.icdf(levels)), levels, rtol=1e-7)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        assert scipy.stats.kstest(law.sample([3000]).numpy(), law.cdf).pvalue > 0.01
