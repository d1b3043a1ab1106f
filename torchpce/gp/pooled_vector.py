"""The hyperparameters of a spectrum as one free vector, and the prior that pools them across inputs.

Derivatives are written out: on a small problem, autograd would cost more than the linear algebra. For the
same reason these few numbers stay on the host, whatever device holds the runs.
"""

import math

import torch
from torch import Tensor

from torchpce.gp.spectrum import Spectrum, degree_features, spectrum_from_logs

MAX_RHO = 0.95
# Degrees of freedom of the prior on a spread, and so how readily the data overrule its scale.
_FREEDOM = 4
# Symmetry is each input's own affair, so parities are not pooled: each has a Student's t prior about 0.
_PARITY_FREEDOM, _PARITY_SCALE = 3, 0.5
# A parity that hints at a symmetry, one that stands for it, and the inputs to try it on.
_LEANS, _WHOLLY, _MOST_VARIANTS = 0.4, 8.0, 3


def _priors(kind: str, active: int) -> dict[str, tuple[float, float, float]]:
    """For each unconstrained hyperparameter: the mean and deviation of its average over the inputs, and the
    scale of its spread among them. A scale of 0 makes all inputs share it.
    """
    if kind == "geometric":
        return {"rho": (-1.4, 3.0, 2.0)}
    return {
        "rho": (-1.4, 3.0, 1.0),
        "amplitude": (math.log(min(0.5, 2 / active)), 5.0, 3.0),
        "parity": (0.0, math.inf, math.inf),
        "decay": (0.0, 1.0, 0.0),
        "additive": (-2.5, 3.0, 1.0),
    }


