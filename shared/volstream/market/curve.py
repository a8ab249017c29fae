"""Forwards and discount factors at any maturity."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.market.carry import Carry
from volstream.market.clock import to_micros, years_between
from volstream.market.settlement import accrued_years

# Expiries closer together than this say too little about the carry to extend it in full.
_SHORTEST_CARRY_YEARS = 0.25
_MOST_CARRY = 1.0


class Steps(NamedTuple):
    """What a forward goes through between expiries."""

    spot: float
    now: int
    lag: int  # below zero for calendar time
    holidays: IntArray
    dividend_years: FloatArray
    dividends: FloatArray


@dataclass(frozen=True, slots=True, eq=False)
class ForwardCurve:
    """Log-linear between expiries. Outside them, the mean carry and the nearest zero rate go on.

    With `steps` it starts from the spot, drops at each ex-date, and is log-linear in settlement days.
    """

    years: FloatArray
    forwards: FloatArray
    discounts: FloatArray
    steps: Steps | None = None

    def following(self, carry: Carry | None, separate_futures: bool) -> Self:
        if carry is None or separate_futures:
            return self
        years = np.array([years_between(carry.time, each.ex_time) for each in carry.dividends])
        amounts, days = np.array([each.amount for each in carry.dividends]), carry.settlement
        lag, holidays = (days.lag, days.holiday_numbers()) if days else (-1, np.zeros(0, np.int64))
        return replace(self, steps=Steps(carry.spot, to_micros(carry.time), lag, holidays, years, amounts))

    def forward(self, years: ArrayLike) -> FloatArray:
        return self._along(years)[0]

    def discount(self, years: ArrayLike) -> FloatArray:
        return self._along(years)[1]

    def at(self, years: float) -> tuple[float, float]:
        """The forward and the discount at one maturity."""
        if self.steps is None:
            return _interpolate(self.years, self.forwards, self.discounts, years)
        return _step_through(self.years, self.forwards, self.discounts, years, *self.steps)

    def _along(self, years: ArrayLike) -> FloatArray:
        wanted = np.array(years, dtype=np.float64)
        if self.steps is None:
            values = _interpolate_each(self.years, self.forwards, self.discounts, wanted.ravel())
        else:
            values = np.array([self.at(each) for each in wanted.ravel().tolist()]).T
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


@inner_kernel
def _left(spot: float, dividend_years: FloatArray, dividends: FloatArray, rate: float, years: float) -> float:
    """The share of the spot that is not owed as dividends by then."""
    left = 1.0
    for paid in range(len(dividends)):
        if dividend_years[paid] <= years:
            left -= dividends[paid] * math.exp(-rate * dividend_years[paid]) / spot
    return max(left, 0.01)


@inner_kernel
def _step_through(
    years: FloatArray,
    forwards: FloatArray,
    discounts: FloatArray,
    at: float,
    spot: float,
    now: int,
    lag: int,
    holidays: IntArray,
    dividend_years: FloatArray,
    dividends: FloatArray,
) -> tuple[float, float]:
    later = 0
    while later < len(years) - 1 and years[later] < at:
        later += 1
    if at == years[later]:
        return forwards[later], discounts[later]
    discount, rate = (
        _interpolate(years, forwards, discounts, at)[1],
        -math.log(discounts[later]) / years[later],
    )
    end = forwards[later] / _left(spot, dividend_years, dividends, rate, years[later])
    left = _left(spot, dividend_years, dividends, rate, at)
    start, opens = spot, 0.0
    if later and at < years[later]:
        opens = years[later - 1]
        start = forwards[later - 1] / _left(spot, dividend_years, dividends, rate, opens)
    accrued, closes = accrued_years(now, at, lag, holidays), accrued_years(now, years[later], lag, holidays)
    if at < years[later]:
        first = accrued_years(now, opens, lag, holidays)
        share = (
            (accrued - first) / (closes - first) if closes > first else (at - opens) / (years[later] - opens)
        )
        return left * start * (end / start) ** share, discount
    # Beyond the last expiry and the last dividend, the mean yield of those dividends goes on.
    carry = min(max(math.log(end / spot) / max(closes, _SHORTEST_CARRY_YEARS), -_MOST_CARRY), _MOST_CARRY)
    known = max(years[later], dividend_years[-1] if len(dividends) else 0.0)
    left **= 1 + max(at - known, 0.0) / max(known, _SHORTEST_CARRY_YEARS)
    return left * end * math.exp(carry * (accrued - closes)), discount
