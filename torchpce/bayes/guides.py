"""Pyro guides for a ``SparseRegression``: the one that SVI trains, and the one that holds a fit's posterior."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions import Transform, biject_to

from torchpce.bayes.isolation import isolated
from torchpce.bayes.models import SparseRegression, collapsed_copy, triangular_root

_FIRST_SPREAD = 0.3


@dataclass(frozen=True)
class LatentSite:
    """What a guide must know of one of a model's sites.

    Attributes:
        name: The site's name.
        centre: A value of it.
        transform: From unconstrained values to its support; for a positive site, the exponential.
        plates: The name, size and dimension of each plate that the model puts around it.
    """

    name: str
    centre: Tensor
    transform: Transform
    plates: tuple[tuple[str, int, int], ...]

    def normal(self, location: Tensor, spread: Tensor) -> dist.Distribution:
        """The distribution whose unconstrained values are independent and normal."""
        unconstrained = dist.Normal(location, spread).to_event(self.transform.domain.event_dim)
        return dist.TransformedDistribution(unconstrained, self.transform)

    def point(self) -> dist.Distribution:
        """All the mass at the centre."""
        return dist.Delta(self.centre, event_dim=self.transform.codomain.event_dim)


def latent_sites(model: SparseRegression, design: Tensor, y: Tensor, centres: Mapping[str, Tensor]) -> list[LatentSite]:
    """The model's sites without the coefficients. One that has no finite centre is put at an unconstrained 0."""

    def centre(site: dict) -> Tensor:
        shape = site["fn"].shape()
        given = centres.get(site["name"])
        if given is not None and given.isfinite().all():
            return given.detach().expand(shape)
        transform = biject_to(site["fn"].support)
        return transform(design.new_zeros(transform.inverse_shape(shape)))

    with isolated(seed=0):
        trace = poutine.trace(InitMessenger(centre)(collapsed_copy(model))).get_trace(design, y)
    sites = []
    for name, site in prune_subsample_sites(trace).iter_stochastic_nodes():
        plates = tuple((each.name, each.size, each.dim) for each in site["cond_indep_stack"] if each.vectorized)
        sites.append(LatentSite(name, site["value"], biject_to(site["fn"].support), plates))
    return sites


def _sample_sites(sites: list[LatentSite], distributions: list[dist.Distribution]) -> dict[str, Tensor]:
    """A draw of each site, inside the plates that it has in the model."""
    frames = {frame for site in sites for frame in site.plates}
    plates = {name: pyro.plate(name, size, dim=dim) for name, size, dim in sorted(frames)}
    values = {}
    for site, distribution in zip(sites, distributions, strict=True):
        with ExitStack() as stack:
            for name, _, _ in site.plates:
                stack.enter_context(plates[name])
            values[site.name] = pyro.sample(site.name, distribution)
    return values


class MeanFieldGuide:
    """Independent normals on the unconstrained sites, with parameters to train, which start at the sites' centres.

    Pyro's ``AutoNormal`` is the same family, but writes straight to the global parameter store.
    """

    def __init__(self, sites: list[LatentSite]) -> None:
        self.sites = sites
        self._starts = [site.transform.inv(site.centre) for site in sites]

    def __call__(self, design: Tensor, y: Tensor) -> dict[str, Tensor]:
        distributions = []
        for site, start in zip(self.sites, self._starts, strict=True):
            location = pyro.param(f"guide.{site.name}.location", start.clone)
            first_spread = torch.full_like(start, _FIRST_SPREAD)
            spread = pyro.param(f"guide.{site.name}.spread", first_spread, dist.constraints.softplus_positive)
            distributions.append(site.normal(location, spread))
        return _sample_sites(self.sites, distributions)


class PosteriorGuide:
    """A fit's posterior as a Pyro guide, called like its model. It has no parameters, and returns its draws by site.

    ``coefficients`` is normal, with the fit's mean and covariance. The other sites are independent of it: points where
    the fit has only a value, and otherwise log-normal, with the mean and spread that their logarithms have in the fit.

    Args:
        sites: The sites of the prior and the noise, each at its centre.
        spreads: The standard deviations of their unconstrained values, for those that are not points.
        mean: ``(terms,)`` the coefficients, or ``None`` for a collapsed model, which has no such site.
        root: ``(terms, rank)`` a square root of their covariance.
    """

    def __init__(
        self, sites: list[LatentSite], spreads: Mapping[str, Tensor], mean: Tensor | None, root: Tensor
    ) -> None:
        self._sites = sites
        self._distributions = [
            site.normal(site.transform.inv(site.centre), spreads[site.name]) if site.name in spreads else site.point()
            for site in sites
        ]
        self._coefficients = None if mean is None else _full_rank_normal(mean, root)

    def __call__(
        self, design: Tensor | None = None, y: Tensor | None = None, sample_weight: Tensor | None = None
    ) -> dict[str, Tensor]:
        values = _sample_sites(self._sites, self._distributions)
        if self._coefficients is not None:
            values["coefficients"] = pyro.sample("coefficients", self._coefficients)
        return values


def _full_rank_normal(mean: Tensor, root: Tensor) -> dist.Distribution:
    """A trace of independent scatter gives a density also to an exact fit, or to more terms than the fit has draws."""
    floor = 1e-6 * root.norm(dim=1) + 1e-15
    return dist.MultivariateNormal(mean, scale_tril=triangular_root(root, floor))
