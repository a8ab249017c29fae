"""Surfaces given by total implied variance w(t, k), with k = log(strike / forward).

    g = (1 - k w' / 2w)^2 - (w'^2 / 4) (1 / w + 1 / 4) + w'' / 2

is the density over that of Black's model at the same vol, and Dupire's local variance is (dw/dt) / g.
There is no butterfly arbitrage where g >= 0, and no calendar arbitrage where dw/dt >= 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from volstream.arrays import FloatArray
from volstream.numerics.black import black_time_values, black_vega

Slopes = tuple[FloatArray, FloatArray, FloatArray]  # w, dw/dk and d2w/dk2
_RELATIVE_STEP = 1e-3


def density_terms(
    k: FloatArray, variance: FloatArray, slope: FloatArray, bend: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A and B in g = A^2 - B. Where there is no arbitrage, A is positive."""
    return 1 - 0.5 * k * slope / variance, 0.25 * slope**2 * (1 / variance + 0.25) - 0.5 * bend


def density_factor(k: FloatArray, variance: FloatArray, slope: FloatArray, bend: FloatArray) -> FloatArray:
    root, rest = density_terms(k, variance, slope, bend)
    return root**2 - rest


def dupire_variance(k: FloatArray, slopes: Slopes, growth: FloatArray) -> FloatArray:
    """Local variance, given `growth`, which is dw/dt at fixed k. NaN where there is arbitrage."""
    factor = density_factor(k, *slopes)
    return np.divide(growth, factor, out=np.full(factor.shape, np.nan), where=(factor > 0) & (growth >= 0))


def slopes_by_differences(variance_at: Callable[[FloatArray], FloatArray], k: FloatArray) -> Slopes:
    """The step follows the smile's own width, so that a day is served as well as a decade."""
    variance = variance_at(k)
    step = _RELATIVE_STEP * np.sqrt(np.abs(variance))
    low, high = variance_at(k - step), variance_at(k + step)
    return variance, (high - low) / (2 * step), (high - 2 * variance + low) / step**2


class VarianceSurface(ABC):
    """Gives a `Shape` its prices and slopes."""

    @abstractmethod
    def total_variance(self, years: float, k: FloatArray) -> FloatArray: ...

    def variance_slopes(self, years: float, k: FloatArray) -> Slopes:
        return slopes_by_differences(lambda at: self.total_variance(years, at), k)

    def variance_growth(self, years: float, k: FloatArray) -> FloatArray:
        """dw/dt, from just before `years`."""
        step = 1e-6 * years
        return (self.total_variance(years, k) - self.total_variance(years - step, k)) / step

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        variance = self.total_variance(years, np.log(moneyness))
        return black_time_values(moneyness, np.sqrt(np.maximum(variance, 0)))

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        k = np.log(moneyness)
        slopes = self.variance_slopes(years, k)
        deviation = np.sqrt(slopes[0])
        per_deviation = black_vega(moneyness, deviation) / (moneyness * deviation)
        slope = 0.5 * per_deviation * slopes[1] - ndtr(-k / deviation - 0.5 * deviation)
        return slope, per_deviation * density_factor(k, *slopes) / moneyness

    def time_slope(self, years: float, moneyness: FloatArray) -> FloatArray:
        k = np.log(moneyness)
        deviation = np.sqrt(self.total_variance(years, k))
        return 0.5 * black_vega(moneyness, deviation) * self.variance_growth(years, k) / deviation

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        k = np.log(moneyness)
        return dupire_variance(k, self.variance_slopes(years, k), self.variance_growth(years, k))
