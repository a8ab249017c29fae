"""From an instant to the maturity at which a model is read.

A model is fitted on calendar years, and at a listed expiry it is read at exactly those. Between two, its
maturity runs on the market's clock, and jumps by each event's span. As maturity never runs backwards, this
adds no arbitrage to any model.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.errors import InputError
from volstream.market.clock import MICROS_PER_YEAR, to_micros
from volstream.market.variance_time import Clock, Event
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.shape import Gap, Shape

_REMEMBERED = 256
_MOMENT = 1000  # microseconds
_FURTHEST_YEARS, _SAME_YEARS = 1e4, 1e-13


class Place(NamedTuple):
    maturity: float
    gap: int  # the index of the listed expiry that ends it
    ordinary: float  # the share of the gap's variance time that has passed; beyond the last, its years
    jumped: float  # the spans of the gap's events, as far as they have passed


@dataclass(frozen=True, eq=False)
class Timeline:
    clock: Clock
    now: int
    years: list[float]  # to each listed expiry
    events: tuple[Event, ...]
    pace_beyond: float  # years of maturity for each year of variance time, after the last expiry

    def instant(self, years: float) -> int:
        return self.now + round(min(years, _FURTHEST_YEARS) * MICROS_PER_YEAR)

    def events_in(self, gap: int) -> list[Event]:
        start = self.instant(self.years[gap - 1]) if gap else self.now
        end = self.instant(self.years[gap] if gap < len(self.years) else _FURTHEST_YEARS)
        return [each for each in self.events if start < to_micros(each.time) <= end]

    def place(self, years: float) -> Place:
        gap, instant = bisect_left(self.years, years), self.instant(years)
        start, events = self.years[gap - 1] if gap else 0.0, self.events_in(gap)
        jumped = sum(each.span * self.clock.passed(each, instant) for each in events)
        if gap < len(self.years) and years == self.years[gap]:
            return Place(years, gap, 1.0, jumped)
        passed = self.clock.between(self.instant(start), max(instant, self.instant(start) + 1))
        if gap == len(self.years):
            return Place(start + self.pace_beyond * passed + jumped, gap, passed, jumped)
        end = self.years[gap]
        share = passed / self.clock.between(self.instant(start), self.instant(end))
        ordinary = end - start - sum(each.span for each in events)
        return Place(min(start + share * ordinary + jumped, end), gap, share, jumped)

    def maturities(self, years: FloatArray) -> FloatArray:
        listed, maturities = np.array([0.0, *self.years, np.inf]), years.copy()
        for row in np.flatnonzero(listed[listed.searchsorted(years - _SAME_YEARS)] > years + _SAME_YEARS):
            maturities[row] = self.place(float(years[row])).maturity
        return maturities

    def event_variances(self, totals: list[float]) -> list[float]:
        """What each event adds to the expiries' `totals`: its move squared, if the model holds that."""
        ends, totals, variances = [0.0, *self.years], [0.0, *totals], []
        for each in self.events:
            gap = bisect_left(ends, (to_micros(each.time) - self.now) / MICROS_PER_YEAR)
            rate = (
                (totals[gap] - totals[gap - 1]) / (ends[gap] - ends[gap - 1]) if gap < len(ends) else np.inf
            )
            variances.append(min(each.move**2, max(rate, 0.0) * each.span) if each.span else 0.0)
        return variances

    def check(self) -> None:
        """Raises `InputError` for stored events that would make maturity run backwards."""
        if to_micros(self.events[0].time) <= self.now:
            raise InputError("a surface's events must come after its time")
        for gap, (start, end) in enumerate(pairwise([0.0, *self.years])):
            if sum(each.span for each in self.events_in(gap)) >= end - start:
                raise InputError("a surface's events must take up less than the gap that holds them")

    def clock_rate(self, years: float) -> float:
        """Variance time for each year of calendar time, just before `years`."""
        instant = self.instant(years)
        return self.clock.between(instant - _MOMENT, instant) * MICROS_PER_YEAR / _MOMENT

    def pace(self, years: float, with_inferred: bool) -> float:
        """Maturity for each year of variance time, just before `years`. A dated event is a jump apart."""
        gap = bisect_left(self.years, years)
        if gap == len(self.years):
            return self.pace_beyond
        start, end, events = self.years[gap - 1] if gap else 0.0, self.years[gap], self.events_in(gap)
        ordinary = end - start - sum(each.span for each in events)
        pace, instant = (
            ordinary / self.clock.between(self.instant(start), self.instant(end)),
            self.instant(years),
        )
        for each in events if with_inferred else ():
            first, last = map(to_micros, each.window)
            pace += each.span / self.clock.between(first, last) if first < instant <= last else 0.0
        return pace


