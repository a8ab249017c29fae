"""Reading a model's parameters where they are tables of numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.errors import InputError

_LONGEST_YEARS = 200.0


@dataclass(frozen=True, slots=True)
class Tables:
    """Every method raises an `InputError` that names the model and the parameter."""

    model: str
    parameters: Mapping[str, Any]

    def require(self, holds: object, what: str) -> None:
        if not holds:
            raise InputError(f"{self.model} parameters need {what}")

    def allow_only(self, *names: str) -> None:
        """A misspelt name would otherwise leave its default in force."""
        for name in self.parameters:
            if name not in names:
                raise InputError(f"{self.model} has no parameter {name!r:.40}: it takes {', '.join(names)}")

    def number(self, name: str, default: float, low: float, high: float) -> float:
        return float(self._numbers(name, self.parameters.get(name, default), 0, low, high))

    def times(self, name: str, most: int, least: int = 1) -> FloatArray:
        years = self._numbers(name, self._given(name), 1, 0.0, _LONGEST_YEARS)
        self.require(least <= len(years) <= most, f"from {least} to {most} {name}")
        self.require((np.diff(years, prepend=0.0) > 0).all(), f"{name} that rise from zero")
        return years

    def rows(self, name: str, count: int, low: float, high: float) -> list[FloatArray]:
        """`count` lists of numbers, which may differ in length."""
        given = self._given(name)
        is_table = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
        self.require(
            is_table and len(given) == count, f"{name} as {count} lists, one for each interval of time"
        )
        rows = [self._numbers(name, row, 1, low, high) for row in given]
        self.require(all(map(len, rows)), f"at least one number in each list of {name}")
        return rows

    def _given(self, name: str) -> Any:
        if name not in self.parameters:
            raise InputError(f"{self.model} needs the parameter {name!r}")
        return self.parameters[name]

    def _numbers(self, name: str, given: Any, dimensions: int, low: float, high: float) -> FloatArray:
        try:
            numbers = np.array(given, float)
        except (TypeError, ValueError, OverflowError):
            numbers = np.array(np.nan)
        is_sound = numbers.ndim == dimensions and ((low <= numbers) & (numbers <= high)).all()
        self.require(
            is_sound,
            f"{name} {'in lists of numbers' if dimensions else 'as a number'} from {low:g} to {high:g}",
        )
        return numbers
