"""The surface to expect at a later time and another spot, with no new quotes.

Forward rates, borrow and variance are realised as the surface priced them. Few models can bend their smile at
will, and four cannot rule out arbitrage, so any other model's prices are first restated as `lvg`.
"""

import math
from bisect import bisect_right
from dataclasses import replace
from datetime import datetime
from weakref import WeakKeyDictionary

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.lvg.advance import Passage, advanced
from volstream.calibration.prepare import STALE_AFTER
from volstream.calibration.problem import Targets
from volstream.calibration.solve import solve
from volstream.errors import InputError
from volstream.market.carry import Carry
from volstream.market.clock import rfc3339, to_micros, years_between
from volstream.market.conventions.convention import SSR_RANGE
from volstream.market.curve import ForwardCurve
from volstream.market.variance_time import Event
from volstream.models.lvg.shape import LocalVarianceGamma
from volstream.numerics.arguments import one_positive
from volstream.numerics.black import black_vega
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.coverage import Coverage
from volstream.surface.separate import SeparateExpiries
from volstream.surface.shape import Shape
from volstream.surface.surface import Surface
from volstream.surface.timeline import at_the_money

_SAME_YEARS = 1e-9
_LARGEST_MOVE = 10.0  # of the spot, as a factor either way
_TRUSTED_MOVE = 0.5  # of an expiry's deviation
# Another model is read at these deviations from the forward, and matched to within this share of its vols.
_READ_AT, _PRECISION = 1.5 * np.sinh(np.linspace(-2.3, 2.0, 89)), 1e-3
_LEAST_PRICE, _LEAST_DOUBT = 1e-8, 1e-5  # in forward units, and as a share of the deviation
_restated: WeakKeyDictionary[Surface, Shape] = WeakKeyDictionary()


def advance(surface: Surface, time: datetime, spot: float | None = None) -> Surface:
    """See `Surface.advance`."""
    _check(surface, time)
    gone = bisect_right(surface.expiries, time)
    expiries, elapsed = surface.expiries[gone:], years_between(surface.time, time)
    years = np.array([years_between(time, each) for each in expiries])
    curve, carry, new_spot = _carried(surface, time, spot, years)
    log_returns = np.log(curve.forwards / surface.curve.forwards[gone:])
    shape, deviations = _advanced_shape(surface, elapsed, years, log_returns, surface.ssr)
    return replace(
        surface,
        time=time,
        model="lvg",
        expiries=expiries,
        curve=curve,
        shape=shape,
        spot=surface.spot and surface.spot * new_spot / surface.implied_spot if carry else new_spot,
        entropy_weight=surface.entropy_weight if surface.model == "lvg" else None,
        carry=carry,
        events=_events_left(surface, time, float(years[0])) if surface.events else (),
        coverage=surface.coverage
        and _aged(surface.coverage, (time - surface.time).total_seconds(), log_returns, deviations),
    )


def _check(surface: Surface, time: datetime) -> None:
    if not isinstance(time, datetime) or time.tzinfo is None:
        raise InputError(f"time {time!r} must be a datetime with a time zone")
    if not surface.time <= time < surface.expiries[-1]:
        raise InputError(
            f"a surface of {rfc3339(surface.time)} advances to any time from then until its last expiry, "
            f"{rfc3339(surface.expiries[-1])}, and not to {rfc3339(time)}"
        )
    if not SSR_RANGE[0] <= surface.ssr <= SSR_RANGE[1]:
        raise InputError(f"ssr {surface.ssr:g} must be from {SSR_RANGE[0]:g} to {SSR_RANGE[1]:g}")


def expected_spot(surface: Surface, time: datetime) -> float:
    """That at which the forwards stay as they are."""
    if surface.terms.separate_futures:
        return surface.implied_spot
    return surface.implied_spot * (
        surface.curve.at(years_between(surface.time, time))[0] / surface.curve.at(0.0)[0]
    )


def _carried(
    surface: Surface, time: datetime, spot: float | None, years: FloatArray
) -> tuple[ForwardCurve, Carry | None, float]:
    """Cash dividends stay as they are, so a forward that comes after them moves by more than the spot."""
    old, carry, separate = surface.curve, surface.carry, surface.terms.separate_futures
    kept = slice(len(old.years) - len(years), None)
    expected, discount = expected_spot(surface, time), old.at(years_between(surface.time, time))[1]
    spot = expected if spot is None else one_positive(spot, "spot")
    if not 1 / _LARGEST_MOVE <= spot / expected <= _LARGEST_MOVE:
        raise InputError(f"spot {spot:g} is over ten times away from the surface's, {expected:g}")
    discounts = old.discounts[kept] / discount
    rates, owed = np.log(discounts) / -years, np.zeros(len(years))
    dividends = tuple(each for each in (carry or surface.terms).dividends if each.ex_time > time)
    for each in () if separate else dividends:
        ex_years = years_between(time, each.ex_time)
        owed += each.amount * np.exp(-rates * ex_years) * (ex_years <= years)
    risky = np.maximum(spot - owed, 0.01 * spot)
    forwards = old.forwards[kept] * (risky / np.maximum(expected - owed, 0.01 * expected))
    if carry:
        carry = replace(
            carry,
            time=time,
            spot=spot,
            years=years,
            rates=rates,
            rate_errors=carry.rate_errors[kept],
            borrows=carry.borrows[kept] if separate else rates + np.log(risky / forwards) / years,
            borrow_errors=carry.borrow_errors[kept],
            doubtful=carry.doubtful[kept],
            dividends=dividends,
            quoted_spot=carry.quoted_spot and carry.quoted_spot * spot / carry.spot,
        )
    return ForwardCurve(years, forwards, discounts).following(carry, separate), carry, spot


