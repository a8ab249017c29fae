"""What the filter reads from the market: the forward's return, and the surface's short-dated variance."""

import math
from typing import Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from volstream.calibration.fit import Fit
from volstream.filtering.stored import Floats, Stored
from volstream.market.clock import MICROS_PER_YEAR, from_micros, to_micros
from volstream.market.snapshot import Snapshot
from volstream.market.variance_time import Clock, Event
from volstream.surface.stickiness import SKEW_REACH, around_the_money

# A whole week holds one weekend whichever day it starts on, so its variance has no weekly pattern.
WEEK, MONTH = 7 / 365, 30 / 365
_LEAST_NOISE, _MOST_NOISE_SHARE = 1e-6, 0.3
_UNCHANGED = 1e-9
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-6, 1e3


class Move(Stored):
    log_return: float
    years: float
    noise: float  # the deviation of its error

    def then(self, later: "Move") -> "Move":
        """The error of the forward between the two cancels."""
        return later.changed(log_return=self.log_return + later.log_return, years=self.years + later.years)

    def on_calendar_time(self, variance: float, clock_years: float, event_variance: float) -> Self:
        """As surprising on calendar time, at `variance`, as it was on the market's clock with its events."""
        scale = math.sqrt(variance * self.years / (variance * clock_years + event_variance))
        return self.changed(log_return=scale * self.log_return, noise=scale * self.noise)

    def clarified(self, variance: float) -> Self:
        """As surprising at `variance` as this move is, but with little of it put down to noise.

        The noise is known only roughly. Where it outweighs the move, what is left after it says nothing.
        """
        own = math.sqrt(variance * self.years)
        noise = min(self.noise, _MOST_NOISE_SHARE * own)
        shrink = math.hypot(own, noise) / math.hypot(own, self.noise)
        return self.changed(log_return=shrink * self.log_return, noise=noise)


class Forwards(Stored):
    """The forwards from which the next return counts."""

    micros: int
    expiries: Floats
    logs: Floats
    errors: Floats

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.expiries) == len(self.logs) == len(self.errors):
            raise ValueError("each expiry needs a forward and its error")
        return self

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        return cls(
            micros=to_micros(snapshot.chain.time),
            expiries=snapshot.expiries.astype(np.float64),
            logs=np.log(snapshot.curve.forwards),
            errors=np.fmin(snapshot.forward_errors, 1.0),
        )

    def move_to(self, later: Self) -> Move | None:
        """The return of one expiry's forward, which has no carry or roll. None if no expiry is shared."""
        before = np.minimum(np.searchsorted(self.expiries, later.expiries), len(self.expiries) - 1)
        shared = self.expiries[before] == later.expiries
        if not shared.any():
            return None
        errors = np.where(shared, np.hypot(self.errors[before], later.errors), np.inf)
        chosen = int(np.argmax(errors <= 2 * errors.min()))  # the nearest that is well known
        log_return = float(later.logs[chosen] - self.logs[before[chosen]])
        return Move(
            log_return=log_return if abs(log_return) > _UNCHANGED else 0.0,
            years=(later.micros - self.micros) / MICROS_PER_YEAR,
            noise=max(float(errors[chosen]), _LEAST_NOISE),
        )


class Expected(Stored):
    """An event that the last surface priced, and the instants between which it falls."""

    start: int
    end: int
    variance: NonNegativeFloat

    @classmethod
    def of(cls, event: Event) -> Self:
        return cls(start=to_micros(event.window[0]), end=to_micros(event.window[1]), variance=event.move**2)

    def variance_between(self, clock: Clock, start: int, end: int) -> float:
        before, after = (clock.share(self.start, self.end, each) for each in (start, end))
        return self.variance * (after - before)


class Level(Stored):
    """The surface at the money and one maturity: for each year of variance time, with events left out."""

    variance: PositiveFloat
    horizon: PositiveFloat
    slope: float = 0.0  # of the variance, by log moneyness


def level_at(fit: Fit, horizon: float) -> Level | None:
    """As near to `horizon` as the fitted expiries reach. Trusted expiries are preferred."""
    trusted = fit.snapshot.curve.years[[quality.trusted for quality in fit.report.expiries]]
    years, surface = trusted if len(trusted) else fit.targets.years, fit.surface
    horizon = min(max(horizon, float(years[0])), float(years[-1]))
    after = int(np.searchsorted(years, horizon))
    around = years[max(after - 1, 0) : after + 1]
    low, middle, high = around_the_money(surface.shape, around)
    totals, slopes = middle**2, (high - low) / SKEW_REACH
    instants = np.array([surface.timeline.instant(each) for each in (0.0, horizon, *around.tolist())])
    if surface.events:
        totals -= [surface.event_variance(from_micros(each)) for each in instants[2:].tolist()]
    now, then, *ends = surface.clock.readings(instants).tolist()
    share = (then - ends[0]) / (ends[-1] - ends[0]) if ends[-1] > ends[0] else 0.0
    variance, slope = (
        float(each[0] + share * (each[-1] - each[0])) / (then - now) for each in (totals, slopes)
    )
    usable = math.isfinite(slope) and _LEAST_VARIANCE < variance < _MOST_VARIANCE
    return Level.model_construct(variance=variance, horizon=horizon, slope=slope) if usable else None
