"""An American share whose carry is known."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from tests.support.chains import chain_of
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes, Terms
from volstream.numerics.early_exercise.prices import american_price

NOW = datetime(2026, 7, 10, 19, 0, tzinfo=UTC)
FRIDAYS = (
    "2026-07-17",
    "2026-07-31",
    "2026-08-21",
    "2026-09-18",
    "2026-10-16",
    "2026-12-18",
    "2027-03-19",
    "2027-06-18",
)
EX_DAYS = tuple(map(date.fromisoformat, ("2026-08-12", "2026-11-11", "2027-02-10", "2027-05-12")))


def years_to(instant, now=NOW):
    return (instant - now) / timedelta(days=365)


@dataclass(frozen=True)
class Share:
    """Its expiries are at no market's close, so carry accrues on calendar time."""

    spot: float = 100.0
    rate: float = 0.045
    borrow: float = 0.0
    dividend: float = 0.0
    vol: float = 0.25
    now: datetime = NOW

    @property
    def expiries(self):
        return [datetime.combine(date.fromisoformat(day), time(18), UTC) for day in FRIDAYS]

    @property
    def dividends(self):
        return [(years_to(datetime.combine(day, time(), UTC), self.now), self.dividend) for day in EX_DAYS]

    def forward(self, expiry):
        years = years_to(expiry, self.now)
        owed = sum(amount * np.exp(-self.rate * ex) for ex, amount in self.dividends if ex <= years)
        return (self.spot - owed) * np.exp((self.rate - self.borrow) * years)

    def quotes(self, strikes=13, half_spread=0.03, noise=0.3, seed=0):
        """`noise` is in half-spreads."""
        generator, parts = np.random.default_rng(seed), []
        for expiry in self.expiries:
            years = years_to(expiry, self.now)
            listed = np.round(
                self.spot * np.exp(np.linspace(-1.6, 1.6, strikes) * self.vol * np.sqrt(years)), 2
            )
            for right in "CP":
                value = american_price(
                    self.spot, listed, years, self.vol, right, self.rate, self.borrow, self.dividends
                )
                mid = value + half_spread * np.clip(noise * generator.standard_normal(strikes), -0.9, 0.9)
                bid, ask = np.maximum(mid - half_spread, 0), mid + half_spread
                parts.append(
                    Quotes.of(to_micros(expiry), listed, right == "C", bid, ask, to_micros(self.now))
                )
        return Quotes.join(parts)

    def chain(self, quoted_spot=1.0, **quoting):
        """`quoted_spot` is a multiple of the true one, or None."""
        return chain_of(
            self.quotes(**quoting), self.now, quoted_spot and quoted_spot * self.spot, Terms(american=True)
        )
