"""A model's prices in forward units, which remove rates and dividends.

    moneyness x = strike / forward          c(t, x) = call / (discount * forward)

The time value, c - max(1 - x, 0), is the price of the out-of-the-money option. Shapes work with it
because it keeps its digits in the far wings.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray, IntArray
from volstream.market.contracts import intrinsic_value
from volstream.numerics.arguments import one_positive, strikes_and_calls
from volstream.numerics.strike_grid import log_strikes

_RELATIVE_STEP = 1e-3
_WING_STEP = 2e-4  # of the distance from the forward
_AUDIT_POINTS = 161


def audit_maturities(years: FloatArray) -> FloatArray:
    """Before, on, between and after the expiries at `years`."""
    between = 0.5 * (years + np.concatenate([[0.0], years[:-1]]))
    return np.sort(np.concatenate([between, years, [1.5 * years[-1]]]))


class Gap(NamedTuple):
    """From one listed expiry to the next, with dated events between them."""

    start: float
    end: float
    event_share: float  # of its variance at the money
    passed: float  # the share of the events' variance that has arrived
    event_years: tuple[float, ...]  # of all the surface's events


class Shape(ABC):
    """Immutable. Every method takes any `years` above zero and a one-dimensional array of moneyness."""

    BY_CALENDAR: ClassVar[bool] = False  # it has allowed for the market's clock already

    @abstractmethod
    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray: ...

    @abstractmethod
    def to_parameters(self) -> dict[str, Any]:
        """Plain JSON values, from which `from_parameters` rebuilds exactly this shape."""

    @classmethod
    @abstractmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        """Raises `InputError` for parameters that are missing or impossible."""

    def time_values(self, years: FloatArray, starts: IntArray, moneyness: FloatArray) -> FloatArray:
        """Several maturities at once: `years[j]` has `moneyness[starts[j]:starts[j + 1]]`."""
        values = np.empty(len(moneyness))
        for maturity, start, stop in zip(years, starts[:-1], starts[1:], strict=True):
            if stop > start:
                values[start:stop] = self.time_value(float(maturity), moneyness[start:stop])
        return values

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        """dc/dx and d2c/dx2, the density. By differences, unless the model knows better."""
        width = float(self.time_value(years, np.ones(1))[0])
        # Near expiry, a step that suits a jump model's middle would leave only rounding in its wings.
        least = np.maximum(_WING_STEP * np.abs(np.log(moneyness)), 1e-7)
        step = moneyness * np.maximum(20 * _RELATIVE_STEP * width, least)
        points = np.stack([moneyness - step, moneyness, moneyness + step])
        values = self.time_value(years, points.ravel()).reshape(points.shape)
        # Difference puts below the forward and calls above it, so that no intrinsic value drowns a wing.
        is_put = moneyness < 1
        low, middle, high = values + np.maximum(np.where(is_put, points - 1, 1 - points), 0)
        return (high - low) / (2 * step) - is_put, (high - 2 * middle + low) / step**2

    def time_slope(self, years: float, moneyness: FloatArray) -> FloatArray:
        """dc/dt. Where it jumps at a fitted expiry, the value just before that expiry."""
        step = 0.1 * _RELATIVE_STEP * years
        now, before, earlier = (self.time_value(years - back * step, moneyness) for back in range(3))
        return (3 * now - 4 * before + earlier) / (2 * step)

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        """Dupire's formula. NaN where the prices are too small to give it."""
        _, density = self.strike_slopes(years, moneyness)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = 2 * self.time_slope(years, moneyness) / (moneyness**2 * density)
        return np.where((density > 0) & (variance >= 0), variance, np.nan)

    def around_events(self, gap: Gap) -> "Shape | None":
        """A shape that gains only ordinary variance over the gap, on top of the events that have passed.

        None if the model cannot tell the two apart. The events then take their share of its maturity.
        """
        return None

    def audit_table(self, years: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Moneyness, and time values by maturity and moneyness, in which arbitrage would show.

        The grid reaches well past any quotes. The maturities are the `audit_maturities` of `years`.
        """
        maturities = audit_maturities(years)
        first, last = (2.5 * self.time_value(float(each), np.ones(1))[0] for each in years[[0, -1]])
        scale, reach = np.clip(np.nan_to_num(first), 1e-4, 0.1), np.clip(np.nan_to_num(8 * last), 1.0, 4.0)
        moneyness = np.exp(log_strikes(scale, reach, np.linspace(-1, 1, _AUDIT_POINTS)))
        starts = np.arange(len(maturities) + 1) * _AUDIT_POINTS
        values = self.time_values(maturities, starts, np.tile(moneyness, len(maturities)))
        return moneyness, values.reshape(len(maturities), _AUDIT_POINTS)

    def price(self, forward: float, strikes: ArrayLike, years: float, right: ArrayLike) -> FloatArray:
        """Undiscounted European prices."""
        forward, years = one_positive(forward, "forward"), one_positive(years, "years")
        strikes, calls = strikes_and_calls(strikes, right)
        time_value = self.time_value(years, strikes.ravel() / forward).reshape(strikes.shape)
        return forward * time_value + intrinsic_value(forward, strikes, calls)