class Hyperprior:
    """Maps a free vector to a spectrum, and gives its negative log prior density.

    The vector holds logit ρ and, for the adaptive prior, log amplitude, parity, decay and log additive.

    Args:
        weights: ``(d, degrees)`` from ``degree_weights``.
        kind: ``"adaptive"`` or ``"geometric"``.
        isotropic: Whether all inputs share every hyperparameter.
    """

    def __init__(self, weights: Tensor, kind: str, isotropic: bool) -> None:
        self.weights, self.adaptive = weights, kind == "adaptive"
        active = weights[:, 0] > 0
        count = max(1, int(active.sum()))
        priors = _priors(kind, count)
        self.names = list(priors)
        centre, deviation, spread = torch.tensor(list(priors.values()), dtype=torch.float64).T
        sizes = torch.where(spread > 0, 1 if isotropic else count, 1)
        self.size = int(sizes.sum())
        # Where each input finds its value of each hyperparameter. A constant input borrows a neighbour's.
        ranks = (active.cumsum(dim=0) - 1).clamp_min(0)
        self.places = (sizes.cumsum(dim=0) - sizes)[:, None] + ranks.minimum(sizes[:, None] - 1)
        members = torch.eye(len(sizes), dtype=torch.float64).repeat_interleave(sizes, dim=1)
        self._members, self._average = members, members / sizes[:, None]
        self._centre, self._centre_precision = centre, deviation**-2
        self._spread_precision = torch.where(spread > 0, spread**-2 / _FREEDOM, 0.0)
        self._power = (_FREEDOM + sizes - 1).double()
        self._parity_precision = spread.isinf().double() @ members / (_PARITY_FREEDOM * _PARITY_SCALE**2)
        self._features = degree_features(weights, self.adaptive)

    def start(self, rho: float) -> Tensor:
        """A free vector at the prior's centre, but with the given ρ."""
        shift = math.log(rho / (MAX_RHO - rho)) - self._centre[0]
        return self._centre @ self._members + shift * self._members[0]

    def symmetric(self, free: Tensor) -> list[Tensor]:
        """Variants in which one input that leans to even or odd is wholly so, for those that lean most.

        The parity's heavy-tailed prior gives such an input a second optimum, which no descent need find. The
        amplitude moves too, so that the favoured degrees keep their variance.
        """
        amplitudes, parities = (self.places[self.names.index(name)].tolist() for name in ("amplitude", "parity"))
        values, variants = free.tolist(), []
        leaning = {
            pair for pair in zip(parities, amplitudes, strict=True) if _LEANS < abs(values[pair[0]]) < _WHOLLY / 2
        }
        for parity, amplitude in sorted(leaning, key=lambda pair: -abs(values[pair[0]]))[:_MOST_VARIANTS]:
            variants.append(free.clone())
            variants[-1][parity] = math.copysign(_WHOLLY, values[parity])
            variants[-1][amplitude] -= (_WHOLLY - abs(values[parity])) / 2
        return variants

    def values(self, free: Tensor) -> dict[str, Tensor]:
        """``(d,)`` hyperparameters by name."""
        values = {name: free[self.places[row]] for row, name in enumerate(self.names)}
        values["rho"] = MAX_RHO * values["rho"].sigmoid()
        return values | {name: values[name].exp() for name in ("amplitude", "additive") if name in values}

    def spectrum(self, free: Tensor, negligible: float = 0.0) -> Spectrum:
        """The spectrum, without negligible degrees."""
        table = free[self.places]
        logs = torch.cat([(MAX_RHO * table[:1].sigmoid()).log(), table[1:]]).T
        return spectrum_from_logs(self.weights, self._features, logs).trimmed(negligible)

    def pull_back(self, free: Tensor, spectrum: Spectrum, slopes: Spectrum) -> Tensor:
        """The gradient in the free vector of a function with these ``slopes`` in the spectrum."""
        additive = None if slopes.additive is None else slopes.additive[..., None]
        return self.push_forward(free, spectrum, slopes.product[..., None], additive)[:, 0]

    def push_forward(self, free: Tensor, spectrum: Spectrum, product: Tensor, additive: Tensor | None) -> Tensor:
        """``(size, ...)`` derivatives in the free vector, from ``(d, degrees, ...)`` ones in λ and in μ."""
        device, shape = product.device, product.shape[2:]
        by_log = product.flatten(2) * spectrum.product[..., None]
        features = self._features[:, : spectrum.degree].to(device)
        if additive is None or spectrum.additive is None:
            table = features @ by_log
        else:
            extra = additive.flatten(2) * spectrum.additive[..., None]
            table = torch.cat([features @ (by_log + extra), extra.sum(dim=1, keepdim=True)], dim=1)
        table = table.flatten(0, 1)
        summed = table.new_zeros(self.size, table.shape[1]).index_add(0, self.places.T.flatten().to(device), table)
        return (summed * self.stretch(free).to(device)[:, None]).view(-1, *shape)

    def stretch(self, free: Tensor) -> Tensor:
        """The derivative of log ρ in its free value, and 1 for every other entry."""
        return 1 - self._members[0] * free[: self.size].sigmoid()

    def penalty(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Negative log prior density, up to a constant, and its gradient.

        Deviations from the average are normal with a variance that is integrated out, so the data set the
        strength of the pooling.
        """
        offsets, deviations, scatter, parities = self._parts(free)
        value = self._centre_precision @ offsets.square() + self._power @ scatter.log()
        gradient = (self._centre_precision * offsets) @ self._average + self._stiffness(scatter) * deviations
        return (
            (value + (_PARITY_FREEDOM + 1) * parities.log().sum()) / 2,
            gradient + (_PARITY_FREEDOM + 1) * self._parity_precision / parities * free[: self.size],
        )

    def curvature(self, free: Tensor) -> Tensor:
        """The precision of the normal prior that has the same gradient here."""
        _, _, scatter, parities = self._parts(free)
        centring = torch.eye(self.size, dtype=free.dtype) - self._members.T @ self._average
        centres = self._average.T @ (self._centre_precision[:, None] * self._average)
        own = (_PARITY_FREEDOM + 1) * self._parity_precision / parities
        return centres + self._stiffness(scatter) * centring + own.diag()

    def _parts(self, free: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        free = free[: self.size]
        averages = self._average @ free
        deviations = free - averages @ self._members
        scatter = 1 + self._spread_precision * (self._members @ deviations.square())
        return averages - self._centre, deviations, scatter, 1 + self._parity_precision * free.square()

    def _stiffness(self, scatter: Tensor) -> Tensor:
        return (self._power * self._spread_precision / scatter) @ self._members
