"""Models that give each expiry its own smile, from one formula."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from volstream.arrays import FloatArray
from volstream.models.parametric.parameters import Parameters, Shares, Years
from volstream.surface.between_smiles import BetweenSmiles
from volstream.surface.total_variance import Slopes, VarianceSurface, slopes_by_differences


class Smiles(Parameters):
    """Each of the formula's parameters has one value for each of `years`.

    With no `years` there is one smile, and the formula is read at whatever maturity is asked for.
    """

    NAMES: ClassVar[tuple[str, ...]]

    years: Years = ()
    # Expiries with one quote have no smile. The later neighbour's share of the mixture there meets the quote.
    pinned_years: Years = ()
    pinned_shares: Shares = ()

    @staticmethod
    @abstractmethod
    def formula(values: FloatArray, years: FloatArray | float, k: FloatArray) -> FloatArray:
        """Total variance. The first axis of `values` runs over `NAMES`; the rest broadcast with `k`."""

    @classmethod
    def formula_slopes(cls, values: FloatArray, years: FloatArray | float, k: FloatArray) -> Slopes:
        return slopes_by_differences(lambda at: cls.formula(values, years, at), k)

    @classmethod
    def of(cls, years: FloatArray, values: FloatArray, pins: Mapping[float, float] | None = None) -> Self:
        pins = pins or {}
        pinned = {"pinned_years": list(pins), "pinned_shares": list(pins.values())}
        return cls.from_parameters({"years": years, **dict(zip(cls.NAMES, values, strict=True)), **pinned})

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        for name in self.NAMES:
            if len(getattr(self, name)) != max(len(self.years), 1):
                raise ValueError(f"{name} needs one value for each of years")
        if len(self.pinned_years) != len(self.pinned_shares):
            raise ValueError("pinned_shares needs one value for each of pinned_years")
        return self

    @cached_property
    def values(self) -> FloatArray:
        """By parameter and expiry."""
        return np.array([getattr(self, name) for name in self.NAMES])

    @cached_property
    def _surface(self) -> "BetweenSmiles | _Smile":
        smiles = [
            _Smile(type(self), own, years)
            for own, years in zip(self.values.T, self.years or [None], strict=True)
        ]
        pins = dict(zip(self.pinned_years, self.pinned_shares, strict=True))
        return BetweenSmiles(self.years, smiles, pins) if self.years else smiles[0]

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        return self._surface.time_value(years, moneyness)

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._surface.strike_slopes(years, moneyness)

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        return self._surface.local_variance(years, moneyness)


@dataclass(frozen=True, eq=False)
class _Smile(VarianceSurface):
    """Away from its own expiry, if it has one, each strike keeps its vol."""

    kind: type[Smiles]
    values: FloatArray
    expiry: float | None

    def total_variance(self, years: float, k: FloatArray) -> FloatArray:
        expiry = self.expiry or years
        return self.kind.formula(self.values, expiry, k) * (years / expiry)

    def variance_slopes(self, years: float, k: FloatArray) -> Slopes:
        expiry = self.expiry or years
        variance, slope, bend = np.array(self.kind.formula_slopes(self.values, expiry, k)) * (years / expiry)
        return variance, slope, bend
