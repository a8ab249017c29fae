"""One underlying's filters, as the calibrator drives them: a step before each refit and a step after it.

A tracker is immutable and has no clock. Its random numbers are seeded from the underlying and the event
time, so a replay repeats exactly, and a saved tracker needs no generator's state.
"""

import zlib
from typing import Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import PositiveFloat, ValidationError

from volstream.calibration.fit import Fit
from volstream.calibration.problem import Guidance
from volstream.errors import InputError
from volstream.filtering import signals
from volstream.filtering.belief import Belief
from volstream.filtering.forecast import Forecast
from volstream.filtering.observations import MONTH, WEEK, Expected, Forwards, Level, level_at
from volstream.filtering.reading import Reading, RegimeSignal
from volstream.filtering.renewal import Order
from volstream.filtering.settings import FilterSettings
from volstream.filtering.ssr import SsrEstimate
from volstream.filtering.stored import Stored
from volstream.market.clock import MICROS_PER_YEAR, from_micros, to_micros
from volstream.market.market_clock import market_for
from volstream.market.snapshot import Snapshot
from volstream.market.variance_time import Clock
from volstream.numerics.arguments import one_positive
from volstream.surface.document import first_problem

_DEFAULTS = FilterSettings()
_ORDINARY_SURPRISE, _MOST_LOOSENESS = 2.0, 100.0
_LARGEST_RATIO = 4.0
_EVENTS_KEPT = 4
_INSTANT = 1 / MICROS_PER_YEAR


