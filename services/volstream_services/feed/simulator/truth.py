"""The simulated market's true prices, and how they move.

Spot and variance follow Heston's dynamics. At each instant the smile is an SSVI surface whose at-the-money
term structure is the variance that those dynamics expect. Its curvature is a power law, which is free of
arbitrage as eta * (1 + |rho|) <= 2. Gatheral and Jacquier (2014).
"""

import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.market.clock import MICROS_PER_YEAR, to_micros, years_between
from volstream.numerics.black import black_price

RATE, DIVIDEND_YIELD = 0.04, 0.015
LONG_RUN_VARIANCE, _REVERSION, _VOL_OF_VARIANCE, _CORRELATION = 0.04, 3.0, 0.45, -0.7
_SMILE_ETA, _SMILE_RHO = 1.0, -0.7


@dataclass(frozen=True, slots=True)
class Truth:
    """An expiry is a datetime, or an array of microseconds as in `Quotes`."""

    time: datetime
    spot: float
    variance: float

    @property
    def vol(self) -> float:
        return math.sqrt(self.variance)

    def years(self, expiry: datetime | ArrayLike) -> FloatArray:
        micros = np.asarray(to_micros(expiry) if isinstance(expiry, datetime) else expiry, np.int64)
        return (micros - to_micros(self.time)) / MICROS_PER_YEAR

    def forward(self, expiry: datetime | ArrayLike) -> FloatArray:
        return self.spot * np.exp((RATE - DIVIDEND_YIELD) * self.years(expiry))

    def discount(self, expiry: datetime | ArrayLike) -> FloatArray:
        return np.exp(-RATE * self.years(expiry))

    def implied_vol(self, expiry: datetime | ArrayLike, strikes: ArrayLike) -> FloatArray:
        years, k = self.years(expiry), np.log(np.asarray(strikes, np.float64) / self.forward(expiry))
        excess = (LONG_RUN_VARIANCE - self.variance) * np.expm1(-_REVERSION * years) / _REVERSION
        theta = LONG_RUN_VARIANCE * years + excess
        bend = k * _SMILE_ETA / np.sqrt(theta * (1 + theta))
        smile = 1 + _SMILE_RHO * bend + np.sqrt((bend + _SMILE_RHO) ** 2 + 1 - _SMILE_RHO**2)
        return np.sqrt(0.5 * theta * smile / years)

    def price(self, expiry: datetime | ArrayLike, strikes: ArrayLike, right: ArrayLike) -> FloatArray:
        vols = self.implied_vol(expiry, strikes)
        return black_price(
            self.forward(expiry), strikes, self.years(expiry), vols, right, self.discount(expiry)
        )

    def later(self, time: datetime, generator: np.random.Generator) -> "Truth":
        years = years_between(self.time, time)
        own, other = generator.standard_normal(2).tolist()
        # A lognormal with the mean and spread of Heston's variance stays positive over a step of any length.
        lost = -math.expm1(-_REVERSION * years)
        mean = self.variance + (LONG_RUN_VARIANCE - self.variance) * lost
        spread = (
            _VOL_OF_VARIANCE**2
            * lost
            / _REVERSION
            * (self.variance * (1 - lost) + LONG_RUN_VARIANCE * lost / 2)
        )
        width = math.sqrt(math.log1p(spread / mean**2))
        variance = mean * math.exp(
            width * (_CORRELATION * own + math.sqrt(1 - _CORRELATION**2) * other - width / 2)
        )
        deviation = math.sqrt(0.5 * (self.variance + mean) * years)
        move = (RATE - DIVIDEND_YIELD) * years + deviation * (own - deviation / 2)
        return Truth(time, self.spot * math.exp(move), variance)
