"""The carry of one chain as a vector of unknowns, with what is believed of them before the quotes are seen.

    log forward = log(spot - present value of dividends) + rate * accrued years - cumulative borrow

One thin chain cannot tell these apart, so the beliefs matter. The rate stays near its curve. The borrow is
nearly always small and smooth, and now and then huge: each `Regime` is one such belief, and the quotes
choose among them.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.compiled import kernel
from volstream.numerics.cholesky import factorise, invert, log_determinant

SPOT, BIAS = 0, 1  # the log spot; and where in its spread a quote in the money is worth, from its mid
_SPOT_ERROR, _BIAS_ERROR = 0.3, 0.3
_FUTURE_ERROR = 0.5
_HIGH_YIELD = 0.05
_SETTLING_YEARS = 14 / 365
_SHARED_NORMALS = 6  # of the spot, the bias, the rate's level and two shapes, and the dividends together

# A model as kernels take it: years, accrued years, the dividends' years, and whether each has its own future
Layout = tuple[FloatArray, FloatArray, FloatArray, bool]


class Regime(NamedTuple):
    chance: float
    borrow: float
    borrow_error: float
    wander: float  # of the log forward in a year: dividends that we do not know of, and changes of the fee
    jitter: float  # of each log forward, as when expiries are quoted at different moments


REGIMES = (
    Regime(0.55, 0.001, 0.003, 0.0005, 0.00015),
    Regime(0.15, 0.001, 0.003, 0.0010, 0.0012),
    Regime(0.14, 0.015, 0.020, 0.0030, 0.00015),
    Regime(0.06, 0.015, 0.020, 0.0050, 0.0015),
    Regime(0.02, 0.005, 0.010, 0.0030, 0.0150),
    Regime(0.04, 0.080, 0.100, 0.0050, 0.0005),
    Regime(0.03, 0.080, 0.100, 0.0200, 0.0020),
    Regime(0.01, 0.400, 0.500, 0.1000, 0.0060),
)


class Rates(NamedTuple):
    """The belief of the zero rates: their middle, and the errors of their level and their shape."""

    middle: FloatArray
    level_error: float
    shape_error: float


@dataclass(frozen=True, slots=True, eq=False)
class Schedule:
    """Cash dividends in order of time. An amount with no error is given."""

    years: FloatArray = field(default_factory=lambda: np.zeros(0))
    amounts: FloatArray = field(default_factory=lambda: np.zeros(0))
    shared_errors: FloatArray = field(
        default_factory=lambda: np.zeros(0)
    )  # dividends recur: these move as one
    own_errors: FloatArray = field(default_factory=lambda: np.zeros(0))
    is_guess: bool = False  # even that there are any
    is_trial: bool = False  # one of many rivals, for which rough slopes will do

    @property
    def is_free(self) -> BoolArray:
        return self.own_errors > 0


class Values(NamedTuple):
    """What a vector of unknowns comes to, by expiry."""

    spot: float
    risky: FloatArray  # the spot less the dividends
    forwards: FloatArray
    discounts: FloatArray


class Borrows(NamedTuple):
    """The normal belief of the cumulative borrows, by regime."""

    means: FloatArray
    precisions: FloatArray
    costs: FloatArray  # minus the log of the regime's chance times its density's peak
    floors: FloatArray  # below these a borrow is implausible


@dataclass(frozen=True, eq=False)
class Model:
    years: FloatArray
    accrued: FloatArray  # the same in settlement days
    spot: float  # rough
    rates: Rates
    anchor: int  # the first expiry whose quotes give a forward. The spot is that which suits it
    schedule: Schedule = field(default_factory=Schedule)
    regimes: tuple[Regime, ...] = REGIMES
    futures: FloatArray | None = None  # rough, if each expiry has its own

    def with_schedule(self, schedule: Schedule) -> Self:
        model = replace(self, schedule=schedule)
        vars(model)["borrows"] = self.borrows  # they do not depend on it
        return model

    def in_earnest(self) -> Self:
        return self.with_schedule(replace(self.schedule, is_trial=False))

    @property
    def rate_at(self) -> slice:
        return slice(2, 2 + len(self.years))

    @property
    def borrow_at(self) -> slice:
        return slice(2 + len(self.years), 2 + 2 * len(self.years))

    @property
    def dividend_at(self) -> slice:
        return slice(2 + 2 * len(self.years), self.size)

    @property
    def size(self) -> int:
        return 2 + 2 * len(self.years) + len(self.schedule.years)

    @property
    def layout(self) -> Layout:
        return self.years, self.accrued, self.schedule.years, self.futures is not None

    def values(self, unknowns: FloatArray) -> Values:
        return Values(*values_of(self.layout, unknowns))

    def forward_slopes(self, unknowns: FloatArray, values: Values) -> FloatArray:
        """d(log forward) / d(unknowns), by expiry."""
        return forward_slopes_of(self.layout, unknowns, values.risky)

    def usual(self) -> FloatArray:
        """The unknowns that the first regime expects."""
        unknowns = self.beliefs[0].copy()
        unknowns[self.borrow_at] = self.borrows.means[0]
        return unknowns

    def start(self, forwards: FloatArray) -> FloatArray:
        """The usual unknowns, but for a borrow that gives these forwards."""
        unknowns = self.usual()
        unknowns[self.borrow_at] += np.log(self.values(unknowns).forwards / forwards)
        return unknowns

    def implausibility(self, unknowns: FloatArray) -> FloatArray:
        """What normal beliefs cannot say, in log odds for each regime.

        Nobody pays to lend a share out, and few shares pay a tenth of their price in a year.
        """
        high = _HIGH_YIELD * self.spot * max(self.years[-1], 0.5) if self.schedule.is_guess else math.inf
        return _implausibility(unknowns, self.borrows.floors, high)

    @cached_property
    def beliefs(self) -> tuple[FloatArray, FloatArray]:
        """Apart from the borrows, unknowns = mean + factor @ (independent standard normals)."""
        schedule, spot_error = self.schedule, _SPOT_ERROR * (self.futures is None)
        dividends = (schedule.amounts, schedule.shared_errors, schedule.own_errors)
        return _beliefs(self.years, self.spot, spot_error, *self.rates, *dividends)

    @cached_property
    def borrows(self) -> Borrows:
        if self.futures is None:
            return Borrows(*_borrows(self.years, self.accrued, self.anchor, _table(self.regimes)))
        count = len(self.years)
        means, precision = np.log(self.spot / self.futures), np.eye(count) / _FUTURE_ERROR**2
        cost = count * math.log(_FUTURE_ERROR) - math.log(self.regimes[0].chance)
        return Borrows(means[None], precision[None], np.array([cost]), np.full((1, count), -np.inf))


@lru_cache(maxsize=64)
def _table(regimes: tuple[Regime, ...]) -> FloatArray:
    return np.array(regimes)


@kernel
def values_of(layout: Layout, unknowns: FloatArray) -> tuple[float, FloatArray, FloatArray, FloatArray]:
    years, accrued, dividend_years, has_futures = layout
    count, spot = len(years), math.exp(unknowns[SPOT])
    risky, forwards, discounts = np.empty(count), np.empty(count), np.empty(count)
    for expiry in range(count):
        rate, left = unknowns[2 + expiry], spot
        for paid in range(len(dividend_years)):
            if dividend_years[paid] <= years[expiry]:
                left -= max(unknowns[2 + 2 * count + paid], 0.0) * math.exp(-rate * dividend_years[paid])
        drift = (0.0 if has_futures else rate * accrued[expiry]) - unknowns[2 + count + expiry]
        risky[expiry] = max(left, 0.01 * spot)
        forwards[expiry], discounts[expiry] = risky[expiry] * math.exp(drift), math.exp(-rate * years[expiry])
    return spot, risky, forwards, discounts


@kernel
def forward_slopes_of(layout: Layout, unknowns: FloatArray, risky: FloatArray) -> FloatArray:
    years, accrued, dividend_years, has_futures = layout
    count, spot = len(years), math.exp(unknowns[SPOT])
    slopes = np.zeros((count, len(unknowns)))
    for expiry in range(count):
        slopes[expiry, SPOT] = spot / risky[expiry]
        slopes[expiry, 2 + expiry] = 0.0 if has_futures else accrued[expiry]
        slopes[expiry, 2 + count + expiry] = -1
        for paid in range(len(dividend_years)):
            if dividend_years[paid] <= years[expiry]:
                present = math.exp(-unknowns[2 + expiry] * dividend_years[paid])
                slopes[expiry, 2 + 2 * count + paid] = -present / risky[expiry]
    return slopes


@kernel
def _implausibility(unknowns: FloatArray, floors: FloatArray, high_dividends: float) -> FloatArray:
    costs, count = np.zeros(len(unknowns)), floors.shape[1]
    for regime in range(len(unknowns)):
        below = paid = 0.0
        for expiry in range(count):
            below = max(below, unknowns[regime, 2 + count + expiry] / floors[regime, expiry] - 1)
        for place in range(2 + 2 * count, unknowns.shape[1]):
            paid += unknowns[regime, place]
        costs[regime] = 0.5 * below**2 + 2 * math.log1p((paid / high_dividends) ** 2)
    return costs


@kernel
def _beliefs(
    years: FloatArray,
    spot: float,
    spot_error: float,
    rates: FloatArray,
    level_error: float,
    shape_error: float,
    amounts: FloatArray,
    shared_errors: FloatArray,
    own_errors: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    first, free = 2 + 2 * len(years), 0
    for error in own_errors:
        free += error > 0
    mean, factor = np.zeros(first + len(amounts)), np.zeros((first + len(amounts), _SHARED_NORMALS + free))
    mean[SPOT], factor[SPOT, 0], factor[BIAS, 1] = math.log(spot), spot_error, _BIAS_ERROR
    for expiry in range(len(years)):
        near, place = math.exp(-years[expiry]), 2 + expiry
        mean[place], factor[place, 2] = rates[expiry], level_error
        factor[place, 3], factor[place, 4] = shape_error * (2 * near - 1), shape_error * (near**4 - near)
    column = _SHARED_NORMALS
    for paid in range(len(amounts)):
        mean[first + paid], factor[first + paid, 5] = amounts[paid], shared_errors[paid]
        if own_errors[paid] > 0:
            factor[first + paid, column] = own_errors[paid]
            column += 1
    return mean, factor


@kernel
def _borrows(
    years: FloatArray, accrued: FloatArray, anchor: int, regimes: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    count, many = len(years), len(regimes)
    means, floors, costs = np.empty((many, count)), np.empty((many, count)), np.empty(many)
    precisions, covariance = np.empty((many, count, count)), np.empty((count, count))
    alike = np.empty((count, count))
    for late in range(count):
        for early in range(late + 1):
            likeness = 0.75 + 0.25 * math.exp(-2 * (math.sqrt(years[late]) - math.sqrt(years[early])) ** 2)
            alike[late, early] = accrued[late] * accrued[early] * likeness
    for regime in range(many):
        error, wander, jitter = regimes[regime, 2], regimes[regime, 3], regimes[regime, 4]
        for late in range(count):
            for early in range(late + 1):
                steps = years[early] ** 2 / (years[early] + _SETTLING_YEARS)
                covariance[late, early] = error**2 * alike[late, early] + wander**2 * steps
            # Near expiry a jitter would read as a vast borrow.
            shaken = min(years[late] / _SETTLING_YEARS, 1.0) * (late != anchor)
            covariance[late, late] = (covariance[late, late] + jitter**2 * shaken + 1e-16) * (1 + 1e-9)
            means[regime, late] = regimes[regime, 1] * accrued[late]
            floors[regime, late] = -(0.002 + 0.01 * years[late] + 2 * jitter)
        factorise(covariance)
        invert(covariance, precisions[regime])
        costs[regime] = 0.5 * log_determinant(covariance) - math.log(regimes[regime, 0])
    return means, precisions, costs, floors
