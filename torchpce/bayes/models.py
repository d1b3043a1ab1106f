"""Linear regression whose coefficients are normal, each with a random variance that favours sparsity."""

import copy
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchpce.bayes.lomax import Lomax
from torchpce.core.errors import check_number


@dataclass(kw_only=True)
class SparseRegression:
    """A Pyro model: ``model(design, y=None, sample_weight=None)``, for an ``(n, terms)`` design matrix.

    Its sites are ``precision`` (of the noise), those of the prior, ``coefficients`` and ``y``. The defaults suit
    outputs of unit variance. A subclass defines ``variances``, and may define ``start``.

    The model broadcasts: plates and particles add dimensions on the left of every site, and each argument may have
    them too.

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
        """Sample the ``(..., terms)`` prior variances of the coefficients, without the intercept.

        Args:
            terms, runs: How many there are.
            noise: ``(...)`` the noise variance. It has dimensions only under a plate, and a fit uses none.
        """
        raise NotImplementedError("Use LaplaceModel or HorseshoeModel, or define variances in a subclass.")

    def start(self, variances: Tensor, runs: int, noise: Tensor) -> dict[str, Tensor]:
        """Values of the prior's sites that give about these variances."""
        return {}

    def scales(self, design: Tensor) -> tuple[Tensor, Tensor]:
        """Sample the ``(..., terms)`` prior variances and the ``(...)`` noise variance."""
        runs, terms = design.shape[-2:]
        if self.noise is None:
            shape, rate = design.new_tensor(self.noise_prior)
            noise = _bounded(1 / pyro.sample("precision", dist.Gamma(shape, rate)))
        else:
            noise = design.new_tensor(self.noise)
        if self.intercept is None:
            return self.variances(terms, runs, noise), noise
        variances = self.variances(terms - 1, runs, noise)
        return torch.nn.functional.pad(variances, (1, 0), value=self.intercept**2), noise

    def __call__(self, design: Tensor, y: Tensor | None = None, sample_weight: Tensor | None = None) -> Tensor:
        variances, noise = self.scales(design)
        variances = _bounded(variances)
        weights = design.new_ones(design.shape[-2]) if sample_weight is None else sample_weight
        run_variances = noise[..., None] / weights
        if self.collapsed:
            return pyro.sample("y", _marginal_distribution(design, variances, run_variances), obs=y)
        prior = dist.Normal(torch.zeros_like(variances), variances.sqrt())
        coefficients = pyro.sample("coefficients", prior.to_event(1))
        mean = (coefficients[..., None, :] @ design.mT).squeeze(-2)
        return pyro.sample("y", dist.Normal(mean, run_variances.sqrt()).to_event(1), obs=y)


@dataclass(kw_only=True)
class LaplaceModel(SparseRegression):
    """The hierarchy of Babacan, Molina and Katsaggelos (2010): ``γ_i ~ Exp(λ/2)`` and ``λ ~ Gamma(ν/2, ν/2)``.

    The variances are the site ``gamma``, and λ is ``rate``. Given λ, each coefficient has a Laplace distribution.

    With one rate, only the mode in γ is sparse, and FastLaplace finds that. The posterior is not: the largest
    coefficients set λ, which leaves every other term a variance of their order. To integrate over γ with about as
    many terms as runs, or more, give each term its own rate.

    Args:
        nu: ν. FastLaplace takes the limit 0.
        shared_rate: If not, ``γ_i ~ Exp(λ_i/2)``, where the ``λ_i`` are gamma variables with mean ``λ n / noise``, and
            are integrated out. Their shape is the site ``tail ~ Exp(1)``: the smaller it is, the more decades the
            coefficients span, and a large one gives all terms the same rate again.
    """

    nu: float = 0.01
    shared_rate: bool = True

    def variances(self, terms: int, runs: int, noise: Tensor) -> Tensor:
        half = noise.new_tensor(self.nu / 2)
        rate = pyro.sample("rate", dist.Gamma(half, half))
        if self.shared_rate:
            prior = dist.Exponential(rate[..., None] / 2)
        else:
            tail = pyro.sample("tail", dist.Exponential(noise.new_ones(())))
            scale = _bounded(2 * tail * noise / (runs * rate))
            prior = Lomax(scale[..., None], tail[..., None])
        return pyro.sample("gamma", prior.expand((*prior.batch_shape[:-1], terms)).to_event(1))

    def start(self, variances: Tensor, runs: int, noise: Tensor) -> dict[str, Tensor]:
        if self.shared_rate:
            return {"rate": 2 / variances.mean(), "gamma": variances.clamp_min(0.1 * variances.mean())}
        rate = 2 * noise / (runs * variances.median())
        return {"rate": rate, "tail": noise.new_tensor(0.2), "gamma": variances}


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
        return 1 / (1 / slab[..., None] + (overall[..., None] * local) ** -2)

    def start(self, variances: Tensor, runs: int, noise: Tensor) -> dict[str, Tensor]:
        overall = variances.median().sqrt()
        local = variances.sqrt() / overall
        return {"overall": overall, "local": local, "slab": noise.new_tensor(self.slab_scale**2)}

    def _overall_scale(self, terms: int, runs: int, noise: Tensor) -> Tensor:
        expected = min(runs / 4, terms / 2) if self.expected_terms is None else self.expected_terms
        return expected / max(terms - expected, 0.5) * (noise / runs).sqrt()


def collapsed_copy(model: SparseRegression) -> SparseRegression:
    """The same model with its coefficients integrated out."""
    model = copy.copy(model)
    model.collapsed = True
    return model


def triangular_root(factor: Tensor, stds: Tensor) -> Tensor:
    """The Cholesky factor of ``factor factorᵀ + diag(stds²)``, by QR, which works however ill-conditioned that is.

    Args:
        factor: ``(..., n, rank)``.
        stds: ``(..., n)``, positive.
    """
    diagonal = stds.diag_embed().expand(*factor.shape[:-1], -1)
    root = torch.linalg.qr(torch.cat([factor, diagonal], dim=-1).mT).R.mT
    pivots = root.diagonal(dim1=-2, dim2=-1)
    signs = torch.ones_like(pivots).copysign(pivots.detach())
    # No pivot is below its own standard deviation, except by rounding.
    return (root * signs[..., None, :]).tril(-1) + pivots.abs().maximum(stds).diag_embed()


def _marginal_distribution(design: Tensor, variances: Tensor, run_variances: Tensor) -> dist.Distribution:
    """Of the outputs, with the coefficients integrated out. It factorises the smaller of two matrices."""
    runs, terms = design.shape[-2:]
    mean = design.new_zeros(runs)
    factor = design * variances.sqrt()[..., None, :]
    if terms < runs:
        return dist.LowRankMultivariateNormal(mean, factor, run_variances)
    root, failures = torch.linalg.cholesky_ex(factor @ factor.mT + run_variances.diag_embed())
    if failures.any():
        root = triangular_root(factor.expand(*root.shape[:-1], terms), run_variances.sqrt())
    return dist.MultivariateNormal(mean, scale_tril=root)


def _bounded(variances: Tensor) -> Tensor:
    """Draws of a vague prior can overflow, and Pyro makes such draws just to learn a model's shapes."""
    largest = torch.finfo(variances.dtype).max ** 0.25
    return variances.clamp(largest**-2, largest)
