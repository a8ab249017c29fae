"""The simulated market's true prices, and how they move.

Spot and variance follow Heston's dynamics. At each instant the smile is an SSVI surface whose at-the-money
term structure is the variance that those dynamics expect. Its curvature is a power law, which is free of
arbitrage as eta * (1 + |rho|) <= 2. Gatheral and Jacquier (2014).

With sessions, both run on variance time, and carry stays on calendar time. Earnings multiply the spot by an
independent lognormal of mean one. A price before them is the mean of the prices after, so it too is free of
arbitrage.
"""

import math
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray, IntArray
from volstream.market.clock import MICROS_PER_YEAR, from_micros, to_micros, years_between
from volstream.market.quotes import Dividend
from volstream.numerics.black import black_price
from volstream.numerics.early_exercise.prices import american_price
from volstream.numerics.implied_vol import implied_vol
from volstream_services.feed.simulator.quarters import Quarterly
from volstream_services.feed.simulator.sessions import Sessions, weekly_expiries

RATE, DIVIDEND_YIELD = 0.04, 0.015
LONG_RUN_VARIANCE, _REVERSION, _VOL_OF_VARIANCE, _CORRELATION = 0.04, 3.0, 0.45, -0.7
# A larger dividend is halved, or those before the last expiry could be worth more than the share.
_LARGEST_DIVIDEND = 0.025  # of the spot
_WEEKS_AFTER_EARNINGS = 6  # whose expiries are a floor under later American prices
# An even grid, as a short expiry's price bends too sharply for Gauss-Hermite's few nodes.
_JUMPS = np.linspace(-6, 6, 81)
_CHANCES = np.exp(-0.5 * _JUMPS**2) / np.exp(-0.5 * _JUMPS**2).sum()


