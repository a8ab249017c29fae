"""A chain's clock and events, from the term structure of its quotes."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.clock.at_the_money import total_variances
from volstream.calibration.clock.regression import DAY, Candidates, Posterior, ordinary_gaps, regress
from volstream.calibration.clock.search import add_recurrences, search
from volstream.calibration.problem import Targets
from volstream.market.clock import MICROS_PER_SECOND, MICROS_PER_YEAR, from_micros, to_micros
from volstream.market.market_clock import Market, event_time, market_for
from volstream.market.reference import ScheduledEvent
from volstream.market.reference.values import WHOLE_MARKET
from volstream.market.snapshot import Snapshot
from volstream.market.variance_time import Clock, Event
from volstream.surface.surface import Surface

_MICROS_PER_DAY = MICROS_PER_YEAR // 365
# Expiries are read up to these days: for events, and for the weights alone.
_EVENT_DAYS, _WEIGHT_DAYS, _FEWEST_READ = 400, 50, 4
_DENSE_DAYS, _DENSE_GAPS = 4.5, 3  # so many gaps this short tell a weekend from a weekday
_NIGHT_DOUBT, _CLOSED_DAY_DOUBT, _WEIGHT_RANGE = 0.2, 0.13, (0.02, 1.5)
_USUAL_MISS, _DISTRUST = 0.5, 2.0
_NEW_WEIGHT_SHARE, _WEIGHT_MEMORY_DAYS = 0.2, 0.1
# An event's variance before the quotes are seen, in ordinary days: its mean and its deviation.
_OWN_DAYS, _MARKET_DAYS = (8.0, 12.0), (0.5, 1.0)
_EARNINGS_ODDS = 1.0
_SURE, _STILL_SURE = 0.75, 0.4  # the chance at which an event is inferred, and at which it is kept
_MOST_SEARCHES = 3
_SAME_EVENT_DAYS, _MOVED_SHARE = 45, 0.35
_EXERCISE_MICROS = 90 * 60 * MICROS_PER_SECOND
_EARNINGS = "earnings"


@dataclass(frozen=True, slots=True)
class ClockEstimate:
    clock: Clock
    events: tuple[Event, ...] = ()  # with no spans yet
    day_variance: float = 0.0  # of an ordinary day
    notes: tuple[str, ...] = ()


class _Candidate(NamedTuple):
    gap: int
    kind: str
    mean: float
    deviation: float
    instant: int | None = None  # if it was given
    name: str = ""
    is_listed: bool = True  # or it is only allowed for


def estimate_clock(snapshot: Snapshot, targets: Targets, prior: Surface | None) -> ClockEstimate:
    chain, now = snapshot.chain, to_micros(snapshot.chain.time)
    market = market_for(chain, snapshot.expiries)
    notes = () if market.rules or (prior and not chain.terms.market) else (_no_market(chain.terms.market),)
    if chain.terms.separate_futures:  # their variances do not add up
        return ClockEstimate(market.clock, notes=notes)
    scheduled = snapshot.reference.events if snapshot.reference else ()
    horizon = from_micros(int(snapshot.expiries[-1]) + MICROS_PER_YEAR).date()
    timed = ((event_time(each, market, now), each) for each in scheduled if each.day <= horizon)
    given = [(instant, each) for instant, each in timed if instant > now]
    has_earnings = bool(market.rules and market.rules.earnings)
    if not (given or has_earnings or (market.rules and len(targets.years) > _DENSE_GAPS)):
        return ClockEstimate(market.clock, notes=notes)
    gaps = _Gaps.of(targets, market, now, _EVENT_DAYS if given or has_earnings else _WEIGHT_DAYS)
    if gaps is None:
        return ClockEstimate(market.clock, notes=notes)
    for instant, each in given:
        gaps.add_given(instant, each)
    posterior = gaps.find_events(prior.events if prior else ()) if has_earnings else gaps.regress()
    clock = _steadied(gaps.learned_clock(posterior), prior, now)
    return ClockEstimate(clock, gaps.events(posterior), gaps.day_variance, (*notes, *gaps.notes))


def _day(instant: int) -> str:
    return f"{from_micros(instant):%Y-%m-%d}"


def _no_market(stated: str | None) -> str:
    cause = f"there is no market {stated!r}" if stated else "the market is not known"
    return f"{cause}, so variance runs on calendar time; a market such as us-equity gives it sessions"


def _steadied(clock: Clock, prior: Surface | None, now: int) -> Clock:
    """The weights move only part of the way from the previous fit's, so that they do not swing with noise."""
    if prior is None or prior.clock.market != clock.market or clock.calendar is None:
        return clock
    days = (now - to_micros(prior.time)) / _MICROS_PER_DAY
    kept = (1 - _NEW_WEIGHT_SHARE) * math.exp(-days / _WEIGHT_MEMORY_DAYS)
    night = clock.night + kept * (prior.clock.night - clock.night)
    closed_day = clock.closed_day + kept * (prior.clock.closed_day - clock.closed_day)
    return Clock(clock.market, clock.calendar, night, closed_day)


