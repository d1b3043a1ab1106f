"""``Design``: where the runs lie in the inputs' distribution, as the checks read it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchpce.core.arrays import FloatArray, to_numpy
from torchpce.core.wording import remedy
from torchpce.fitting.runs import Runs
from torchpce.inputs import Inputs
from torchpce.inputs.near_copies import near_copy_labels, probability_levels

# The checks among several inputs look at this many points at most. More would only show effects too small to matter.
_MOST_SAMPLED = 1000


@dataclass(frozen=True)
class Design:
    """The distinct points of some runs, on the host. Near copies count as one.

    Attributes:
        inputs: The inputs.
        x: ``(n, d)`` physical values.
        levels: ``(n, d)`` each input's distribution function there.
        weights: ``(n,)`` the points' shares of the runs' weight.
    """

    inputs: Inputs
    x: FloatArray
    levels: FloatArray
    weights: FloatArray

    @classmethod
    def of(cls, runs: Runs) -> "Design":
        """That of checked runs."""
        labels = near_copy_labels(runs.inputs, runs.x)
        _, firsts = np.unique(labels, return_index=True)
        x = to_numpy(runs.x)[firsts]
        weights = np.bincount(labels, to_numpy(runs.weights))
        return cls(runs.inputs, x, probability_levels(runs.inputs, x), weights / weights.sum())

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def continuous(self) -> list[int]:
        """The places of the continuous inputs."""
        return [i for i, marginal in enumerate(self.inputs.marginals) if not marginal.is_discrete]

    @property
    def is_weighted(self) -> bool:
        """Whether the points have many different weights, and not just those that copies give."""
        return len(np.unique(self.weights)) > len(self) / 2

    @cached_property
    def sampled(self) -> "Design":
        """A random part of a large design."""
        if len(self) <= _MOST_SAMPLED:
            return self
        rows = np.random.default_rng(0).choice(len(self), _MOST_SAMPLED, replace=False)
        return Design(self.inputs, self.x[rows], self.levels[rows], self.weights[rows] / self.weights[rows].sum())

    def names(self, places: "list[int] | np.ndarray") -> list[str]:
        """The names of some inputs."""
        names = self.inputs.names
        return [names[i] for i in places]


def add_runs() -> str:
    """How to get the runs that are missing, as the end of a sentence."""
    return remedy(python="add the runs that propose() gives", command="add the runs that torchpce design --runs gives")
