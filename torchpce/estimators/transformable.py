"""``Transformable``: the base of the estimators that take ``transform=``."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torchpce.core.errors import check_choice
from torchpce.estimators.surrogate import Surrogate
from torchpce.expansion.model import Part
from torchpce.fitting import transformed
from torchpce.fitting.fit import Fit
from torchpce.fitting.learner import Candidate
from torchpce.fitting.output import Output
from torchpce.fitting.runs import Runs
from torchpce.fitting.transformed import FittedTransform
from torchpce.gp.transforms import Held


@dataclass(eq=False, repr=False, kw_only=True)
class Transformable(Surrogate):
    """A surrogate that can fit a transform of each output, and gives every result in physical units."""

    transform: str | None = None

    # What a subclass defines.

    def _checked_runs(self, runs: Runs) -> Runs:
        """Refuse bad options, and make any change to the runs that every fit needs."""
        return runs

    def _fit_plain(self, runs: Runs, seed: int) -> Fit:
        """Fit those runs without a transform."""
        raise NotImplementedError

    def _fit_transformed(self, output: Output, transform: Held, seed: int) -> Candidate:
        """Fit one output under a transform."""
        (part,) = self._fit_plain(transformed.transformed_runs(output, transform), seed).parts
        return transformed.as_candidate(part, output, transform, seed)

    # The option.

    @property
    def _transform(self) -> str | None:
        return self.__dict__.get("transform")

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options by name. None of them is an estimator, so ``deep`` changes nothing."""
        names = self._get_param_names()
        return {name: self._transform if name == "transform" else getattr(self, name) for name in names}

    # Fitting.

    def _fit(self, runs: Runs, seed: int) -> Fit:
        if self._transform is not None:
            check_choice("transform, if not None,", self._transform, ("log", "auto"))
        if self._transform == "log":
            transformed.check_logarithms(runs)
        runs = self._checked_runs(runs)
        if self._transform is None:
            return self._fit_plain(runs, seed)

        arguments = (runs, self._fit_transformed, seed)
        if self._transform == "log":
            return Fit(runs, self._map(partial(transformed.log_part, *arguments), runs.varying_columns(), runs))
        plain = self._fit_plain(runs, seed)
        return Fit(plain.runs, self._map(partial(transformed.auto_part, *arguments), plain.varying, runs))

    # Reading the fit.

    @property
    def transform_(self) -> FittedTransform | list[FittedTransform | None] | None:
        """The transform's name and parameters; for several outputs a list, with ``None`` for a constant one."""

        def of_part(_: object, part: Part) -> FittedTransform:
            described = part.model.described_transform(float(part.shift[0]), float(part.scale[0]))
            return FittedTransform(*(described or ("none", {}, 1.0)))

        return self._checked_fit().each(of_part)

    @property
    def _is_transformed(self) -> bool:
        return any(part.model.described_transform(0.0, 1.0) for part in self._checked_fit().parts)

    def _with_transform(self, description: str) -> str:
        """A method's description, and then its transform."""
        if not self._is_transformed:
            return description
        transform = self.transform_
        if isinstance(transform, list):
            return f"{description}, on transformed outputs"
        return f"{description}, with the transform {transform}"

    def _refuse_if_transformed(self, name: str, remedy: str, error: type[Exception] = AttributeError) -> None:
        if self._is_transformed:
            raise error(
                f"A fit with a transform has no {name} in physical units. {remedy}, or fit with transform=None."
            )


def _given_transform(estimator: Transformable) -> str:
    """The option. While it is ``None`` the attribute is absent, or scikit-learn would see a transformer."""
    if estimator._transform is None:
        raise AttributeError('This estimator has no transform; get_params()["transform"] is None.')
    return estimator._transform


Transformable.transform = property(_given_transform, lambda self, value: vars(self).update(transform=value))  # type: ignore[assignment]
