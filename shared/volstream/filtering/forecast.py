"""Forecasts of variance, with lognormal bands.

How fast variance moves from second to second says little of a day. So the pace behind forecasts of half a day
or more is learned apart, by keeping one forecast until it can be scored.
"""

import math
from typing import Self

from pydantic import Field, NonNegativeFloat, PositiveFloat

from volstream.filtering.activity import persistence
from volstream.filtering.dynamics import VarianceDynamics
from volstream.filtering.noise import Pace
from volstream.filtering.stored import Stored

LONG_YEARS = 0.5 / 365
_QUANTILE = 1.6448536  # of a central band of 90 %
_DOUBT_OF_RATES = (
    0.7  # a smile barely identifies how variance reverts, so this share of the effect is in doubt
)
_WIDEST = 1.5  # the deviation of a log variance


class Forecast(Stored):
    """Variances are annual, on the options' scale, and leave events out. Bands hold 90 %."""

    years: float = Field(description="The horizon, in variance time")
    variance: float = Field(description="The mean from now to the horizon")
    variance_low: float
    variance_high: float
    implied_variance: float = Field(description="The surface's short-dated variance at the horizon")
    implied_low: float
    implied_high: float


class Outlook(Stored):
    """What a forecast starts from. `doubt` and `noise` are variances of logs."""

    dynamics: VarianceDynamics
    variance: PositiveFloat
    horizon: PositiveFloat  # of the short-dated variance
    doubt: NonNegativeFloat
    noise: NonNegativeFloat
    stress: PositiveFloat = 1.0  # it multiplies the variance of the bands

    def implied(self, years: float) -> tuple[float, float]:
        """The expected short-dated variance, and the deviation of its log."""
        dynamics = self.dynamics
        mean = dynamics.implied(dynamics.expected(self.variance, years), self.horizon)
        diffusion = dynamics.diffusion(self.variance, years, self.horizon)
        return mean, math.sqrt(self.doubt + self.noise + diffusion)

    def reach(self, variance: float) -> float:
        """The deviation of the log of a `variance` at another maturity than the short-dated one."""
        return _DOUBT_OF_RATES * abs(math.log(variance / self.dynamics.implied(self.variance, self.horizon)))

    def widened(self, low: float, high: float) -> tuple[float, float]:
        """The cloud's own band takes the rates of mean reversion as known."""
        variance, reach = self.variance, _QUANTILE * self.reach(self.variance)
        below, above = (math.hypot(math.log(each / variance), reach) for each in (low, high))
        return variance * math.exp(-below), variance * math.exp(above)

    def forecast(self, years: float) -> Forecast:
        dynamics = self.dynamics
        mean = dynamics.implied(self.variance, years)
        # The mean of a Brownian path has a third of the variance of its end.
        spread = dynamics.lambda_**2 * years * persistence(dynamics.kappa, years) ** 1.5 / (3 * mean)
        low, high = _band(mean, math.sqrt(self.stress * (self.doubt + spread) + self.reach(mean) ** 2))
        implied, deviation = self.implied(years)
        implied_low, implied_high = _band(implied, math.sqrt(self.stress) * deviation)
        return Forecast.model_construct(
            years=years,
            variance=mean,
            variance_low=low,
            variance_high=high,
            implied_variance=implied,
            implied_low=implied_low,
            implied_high=implied_high,
        )


class Record(Stored):
    """The pace of long forecasts, and the one that waits to be scored."""

    pace: Pace = Pace()
    waiting: Outlook | None = None
    years: NonNegativeFloat = 0.0  # that it has waited

    @property
    def is_due(self) -> bool:
        return self.waiting is None or self.years >= LONG_YEARS

    def scored(self, implied: float) -> Self:
        if self.waiting is None:
            return self
        mean, deviation = self.waiting.implied(self.years)
        pace = self.pace.learn(math.log(implied / mean) / deviation)
        return self.changed(pace=pace, waiting=None, years=0.0)


def _band(mean: float, deviation: float) -> tuple[float, float]:
    deviation = min(deviation, _WIDEST)
    median, reach = mean * math.exp(-0.5 * deviation**2), math.exp(_QUANTILE * deviation)
    return median / reach, median * reach