def _advanced_shape(
    surface: Surface, elapsed: float, years: FloatArray, log_returns: FloatArray, ssr: float
) -> tuple[Shape, FloatArray]:
    """For the surface's last expiries, now at `years`. Also their deviations: NaN for one with no fit."""
    shape, timeline = _as_lvg(surface), surface.timeline
    listed, deviations = surface.curve.years[-len(years) :], np.full(len(years), np.nan)

    def move(part: Shape, maturity: float) -> Shape | None:
        assert isinstance(part, LocalVarianceGamma)
        fitted = part.steps.years
        rows = listed.searchsorted(fitted[fitted.searchsorted(listed[0] - _SAME_YEARS) :] - _SAME_YEARS)
        if not len(rows):
            return None
        moved, deviations[rows] = advanced(part, Passage(maturity, ssr, years[rows], log_returns[rows]))
        return moved

    result: Shape | None
    if isinstance(shape, SeparateExpiries):  # each has its own variance
        now, then = timeline.now, timeline.instant(elapsed)
        shares = (surface.clock.share(now, timeline.instant(own), then) for own in shape.years)
        moved = map(move, shape.parts, (own * share for own, share in zip(shape.years, shares, strict=True)))
        parts = tuple(filter(None, moved))
        result = SeparateExpiries(tuple(years[np.isfinite(deviations)].tolist()), parts) if parts else None
    else:
        result = move(shape, timeline.place(elapsed).maturity if elapsed else 0.0)
    if result is None:
        raise InputError(f"no fitted expiry of {surface.underlying} is left by then")
    return result, deviations


def _as_lvg(surface: Surface) -> Shape:
    shape, years = surface.shape, surface.curve.years
    parts = shape.parts if isinstance(shape, SeparateExpiries) else (shape,)
    most = 1 if isinstance(shape, SeparateExpiries) else np.inf  # expiries on one future may share a part
    if all(
        isinstance(part, LocalVarianceGamma)
        and part.steps.years[-1] <= years[-1] + _SAME_YEARS
        and len(part.steps.years) <= most
        for part in parts
    ):
        return shape
    if surface not in _restated:
        _restated[surface] = solve("lvg", _as_quotes(surface), None, {}, surface.terms.separate_futures).shape
    return _restated[surface]


def _as_quotes(surface: Surface) -> Targets:
    shape, years = surface.shape, surface.curve.years
    widths = np.clip(np.sqrt(at_the_money(shape, years)), 1e-4, 1.0)
    moneyness = np.exp(np.outer(widths, _READ_AT)).ravel()
    starts = len(_READ_AT) * np.arange(len(years) + 1)
    values = shape.time_values(years, starts, moneyness)
    deviations = implied_deviations(values, moneyness)
    usable = (values > _LEAST_PRICE) & (deviations > 0) & (np.abs(np.log(moneyness)) < 5)
    with np.errstate(all="ignore"):
        half = deviations * np.minimum(_PRECISION * black_vega(moneyness, deviations) + _LEAST_DOUBT, values)
    half = np.clip(half, _PRECISION * values * deviations, None)
    expiries, rows = np.array(list(map(to_micros, surface.expiries))), np.arange(len(values))
    quotes = Targets(
        expiries, years, starts, moneyness, values - half, values + half, half, np.ones(len(rows)), rows
    )
    if not usable.any():
        raise InputError(f"the {surface.model} surface of {surface.underlying} gives no prices to advance")
    return quotes.select(usable)


def _events_left(surface: Surface, time: datetime, first_years: float) -> tuple[Event, ...]:
    """An inferred event shrinks as its window passes. Those before the first expiry share what is left."""
    now, timeline = to_micros(time), surface.timeline
    place = timeline.place(years_between(surface.time, time))
    gap = bisect_right(surface.expiries, time)
    scale = first_years / max(timeline.years[gap] - place.maturity, 1e-15)
    events, room = [], first_years
    for each in surface.events:
        start, end = each.window
        if end <= time or (left := 1 - surface.clock.passed(each, now)) <= 0:
            continue
        event = each
        if start < time:
            share, middle = math.sqrt(left), max(each.time, time + (end - time) / 2)
            event = replace(
                each, time=middle, move=each.move * share, window=(time, end), span=each.span * left
            )
        if event.time <= surface.expiries[gap]:
            event = replace(event, span=min(event.span * scale, (1 - 1e-9) * room))
            room -= event.span
        events.append(event)
    return tuple(sorted(events, key=lambda each: each.time))


def _aged(coverage: Coverage, seconds: float, log_returns: FloatArray, deviations: FloatArray) -> Coverage:
    """A forecast is trusted only while it stays close to the quotes behind it."""
    kept, is_old = (
        slice(len(coverage.distrust) - len(deviations), None),
        seconds > STALE_AFTER.total_seconds(),
    )
    is_far = (np.abs(log_returns) > _TRUSTED_MOVE * deviations).tolist()
    return Coverage.model_construct(
        distrust=[
            cause or ("stale" if far or is_old else None)
            for cause, far in zip(coverage.distrust[kept], is_far, strict=True)
        ],
        quote_age_seconds=[
            None if age is None else age + seconds for age in coverage.quote_age_seconds[kept]
        ],
        strikes=coverage.strikes and coverage.strikes[kept],
    )
