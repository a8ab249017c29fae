"""Carr and Pelts: Black's formula with another log-concave law in place of the normal.

    c = Omega(z + tau) - x Omega(z),     log x = h(z) - h(z + tau),     Omega' = exp(-h) / its integral

Any positive curvature h'' and any rising tau(t) give a surface with no arbitrage. Here h'' is constant
between knots, so z solves a quadratic and Omega is made of Gaussian tails. Constant curvature is Black's
model. Itkin, Fitting Local Volatility, section 2.4.
"""

from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import erfcx

from volstream.arrays import FloatArray, IntArray
from volstream.models.parametric.parameters import RISING, Parameters, Positives, Reals, Years, accumulated


class CarrPelts(Parameters):
    years: Years = Field((1.0,), min_length=1)
    tau: Annotated[Positives, RISING]
    knots: Annotated[Reals, RISING] = Field((), max_length=200)
    curvatures: Positives = (1.0,)  # before, between and after the knots

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len(self.tau) != len(self.years):
            raise ValueError("tau needs one value for each of years")
        if len(self.curvatures) != len(self.knots) + 1:
            raise ValueError("curvatures needs one value more than knots")
        return self

    @cached_property
    def _law(self) -> "LogConcaveLaw":
        return LogConcaveLaw(np.array(self.knots), np.array(self.curvatures))

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        z, tau, _ = self._locate(years, moneyness)
        return self._law.time_value(z, tau, moneyness)

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        law, (z, tau, _) = self._law, self._locate(years, moneyness)
        spread = law.exponent(z + tau)[1] - law.exponent(z)[1]
        return -law.tail(z, np.zeros(len(z), bool)), law.density(z) / (moneyness * spread)

    def time_slope(self, years: float, moneyness: FloatArray) -> FloatArray:
        z, tau, speed = self._locate(years, moneyness)
        return speed * self._law.density(z + tau)

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        z, tau, speed = self._locate(years, moneyness)
        return 2 * speed * (self._law.exponent(z + tau)[1] - self._law.exponent(z)[1])

    def _locate(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, float, float]:
        """z, tau and its rate of change. The square of tau is linear in time between expiries."""
        square, rate = accumulated(years, self.years, tuple(np.square(self.tau)))
        tau = float(np.sqrt(square))
        z = self._law.solve(np.array([tau]), np.zeros(len(moneyness), np.int64), np.log(moneyness))
        return z, tau, 0.5 * rate / tau


class LogConcaveLaw:
    """The density exp(-h), normalised, with its mode at zero."""

    def __init__(self, knots: FloatArray, curvatures: FloatArray) -> None:
        self._knots = np.union1d(knots, [0.0])
        self._curvatures = np.append(curvatures[np.searchsorted(knots, self._knots)], curvatures[-1])
        mode, widths = int(np.searchsorted(self._knots, 0)), np.diff(self._knots)
        slopes = np.cumsum(np.append(0, widths * self._curvatures[1:-1]))
        slopes -= slopes[mode]
        heights = np.cumsum(np.append(0, 0.5 * widths * (slopes[1:] + slopes[:-1])))
        self._slopes, self._heights = slopes, heights - heights[mode]
        # On a piece, the mass further out is its own Gaussian's tail plus a constant, which joins the pieces.
        weights = np.exp(-self._heights)
        before, after = (
            weights * _tail_ratio(slopes, each) for each in (self._curvatures[:-1], self._curvatures[1:])
        )
        left, right = (
            np.cumsum(np.append(0, (before - after)[:mode])),
            np.cumsum(np.append(0, (after - before)[:mode:-1])),
        )
        self._joins = np.concatenate([left, right[::-1]])
        self._mass = before[mode] + left[-1] + after[mode] + right[-1]

    def exponent(self, z: FloatArray) -> tuple[FloatArray, FloatArray, IntArray]:
        """h, its slope, and the piece that z lies on."""
        piece = np.searchsorted(self._knots, z)
        knot = np.maximum(piece - 1, 0)
        offset = z - self._knots[knot]
        slope = self._slopes[knot] + self._curvatures[piece] * offset
        return self._heights[knot] + 0.5 * offset * (self._slopes[knot] + slope), slope, piece

    def density(self, z: FloatArray) -> FloatArray:
        return np.exp(-self.exponent(z)[0]) / self._mass

    def tail(self, z: FloatArray, above: np.ndarray) -> FloatArray:
        """The mass above z where `above` holds, and below it elsewhere."""
        height, slope, piece = self.exponent(z)
        outer = np.exp(-height) * _tail_ratio(slope, self._curvatures[piece]) + self._joins[piece]
        return np.where(above == (z > 0), outer, self._mass - outer) / self._mass

    def time_value(self, z: FloatArray, tau: FloatArray | float, moneyness: FloatArray) -> FloatArray:
        """Stationary in z at the solution, so that small changes of the law may be priced at a fixed z."""
        is_put = moneyness < 1
        difference = self.tail(z + tau, is_put) - moneyness * self.tail(z, is_put)
        return np.maximum(np.where(is_put, -difference, difference), 0)

    def solve(self, taus: FloatArray, owner: IntArray, k: FloatArray) -> FloatArray:
        """The z at which h(z) - h(z + tau) = k, for tau = `taus[owner]`."""
        knots, tau = np.broadcast_arrays(self._knots, taus[:, None])
        breaks = np.sort(np.concatenate([knots, knots - tau], axis=1))
        (low, low_slope, _), (high, high_slope, _) = (
            self.exponent(breaks),
            self.exponent(breaks + taus[:, None]),
        )
        gaps, slopes = high - low, high_slope - low_slope
        passed = (gaps[owner] <= -k[:, None]).sum(axis=1)
        start, end = (owner, np.maximum(passed - 1, 0)), (owner, np.minimum(passed, breaks.shape[1] - 1))
        bend = (slopes[end] - slopes[start]) / np.maximum(breaks[end] - breaks[start], 1e-300)
        rest = -k - gaps[start]
        return breaks[start] + 2 * rest / (
            slopes[start] + np.sqrt(np.abs(slopes[start] ** 2 + 2 * bend * rest))
        )


def _tail_ratio(slope: FloatArray, curvature: FloatArray) -> FloatArray:
    """The outer tail of a Gaussian over its height, at the point where its exponent has this slope."""
    return np.sqrt(0.5 * np.pi / curvature) * erfcx(np.abs(slope) / np.sqrt(2 * curvature))
