"""Forwards and discount factors at any maturity."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray

# Expiries closer together than this say too little about the carry to extend it in full.
_SHORTEST_CARRY_YEARS = 0.25


@dataclass(frozen=True, slots=True, eq=False)
class ForwardCurve:
    """Log-linear between expiries. Outside them, the mean carry and the nearest zero rate go on."""

    years: FloatArray
    forwards: FloatArray
    discounts: FloatArray

    def forward(self, years: ArrayLike) -> FloatArray:
        years = np.asarray(years, dtype=np.float64)
        first, last = self.years[0], self.years[-1]
        carry = np.log(self.forwards[-1] / self.forwards[0]) / max(last - first, _SHORTEST_CARRY_YEARS)
        outside = years - np.clip(years, first, last)
        return np.exp(np.interp(years, self.years, np.log(self.forwards)) + carry * outside)

    def discount(self, years: ArrayLike) -> FloatArray:
        years = np.asarray(years, dtype=np.float64)
        inside = np.clip(years, self.years[0], self.years[-1])
        return np.exp(np.interp(inside, self.years, np.log(self.discounts)) * (years / inside))
