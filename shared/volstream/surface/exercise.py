"""American values from a European surface: each strike's early-exercise premium at its own implied vol."""

from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Self

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.clock import years_between
from volstream.market.contracts import intrinsic_value
from volstream.market.curve import ForwardCurve
from volstream.market.quotes import Dividend
from volstream.numerics.american import Carry, early_exercise_premium
from volstream.numerics.implied_vol import implied_deviations

_SPOT_ERROR = 2e-4
_CARRY_ERROR = 0.05
_DEVIATION_RANGE = (1e-5, 8.0)


@dataclass(frozen=True, slots=True, eq=False)
class EarlyExercise:
    """An option is exercised into the spot or, with `separate_futures`, into its expiry's own future."""

    curve: ForwardCurve
    spot: float
    dividend_years: FloatArray
    dividends: FloatArray
    separate_futures: bool

    @classmethod
    def of(
        cls,
        time: datetime,
        curve: ForwardCurve,
        spot: float | None,
        dividends: tuple[Dividend, ...],
        separate_futures: bool = False,
    ) -> Self:
        """A quoted spot may be stale, so a near expiry's forward has the greater say."""
        coming = [each for each in dividends if each.ex_time > time]
        years = np.array([years_between(time, each.ex_time) for each in coming])
        amounts = np.array([each.amount for each in coming])
        implied = float(curve.forward(0.0) + amounts[years <= curve.years[0]].sum())
        doubt = (_CARRY_ERROR * curve.years[0]) ** 2
        weighted = implied + ((spot or implied) - implied) * doubt / (doubt + _SPOT_ERROR**2)
        return cls(curve, weighted, years, amounts, separate_futures)

    def payoff(self, forwards: FloatArray | float, strikes: FloatArray, calls: BoolArray) -> FloatArray:
        """Of exercising now. `forwards` are those of the options' expiries."""
        return intrinsic_value(forwards if self.separate_futures else self.spot, strikes, calls)

    def carry(self, years: float) -> Carry:
        return self._carry(years, *self.curve.at(years))

    def _carry(self, years: float, forward: float, discount: float) -> Carry:
        if self.separate_futures:
            return Carry(forward, forward, discount, years)
        paid = self.dividend_years <= years
        return Carry(self.spot, forward, discount, years, self.dividend_years[paid], self.dividends[paid])

    def premiums(
        self,
        starts: IntArray,
        strikes: FloatArray,
        time_values: FloatArray,
        calls: BoolArray,
        quick: bool = False,
    ) -> FloatArray:
        """For runs of contracts on the curve's own expiries. Time values are European, in forward units."""
        curve, premiums = self.curve, np.empty(len(strikes))
        expiries = zip(curve.years.tolist(), curve.forwards.tolist(), curve.discounts.tolist(), strict=True)
        for expiry, (start, stop) in zip(expiries, pairwise(starts.tolist()), strict=True):
            run = slice(start, stop)
            premiums[run] = premium(self._carry(*expiry), strikes[run], time_values[run], calls[run], quick)
        return premiums


def premium(
    carry: Carry, strikes: FloatArray, time_values: FloatArray, calls: BoolArray, quick: bool = False
) -> FloatArray:
    deviations = implied_deviations(time_values, strikes / carry.forward)
    return early_exercise_premium(carry, strikes, usable_deviations(deviations), calls, quick)


def usable_deviations(deviations: FloatArray) -> FloatArray:
    """A time value too small to give a vol stands for next to none."""
    return np.fmin(np.fmax(deviations, _DEVIATION_RANGE[0]), _DEVIATION_RANGE[1])
