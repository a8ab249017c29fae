"""The carry of one chain as a vector of unknowns, with what is believed of them before the quotes are seen.

    log forward = log(spot - present value of dividends) + rate * accrued years - cumulative borrow

One thin chain cannot tell these apart, so the beliefs matter. The rate stays near its curve. The borrow is
nearly always small and smooth, and now and then huge: each `Regime` is one such belief, and the quotes
choose among them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from volstream.arrays import BoolArray, FloatArray

SPOT, BIAS = 0, 1  # the log spot; and where in its spread a quote in the money is worth, from its mid
_SPOT_ERROR, _BIAS_ERROR = 0.3, 0.3
_FUTURE_ERROR = 0.5
_HIGH_YIELD = 0.05
_SETTLING_YEARS = 14 / 365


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

    @property
    def is_free(self) -> BoolArray:
        return self.own_errors > 0


class Values(NamedTuple):
    """What some vectors of unknowns come to. The last axis is that of the expiries."""

    spots: FloatArray
    risky: FloatArray  # the spot less the dividends
    forwards: FloatArray
    discounts: FloatArray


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
        return replace(self, schedule=schedule)

    @cached_property
    def rate_at(self) -> slice:
        return slice(2, 2 + len(self.years))

    @cached_property
    def borrow_at(self) -> slice:
        return slice(2 + len(self.years), 2 + 2 * len(self.years))

    @cached_property
    def dividend_at(self) -> slice:
        return slice(2 + 2 * len(self.years), self.size)

    @cached_property
    def size(self) -> int:
        return 2 + 2 * len(self.years) + len(self.schedule.years)

    @cached_property
    def paid(self) -> BoolArray:
        """By expiry and dividend."""
        return self.schedule.years <= self.years[:, None]

    def present_values(self, unknowns: FloatArray) -> FloatArray:
        """Of one unit of each dividend, by expiry and dividend."""
        return np.exp(-unknowns[..., self.rate_at, None] * self.schedule.years) * self.paid

    def values(self, unknowns: FloatArray) -> Values:
        rates, spots = unknowns[..., self.rate_at], np.exp(unknowns[..., SPOT, None])
        risky = spots + 0 * rates
        if len(self.schedule.years):
            amounts = np.maximum(unknowns[..., None, self.dividend_at], 0)
            risky = np.maximum(spots - (self.present_values(unknowns) * amounts).sum(axis=-1), 0.01 * spots)
        drift = (rates * self.accrued if self.futures is None else 0) - unknowns[..., self.borrow_at]
        return Values(spots, risky, risky * np.exp(drift), np.exp(-rates * self.years))

    def forward_slopes(self, unknowns: FloatArray, values: Values) -> FloatArray:
        """d(log forward) / d(unknowns), by expiry."""
        count = len(self.years)
        slopes, each = np.zeros((count, self.size)), np.arange(count)
        slopes[:, SPOT] = values.spots / values.risky
        slopes[each, self.rate_at.start + each] = self.accrued if self.futures is None else 0
        slopes[each, self.borrow_at.start + each] = -1
        slopes[:, self.dividend_at] = -self.present_values(unknowns) / values.risky[:, None]
        return slopes

    def start(self, forwards: FloatArray) -> FloatArray:
        """The usual unknowns, but for a borrow that gives these forwards."""
        unknowns = self.beliefs[0][0].copy()
        unknowns[self.borrow_at] += np.log(self.values(unknowns).forwards / forwards)
        return unknowns

    def implausibility(self, unknowns: FloatArray) -> FloatArray:
        """What normal beliefs cannot say, in log odds for each regime.

        Nobody pays to lend a share out, and few shares pay a tenth of their price in a year.
        """
        if self.futures is not None:
            return np.zeros(len(unknowns))
        jitter = np.array([each.jitter for each in self.regimes])[:, None]
        below = np.minimum(unknowns[:, self.borrow_at] / (0.002 + 0.01 * self.years + 2 * jitter) + 1, 0)
        costs = 0.5 * below.min(axis=1) ** 2
        if self.schedule.is_guess:
            yields = unknowns[:, self.dividend_at].sum(axis=1) / (self.spot * max(self.years[-1], 0.5))
            costs += 2 * np.log1p((yields / _HIGH_YIELD) ** 2)
        return costs

    @cached_property
    def beliefs(self) -> tuple[FloatArray, FloatArray]:
        """For each regime, unknowns = mean + factor @ (independent standard normals)."""
        count, schedule = len(self.years), self.schedule
        free = np.flatnonzero(schedule.is_free)
        means = np.zeros((len(self.regimes), self.size))
        factors = np.zeros((len(self.regimes), self.size, 6 + count + len(free)))
        means[:, SPOT], factors[:, SPOT, 0] = np.log(self.spot), _SPOT_ERROR * (self.futures is None)
        factors[:, BIAS, 1] = _BIAS_ERROR
        near = np.exp(-self.years)
        means[:, self.rate_at], factors[:, self.rate_at, 2] = self.rates.middle, self.rates.level_error
        factors[:, self.rate_at, 3] = self.rates.shape_error * (2 * near - 1)
        factors[:, self.rate_at, 4] = self.rates.shape_error * (near**4 - near)
        means[:, self.dividend_at], factors[:, self.dividend_at, 5] = schedule.amounts, schedule.shared_errors
        factors[:, self.dividend_at.start + free, 6 + count + np.arange(len(free))] = schedule.own_errors[
            free
        ]
        means[:, self.borrow_at], factors[:, self.borrow_at, 6 : 6 + count] = self._borrows()
        return means, factors

    def _borrows(self) -> tuple[FloatArray, FloatArray]:
        years, accrued = self.years, self.accrued
        if self.futures is not None:
            return np.log(self.spot / self.futures), _FUTURE_ERROR * np.eye(len(years))
        _, borrow, error, wander, jitter = np.array(self.regimes).T[:, :, None, None]
        roots = np.sqrt(years)
        likeness = 0.75 + 0.25 * np.exp(-2 * (roots[:, None] - roots) ** 2)
        # Near expiry a jitter would read as a vast borrow.
        shaken = np.minimum(years / _SETTLING_YEARS, 1.0) * (np.arange(len(years)) != self.anchor)
        steps = np.minimum(years[:, None], years)
        steps = steps * steps / (steps + _SETTLING_YEARS)
        covariance = error**2 * np.outer(accrued, accrued) * likeness + wander**2 * steps
        covariance = covariance + np.eye(len(years)) * (jitter**2 * shaken + 1e-16)
        return borrow[:, 0] * accrued, np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(len(years))))
