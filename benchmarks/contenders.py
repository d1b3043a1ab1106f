"""Our estimators and the peers behind one interface, with the settings that each peer gets."""

import warnings
from functools import cache
from typing import Any

import chaospy
import numpy as np
import openturns as ot
import scipy.special
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.linear_model import LassoLarsCV

import torchpce as tp
from benchmarks.common import Split
from benchmarks.measure import Contender

ot.TBB.SetThreadsNumber(1)
ot.Log.Show(ot.Log.NONE)


def ours(kind: Any, **options: Any) -> Contender:
    """An estimator of torchpce."""
    return lambda case: kind(case.inputs, **options).fit(case.X, case.y).predict


def our_lars(degree: int, q_norm: float) -> Contender:
    """Hybrid LARS with corrected leave-one-out, on a fixed basis."""
    return ours(tp.SparsePCE, solver="lars", degree=degree, q_norm=q_norm)


def openturns_lars(degree: int, q_norm: float) -> Contender:
    """The same method on the same terms. OpenTURNS' other settings are its defaults."""

    def fit(case: Split) -> Any:
        (law, families), d = _openturns_inputs(case.inputs), len(case.inputs)
        order = ot.HyperbolicAnisotropicEnumerateFunction(d, q_norm) if q_norm < 1 else ot.LinearEnumerateFunction(d)
        size = tp.polynomials.count_terms(d, degree, q_norm=q_norm)
        basis = ot.FixedStrategy(ot.OrthogonalProductPolynomialFactory(families, order), size)
        solver = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        y = case.y.reshape(len(case.y), -1)
        algorithm = ot.FunctionalChaosAlgorithm(case.X, y, law, basis, ot.LeastSquaresStrategy(solver))
        algorithm.run()
        model = algorithm.getResult().getMetaModel()
        return lambda X: np.asarray(model(X)).reshape(len(X), *case.y.shape[1:])

    return fit


@cache
def _openturns_inputs(inputs: tp.Inputs) -> tuple[Any, list[Any]]:
    """The same distribution, and polynomials: an input's own if independent and uniform or Gumbel, else Hermite's.

    OpenTURNS would build polynomials of a lognormal input too, but those are not complete, and fit worse.
    """
    marginals = [_openturns_marginal(each) for each in inputs.marginals]
    own = (each.law.dist.name in ("uniform", "gumbel_r") for each in inputs.marginals)
    measures = (marginal if kept else ot.Normal() for marginal, kept in zip(marginals, own, strict=True))
    families = list(map(ot.StandardDistributionPolynomialFactory, measures))
    if inputs.correlation is None:
        return ot.JointDistribution(marginals), families
    copula = ot.NormalCopula(ot.CorrelationMatrix(np.asarray(inputs.correlation)))
    return ot.JointDistribution(marginals, copula), [ot.HermiteFactory()] * len(marginals)


def _openturns_marginal(marginal: tp.Marginal) -> Any:
    law, moments = marginal.law, (marginal.mean, marginal.std)
    match law.dist.name:
        case "uniform":
            low, high = marginal.support  # It refuses a run that rounding puts outside.
            return ot.Uniform(low - 1e-9 * (high - low), high + 1e-9 * (high - low))
        case "norm":
            return ot.Normal(*moments)
        case "lognorm":
            return ot.LogNormalMuSigma(*moments).getDistribution()
        case "gumbel_r":
            return ot.GumbelMuSigma(*moments).getDistribution()
        case "truncnorm":
            (low, high), (loc, scale) = marginal.support, law.args[2:]
            return ot.TruncatedNormal(loc, scale, max(low, loc - 9 * scale), min(high, loc + 9 * scale))
    raise NotImplementedError(law.dist.name)


def chaospy_lars(degree: int, q_norm: float) -> Contender:
    """chaospy's regression with scikit-learn's ``LassoLarsCV``, on orthonormal polynomials of independent inputs.

    chaospy expands its polynomials in monomials, which cancel in physical units. So it gets standardised inputs:
    uniform ones on [-1, 1], and the others as normal scores.
    """

    def fit(case: Split) -> Any:
        laws = [marginal.law for marginal in case.inputs.marginals]
        uniform = np.array([law.dist.name == "uniform" for law in laws])

        def standard(X: np.ndarray) -> np.ndarray:
            levels = np.stack([law.cdf(column) for law, column in zip(laws, X.T, strict=True)])
            return np.where(uniform[:, None], 2 * levels - 1, scipy.special.ndtri(levels))

        with warnings.catch_warnings(action="ignore"):
            joint = chaospy.J(*(chaospy.Uniform(-1, 1) if each else chaospy.Normal() for each in uniform))
            terms = chaospy.generate_expansion(degree, joint, normed=True, cross_truncation=q_norm)
            y, solver = case.y.reshape(len(case.y), -1), LassoLarsCV(fit_intercept=False)
            means = y.mean(axis=0)
            models = [chaospy.fit_regression(terms, standard(case.X), each, model=solver) for each in (y - means).T]
        return lambda X: (chaospy.polynomial(models)(*standard(X)).T + means).reshape(len(X), *case.y.shape[1:])

    return fit


def scikit_learn(case: Split) -> Any:
    """An anisotropic RBF process with a noise term, on standardised inputs and outputs, from one start."""
    shift, scale, d = case.X.mean(axis=0), case.X.std(axis=0), case.X.shape[1]
    kernel = ConstantKernel(1, (1e-3, 1e7)) * RBF(np.full(d, d**0.5), (1e-2, 1e4)) + WhiteKernel(1e-2, (1e-12, 1))
    with warnings.catch_warnings(action="ignore"):
        model = GaussianProcessRegressor(kernel, normalize_y=True).fit((case.X - shift) / scale, case.y)
    return lambda X: model.predict((X - shift) / scale)


def everyone(degree: int, q_norm: float) -> dict[str, Contender]:
    """Our two defaults, LARS in three libraries on one basis, and scikit-learn's Gaussian process."""
    return {
        "PCEGPR": ours(tp.PCEGPR),
        "SparsePCE": ours(tp.SparsePCE),
        "Our LARS": our_lars(degree, q_norm),
        "OpenTURNS": openturns_lars(degree, q_norm),
        "chaospy": chaospy_lars(degree, q_norm),
        "scikit-learn": scikit_learn,
    }