class _Gaps:
    """From now to the first expiry, and from each to the next, with the events that they may hold."""

    def __init__(self, clock: Clock, instants: IntArray, variances: FloatArray, errors: FloatArray) -> None:
        self._clock, self._instants = clock, instants
        self._ends = (instants[1:] - instants[0]) / _MICROS_PER_DAY
        counts, weights = clock.counts(instants), clock.weights
        counts = counts[1:] - counts[:-1]
        spans = counts @ weights
        self._excess, self._covariance, levels, level = ordinary_gaps(spans, variances, errors)
        self.day_variance = level * DAY
        self._candidates: list[_Candidate] = []
        self.notes: list[str] = []
        self._by_weight: FloatArray | None = None
        if clock.calendar and len(spans) > _DENSE_GAPS and (spans < _DENSE_DAYS / 365).sum() >= _DENSE_GAPS:
            sessions = clock.calendar.sessions_a_year
            doubts = [0.0 if clock.calendar.never_closes else _NIGHT_DOUBT, _CLOSED_DAY_DOUBT]
            # What each gap gains if a weight rises by its doubt, while a year stays a year.
            surplus = counts[:, 1:] - np.outer(spans, [sessions, 365 - sessions])
            self._by_weight = surplus * np.outer(levels * weights[0], doubts)
            self._covariance += self._by_weight @ self._by_weight.T

    @classmethod
    def of(cls, targets: Targets, market: Market, now: int, days: int) -> "_Gaps | None":
        count = max(int(targets.years.searchsorted(days / 365)), _FEWEST_READ)
        quotes = (targets.moneyness, targets.bid, targets.ask, targets.half_spread, targets.weight)
        variances, errors = total_variances(targets.starts[: count + 1], *quotes)
        instants = np.concatenate([[now], targets.expiries[:count]])
        if not (known := variances > 0).all():
            instants, variances, errors = instants[np.append(True, known)], variances[known], errors[known]
        return cls(market.clock, instants, variances, errors) if len(variances) else None

    def add_given(self, instant: int, event: ScheduledEvent) -> None:
        gap, kind = int(self._instants.searchsorted(instant)) - 1, event.name.lower()
        kind = (
            WHOLE_MARKET + kind if event.market_wide else _EARNINGS if _EARNINGS in kind or not kind else kind
        )
        mean, deviation = (x * self.day_variance for x in (_MARKET_DAYS if event.market_wide else _OWN_DAYS))
        self._candidates.append(_Candidate(gap, kind, mean, deviation, instant, event.name))

    def regress(self, covariance: FloatArray | None = None) -> Posterior:
        kinds = [each.kind for each in self._candidates]
        whole = np.array([[each.gap for each in self._candidates], list(map(kinds.index, kinds))], np.int64)
        sizes = np.array([[each.mean for each in self._candidates], [x.deviation for x in self._candidates]])
        covariance = self._covariance if covariance is None else covariance
        return regress(self._excess, covariance, Candidates(whole[0], whole[1], sizes[0], sizes[1]))

    def find_events(self, earlier: tuple[Event, ...]) -> Posterior:
        """Those with no date, or a wrong one. One that the last fit inferred is kept on less evidence."""
        dated = [each.instant for each in self._candidates if each.instant and each.kind == _EARNINGS]
        if dated:
            self._add_recurrences((max(dated) - self._instants[0]) / _MICROS_PER_DAY, is_listed=False)
        posterior, odds = self.regress(), 0.0 if dated else _EARNINGS_ODDS
        ends = {to_micros(each.window[1]) for each in earlier if each.inferred}
        for _ in range(_MOST_SEARCHES if len(self._ends) > 1 else 0):
            found = search(posterior, self._ends, self.day_variance, odds)
            if not found.chance > (_STILL_SURE if self._instants[found.gap + 1] in ends else _SURE):
                break
            recurs = not math.isnan(found.recurs_from)
            kind = _EARNINGS if recurs else f"in gap {found.gap}"
            self._candidates = [x for x in self._candidates if x.instant or x.gap != found.gap]
            self._candidates.append(new := _Candidate(found.gap, kind, found.variance, found.variance))
            if recurs:
                self._add_recurrences(found.recurs_from, is_listed=True, variance=found.variance)
            posterior, odds = self.regress(), 0.0
            if self._drop_moved(new, posterior):
                posterior = self.regress()
        return posterior

    def _add_recurrences(self, day: float, is_listed: bool, variance: float | None = None) -> None:
        counts = np.zeros(len(self._ends))
        add_recurrences(self._ends, day, counts)
        mean, deviation = (variance, variance) if variance else (x * self.day_variance for x in _OWN_DAYS)
        for gap, count in enumerate(counts.tolist()):
            if count:
                is_one = is_listed and 0.7 <= count <= 1.3
                self._candidates.append(
                    _Candidate(gap, _EARNINGS, count * mean, count * deviation, is_listed=is_one)
                )

    def _drop_moved(self, found: _Candidate, posterior: Posterior) -> bool:
        """A given date is wrong if the quotes show little there, and an event not far from it."""
        start, end = self._instants[found.gap : found.gap + 2].tolist()
        sizes = dict(zip(self._candidates, posterior.variances.tolist(), strict=True))
        for each, size in sizes.items():
            if not each.instant or each.kind.startswith(WHOLE_MARKET) or each.gap == found.gap:
                continue
            if 0 < each.instant - end <= _EXERCISE_MICROS:
                # An option on a share can be exercised after the bell, and so after that evening's results.
                self._candidates.remove(found)
                self._candidates.append(each._replace(gap=found.gap, instant=end))
                self.notes.append(f"the expiry of {_day(end)} prices the event that follows its close")
                if size < _MOVED_SHARE * sizes[found]:
                    self._candidates.remove(each)
                else:
                    self._candidates[-1] = self._candidates[-1]._replace(kind=f"{each.kind} at expiry")
                return True
            is_near = max(start - each.instant, each.instant - end) < _SAME_EVENT_DAYS * _MICROS_PER_DAY
            if is_near and size < _MOVED_SHARE * sizes[found]:
                self._candidates.remove(each)
                self.notes.append(
                    f"warning: the quotes show no event on {_day(each.instant)}, but one from {_day(start)} "
                    f"to {_day(end)}, which is used instead"
                )
                return True
        return False

    def learned_clock(self, posterior: Posterior) -> Clock:
        clock = self._clock
        if self._by_weight is None:
            return clock
        # Days with data or a central bank would make the others look like weekends, so they count for less.
        precision = posterior.precision.diagonal()
        surplus = np.maximum(np.maximum(posterior.pull, 0) ** 2 / precision - _USUAL_MISS**2, 0) / precision
        posterior = self.regress(self._covariance + np.diag(_DISTRUST * surplus))
        night, closed_day = (posterior.pull @ self._by_weight).tolist()
        low, high = _WEIGHT_RANGE
        night = clock.night and min(max(clock.night + _NIGHT_DOUBT * night, low), high)
        closed_day = min(max(clock.closed_day + _CLOSED_DAY_DOUBT * closed_day, low), high)
        return replace(clock, night=night, closed_day=closed_day)

    def events(self, posterior: Posterior) -> tuple[Event, ...]:
        events = []
        estimates = zip(
            self._candidates, posterior.variances.tolist(), posterior.errors.tolist(), strict=True
        )
        for each, variance, error in estimates:
            move = math.sqrt(max(variance, 0.0))
            # Half the range that one error of the variance spans, which holds near zero too.
            error = 0.5 * (math.sqrt(move**2 + error) - math.sqrt(max(move**2 - error, 0.0)))
            if each.instant:
                time = from_micros(each.instant)
                events.append(Event(time, move, error, (time, time), name=each.name))
            elif each.is_listed and move > 0:
                start, end = self._instants[each.gap : each.gap + 2].tolist()
                window = (from_micros(start), from_micros(end))
                events.append(Event(from_micros((start + end) // 2), move, error, window, inferred=True))
        return tuple(sorted(events, key=lambda each: each.time))
