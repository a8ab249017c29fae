"""The no-arbitrage conditions of a set of smiles, on grids of log-strikes. Each holds where it is positive.

A grid is a set of places from -1 to 1. It is even near its centre, on the scale of a smile's width, and
geometric from there out to `REACH`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import erfcx

from volstream.arrays import BoolArray, FloatArray
from volstream.calibration.parametric.charts import Chart
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.numerics.strike_grid import log_strikes
from volstream.surface.total_variance import density_terms

REACH = 6.0  # strikes from 1/400 of the forward to 400 times it
# A smile may not sag under this share of its lowest quoted variance. A robust loss would otherwise give up
# a whole wing, and near zero variance the other conditions are too sharp to follow.
_LEAST_VARIANCE = 0.5
_ROUNDING = 0.03


@dataclass(frozen=True, eq=False)
class Conditions:
    """Tables are by expiry and place: butterflies, then the floor on variance, then calendar spreads."""

    chart: Chart
    quotes: SmileQuotes
    in_strike: FloatArray  # each smile has its own grid, which moves with its pivot
    in_time: FloatArray  # one grid for all

    @classmethod
    def of(cls, chart: Chart, quotes: SmileQuotes, fineness: int) -> Self:
        near_pivot = np.geomspace(*chart.PIVOT_PLACES, 3 * fineness) if chart.PIVOT_PLACES else np.empty(0)
        in_strike = np.concatenate([np.linspace(-1, 1, 44 * fineness + 1), near_pivot, -near_pivot])
        in_time = np.linspace(-1, 1, 2 * fineness * int(4 * np.arcsinh(REACH / quotes.width[0]) + 4) + 1)
        return cls(chart, quotes, np.unique(in_strike), in_time)

    @cached_property
    def margins(self) -> FloatArray:
        """What a search aims for, so that the conditions also hold between the places."""
        return np.repeat([2e-2, 2e-2, 1e-3], [len(self.in_strike), len(self.in_strike), len(self.in_time)])

    def table(self, values: FloatArray) -> FloatArray:
        years, lowest = self.quotes.years[:, None], self.quotes.lowest[:, None]
        butterflies, floors = self._in_strike(values[..., None], years, lowest, self._offsets, self.in_strike)
        variance = self.chart.KIND.formula(values[..., None], years, self._k)
        calendars = np.diff(variance, axis=0, prepend=0) / self._typical
        return np.hstack([butterflies, floors, calendars])

    def changes(self, nudged: FloatArray, chosen: BoolArray) -> FloatArray:
        """For each chosen condition, what each nudge of the expiry before does to it, and then of its own.

        `nudged` is by parameter, nudge and expiry. The first nudge is none.
        """
        expiry, place = np.nonzero(chosen)
        size, years, lowest = nudged.shape[1] - 1, self.quotes.years, self.quotes.lowest
        changes, is_strike = np.zeros((len(expiry), 2 * size)), place < 2 * len(self.in_strike)
        own, (is_floor, at) = expiry[is_strike], np.divmod(place[is_strike], len(self.in_strike))
        butterflies, floors = self._in_strike(
            nudged[..., own], years[own], lowest[own], self._offsets[own, at], self.in_strike[at]
        )
        moved = np.where(is_floor, floors, butterflies)
        changes[is_strike, size:] = (moved[1:] - moved[0]).T
        own, at = expiry[~is_strike], place[~is_strike] - 2 * len(self.in_strike)
        moved = self.chart.KIND.formula(nudged[..., None], years[:, None], self._k)
        moved = moved[1:] - moved[0]
        both = np.concatenate([-moved[:, own - 1, at] * (own > 0), moved[:, own, at]])
        changes[~is_strike] = (both / self._typical[own, at]).T
        return changes

    def _in_strike(
        self,
        values: FloatArray,
        years: FloatArray,
        lowest: FloatArray,
        offsets: FloatArray,
        places: FloatArray,
    ) -> tuple[FloatArray, FloatArray]:
        """Butterflies, with the vertical spread at each end; and the floor.

        Convex prices that have the right slope at both ends have it everywhere, and keep within Lee's bound.
        """
        k = offsets + self.chart.pivot(values, years)
        variance, slope, bend = self.chart.KIND.formula_slopes(values, years, k)
        floor = variance / lowest**2 - _LEAST_VARIANCE
        variance = np.maximum(variance, 0.5 * _LEAST_VARIANCE * lowest**2)
        # g itself has no slope where A is zero, and a search that had crossed there would not come back.
        root, rest = density_terms(k, variance, slope, bend)
        condition = root - np.sqrt(np.maximum(rest, 0) + _ROUNDING**2)
        ends = (..., np.flatnonzero(np.abs(places) == 1))
        deviation = np.sqrt(variance[ends])
        mills = np.sqrt(np.pi / 2) * erfcx((np.abs(k[ends]) / deviation + 0.5 * deviation) / np.sqrt(2))
        condition[ends] = 1 - places[ends] * slope[ends] / (2 * deviation * mills)
        return condition, floor

    @cached_property
    def _offsets(self) -> FloatArray:
        return log_strikes(self.quotes.width[:, None], REACH, self.in_strike)

    @cached_property
    def _k(self) -> FloatArray:
        return log_strikes(self.quotes.width[:1], REACH, self.in_time)

    @cached_property
    def _typical(self) -> FloatArray:
        """A size for total variance that puts calendar spreads on one scale."""
        width = self.quotes.width[:, None]
        return width * np.sqrt(width**2 + 0.1 * self._k**2)
