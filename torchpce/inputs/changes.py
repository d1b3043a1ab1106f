"""Inputs with some of their distributions changed."""

from collections.abc import Mapping

import torch

from torchpce.core.errors import about
from torchpce.inputs.adapters import as_marginal
from torchpce.inputs.categorical import Categorical
from torchpce.inputs.inputs import Inputs, as_inputs
from torchpce.inputs.marginal import Marginal


def changed_inputs(old: Inputs, changes: Inputs | Mapping[str, object]) -> Inputs:
    """The inputs in their old order, with the distributions that ``changes`` names.

    An ``Inputs`` that names them all, or has a correlation, sets the correlation too. Otherwise the old one stays.
    """
    if not isinstance(changes, Mapping):
        changes = as_inputs(changes)
    marginals = list(old.marginals)
    places = [old.index(name) for name in changes]
    for i, name in zip(places, changes, strict=True):
        marginals[i] = about(name, _replacement, old[i], changes[name])
        about(name, _check_domain, old[i], marginals[i])

    correlation = torch.eye(len(old), dtype=torch.float64, device="cpu")
    if isinstance(changes, Inputs):
        _check_units(old, changes)
    if isinstance(changes, Inputs) and changes.correlation is not None:
        rows = torch.tensor(places, device="cpu")
        correlation[rows[:, None], rows] = changes.correlation
    elif old.correlation is not None and not (isinstance(changes, Inputs) and len(changes) == len(old)):
        correlation = old.correlation
        fixed = [old.names[i] for i in old.correlated if marginals[i].is_discrete]
        if fixed:
            raise ValueError(f"{fixed[0]} is correlated with another input. To fix it, give all inputs as an Inputs.")
    by_name = dict(zip(old.names, marginals, strict=True))
    return Inputs(by_name, correlation, units=old.units).with_aliases(old.aliases)


def changed_names(old: Inputs, new: Inputs) -> list[str]:
    """The inputs whose own distribution differs."""
    return [name for name in old.names if old[name] != new[name]]


def _replacement(old: Marginal, given: object) -> Marginal:
    """Labels keep their old positions, which the predictor knows them by."""
    if not isinstance(old, Categorical):
        if isinstance(given, Categorical):
            raise ValueError("It was fitted as a number, so it can't become categorical.")
        return as_marginal(given)
    if isinstance(given, (str, int, float)):
        given = Categorical([given])
    if not isinstance(given, Categorical):
        raise ValueError(f"It was fitted as categorical, so it needs a Categorical or one label; got {given}.")
    return given.like(old)


def _check_domain(old: Marginal, new: Marginal) -> None:
    """A surrogate in the logarithm of an input has no value where that is not defined."""
    germ = old.germ()
    if germ.route == "log" and new != old and new.landmarks[-6] <= germ.origin:
        raise ValueError(
            f"It was fitted as {old}, so the surrogate is defined only above {germ.origin:g}, but {new} reaches that. "
            "Use a distribution that stays above it, such as a truncated one."
        )


def _check_units(old: Inputs, new: Inputs) -> None:
    for name, unit in new.units.items():
        fitted = old.unit(old.names[old.index(name)])
        if fitted and fitted != unit:
            raise ValueError(
                f"{name} was fitted in {fitted}, but its new distribution is in {unit}. Give it in {fitted}."
            )
