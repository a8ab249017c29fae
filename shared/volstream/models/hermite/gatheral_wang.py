"""Gatheral and Wang's SVI local variance, with the implied variance that Mazzoni takes from it.

    local(t, k) = a + b (rho (k / sqrt(t) - m) + sqrt((k / sqrt(t) - m)^2 + delta^2 t))

Implied variance is the mean of that along the straight line from the forward now to the strike at expiry.
That is an approximation, so these prices may hold arbitrage, and their Dupire local variance is not quite
`local`.
"""

import numpy as np

from volstream.arrays import FloatArray
from volstream.models.parametric.parameters import Correlation, NonNegative, Parameters, Real
from volstream.surface.total_variance import VarianceSurface

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_ROOTS = 0.5 * (_NODES + 1)  # the path is smooth in the root of the share of the way


class GatheralWang(VarianceSurface, Parameters):
    a: Real
    b: NonNegative
    rho: Correlation
    m: Real
    delta: NonNegative

    def local(self, years: FloatArray | float, k: FloatArray) -> FloatArray:
        offset = k / np.sqrt(years) - self.m
        return self.a + self.b * (self.rho * offset + np.sqrt(offset**2 + self.delta**2 * years))

    def total_variance(self, years: FloatArray | float, k: FloatArray) -> FloatArray:
        along = self.local(np.multiply.outer(years, _ROOTS**2), np.multiply.outer(k, _ROOTS**2))
        return years * (along @ (_WEIGHTS * _ROOTS))
