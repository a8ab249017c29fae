"""A surface after some time has passed, and after instant moves of spot, rates and vols.

Under sticky strike each strike keeps its implied vol as the forward moves. Under sticky moneyness each ratio
of strike to forward does. These are the skew-stickiness ratios 1 and 0, and any other may be given.
The shifts of vol, skew and term structure are then added to the implied vols.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from datetime import datetime, timedelta
from typing import Any, Literal, Self

import numpy as np

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.market.book import MAX_YEARS
from volstream.market.clock import years_between
from volstream.market.conventions.convention import SSR_RANGE
from volstream.market.curve import ForwardCurve
from volstream.numerics.arguments import one_number
from volstream.numerics.black import black_time_values
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.exercise import risky_spots, usable_deviations
from volstream.surface.shape import Shape
from volstream.surface.stickiness import held_share, skew_at
from volstream.surface.surface import Surface
from volstream.surface.timeline import at_the_money

Sticky = Literal["strike", "moneyness"]

_TERM_PIVOT, _TERM_FLOOR = 30 / 365, 7 / 365


@dataclass(frozen=True, slots=True)
class Scenario:
    spot_shift: float = 0.0  # relative
    vol_shift: float = 0.0  # added to every vol
    days: float = 0.0  # calendar days that pass before the shifts
    skew_shift: float = 0.0  # added to the 25-delta risk reversal
    term_shift: float = 0.0  # added to the 30-day vol, and to others by the root of 30 days over their own
    rate_shift: float = 0.0  # added to every zero rate
    sticky: Sticky = "strike"
    ssr: float | None = None  # a skew-stickiness ratio, in place of `sticky`

    def __post_init__(self) -> None:
        if self.sticky not in ("strike", "moneyness"):
            raise InputError(f'sticky {self.sticky!r} is neither "strike" nor "moneyness"')
        for name in (each.name for each in fields(self) if each.name not in ("sticky", "ssr")):
            object.__setattr__(self, name, one_number(getattr(self, name), name.replace("_", " ")))
        if self.ssr is not None:
            object.__setattr__(self, "ssr", one_number(self.ssr, "ssr"))
            if not SSR_RANGE[0] <= self.ssr <= SSR_RANGE[1]:
                raise InputError(f"ssr {self.ssr:g} must be from {SSR_RANGE[0]:g} to {SSR_RANGE[1]:g}")
            if self.sticky != "strike":
                raise InputError("ssr takes the place of sticky: give one or the other")
        if not -1 < self.spot_shift <= 10:
            raise InputError(
                f"spot shift {self.spot_shift:g} must be above -1 and at most 10: -0.05 is a fall of 5 %"
            )
        for name, shift in (("vol", self.vol_shift), ("skew", self.skew_shift), ("term", self.term_shift)):
            if not -3 <= shift <= 3:
                raise InputError(f"{name} shift {shift:g} must be within 3 either way: 0.05 is five points")
        if not -0.5 <= self.rate_shift <= 0.5:
            raise InputError(
                f"rate shift {self.rate_shift:g} must be within 0.5 either way: 0.01 is one point"
            )
        if not 0 <= self.days <= 365 * MAX_YEARS:
            raise InputError(f"days {self.days:g} must be from 0 to {365 * MAX_YEARS:,}")

    @property
    def stickiness(self) -> float:
        return float(self.sticky == "strike") if self.ssr is None else self.ssr

    def applied(self, surface: Surface) -> Surface:
        """The result may hold arbitrage."""
        surface = aged(surface, surface.time + timedelta(days=self.days))
        if self.ssr is not None:
            surface = replace(surface, ssr=self.ssr)
        moved = self._moved(surface) if self.spot_shift or self.rate_shift else surface
        smile_lags = self.stickiness != 0 and moved is not surface
        if not (smile_lags or self.vol_shift or self.skew_shift or self.term_shift):
            return moved
        return replace(moved, shape=_Shifted(surface.calendar_shape, self, surface.curve, moved.curve))

    def _moved(self, surface: Surface) -> Surface:
        """Cash dividends stay as they are, so a forward that comes after them moves by more than the spot."""
        curve, scale, terms = surface.curve, 1 + self.spot_shift, surface.terms
        growth = np.exp(self.rate_shift * curve.years)
        forwards = curve.forwards * (1 if terms.separate_futures else growth)
        if (terms.american or surface.carry) and terms.dividends:
            markets = surface.early_exercise.markets(curve)
            after = markets._replace(spots=markets.spots * scale, rates=markets.rates + self.rate_shift)
            forwards = forwards * (risky_spots(after) / risky_spots(markets))
        else:
            forwards = forwards * scale
        carry = surface.carry and replace(surface.carry, spot=surface.carry.spot * scale)
        curve = replace(curve, forwards=forwards, discounts=curve.discounts / growth)
        spot = surface.spot and surface.spot * scale
        return replace(surface, curve=curve.following(carry, terms.separate_futures), spot=spot, carry=carry)


def aged(surface: Surface, time: datetime) -> Surface:
    """At a later time, if nothing happens: the spot only drops by the dividends that go ex.

    Forward rates are realised, and each expiry loses the variance that the surface gave to the time between.
    """
    if time == surface.time:
        return surface
    passed, paid, separate = (
        surface.years(time),
        surface.dividends_before(time),
        surface.terms.separate_futures,
    )
    expiries = tuple(each for each in surface.expiries if each > time) or (time + timedelta(days=365),)
    years = np.array([surface.years(each) for each in expiries])
    forwards, discounts = np.array([surface.curve.at(each) for each in years.tolist()]).T
    then, discount = surface.curve.at(passed)
    kept = max(1 - paid / surface.implied_spot, 0.01)
    dividends = tuple(each for each in surface.terms.dividends if each.ex_time > time)
    carry = surface.carry and replace(
        surface.carry, time=time, spot=surface.carry.spot * kept, dividends=dividends
    )
    growth = 1.0 if separate else then / (carry.spot if carry else surface.curve.at(0.0)[0])
    later = np.array([years_between(time, each) for each in expiries])
    curve = ForwardCurve(later, forwards / growth, discounts / discount).following(carry, separate)
    return replace(
        surface,
        time=time,
        expiries=expiries,
        curve=curve,
        shape=_Aged(surface, time, curve),
        spot=surface.spot and surface.spot * kept,
        terms=replace(surface.terms, dividends=dividends),
        carry=carry,
        coverage=None,
        events=tuple(each for each in surface.events if each.time > time),
    )


class _Derived(Shape):
    BY_CALENDAR = True

    def to_parameters(self) -> dict[str, Any]:
        raise InputError("a scenario cannot be saved: save its surface, and the shifts")

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        raise InputError("a scenario has no parameters of its own")


@dataclass(frozen=True, slots=True, eq=False)
class _Aged(_Derived):
    """Every strike of an expiry keeps the share of its variance that is left at the money."""

    base: Surface
    time: datetime
    curve: ForwardCurve

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        base, expiry = self.base, self.time + timedelta(days=365 * years)
        whole, shape = base.years(expiry), base.calendar_shape
        if base.terms.separate_futures:  # each has its own variance
            used, total = base.variance_time(self.time), base.variance_time(expiry)
        else:
            used, total = at_the_money(shape, np.array([base.years(self.time), whole])).tolist()
        source = moneyness * (self.curve.at(years)[0] / base.curve.at(whole)[0])
        left = max(1 - used / total, 0.0) if total > 0 else 0.0
        return black_time_values(
            moneyness, usable_deviations(_deviations(shape, whole, source) * math.sqrt(left))
        )


@dataclass(frozen=True, slots=True, eq=False)
class _Shifted(_Derived):
    base: Shape
    scenario: Scenario
    # The forwards before and after the shifts
    before: ForwardCurve
    after: ForwardCurve

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        growth, scenario = self.after.at(years)[0] / self.before.at(years)[0], self.scenario
        held = held_share(ssr := scenario.stickiness)
        source = moneyness * growth**held
        deviations = _deviations(self.base, years, source)
        if ssr != held:
            deviations = usable_deviations(
                deviations + (ssr - held) * skew_at(self.base, years) * math.log(growth)
            )
        shift = scenario.vol_shift + scenario.term_shift * math.sqrt(_TERM_PIVOT / max(years, _TERM_FLOOR))
        tilt = scenario.skew_shift * (1 - 2 * call_deltas(source, deviations)) if scenario.skew_shift else 0.0
        return black_time_values(moneyness, usable_deviations(deviations + (shift + tilt) * math.sqrt(years)))


def call_deltas(moneyness: FloatArray, deviations: FloatArray) -> FloatArray:
    """Black's, to the forward and undiscounted."""
    from scipy.special import ndtr  # slow to import, and most commands never need it

    return np.asarray(ndtr(0.5 * deviations - np.log(moneyness) / deviations))


def _deviations(shape: Shape, years: float, moneyness: FloatArray) -> FloatArray:
    return usable_deviations(implied_deviations(shape.time_value(years, moneyness), moneyness))
