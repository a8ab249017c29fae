"""Shapes whose parameters are declared as fields, and checked when they are made."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from volstream.errors import InputError
from volstream.surface.document import first_problem
from volstream.surface.shape import Shape


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return value if isinstance(value, list | tuple) else [value]


def _rising(values: tuple[float, ...]) -> tuple[float, ...]:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError("each must be above the one before")
    return values


Real = Annotated[float, Field(ge=-1e12, le=1e12)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Share = Annotated[float, Field(ge=0, le=1)]
Correlation = Annotated[float, Field(gt=-1, lt=1)]

# One number stands for a list of one.
LISTED = BeforeValidator(_listed)
RISING = AfterValidator(_rising)
Reals = Annotated[tuple[Real, ...], LISTED]
Positives = Annotated[tuple[Positive, ...], LISTED]
NonNegatives = Annotated[tuple[NonNegative, ...], LISTED]
Shares = Annotated[tuple[Share, ...], LISTED]
Correlations = Annotated[tuple[Correlation, ...], LISTED]
Years = Annotated[Positives, RISING]


class Parameters(BaseModel, Shape):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def to_parameters(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(parameters)
        except ValidationError as error:
            problem = first_problem(error).replace("Value error, ", "")
            raise InputError(f"the parameters of {cls.__name__} cannot be used: {problem}") from None


def accumulated(years: float, expiries: tuple[float, ...], totals: tuple[float, ...]) -> tuple[float, float]:
    """A total and its rate. It grows from zero, linearly between expiries and at its mean rate after."""
    later = int(np.searchsorted(expiries, years))
    if later in (0, len(expiries)):
        edge = min(later, len(expiries) - 1)
        rate = totals[edge] / expiries[edge]
        return rate * years, rate
    rate = (totals[later] - totals[later - 1]) / (expiries[later] - expiries[later - 1])
    return totals[later] - rate * (expiries[later] - years), rate
