"""Plots of a fitted model. Each draws on ``ax``, or on a new figure, and returns the ``Axes``.

With several outputs, ``output`` picks one by name or place.
"""

from torchpce.study.plots.diagnostics import fit, held_out, runs, spectrum
from torchpce.study.plots.distributions import conditionals, density, tails
from torchpce.study.plots.sensitivity import indices, interactions, label_effects, main_effects, series

__all__ = [
    "conditionals",
    "density",
    "fit",
    "held_out",
    "indices",
    "interactions",
    "label_effects",
    "main_effects",
    "runs",
    "series",
    "spectrum",
    "tails",
]
