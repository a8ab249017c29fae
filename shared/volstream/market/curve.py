"""Forwards and discount factors at any maturity."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel, kernel

# Expiries closer together than this say too little about the carry to extend it in full.
_SHORTEST_CARRY_YEARS = 0.25
_MOST_CARRY = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class ForwardCurve:
    """Log-linear between expiries. Outside them, the mean carry and the nearest zero rate go on."""

    years: FloatArray
    forwards: FloatArray
    discounts: FloatArray

    def forward(self, years: ArrayLike) -> FloatArray:
        return self._along(years)[0]

    def discount(self, years: ArrayLike) -> FloatArray:
        return self._along(years)[1]

    def at(self, years: float) -> tuple[float, float]:
        """The forward and the discount at one maturity."""
        return _interpolate(self.years, self.forwards, self.discounts, years)

    def _along(self, years: ArrayLike) -> FloatArray:
        wanted = np.array(years, dtype=np.float64)
        values = _interpolate_each(self.years, self.forwards, self.discounts, wanted.ravel())
        return values.reshape(2, *wanted.shape)


@inner_kernel
def _interpolate(
    years: FloatArray, forwards: FloatArray, discounts: FloatArray, at: float
) -> tuple[float, float]:
    later = 0
    while later < len(years) - 1 and years[later] < at:
        later += 1
    beyond = at - years[later]
    if later and beyond < 0:
        share = beyond / (years[later - 1] - years[later])
        forward = forwards[later] * (forwards[later - 1] / forwards[later]) ** share
        return forward, discounts[later] * (discounts[later - 1] / discounts[later]) ** share
    carry = math.log(forwards[-1] / forwards[0]) / max(years[-1] - years[0], _SHORTEST_CARRY_YEARS)
    growth = math.exp(min(max(carry, -_MOST_CARRY), _MOST_CARRY) * beyond)
    return forwards[later] * growth, discounts[later] ** (at / years[later])


@kernel
def _interpolate_each(
    years: FloatArray, forwards: FloatArray, discounts: FloatArray, wanted: FloatArray
) -> FloatArray:
    values = np.empty((2, len(wanted)))
    for index in range(len(wanted)):
        values[0, index], values[1, index] = _interpolate(years, forwards, discounts, wanted[index])
    return values
