"""Linear regression whose coefficients are normal, each with a random variance that favours sparsity."""

from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchpce.core.errors import check_number


@dataclass(kw_only=True)
class SparseRegression:
    """A Pyro model: ``model(design, y=None, sample_weight=None)``, for an ``(n, terms)`` design matrix.

    Its sites are ``precision`` (of the noise), those of the prior, ``coefficients`` and ``y``. The defaults suit
    outputs of unit variance. A subclass defines ``variances``, and may define ``start``.

    Args:
        noise: The noise variance of a run of weight 1, or ``None`` to infer it.
        noise_prior: The shape and rate of the precision's gamma prior.
        intercept: The prior standard deviation of column 0's coefficient, or ``None`` to treat it like the others.
        collapsed: Whether to integrate the coefficients out. That removes the funnel between a coefficient and
            its variance, which defeats both NUTS and a mean-field guide.
    """

    noise: float | None = None
    noise_prior: tuple[float, float] = (0.01, 1e-9)
    intercept: float | None = 10.0
    collapsed: bool = False

    def __post_init__(self) -> None:
        for name in ("noise", "intercept"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), above=0)

    def variances(self, terms: int, runs: int, noise: Tensor) -> Tensor:
        """Sample the ``(terms,)`` prior variances of the coefficients, without the intercept."""
        raise NotImplementedError("Use LaplaceModel or HorseshoeModel, or define variances in a subclass.")

    def start(self, variances: Tensor, runs: int, noise: Tensor) -> dict[str, Tensor]:
        """Values of the prior's sites that give about these variances."""
        return {}

    def scales(self, design: Tensor) -> tuple[Tensor, Tensor]:
        """Sample the ``(terms,)`` prior variances and the noise variance."""
        runs, terms = design.shape
        if self.noise is None:
            shape, rate = design.new_tensor(self.noise_prior)
            noise = 1 / pyro.sample("precision", dist.Gamma(shape, rate))
        else:
            noise = design.new_tensor(self.noise)
        if self.intercept is None:
            return self.variances(terms, runs, noise), noise
        variances = self.variances(terms - 1, runs, noise)
        return torch.nn.functional.pad(variances, (1, 0), value=self.intercept**2), noise

    def __call__(self, design: Tensor, y: Tensor | None = None, sample_weight: Tensor | None = None) -> Tensor:
        variances, noise = self.scales(design)
        weights = design.new_ones(len(design)) if sample_weight is None else sample_weight
        run_variances = noise / weights
        if self.collapsed:
            return pyro.sample("y", _marginal_distribution(design, variances, run_variances), obs=y)
        prior = dist.Normal(torch.zeros_like(variances), variances.sqrt())
        coefficients = pyro.sample("coefficients", prior.to_event(1))
        likelihood = dist.Normal(coefficients @ design.T, run_variances.sqrt())
        return pyro.sample("y", likelihood.to_event(1), obs=y)


def _marginal_distribution(design: Tensor, variances: Tensor, run_variances: Tensor) -> dist.Distribution:
    """Of the outputs, with the coefficients integrated out. It factorises the smaller of two matrices."""
    runs, terms = design.shape
    mean = torch.zeros_like(run_variances)
    factor = design * variances.sqrt()
    if terms < runs:
        return dist.LowRankMultivariateNormal(mean, factor, run_variances)
    root = torch.linalg.cholesky(factor @ factor.T + run_variances.diag())
    return dist.MultivariateNormal(mean, scale_tril=root)


@dataclass(kw_only=True)
class LaplaceModel(SparseRegression):
    """The hierarchy of Babacan, Molina and Katsaggelos (2010): ``γ_i ~ Exp(λ/2)`` and ``λ ~ Gamma(ν/2, ν/2)``.

    The variances are the site ``gamma``, and λ is ``rate``. Given λ, each coefficient has a Laplace distribution.

    Args:
        nu: ν. FastLaplace takes the limit 0.
    """

    nu: float = 0.01

    def variances(self, terms: int, runs: int, noise: Tensor) -> Tensor:
        half = noise.new_tensor(self.nu / 2)
        rate = pyro.sample("rate", dist.Gamma(half, half))
        return pyro.sample("gamma", dist.Exponential(rate / 2).expand([terms]).to_event(1))

    def start(self, variances: Tensor, runs: int, noise: Tensor) -> dict[str, Tensor]:
        return {"rate": 2 / variances.mean(), "gamma": variances.clamp_min(0.1 * variances.mean())}


@dataclass(kw_only=True)
class HorseshoeModel(SparseRegression):
    """The regularised horseshoe (Piironen and Vehtari 2017), with the sites ``overall``, ``local`` and ``slab``.

    It shrinks small coefficients to zero and leaves large ones alone, where a Laplace prior must trade the two.

    Args:
        expected_terms: A guess of how many coefficients matter; by default a quarter of the runs, or half the terms.
        slab_scale: The typical size of the largest coefficients.
        slab_freedom: The degrees of freedom of their Student's t distribution.
    """

    expected_terms: float | None = None
    slab_scale: float = 1.0
    slab_freedom: float = 4.0

    def variances(self, terms: int, runs: int, noise: Tensor) -> Tensor:
        half = noise.new_tensor(self.slab_freedom / 2)
        overall = pyro.sample("overall", dist.HalfCauchy(self._overall_scale(terms, runs, noise)))
        local = pyro.sample("local", dist.HalfCauchy(noise.new_ones(terms)).to_event(1))
        slab = pyro.sample("slab", dist.InverseGamma(half, half * self.slab_scale**2))
        return 1 / (1 / slab + (overall * local) ** -2)

    def start(self, variances: Tensor, runs: int, noise: Tensor) -> dict[str, Tensor]:
        overall = variances.median().sqrt()
        local = variances.sqrt() / overall
        return {"overall": overall, "local": local, "slab": noise.new_tensor(self.slab_scale**2)}

    def _overall_scale(self, terms: int, runs: int, noise: Tensor) -> Tensor:
        expected = min(runs / 4, terms / 2) if self.expected_terms is None else self.expected_terms
        return expected / max(terms - expected, 0.5) * (noise / runs).sqrt()