class Tracker(Stored):
    version: Literal[1] = 1
    underlying: str
    micros: int | None = None  # of the latest snapshot
    forwards: Forwards | None = None
    belief: Belief | None = None  # none until a surface has given a level
    # Since the last fit that was published
    log_return: float | None = None
    variance_ratio: PositiveFloat = 1.0
    looseness: PositiveFloat = 1.0
    reading: Reading | None = None
    events: tuple[Expected, ...] = ()  # the nearest of the last surface's
    ssr: SsrEstimate = SsrEstimate()

    @classmethod
    def start(cls, underlying: str) -> Self:
        return cls(underlying=underlying)

    def before_fit(self, snapshot: Snapshot, settings: FilterSettings = _DEFAULTS) -> tuple[Self, Guidance]:
        """Take in the forward's return. The guidance counts from the last fit given to `after_fit`."""
        tracker = self._after_return(snapshot, settings)
        if tracker.belief is None or not settings.guide:
            return tracker, Guidance()
        reversion_years = 1 / tracker.belief.parameters.variance.kappa
        return tracker, Guidance(
            tracker.variance_ratio, reversion_years, tracker.looseness, tracker.ssr.ratio
        )

    def _after_return(self, snapshot: Snapshot, settings: FilterSettings) -> Self:
        now, market = Forwards.of(snapshot), market_for(snapshot.chain, snapshot.expiries)
        if self.micros is not None and now.micros <= self.micros:
            return self
        if self.belief is None or self.forwards is None or self.micros is None:
            return self.changed(
                micros=now.micros, forwards=now, ssr=self.ssr.after_return(None, 0.0, market.ssr)
            )
        move, generator = (
            self.forwards.move_to(now),
            self._generator(now.micros, 0),
        )
        # A forward that has not changed at all was not quoted again: its next return spans the wait.
        is_unchanged = move is not None and move.log_return == 0
        clock, seen = market.clock, None if is_unchanged else move
        belief = self.belief.resized(settings.particles, generator).with_clock(clock.calendar is not None)
        span, years = (
            (self.forwards.micros, now.micros),
            max(clock.between(self.micros, now.micros), _INSTANT),
        )
        move_years = years if span[0] == self.micros else max(clock.between(*span), years)
        events = sum(each.variance_between(clock, *span) for each in self.events)
        if seen is not None and (clock.calendar or events):
            seen = seen.on_calendar_time(belief.joint.cloud.mean(), move_years, events)
        belief, news = belief.after_return(years, seen, move_years, generator)
        return self.changed(
            micros=now.micros,
            forwards=self.forwards if is_unchanged else now,
            belief=belief,
            ssr=self.ssr.after_return(move.log_return if move and not events else None, years, market.ssr),
            log_return=move.log_return if move else None,
            variance_ratio=min(max(self.variance_ratio * news, 1 / _LARGEST_RATIO), _LARGEST_RATIO),
            looseness=min(max(self.looseness, (belief.surprise / _ORDINARY_SURPRISE) ** 2), _MOST_LOOSENESS),
        )

    def after_fit(self, fit: Fit, settings: FilterSettings = _DEFAULTS, *, defer: bool = False) -> Self:
        """Take in the surface that will be the next prior, and renew parameters if they are due.

        With `defer`, a renewal is only ordered, and is taken up at a surface some seconds later.
        """
        micros, short = to_micros(fit.surface.time), level_at(fit, WEEK)
        tracker = self if micros == self.micros else self._after_return(fit.snapshot, settings)
        generator = self._generator(micros, 1)
        if tracker.ssr.is_due and (month := level_at(fit, MONTH)):
            tracker = tracker.changed(ssr=tracker.ssr.after_surface(month))
        if tracker.belief is not None:
            belief = tracker.belief.after_surface(short, generator)
            parameters, interval = belief.parameters.renewed(micros), settings.renew_seconds
            if self.reading is not None:
                parameters = parameters.resumed(
                    to_micros(self.reading.time), micros, interval, generator.uniform()
                )
            if short is not None:
                parameters = parameters.ordered(fit, short, interval)
            parameters = parameters if defer else parameters.renewed()
        elif short is not None:
            belief = Belief.first(short, micros, settings.particles, generator)
            parameters = belief.parameters
        else:
            return tracker
        if short is None:
            belief = belief.changed(parameters=parameters)
        else:
            belief = belief.on_surface(short, parameters, tracker.ssr.ratio if settings.leverage else 0.0)
        reading = tracker._read(belief, fit.surface.clock, micros, short, settings)
        # One that has passed still counts in a return that spans it, if the forward has not moved since.
        since = tracker.forwards.micros if tracker.forwards else micros
        passed = (each for each in self.events if since < each.start == each.end <= micros)
        events = (*passed, *map(Expected.of, fit.surface.events[:_EVENTS_KEPT]))
        return tracker.changed(
            belief=belief, reading=reading, variance_ratio=1.0, looseness=1.0, events=events
        )

    @property
    def order(self) -> Order | None:
        """The renewal that waits. To ask for its `result` early spares the step that takes it up."""
        return self.belief.parameters.order if self.belief else None

    def forecast(self, years: float) -> Forecast:
        """Over these years of variance time from the last surface, as its `variance_time` gives them."""
        if self.belief is None or self.reading is None:
            raise InputError("the filter has no forecast until it has seen a surface")
        years = one_positive(years, "years")
        return self.belief.outlook(self.reading.variance, years).forecast(years)

    def _read(
        self, belief: Belief, clock: Clock, micros: int, short: Level | None, settings: FilterSettings
    ) -> Reading:
        cloud, parameters = belief.joint.cloud, belief.parameters
        variance, realised = cloud.mean(), belief.returns_only.cloud.mean()
        outlook, day = belief.outlook(variance, WEEK), float(clock.weights[:2].sum())  # a session and a night
        low, high = outlook.widened(*cloud.band())
        return Reading(
            underlying=self.underlying,
            time=from_micros(micros),
            variance=variance,
            variance_low=low,
            variance_high=high,
            implied_variance=short.variance if short else None,
            realised_variance=realised,
            effective_sample_size=belief.effective_sample_size,
            particles=len(cloud.activity),
            high_regime_probability=belief.high_probability,
            log_return=self.log_return,
            surprise=belief.surprise,
            variance_ratio=self.variance_ratio,
            looseness=self.looseness,
            signals=self._signals(belief, realised, short.variance if short else variance, settings),
            parameters={"vgsa": belief.dynamics.parameters(), "vg_markov": vars(parameters.regimes)},
            parameters_time=from_micros(parameters.fitted_micros) if parameters.fitted_micros else None,
            ssr=self.ssr.ratio,
            forecasts={"day": outlook.forecast(day), "week": outlook.forecast(WEEK)},
        )

    def _signals(
        self, belief: Belief, realised: float, implied: float, settings: FilterSettings
    ) -> tuple[RegimeSignal, ...]:
        held = [signal.name for signal in self.reading.signals] if self.reading else []
        regimes = belief.parameters.regimes
        # Until their scale is known, returns can keep a signal up, but only options can vouch for a new one.
        counts = belief.is_settled or "high_regime" in held
        rise = max(implied, realised if counts else 0.0) / belief.calm_variance
        high = signals.high_regime(belief.high_probability, rise, (regimes.sigma0, regimes.sigma1), held)
        apart = signals.disagreement(belief.returns_only.cloud, implied, settings.disagreement, held)
        may_disagree = apart is not None and (belief.is_settled or apart.name in held)
        return tuple(filter(None, (high, apart if may_disagree else None)))

    def _generator(self, micros: int, phase: int) -> Generator:
        name = zlib.crc32(self.underlying.encode(errors="replace"))
        return np.random.default_rng([name, micros % 2**64, phase])

    def to_json(self) -> str:
        return self.model_dump_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        try:
            return cls.model_validate_json(text)
        except ValidationError as error:
            raise InputError(
                f"not a filter's state that this release can read: {first_problem(error)}"
            ) from None
