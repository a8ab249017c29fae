"""Expiries that each have their own future, as on the VIX. No calendar order holds between them.

Expiries on one future, which were fitted together to keep their order, each hold the same part.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.numerics.arguments import numbers
from volstream.surface.shape import Shape


@dataclass(frozen=True, slots=True, eq=False)
class SeparateExpiries(Shape):
    """One shape for each expiry. Between two expiries, prices are a mixture of the two."""

    years: tuple[float, ...]
    parts: tuple[Shape, ...]

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        return self._mix(years, lambda part, own: part.time_value(own, moneyness))

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        slope, density = self._mix(years, lambda part, own: np.array(part.strike_slopes(own, moneyness)))
        return slope, density

    def time_slope(self, years: float, moneyness: FloatArray) -> FloatArray:
        return self._mix(years, lambda part, own: part.time_slope(own, moneyness))

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        """That of the expiry's own future, as it settles."""
        return self._mix(years, lambda part, own: part.local_variance(own, moneyness))

    def _mix(self, years: float, measure: Callable[[Shape, float], FloatArray]) -> FloatArray:
        later = min(int(np.searchsorted(self.years, years)), len(self.years) - 1)
        if later == 0 or years >= self.years[later]:
            return measure(self.parts[later], years)
        start, end = self.years[later - 1 : later + 1]
        share = (years - start) / (end - start)
        return (1 - share) * measure(self.parts[later - 1], start) + share * measure(self.parts[later], end)

    def to_parameters(self) -> dict[str, Any]:
        return {"years": list(self.years), "parts": [part.to_parameters() for part in self.parts]}

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any], kind: type[Shape] = Shape) -> Self:
        years, parts = numbers(parameters.get("years", ()), "years"), parameters.get("parts")
        if not (isinstance(parts, list | tuple) and all(isinstance(part, Mapping) for part in parts)):
            raise InputError("separate expiries need parts, a list with one set of parameters for each")
        if not parts or years.shape != (len(parts),) or not (np.diff(years, prepend=0) > 0).all():
            raise InputError("separate expiries need rising years, and one set of parameters for each")
        return cls(tuple(years.tolist()), tuple(map(kind.from_parameters, parts)))
