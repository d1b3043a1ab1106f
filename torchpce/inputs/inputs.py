"""``Inputs``: the joint distribution of a simulator's inputs."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchpce.core.arrays import FloatArray, Result, as_tensor, holds_tensors, in_kind, to_numpy
from torchpce.core.errors import TooLargeError, about, check_choice, check_count, listing, suggest
from torchpce.core.labels import column_names, labels_of, plain_text, select
from torchpce.core.modes import cached_property, lasting_tensors
from torchpce.core.random import RandomState, make_rng
from torchpce.core.units import PURE, name_and_unit
from torchpce.inputs.adapters import as_marginal
from torchpce.inputs.categorical import Categorical
from torchpce.inputs.copula import correlated_columns, correlation_matrix
from torchpce.inputs.dependence import dependence_links
from torchpce.inputs.domain import check_finite, nearest_value
from torchpce.inputs.frozen import quantile_at_score
from torchpce.inputs.germ import GermMap, values_at_scores
from torchpce.inputs.infer import infer_correlation, infer_marginal, warn_of_dependence
from torchpce.inputs.label_columns import text_inputs, with_positions
from torchpce.inputs.marginal import FAMILIES, Germ, Marginal
from torchpce.inputs.sampling import unit_sample
from torchpce.inputs.toml_file import read_inputs
from torchpce.polynomials import Family

if TYPE_CHECKING:
    import pandas

MOST_INPUTS = 2000
# In a larger sample than this, chance gives no dependence that the verdict would find.
_MOST_TIED_BY_CHANCE = 400
_MOST_DRAWS = 4


class Inputs:
    """Named marginals, joined by a Gaussian copula or independent. Immutable.

    ``inputs["load"]`` gives one input's ``Marginal``.

    Args:
        marginals: A dict by name, or a list, whose entries are named ``x1``, ``x2``, ... Each is one of our
            marginals, a frozen SciPy distribution, a torch distribution, or a number for a fixed input.
        correlation: The copula's ``(d, d)`` matrix, or a dict from pairs of names to its entries.
        families: The polynomials of each input: ``"auto"``, ``"native"``, ``"hermite"`` or ``"legendre"``.
            One for all, a list, or a dict by name. Correlated inputs always use Hermite's.
        units: The units of some inputs, by name, for reports and for reading tables.

    Examples:
        >>> import torchpce as tp
        >>> inputs = tp.Inputs({"load": tp.Gumbel(mean=900, std=130), "depth": tp.Uniform(9, 11), "g": 9.81})
        >>> inputs.names
        ['load', 'depth', 'g']
        >>> inputs.sample(30, random_state=0).shape
        torch.Size([30, 3])
    """

    def __init__(
        self,
        marginals: Mapping[str, Any] | Sequence[Any],
        correlation: Any = None,
        *,
        families: str | Sequence[str] | Mapping[str, str] = "auto",
        units: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(marginals, Mapping):
            if isinstance(marginals, str) or not isinstance(marginals, Sequence):
                raise TypeError(f"marginals must be a dict or a list of distributions; got {marginals!r}.")
            marginals = dict(zip(default_names(len(marginals)), marginals, strict=True))
        if not marginals or not all(isinstance(name, str) for name in marginals):
            raise ValueError("Inputs needs at least one marginal, and names that are text.")
        _check_size(len(marginals))
        self._names = tuple(map(plain_text, marginals))
        #: What a fitted table called the inputs, if they have no names of their own.
        self.aliases: tuple[str, ...] = ()
        self.marginals: tuple[Marginal, ...] = tuple(
            about(name, as_marginal, given) for name, given in marginals.items()
        )
        with lasting_tensors():
            self.correlation: Tensor | None = self._checked_correlation(correlation)
            self.factor: Tensor | None = None if self.correlation is None else torch.linalg.cholesky(self.correlation)
        self.family_choices: tuple[str, ...] = self._family_choices(families)
        self.units = {self._names[self.index(name)]: str(unit) for name, unit in (units or {}).items() if unit}

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Inputs":
        """Read a TOML file with one ``[inputs.NAME]`` table for each input."""

        def read() -> Inputs:
            file = read_inputs(path)
            return cls(file.marginals, file.correlation, families=file.families, units=file.units)

        return about(os.fspath(path), read)

    @classmethod
    def from_data(
        cls, X: Any, *, method: str = "auto", correlation: bool | None = None, names: Sequence[str] | None = None
    ) -> "Inputs":
        """Infer the inputs from ``(n, d)`` values.

        Args:
            X: The values. A data frame's columns give the names, and one of text is ``Categorical``.
            method: ``"auto"`` takes a normal, uniform, lognormal, log-uniform or Gumbel distribution where one
                fits, and an empirical one elsewhere. ``"empirical"`` never takes a named distribution.
            correlation: Whether to fit a copula to clearly dependent columns. ``None`` doesn't, but warns.
            names: The inputs' names, if ``X`` has none.
        """
        parametric = check_choice("method", method, ("auto", "empirical")) == "auto"
        categories = text_inputs(X)
        table = as_tensor(with_positions(X, categories), "X")
        if table.ndim != 2 or len(table) < 2 or not table.shape[1]:
            raise ValueError(f"X must have shape (n, d) with at least 2 rows; got {tuple(table.shape)}.")
        _check_size(table.shape[1])
        names = list(names or column_names(X) or default_names(table.shape[1]))
        if len(names) != table.shape[1]:
            raise ValueError(f"X has {table.shape[1]} columns, but there are {len(names)} names.")
        if len(set(names)) < len(names):
            repeated = max(names, key=names.count)
            raise ValueError(f"X has several columns named {repeated!r}. Rename them.")
        check_finite(table, names)
        values = to_numpy(table)
        marginals = {name: infer_marginal(x, parametric) for name, x in zip(names, values.T, strict=True)}
        marginals |= {names[i]: marginal for i, marginal in categories.items()}
        continuous = np.array([not marginal.is_discrete for marginal in marginals.values()])
        matrix = infer_correlation(values, continuous)
        if correlation is None:
            warn_of_dependence(matrix, names)
        return cls(marginals, matrix if correlation else None)

    @property
    def names(self) -> list[str]:
        """The inputs' names, in column order."""
        return list(self._names)

    @cached_property
    def correlated(self) -> list[int]:
        """Positions of the inputs that are correlated with another."""
        return [] if self.correlation is None else correlated_columns(self.correlation)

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
        """The highest degree of each input, which is 0 for a constant, 1 for a two-valued input, and so on."""
        return [family.max_degree for family in self.families]

    @cached_property
    def categories(self) -> dict[int, Categorical]:
        """The categorical inputs, by position."""
        return {i: marginal for i, marginal in enumerate(self.marginals) if isinstance(marginal, Categorical)}

    @property
    def limits(self) -> dict[str, Any]:
        """What the functions of multi-indices need to know of the inputs, as keyword arguments."""
        return {"max_degrees": self.max_degrees, "unordered": tuple(self.categories)}

    def index(self, key: str | int) -> int:
        """The column of an input given by name or position."""
        if isinstance(key, str) and key in self._names:
            return self._names.index(key)
        if isinstance(key, str) and key in self.aliases:
            return self.aliases.index(key)
        if isinstance(key, (int, np.integer)) and -len(self) <= key < len(self):
            return int(key) % len(self)
        raise ValueError(f"No input {key!r}; there are {listing(self._names)}.{suggest(key, self._names)}")

    def unit(self, name: str) -> str:
        """An input's unit, as declared or as in a name such as ``"L (m)"``; empty if it has none."""
        return self.units.get(name) or name_and_unit(name, pure=PURE)[1]

    def with_families(self, families: str | Sequence[str] | Mapping[str, str]) -> "Inputs":
        """The same joint distribution with other polynomials."""
        marginals = dict(zip(self._names, self.marginals, strict=True))
        return Inputs(marginals, self.correlation, families=families, units=self.units).with_aliases(self.aliases)

    def to_fit(self) -> "Inputs":
        """The inputs that a model is fitted in: these or, if a correlated one has a bound, the same but independent.

        A simulator does not know that its inputs are correlated, so the dependence need only enter the statistics.
        """
        if all(self.marginals[i].suits_normal_germ for i in self.correlated):
            return self
        marginals = dict(zip(self._names, self.marginals, strict=True))
        families = ["auto" if i in self.correlated else choice for i, choice in enumerate(self.family_choices)]
        return Inputs(marginals, families=families, units=self.units).with_aliases(self.aliases)

    def extended(self, added: Mapping[str, Marginal]) -> "Inputs":
        """These inputs, followed by independent ones."""
        correlation = self.correlation
        if correlation is not None:
            correlation = torch.block_diag(correlation, torch.eye(len(added), dtype=torch.float64, device="cpu"))
        marginals = dict(zip(self._names, self.marginals, strict=True)) | dict(added)
        return Inputs(marginals, correlation, families=[*self.family_choices, *["auto"] * len(added)], units=self.units)

    def with_aliases(self, aliases: Sequence[str]) -> "Inputs":
        """The same inputs, which also answer to these column names in a table."""
        if tuple(aliases) == self.aliases:
            return self
        inputs = copy.copy(self)
        inputs.aliases = tuple(aliases)
        return inputs

    def named_like(self, X: object) -> "Inputs":
        """Inputs that came as a list, with a table's column names as aliases. Any others as they are."""
        given = column_names(X)
        if given is None or self._labels_among(given) is not None:
            return self
        return self.with_aliases(given) if len(set(given)) == len(given) == len(self) else self

    def sample(self, n: int, method: str = "lhs", random_state: RandomState = None) -> Tensor:
        """A float64 tensor ``(n, d)``, by ``"lhs"``, ``"maximin"``, ``"mc"``, ``"sobol"`` or ``"halton"``.

        The rare small sample in which chance ties inputs together is drawn again.
        """
        n = check_count("n", n)
        rng = make_rng(random_state)
        is_continuous = np.array([not marginal.is_discrete for marginal in self.marginals])
        for _ in range(_MOST_DRAWS):
            levels = unit_sample(n, len(self), method, rng)
            x = self.at_levels(levels)
            ranked = np.where(is_continuous, levels, x.numpy())
            if n > _MOST_TIED_BY_CHANCE or not dependence_links(ranked, is_continuous):
                break
        return x

    def at_levels(self, levels: FloatArray) -> Tensor:
        """Physical values at ``(n, d)`` independent probabilities."""
        scores = scipy.special.ndtri(levels)
        if self.factor is not None:
            scores = scores @ self.factor.numpy().T
        columns = []
        for i, marginal in enumerate(self.marginals):
            low, high = marginal.support
            columns.append(quantile_at_score(marginal.law, scores[:, i]).clip(low, high))
        return torch.from_numpy(np.stack(columns, axis=1))

    def from_scores(self, scores: Tensor) -> Tensor:
        """Physical values at ``(..., d)`` independent standard normal scores. Differentiable, and on their device."""
        if self.factor is not None:
            scores = scores @ self.factor.to(scores).T
        columns = []
        for i, (marginal, germ) in enumerate(zip(self.marginals, self.germs, strict=True)):
            columns.append(values_at_scores(marginal, germ, scores[..., i]))
        return torch.stack(columns, dim=-1)

    def germ_map(self) -> GermMap:
        """A new module that maps physical values to the germ."""
        return GermMap(self.marginals, self.germs, self.factor)

    @overload
    def to_germ(self, X: Tensor) -> Tensor: ...
    @overload
    def to_germ(self, X: Any) -> FloatArray: ...
    def to_germ(self, X: Any) -> Result:
        """The germ at ``(..., d)`` physical values. Differentiable."""
        germ = self._map(self.columns(X))
        return in_kind(germ, holds_tensors(X))

    @overload
    def from_germ(self, germ: Tensor) -> Tensor: ...
    @overload
    def from_germ(self, germ: Any) -> FloatArray: ...
    def from_germ(self, germ: Any) -> Result:
        """Physical values at ``(..., d)`` points of the germ. Discrete inputs land on their own values."""
        values = self._map.inverse(self.columns(germ))
        columns = []
        for marginal, column in zip(self.marginals, values.unbind(dim=-1), strict=True):
            columns.append(nearest_value(marginal, column) if marginal.is_discrete else column)
        return in_kind(torch.stack(columns, dim=-1), holds_tensors(germ))

    def columns(self, X: Any, device: torch.device | str | None = None) -> Tensor:
        """``X`` as a float64 tensor ``(..., d)``. What has labels, as a table or a series, is matched by them."""
        return self._columns(X, device, self.categories)

    def by_input(self, values: Any) -> Tensor:
        """The same for numbers that belong to the inputs, such as derivatives, and so are never labels."""
        return self._columns(values, None, {})

    def _columns(self, X: Any, device: torch.device | str | None, categories: dict[int, Categorical]) -> Tensor:
        given = labels_of(X)
        labels = None if given is None else self._labels_among(given)
        if labels is not None:
            X = select(X, labels, "X", "input")
        table = as_tensor(with_positions(X, categories, self._names), "X", device)
        if table.ndim == 0 or table.shape[-1] != len(self):
            raise ValueError(
                f"X must have one column for each of the {len(self)} inputs ({listing(self._names)}); "
                f"got shape {tuple(table.shape)}. Samples are rows."
            )
        return table

    def to_frame(self, X: Any) -> "pandas.DataFrame":
        """``(n, d)`` points as a data frame, with the inputs' names, and with labels in place of their positions."""
        import pandas

        columns = to_numpy(self.columns(X)).reshape(-1, len(self)).T
        labels = {self._names[i]: marginal.labels_at(columns[i]) for i, marginal in self.categories.items()}
        return pandas.DataFrame(dict(zip(self._names, columns, strict=True)) | labels)

    @cached_property
    def _map(self) -> GermMap:
        return self.germ_map()

    def _labels_among(self, given: list[str]) -> tuple[str, ...] | None:
        """What to look for among some labels. ``None`` means by position: the inputs have no names that apply."""
        if not set(given).isdisjoint(self.aliases):
            return self.aliases
        has_default_names = self.names == default_names(len(self))
        return None if has_default_names and set(given).isdisjoint(self._names) else self._names

    def _checked_correlation(self, correlation: object) -> Tensor | None:
        """``(d, d)`` the copula's matrix, or ``None`` for independence."""
        if correlation is None:
            return None
        matrix = correlation_matrix(correlation, self.names, self.index)
        correlated = correlated_columns(matrix)
        discrete = [self._names[i] for i in correlated if self.marginals[i].is_discrete]
        if discrete:
            raise ValueError(f"Only continuous inputs can be correlated; {listing(discrete)} is not.")
        return matrix if correlated else None

    def _family_choices(self, families: str | Sequence[str] | Mapping[str, str]) -> tuple[str, ...]:
        """One of ``FAMILIES`` for each input."""
        if isinstance(families, str):  # Discrete inputs have no choice, so one word for all passes them by.
            check_choice("families", families, FAMILIES)
            choices = ["auto" if marginal.is_discrete else families for marginal in self.marginals]
        elif isinstance(families, Mapping):
            by_column = {self.index(name): family for name, family in families.items()}
            choices = [by_column.get(i, "auto") for i in range(len(self))]
        else:
            choices = list(families)
            if len(choices) != len(self):
                raise ValueError(f"families must have one entry for each of {len(self)} inputs; got {len(choices)}.")
        for choice in choices:
            check_choice("A family", choice, FAMILIES)
        for i in self.correlated:
            choices[i] = "hermite"
        return tuple(choices)

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, key: str | int) -> Marginal:
        return self.marginals[self.index(key)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Inputs":
        return self

    def __repr__(self) -> str:
        entries = [f"{name!r}: {marginal}" for name, marginal in zip(self._names, self.marginals, strict=True)]
        correlation = ", correlation=..." if self.correlated else ""
        return f"Inputs({{{listing(entries, 20)}}}{correlation})"


def as_inputs(inputs: Any) -> Inputs:
    """``inputs`` itself, or the ``Inputs`` of a dict or list of marginals."""
    return inputs if isinstance(inputs, Inputs) else Inputs(inputs)


def default_names(d: int) -> list[str]:
    """``x1``, ``x2``, ..., for inputs that came without names."""
    return [f"x{i + 1}" for i in range(d)]


def _check_size(count: int) -> None:
    if count > MOST_INPUTS:
        raise TooLargeError(f"There can be up to {MOST_INPUTS:,} inputs; got {count:,}. Are runs and inputs swapped?")