@dataclass(frozen=True, slots=True)
class Truth:
    """An expiry is a datetime, or an array of microseconds as in `Quotes`."""

    time: datetime
    spot: float
    variance: float  # now, for a year of variance time
    long_run_variance: float = LONG_RUN_VARIANCE
    rate: float = RATE
    borrow: float = DIVIDEND_YIELD  # continuous: an index's yield, or the fee to borrow a share
    american: bool = False
    dividend: Quarterly | None = None
    earnings: Quarterly | None = None
    sessions: Sessions | None = None
    smile_eta: float = 1.0
    smile_rho: float = -0.7

    @property
    def vol(self) -> float:
        return math.sqrt(self.variance)

    def years(self, expiry: datetime | ArrayLike) -> FloatArray:
        return (_micros(expiry) - to_micros(self.time)) / MICROS_PER_YEAR

    def variance_time(self, expiry: datetime | ArrayLike) -> FloatArray:
        """In years, with earnings left out."""
        if self.sessions is None:
            return self.years(expiry)
        return self.sessions.variance_time(to_micros(self.time), _micros(expiry))

    def dividends(self, until: datetime) -> tuple[Dividend, ...]:
        paid = self.dividend
        return tuple(Dividend(each, paid.size) for each in paid.between(self.time, until)) if paid else ()

    def event_variance(self, expiry: datetime | ArrayLike) -> FloatArray:
        """Of the jumps on all the earnings before the expiry."""
        expiries = _micros(expiry)
        if self.earnings is None:
            return np.zeros(expiries.shape)
        counts = np.searchsorted(self.earnings.before(self.time, expiries), expiries, "right")
        return np.asarray(self.earnings.size**2 * counts, np.float64)

    def forward(self, expiry: datetime | ArrayLike) -> FloatArray:
        years = self.years(expiry)
        return (self.spot - self._escrow(expiry)) * np.exp((self.rate - self.borrow) * years)

    def discount(self, expiry: datetime | ArrayLike) -> FloatArray:
        return np.exp(-self.rate * self.years(expiry))

    def ex_event_vol(self, expiry: datetime | ArrayLike, strikes: ArrayLike) -> FloatArray:
        """What `implied_vol` would be with no earnings."""
        k = np.log(np.asarray(strikes, np.float64) / self.forward(expiry))
        return np.sqrt(self._smile(self.variance_time(expiry), k) / self.years(expiry))

    def implied_vol(self, expiry: datetime | ArrayLike, strikes: ArrayLike) -> FloatArray:
        """Black's, of European prices, on calendar time."""
        vols = self.ex_event_vol(expiry, strikes)
        if self.earnings is None:
            return vols
        moneyness, variances = np.asarray(strikes) / self.forward(expiry), self.event_variance(expiry)
        shifts = np.exp(np.sqrt(variances)[..., None] * _JUMPS)
        shifts /= (shifts @ _CHANCES)[..., None]
        after, is_call = moneyness[..., None], moneyness >= 1
        deviations = np.sqrt(self._smile(self.variance_time(expiry)[..., None], np.log(after / shifts)))
        prices = black_price(shifts, after, 1.0, deviations, is_call[..., None]) @ _CHANCES
        with_jumps = implied_vol(prices, 1.0, moneyness, self.years(expiry), is_call)
        return np.where(variances > 0, np.fmax(with_jumps, vols), vols)[()]  # NaN where a price underflows

    def european_price(
        self, expiry: datetime | ArrayLike, strikes: ArrayLike, right: ArrayLike
    ) -> FloatArray:
        vols = self.implied_vol(expiry, strikes)
        return black_price(
            self.forward(expiry), strikes, self.years(expiry), vols, right, self.discount(expiry)
        )

    def price(self, expiry: datetime | ArrayLike, strikes: ArrayLike, right: ArrayLike) -> FloatArray:
        """Of the listed contract. An American one is priced at its own strike's vol."""
        if not self.american:
            return self.european_price(expiry, strikes, right)
        prices = self._american_price(expiry, strikes, right)
        if self.earnings is None or not len(coming := self.earnings.before(self.time, _micros(expiry))):
            return prices
        # One vol spreads earnings over the whole life, so a longer option could come out under a shorter.
        for shorter in weekly_expiries(from_micros(coming[0]), _WEEKS_AFTER_EARNINGS):
            floor = self._american_price(shorter, strikes, right)
            prices = np.maximum(prices, np.where(to_micros(shorter) < _micros(expiry), floor, 0))
        return prices

    def later(self, time: datetime, generator: np.random.Generator) -> "Truth":
        years = years_between(self.time, time)
        elapsed = float(self.variance_time(time)) if self.sessions else years
        own, other = generator.standard_normal(2).tolist()
        # A lognormal with the mean and spread of Heston's variance stays positive over a step of any length.
        lost = -math.expm1(-_REVERSION * elapsed)
        mean = self.variance + (self.long_run_variance - self.variance) * lost
        spread = (
            _VOL_OF_VARIANCE**2
            * lost
            / _REVERSION
            * (self.variance * (1 - lost) + self.long_run_variance * lost / 2)
        )
        width = math.sqrt(math.log1p(spread / mean**2))
        variance = mean * math.exp(
            width * (_CORRELATION * own + math.sqrt(1 - _CORRELATION**2) * other - width / 2)
        )
        deviation = math.sqrt(0.5 * (self.variance + mean) * elapsed)
        move = (self.rate - self.borrow) * years + deviation * (own - deviation / 2)
        if jump := math.sqrt(self.event_variance(time)):
            move += jump * (generator.standard_normal() - jump / 2)
        spot, dividend = (self.spot - float(self._escrow(time))) * math.exp(move), self.dividend
        while dividend and dividend.size > _LARGEST_DIVIDEND * spot:
            dividend = replace(dividend, size=dividend.size / 2)
        return replace(self, time=time, spot=spot, variance=variance, dividend=dividend)

    def _american_price(
        self, expiry: datetime | ArrayLike, strikes: ArrayLike, right: ArrayLike
    ) -> FloatArray:
        contracts = (strikes, self.years(expiry), self.implied_vol(expiry, strikes), right)
        return american_price(self.spot, *contracts, self.rate, self.borrow, self._cash(expiry))

    def _smile(self, variance_time: FloatArray, k: FloatArray) -> FloatArray:
        """Total variance at the log of strike over forward."""
        long_run, rho = self.long_run_variance, self.smile_rho
        excess = (long_run - self.variance) * np.expm1(-_REVERSION * variance_time) / _REVERSION
        theta = long_run * variance_time + excess
        bend = k * self.smile_eta / np.sqrt(theta * (1 + theta))
        return 0.5 * theta * (1 + rho * bend + np.sqrt((bend + rho) ** 2 + 1 - rho**2))

    def _cash(self, expiry: datetime | ArrayLike) -> list[tuple[float, float]]:
        """The years to each dividend up to the last expiry, and its amount."""
        if self.dividend is None:
            return []
        ex_times = self.dividend.before(self.time, _micros(expiry))
        return [(years, self.dividend.size) for years in self.years(ex_times).tolist()]

    def _escrow(self, expiry: datetime | ArrayLike) -> FloatArray:
        """The present value of the dividends before the expiry."""
        years, escrow = self.years(expiry), np.zeros(())
        for when, amount in self._cash(expiry):
            escrow = escrow + amount * math.exp(-self.rate * when) * (when <= years)
        return escrow


def _micros(expiry: datetime | ArrayLike) -> IntArray:
    return np.asarray(to_micros(expiry) if isinstance(expiry, datetime) else expiry, np.int64)
