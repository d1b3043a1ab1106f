"""``Inputs``: the joint law of a simulator's inputs."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.core.arrays import as_tensor, column_names, in_kind, to_numpy
from torchpce.core.errors import InputWarning, TooLargeError, about, check_choice, check_count, listing, suggest, warn
from torchpce.core.random import RandomState, make_rng
from torchpce.inputs.adapters import as_marginal
from torchpce.inputs.domain import check_finite, nearest_value
from torchpce.inputs.germ import GermMap
from torchpce.inputs.infer import infer_correlation, infer_marginal
from torchpce.inputs.marginal import FAMILIES, Germ, Marginal
from torchpce.inputs.normal_scores import quantile_at_score
from torchpce.inputs.sampling import unit_sample
from torchpce.inputs.toml_file import read_inputs
from torchpce.polynomials import Family, Hermite, Legendre

MOST_INPUTS = 2000


class Inputs:
    """Named marginals, joined by a Gaussian copula or independent. Immutable.

    Args:
        marginals: A dict by name, or a list, whose entries are named ``x1``, ``x2``, ... Each is one of our
            marginals, a frozen SciPy law, a torch distribution, or a number for a fixed input.
        correlation: The copula's ``(d, d)`` matrix, or a dict from pairs of names to its entries.
        families: The polynomials of each input: ``"auto"``, ``"native"``, ``"hermite"`` or ``"legendre"``.
            One for all, a list, or a dict by name. Correlated inputs always use Hermite's.
    """

    def __init__(
        self,
        marginals: Mapping[str, Any] | Sequence[Any],
        correlation: Any = None,
        *,
        families: str | Sequence[str] | Mapping[str, str] = "auto",
    ) -> None:
        if not isinstance(marginals, Mapping):
            if isinstance(marginals, str) or not isinstance(marginals, Sequence):
                raise TypeError(f"marginals must be a dict or a list of laws; got {marginals!r}.")
            marginals = dict(zip(default_names(len(marginals)), marginals, strict=True))
        if not marginals or not all(isinstance(name, str) for name in marginals):
            raise ValueError("Inputs needs at least one marginal, and names that are text.")
        _check_size(len(marginals))
        self._names = tuple(marginals)
        self.marginals = tuple(about(name, as_marginal, law) for name, law in marginals.items())
        self.correlation, self.factor = self._copula(correlation)
        self.family_choices = self._choices(families)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Inputs":
        """Read a TOML file with one ``[inputs.NAME]`` table for each input."""
        return about(os.fspath(path), lambda source: cls(**read_inputs(source)), path)

    @classmethod
    def from_data(
        cls, X: Any, *, method: str = "auto", correlation: bool | None = None, names: Sequence[str] | None = None
    ) -> "Inputs":
        """Infer the inputs from ``(n, d)`` values.

        Args:
            X: The values. A data frame's columns give the names.
            method: ``"auto"`` takes a normal, uniform, lognormal, log-uniform or Gumbel law where one fits,
                and an empirical one elsewhere. ``"empirical"`` never takes a named law.
            correlation: Whether to fit a copula to clearly dependent columns. ``None`` doesn't, but warns.
            names: The inputs' names, if ``X`` has none.
        """
        parametric = check_choice("method", method, ("auto", "empirical")) == "auto"
        table = as_tensor(X, "X")
        if table.ndim != 2 or len(table) < 2 or not table.shape[1]:
            raise ValueError(f"X must have shape (n, d) with at least 2 rows; got {tuple(table.shape)}.")
        _check_size(table.shape[1])
        names = list(names or column_names(X) or default_names(table.shape[1]))
        if len(names) != table.shape[1]:
            raise ValueError(f"X has {table.shape[1]} columns, but there are {len(names)} names.")
        if len(set(names)) < len(names):
            raise ValueError(f"X has several columns named {max(names, key=names.count)!r}. Rename them.")
        check_finite(table, names)
        values = to_numpy(table)
        marginals = {name: infer_marginal(x, parametric) for name, x in zip(names, values.T, strict=True)}
        matrix = infer_correlation(values, np.array([not m.is_discrete for m in marginals.values()]))
        if correlation is None and len(pairs := np.argwhere(np.triu(matrix, 1))):
            i, j = max(pairs, key=lambda pair: abs(matrix[tuple(pair)]))
            warn(
                f"{names[i]} and {names[j]} look dependent (correlation {matrix[i, j]:.2f}), but are treated "
                "as independent. Inputs.from_data(X, correlation=True) fits a copula.",
                InputWarning,
            )
        return cls(marginals, matrix if correlation else None)

    @property
    def names(self) -> list[str]:
        """The inputs' names, in column order."""
        return list(self._names)

    @cached_property
    def correlated(self) -> list[int]:
        """Positions of the inputs that are correlated with another."""
        return [] if self.correlation is None else _linked(self.correlation)

    @cached_property
    def germs(self) -> tuple[Germ, ...]:
        """Each input's route to its germ."""
        entries = zip(self._names, self.marginals, self.family_choices, strict=True)
        return tuple(about(name, marginal.germ, choice) for name, marginal, choice in entries)

    @property
    def families(self) -> list[Family]:
        """Each input's polynomials."""
        return [germ.family for germ in self.germs]

    @property
    def max_degrees(self) -> list[int]:
        """The highest degree of each input: 0 for a constant, 1 for a two-valued input, and so on."""
        return [family.max_degree for family in self.families]

    def index(self, key: str | int) -> int:
        """The column of an input given by name or position."""
        if isinstance(key, str) and key in self._names:
            return self._names.index(key)
        if isinstance(key, (int, np.integer)) and -len(self) <= key < len(self):
            return int(key) % len(self)
        raise ValueError(f"No input {key!r}; there are {listing(self._names)}.{suggest(key, self._names)}")

    def with_families(self, families: str | Sequence[str] | Mapping[str, str]) -> "Inputs":
        """The same joint law with other polynomials."""
        return Inputs(dict(zip(self._names, self.marginals, strict=True)), self.correlation, families=families)

    def sample(self, n: int, method: str = "lhs", random_state: RandomState = None) -> Tensor:
        """A float64 tensor ``(n, d)``, by ``"lhs"``, ``"maximin"``, ``"mc"``, ``"sobol"`` or ``"halton"``."""
        z = scipy.special.ndtri(unit_sample(check_count("n", n), len(self), method, make_rng(random_state)))
        if self.factor is not None:
            z = z @ self.factor.numpy().T
        columns = [quantile_at_score(m.law, z[:, i]).clip(*m.support) for i, m in enumerate(self.marginals)]
        return torch.from_numpy(np.stack(columns, axis=1))

    def from_scores(self, scores: Tensor) -> Tensor:
        """Physical values at ``(..., d)`` independent standard normal scores. Differentiable, and on their device."""
        scores, columns = scores if self.factor is None else scores @ self.factor.to(scores).T, []
        for i, (marginal, germ) in enumerate(zip(self.marginals, self.germs, strict=True)):
            z = scores[..., i]
            if marginal.is_discrete:
                x = torch.from_numpy(quantile_at_score(marginal.law, z.detach().cpu().numpy())).to(z)
            elif germ.route in ("linear", "log") and isinstance(germ.family, (Hermite, Legendre)):
                x = germ.shift + germ.scale * (z if isinstance(germ.family, Hermite) else (z / 2**0.5).erf())
                x = (x.exp() + germ.origin if germ.route == "log" else x).clamp(*marginal.support)
            else:
                x = marginal.scores.inverse(z)
            columns.append(x)
        return torch.stack(columns, dim=-1)

    def germ_map(self) -> GermMap:
        """A new module that maps physical values to the germ."""
        return GermMap(self.marginals, self.germs, self.factor)

    def to_germ(self, X: Any) -> Any:
        """The germ at ``(..., d)`` physical values. Differentiable."""
        return in_kind(self._map(self.columns(X)), isinstance(X, Tensor))

    def from_germ(self, germ: Any) -> Any:
        """Physical values at ``(..., d)`` points of the germ. Discrete inputs land on their own values."""
        columns = self._map.inverse(self.columns(germ)).unbind(dim=-1)
        snapped = [nearest_value(m, x) if m.is_discrete else x for m, x in zip(self.marginals, columns, strict=True)]
        return in_kind(torch.stack(snapped, dim=-1), isinstance(germ, Tensor))

    def columns(self, X: Any, device: torch.device | str | None = None) -> Tensor:
        """``X`` as a float64 tensor ``(..., d)``. A data frame's columns are matched by name."""
        given = column_names(X) if hasattr(X, "columns") else None
        unnamed = self.names == default_names(len(self))
        if given is not None and not (unnamed and set(given).isdisjoint(self._names)):
            if missing := [name for name in self._names if name not in given]:
                raise ValueError(
                    f"X has no column for the input {listing(missing)}; its columns are {listing(given)}."
                    f"{suggest(missing[0], set(given) - set(self._names))}"
                )
            X = X[self.names]
        table = as_tensor(X, "X", device)
        if table.ndim == 0 or table.shape[-1] != len(self):
            raise ValueError(
                f"X must have one column for each of the {len(self)} inputs ({listing(self._names)}); "
                f"got shape {tuple(table.shape)}. Samples are rows."
            )
        return table

    @cached_property
    def _map(self) -> GermMap:
        return self.germ_map()

    def _copula(self, correlation: Any) -> tuple[Tensor | None, Tensor | None]:
        """The checked correlation matrix and its Cholesky factor, or ``None`` for independence."""
        if correlation is None:
            return None, None
        identity = torch.eye(len(self), dtype=torch.float64)
        if isinstance(correlation, Mapping):
            matrix = identity.clone()
            for pair, value in correlation.items():
                if not isinstance(pair, tuple) or len(pair) != 2:
                    raise ValueError(f"correlation's keys must be pairs of names; got {pair!r}.")
                i, j = map(self.index, pair)
                matrix[i, j] = matrix[j, i] = as_tensor(value, "A correlation")
        else:
            if hasattr(correlation, "loc") and {*correlation.columns} == {*correlation.index} == {*self._names}:
                correlation = correlation.loc[self.names, self.names]
            matrix = as_tensor(correlation, "correlation", "cpu").detach()
        if matrix.shape != identity.shape:
            raise ValueError(f"correlation must have shape {tuple(identity.shape)}; got {tuple(matrix.shape)}.")
        if not ((matrix - matrix.T).abs().max() <= 1e-6 and (matrix.diagonal() - 1).abs().max() <= 1e-6):
            raise ValueError("correlation must be symmetric and finite, with ones on its diagonal.")
        matrix = ((matrix + matrix.T) / 2).fill_diagonal_(1)
        if (smallest := float(torch.linalg.eigvalsh(matrix)[0])) < 1e-10:
            raise ValueError(
                f"correlation must be positive definite; its smallest eigenvalue is {smallest:.3g}. "
                "Entries must lie between -1 and 1 and agree with each other."
            )
        if discrete := [self._names[i] for i in _linked(matrix) if self.marginals[i].is_discrete]:
            raise ValueError(f"Only continuous inputs can be correlated; {listing(discrete)} is not.")
        return (matrix, torch.linalg.cholesky(matrix)) if _linked(matrix) else (None, None)

    def _choices(self, families: str | Sequence[str] | Mapping[str, str]) -> tuple[str, ...]:
        if isinstance(families, str):  # Discrete inputs have no choice, so one word for all passes them by.
            check_choice("families", families, FAMILIES)
            choices = ["auto" if m.is_discrete else families for m in self.marginals]
        elif isinstance(families, Mapping):
            chosen = {self.index(name): family for name, family in families.items()}
            choices = [chosen.get(i, "auto") for i in range(len(self))]
        elif len(choices := list(families)) != len(self):
            raise ValueError(f"families must have one entry for each of {len(self)} inputs; got {len(choices)}.")
        choices = [check_choice("A family", choice, FAMILIES) for choice in choices]
        return tuple("hermite" if i in self.correlated else choice for i, choice in enumerate(choices))

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, key: str | int) -> Marginal:
        return self.marginals[self.index(key)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Inputs":
        return self

    def __repr__(self) -> str:
        entries = listing((f"{name!r}: {m}" for name, m in zip(self._names, self.marginals, strict=True)), 20)
        return f"Inputs({{{entries}}}{', correlation=...' if self.correlated else ''})"


def as_inputs(inputs: Any) -> Inputs:
    """``inputs`` itself, or the ``Inputs`` of a dict or list of marginals."""
    return inputs if isinstance(inputs, Inputs) else Inputs(inputs)


def default_names(d: int) -> list[str]:
    """``x1``, ``x2``, ..., for inputs that came without names."""
    return [f"x{i + 1}" for i in range(d)]


def _linked(correlation: Tensor) -> list[int]:
    return ((correlation != 0).sum(dim=1) > 1).nonzero()[:, 0].tolist()


def _check_size(count: int) -> None:
    if count > MOST_INPUTS:
        raise TooLargeError(f"There can be up to {MOST_INPUTS:,} inputs; got {count:,}. Are runs and inputs swapped?")
