"""American values from a European surface: each strike's early-exercise premium at its own implied vol."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.clock import years_between
from volstream.market.contracts import intrinsic_value
from volstream.market.curve import ForwardCurve
from volstream.market.quotes import Dividend
from volstream.numerics.early_exercise.premium import DEVIATION_RANGE, Markets, early_exercise_premiums
from volstream.numerics.implied_vol import implied_deviations

_SPOT_ERROR = 2e-4
_CARRY_ERROR = 0.05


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
        """`spot` and `dividends` are for a curve with no carry of its own, as older surfaces have."""
        if steps := curve.steps:
            return cls(curve, steps.spot, steps.dividend_years, steps.dividends, separate_futures)
        coming = sorted((each for each in dividends if each.ex_time > time), key=lambda each: each.ex_time)
        years = np.array([years_between(time, each.ex_time) for each in coming])
        amounts = np.array([each.amount for each in coming])
        # A quoted spot may be stale, so a near expiry's forward has the greater say.
        implied = float(curve.forward(0.0) + amounts[years <= curve.years[0]].sum())
        doubt = (_CARRY_ERROR * curve.years[0]) ** 2
        weighted = implied + ((spot or implied) - implied) * doubt / (doubt + _SPOT_ERROR**2)
        return cls(curve, weighted, years, amounts, separate_futures)

    def payoff(self, forwards: FloatArray | float, strikes: FloatArray, calls: BoolArray) -> FloatArray:
        """Of exercising now. `forwards` are those of the options' expiries."""
        return intrinsic_value(forwards if self.separate_futures else self.spot, strikes, calls)

    def markets(self, curve: ForwardCurve) -> Markets:
        """One for each of its expiries. What the dividends leave open of a forward is borrow."""
        years, rates = curve.years, -np.log(curve.discounts) / curve.years
        if self.separate_futures:
            return Markets(years, curve.forwards, rates, rates, np.zeros(0), np.zeros((len(years), 0)))
        spots = np.full(len(years), self.spot)
        if not len(self.dividends):
            borrows = rates + np.log(spots / curve.forwards) / years
            return Markets(years, spots, rates, borrows, self.dividend_years, np.zeros((len(years), 0)))
        paid = self.dividends * (self.dividend_years <= years[:, None])
        markets = Markets(years, spots, rates, rates, self.dividend_years, paid)
        return markets._replace(borrows=rates + np.log(risky_spots(markets) / curve.forwards) / years)

    def market(self, years: float) -> Markets:
        return self.markets(self._only(years))

    def premium(
        self, years: float, strikes: FloatArray, time_values: FloatArray, calls: BoolArray
    ) -> FloatArray:
        """At any one maturity. Time values are European, in forward units."""
        curve = self._only(years)
        runs = Runs(self.markets(curve), curve.forwards, np.array([0, len(strikes)]), strikes, calls)
        return runs.premiums(time_values)

    def premiums(
        self,
        starts: IntArray,
        strikes: FloatArray,
        time_values: FloatArray,
        calls: BoolArray,
        quick: bool = False,
    ) -> FloatArray:
        """For runs of contracts on the curve's own expiries."""
        runs = Runs(self.markets(self.curve), self.curve.forwards, starts, strikes, calls)
        return runs.premiums(time_values, quick)

    def _only(self, years: float) -> ForwardCurve:
        return ForwardCurve(*np.array([[years, *self.curve.at(years)]]).T.copy())


class Runs:
    """Contracts in a run for each market, which may be priced at several time values."""

    def __init__(
        self, markets: Markets, forwards: FloatArray, starts: IntArray, strikes: FloatArray, calls: BoolArray
    ) -> None:
        self._markets, self._starts, self._strikes, self._calls = markets, starts, strikes, calls
        self._moneyness = strikes / forwards.repeat(starts[1:] - starts[:-1])

    def premiums(self, time_values: FloatArray, quick: bool = False) -> FloatArray:
        """Time values are European, in forward units."""
        deviations = usable_deviations(implied_deviations(time_values, self._moneyness))
        return early_exercise_premiums(
            self._markets, self._starts, self._strikes, deviations, self._calls, quick
        )


def risky_spots(markets: Markets) -> FloatArray:
    """The spots, less the present value of the dividends."""
    owed = (markets.dividends * np.exp(-markets.rates[:, None] * markets.dividend_years)).sum(axis=1)
    return np.maximum(markets.spots - owed, 0.01 * markets.spots)


def usable_deviations(deviations: FloatArray) -> FloatArray:
    """A time value too small to give a vol stands for next to none."""
    return np.fmin(np.fmax(deviations, DEVIATION_RANGE[0]), DEVIATION_RANGE[1])