class _Reading(NamedTuple):
    shape: Shape
    maturity: float
    stretch: float = 1.0  # of this maturity, for each year of the timeline's


@dataclass(frozen=True, eq=False)
class OnClock(Shape):
    """A model's shape, by calendar years."""

    base: Shape
    timeline: Timeline
    _recent: dict[float, _Reading] = field(default_factory=dict, init=False, repr=False)

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        shape, maturity, _ = self._read(years)
        return shape.time_value(maturity, moneyness)

    def time_values(self, years: FloatArray, starts: IntArray, moneyness: FloatArray) -> FloatArray:
        if set(years.tolist()) <= set(self.timeline.years):
            return self.base.time_values(years, starts, moneyness)
        return super().time_values(years, starts, moneyness)

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        shape, maturity, _ = self._read(years)
        return shape.strike_slopes(maturity, moneyness)

    def time_slope(self, years: float, moneyness: FloatArray) -> FloatArray:
        shape, maturity, stretch = self._within_gap(years)
        return shape.time_slope(maturity, moneyness) * stretch * self._speed(years)

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        shape, maturity, stretch = self._within_gap(years)
        return shape.local_variance(maturity, moneyness) * stretch * self._speed(years)

    def ordinary_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        """Local variance for each year of variance time, with every event left out."""
        shape, maturity, stretch = self._within_gap(years)
        return shape.local_variance(maturity, moneyness) * stretch * self.timeline.pace(years, False)

    def _speed(self, years: float) -> float:
        return self.timeline.pace(years, True) * self.timeline.clock_rate(years)

    def _read(self, years: float) -> _Reading:
        if years in self.timeline.years:
            return _Reading(self.base, years)
        if (reading := self._recent.get(years)) is None:
            if len(self._recent) >= _REMEMBERED:
                self._recent.clear()
            reading = self._recent[years] = self._within_gap(years)
        return reading

    def _within_gap(self, years: float) -> _Reading:
        """Where the model can, it keeps a dated event's smile apart from that of the days around it."""
        timeline = self.timeline
        maturity, gap, ordinary, jumped = timeline.place(years)
        events = timeline.events_in(gap) if gap < len(timeline.years) else []
        if (spans := sum(each.span for each in events)) and not any(each.inferred for each in events):
            start, end = timeline.years[gap - 1] if gap else 0.0, timeline.years[gap]
            share = spans / (end - start)
            marks = tuple(
                (to_micros(x.time) - timeline.now) / MICROS_PER_YEAR for x in timeline.events if x.span
            )
            if shape := self.base.around_events(Gap(start, end, share, jumped / spans, marks)):
                return _Reading(shape, min(start + ordinary * (end - start), end), 1 / (1 - share))
        return _Reading(self.base, maturity)

    def to_parameters(self) -> dict[str, Any]:
        return self.base.to_parameters()

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        raise InputError("a shape on a clock is made by its surface")


def at_the_money(shape: Shape, years: FloatArray) -> FloatArray:
    """Total implied variance."""
    ones = np.ones(len(years))
    return np.fmax(
        implied_deviations(shape.time_values(years, np.arange(len(years) + 1), ones), ones) ** 2, 0.0
    )
