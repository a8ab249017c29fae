"""What we are told of a chain's carry, and what is assumed in place of the rest."""

import zlib
from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.carry.model import Rates
from volstream.calibration.carry.recurrence import ExCalendar
from volstream.market.chain import Chain
from volstream.market.clock import from_micros
from volstream.market.market_clock import market_for
from volstream.market.quotes import Dividend
from volstream.market.reference import ChainReference
from volstream.market.settlement import Settlement, settlement_of

DEFAULT_RATE, _DEFAULT_ERRORS = 0.035, (0.015, 0.004)
FUNDING_SPREAD, _SPREAD_ERRORS = 0.004, (0.0017, 0.0007)  # options are financed above the government's rate
_FRESH_CURVE, _RATE_DRIFT = timedelta(days=10), 0.012  # a year
_SAME_DIVIDEND = timedelta(days=3)


@dataclass(frozen=True, slots=True, eq=False)
class Given:
    reference: ChainReference
    rates: Rates
    dividends: tuple[Dividend, ...]  # past ones too. An implied one has only a date
    settlement: Settlement | None
    calendar: ExCalendar
    checksum: int

    @classmethod
    def of(
        cls, chain: Chain, expiries: IntArray, years: FloatArray, reference: ChainReference | None
    ) -> Self:
        reference, rules = reference or ChainReference(), market_for(chain, expiries).rules
        settlement = settlement_of(chain, rules, from_micros(expiries[-1]))
        calendar = ExCalendar(
            rules, chain.time, from_micros(expiries[-1]), settlement.holidays if settlement else ()
        )
        dividends = () if chain.terms.separate_futures else _dividends(chain, reference, calendar)
        curve = reference.curve and (reference.curve.day, reference.curve.years, reference.curve.rates)
        told = (
            curve,
            reference.rate,
            reference.dividend_yield,
            [(each.ex_time.timestamp(), each.amount) for each in dividends],
        )
        rates = _rates(reference, calendar, years)
        return cls(reference, rates, dividends, settlement, calendar, zlib.crc32(repr(told).encode()))

    @property
    def has_rate(self) -> bool:
        return self.reference.rate is not None or self.reference.curve is not None

    @property
    def has_dividends(self) -> bool:
        return bool(self.dividends) or self.reference.dividend_yield is not None

    def coming(self) -> tuple[Dividend, ...]:
        return tuple(each for each in self.dividends if each.ex_time > self.calendar.now)

    def rate_notes(self) -> list[str]:
        curve = self.reference.curve
        if not self.has_rate:
            return [
                f"no rate was given, so it is the quotes' own, drawn towards {DEFAULT_RATE:.1%}; "
                "--reference or --rate gives one"
            ]
        if self.reference.rate is None and curve and self.calendar.today - curve.day > _FRESH_CURVE:
            return [f"warning: the rate curve is old, of {curve.day}, and counts for less"]
        return []


def _rates(reference: ChainReference, calendar: ExCalendar, years: FloatArray) -> Rates:
    if reference.rate is not None:
        return Rates(np.full(len(years), reference.rate), 0.0, 0.0)
    if reference.curve is None:
        return Rates(np.full(len(years), DEFAULT_RATE), *_DEFAULT_ERRORS)
    age = max(calendar.today - reference.curve.day - _FRESH_CURVE, timedelta()) / timedelta(days=365)
    level, shape = np.hypot(_SPREAD_ERRORS, _RATE_DRIFT * np.sqrt(age) * np.array([1, 0.3])).tolist()
    return Rates(
        np.interp(years, reference.curve.years, reference.curve.rates) + FUNDING_SPREAD, level, shape
    )


def _dividends(chain: Chain, reference: ChainReference, calendar: ExCalendar) -> tuple[Dividend, ...]:
    """Those that came with the quotes outrank the same ones in the reference data."""
    own = [each for each in chain.terms.dividends if not each.implied]
    listed = (
        Dividend(calendar.instant(each.day), each.amount or 0.0, each.amount is None)
        for each in reference.dividends
    )
    others = [each for each in listed if all(abs(each.ex_time - one.ex_time) > _SAME_DIVIDEND for one in own)]
    return tuple(sorted([*own, *others], key=lambda each: each.ex_time))
