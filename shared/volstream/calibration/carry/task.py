"""One chain's carry as a question: what is known beforehand, and what both ways of answering share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.carry.dividends import Fitted
from volstream.calibration.carry.evidence import QuotedSpot
from volstream.calibration.carry.given import Given
from volstream.calibration.carry.model import REGIMES, Model, Rates, Regime
from volstream.market.carry import Carry
from volstream.market.chain import Chain
from volstream.market.clock import to_micros, years_between
from volstream.market.dead_rows import Live, find_live
from volstream.market.quotes import Dividend
from volstream.market.settlement import accrue

_LEAST_DIVIDEND = 1e-6  # of the spot


class Found(NamedTuple):
    spot: float
    spot_error: float
    # One value for each expiry
    rates: FloatArray
    rate_errors: FloatArray
    borrows: FloatArray
    borrow_errors: FloatArray
    forwards: FloatArray
    forward_errors: FloatArray  # of their logs
    dividends: tuple[Dividend, ...]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Task:
    chain: Chain
    years: FloatArray
    starts: IntArray
    stale: BoolArray
    venue: FloatArray  # the forwards that came with the quotes, or NaN
    given: Given
    prior: Carry | None

    @cached_property
    def accrued(self) -> FloatArray:
        return accrue(self.given.settlement, to_micros(self.chain.time), self.years)

    def live(self, rates: FloatArray) -> Live:
        """`rates` are rough."""
        drifts = (rates - (self.given.reference.dividend_yield or 0.0)) * self.years
        if self.given.dividends and self.chain.spot:
            paid = self.present_values(self.given.coming(), rates)
            drifts += np.log1p(-np.minimum(paid / self.chain.spot, 0.99))
        return find_live(self.chain, self.years, self.starts, self.stale, rates, drifts)

    def model(self, spot: float, anchor: int, rates: Rates, futures: FloatArray | None = None) -> Model:
        regimes: tuple[Regime, ...] = REGIMES
        dividend_yield = self.given.reference.dividend_yield
        if futures is not None:
            regimes = REGIMES[:1]
        elif not self.chain.terms.american:  # an index has a yield, and is never hard to borrow
            regimes = REGIMES[:2] if self.given.has_dividends else REGIMES[2:4]
        if dividend_yield is not None:
            shift = dividend_yield - REGIMES[0].borrow
            regimes = tuple(each._replace(borrow=each.borrow + shift) for each in regimes)
        return Model(self.years, self.accrued, spot, rates, anchor, regimes=regimes, futures=futures)

    def quoted_spot(self) -> list[QuotedSpot]:
        spot = None if self.chain.terms.separate_futures else self.chain.spot
        return [QuotedSpot(spot)] if spot else []

    def present_values(self, dividends: tuple[Dividend, ...], rates: FloatArray) -> FloatArray:
        """Of those before each expiry."""
        paid = np.zeros(len(rates))
        for each in dividends:
            ex_years = years_between(self.chain.time, each.ex_time)
            paid += each.amount * np.exp(-rates * ex_years) * (ex_years <= self.years)
        return paid

    def dividends(self, fitted: Fitted, unknowns: FloatArray, covariance: FloatArray) -> tuple[Dividend, ...]:
        """Those beyond the last expiry are as given, or else like the last that was implied."""
        model = fitted.posterior.model
        amounts = np.maximum(unknowns[model.dividend_at], _LEAST_DIVIDEND * model.spot).tolist()
        errors = np.sqrt(covariance.diagonal()[model.dividend_at]).tolist()
        found = [
            replace(each, amount=amount, error=error) if each.implied else each
            for each, amount, error in zip(fitted.dividends, amounts, errors, strict=True)
        ]
        for each in self.given.dividends:
            if each.ex_time > self.given.calendar.last_expiry and (found or not each.implied):
                found.append(
                    replace(each, amount=found[-1].amount, error=found[-1].error) if each.implied else each
                )
        return tuple(sorted((each for each in found if each.amount > 0), key=lambda each: each.ex_time))
