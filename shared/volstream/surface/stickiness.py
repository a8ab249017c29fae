"""How a smile moves with the spot, and as its variance is used up.

The skew-stickiness ratio R says that the at-the-money vol moves by R * skew * log return. A small return
leaves the smile's shape on its strikes, so each strike's vol moves by (R - 1) * skew * log return. After a
return that is large for the expiry, real smiles have moved with the forward, and so does this one.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.shape import Shape

SKEW_REACH = 0.5  # deviations either side of the forward, between which the skew is measured
_MOST_SLIDE = 0.2  # deviations
_NARROWING = 0.4  # a half would keep the smile's shape in units of its own deviation
_MOST_FALL, _MOST_RISE = 0.5, 3.0
_EITHER_SIDE = np.array([-SKEW_REACH, SKEW_REACH])


def around_the_money(shape: Shape, years: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Implied deviations at each maturity: where the skew is measured below the forward, at it, and above."""
    starts, ones = np.arange(len(years) + 1), np.ones(len(years))
    middle = implied_deviations(shape.time_values(years, starts, ones), ones)
    sides = np.exp(np.fmax(middle, 1e-6)[:, None] * _EITHER_SIDE).ravel()
    found = implied_deviations(shape.time_values(years, 2 * starts, sides), sides)
    return found[::2], middle, found[1::2]


def skew_at(shape: Shape, years: float) -> float:
    """d(deviation) / d(log moneyness) at the money. Zero where the prices are too small to give it."""
    low, middle, high = (float(each[0]) for each in around_the_money(shape, np.array([years])))
    return (high - low) / (2 * SKEW_REACH * middle) if low + middle + high > 0 else 0.0


@inner_kernel
def held_share(ssr: float) -> float:
    """Of a small return: how much the smile's shape stays behind with the strikes."""
    return min(max(ssr, 0.0), 1.0)


@inner_kernel
def slide(log_return: float, ssr: float, deviation: float) -> float:
    """How far the smile's shape falls behind the forward, in log moneyness."""
    limit = _MOST_SLIDE * deviation
    return limit * math.tanh(held_share(ssr) * log_return / limit)


@inner_kernel
def lift(log_return: float, ssr: float, deviation: float, skew: float) -> float:
    """What is added to each deviation after the slide. `skew` is d(deviation) / d(log moneyness)."""
    rest = skew * (ssr * log_return - slide(log_return, ssr, deviation))
    return min(max(rest, -_MOST_FALL * deviation), _MOST_RISE * deviation)


@inner_kernel
def narrowing(variance_left: float) -> float:
    """The factor by which a smile draws in to the forward, once only this share of its variance is left."""
    return variance_left**-_NARROWING


class SmileMove(NamedTuple):
    """The same rule as a change of local variance, to first order in strike, for any model's prior."""

    years: FloatArray
    levels: FloatArray  # of the log local variance, at the money
    tilts: FloatArray  # of that, by log moneyness
    reaches: FloatArray  # beyond which the tilt ends

    @classmethod
    def of(cls, shape: Shape, years: FloatArray, log_return: float, ssr: float) -> Self | None:
        low, middle, high = around_the_money(shape, years)
        if not (low + middle + high > 0).all():
            return None
        reach = SKEW_REACH * middle
        skews, bends = (high - low) / (2 * reach), (high - 2 * middle + low) / reach**2
        slides = np.array([slide(log_return, ssr, each) for each in middle.tolist()])
        lifts = [lift(log_return, ssr, *each) for each in zip(middle.tolist(), skews.tolist(), strict=True)]
        moved = np.maximum(middle + skews * slides + lifts, (1 - _MOST_FALL) * middle)
        # Local variance is the slope of total variance in time, here over a window wide enough to be smooth.
        ends, window = np.append(0.0, years), np.array([years / 2, np.minimum(2 * years, years[-1])])
        old, new = (np.diff(np.interp(window, ends, np.append(0, x**2)), axis=0)[0] for x in (middle, moved))
        levels = np.log(np.clip(np.fmax(new, 0) / np.fmax(old, 1e-12), 1 / _MOST_RISE, _MOST_RISE))
        # Local vol has twice the slope of implied vol.
        tilts = 4 * ((skews + bends * slides) / moved - skews / middle)
        return cls(years, levels, np.clip(tilts, -1 / middle, 1 / middle), middle)

    def shift(self, years: FloatArray, log_moneyness: ArrayLike) -> FloatArray:
        level, tilt, reach = (np.interp(years, self.years, each) for each in self[1:])
        return np.asarray(level + tilt * np.clip(np.asarray(log_moneyness), -reach, reach))
