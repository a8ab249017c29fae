"""The early-exercise premiums of some contracts, and how they move with the unknowns of the carry.

A slope costs as much as the premium itself and changes far less, so slopes are kept while they will do.
"""

import math

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.carry.model import SPOT, Layout, Model, values_of
from volstream.compiled import inner_kernel, kernel
from volstream.numerics.early_exercise.premium import Markets, early_exercise_premiums

_NONE, _SPOT, _RATE, _BORROW, _DIVIDENDS = range(5)  # what is bumped
_SPOT_BUMP, _RATE_BUMP, _BORROW_BUMP, _DIVIDEND_BUMP = 1e-3, 1e-3, 2e-3, 2e-4
_NEAR = 4.0  # bumps
_UNBUMPED, _FOR_TRIAL = np.array([_NONE]), np.array([_NONE, _DIVIDENDS])


class Premiums:
    def __init__(self, expiries: IntArray, strikes: FloatArray, calls: BoolArray) -> None:
        """`expiries` are in order."""
        self._contracts = expiries, strikes, calls
        self._changes = np.zeros((5, len(strikes)))  # for each bump
        self._bumped_at: tuple[Model, FloatArray] | None = None
        self._american: BoolArray | None = None

    def leave_out(self, european: BoolArray) -> None:
        """The contracts of these expiries have no premium."""
        self._american = ~european[self._contracts[0]] if european.any() else None

    def with_slopes(
        self, model: Model, unknowns: FloatArray, deviations: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        free = model.schedule.is_free
        bumps = self._wanted(model, unknowns, free)
        premiums = self.at(model, unknowns, deviations, bumps)
        if bumps is _FOR_TRIAL:
            np.subtract(premiums[1], premiums[0], out=self._changes[_DIVIDENDS], where=self._contracts[2])
        elif len(bumps) > 1:
            self._changes[bumps] = premiums - premiums[0]
        if len(bumps) > 1:
            self._bumped_at = model, unknowns
        return premiums[0], _slopes(model.layout, free, model.spot, self._contracts[0], self._changes)

    def at(
        self, model: Model, unknowns: FloatArray, deviations: FloatArray, bumps: IntArray = _UNBUMPED
    ) -> FloatArray:
        """A row for each bump."""
        schedule, (expiries, strikes, calls) = model.schedule, self._contracts
        table, amounts = _markets(model.layout, schedule.is_free, model.spot, unknowns, bumps)
        markets = Markets(table[0], table[1], table[2], table[3], schedule.years, amounts)
        contracts = _repeated(expiries, strikes, deviations, calls, len(model.years), len(bumps))
        if bumps is _FOR_TRIAL:  # only a call's slope turns on the date, and with no vol a put is not priced
            contracts[2][len(calls) :] *= calls
        premiums = early_exercise_premiums(markets, *contracts, True).reshape(len(bumps), -1)
        return premiums if self._american is None else premiums * self._american

    def _wanted(self, model: Model, unknowns: FloatArray, free: BoolArray) -> IntArray:
        if self._bumped_at is not None:
            last, then = self._bumped_at
            if last is model and _is_near(model.layout, model.spot, unknowns, then):
                return _UNBUMPED
            if model.schedule.is_trial and len(last.schedule.years):
                return _FOR_TRIAL
        return np.arange(_DIVIDENDS + free.any())


@inner_kernel
def _bump_of(layout: Layout, spot: float, place: int) -> tuple[int, float]:
    """Which bump moves an unknown, and by how much."""
    years, _, _, has_futures = layout
    if place < 2:
        return (_SPOT, _SPOT_BUMP) if place == SPOT else (-1, math.inf)
    if place < 2 + len(years):
        return _RATE, _RATE_BUMP
    if place < 2 + 2 * len(years):
        return _BORROW, _SPOT_BUMP if has_futures else _BORROW_BUMP * years[place - 2 - len(years)]
    return _DIVIDENDS, _DIVIDEND_BUMP * spot


@inner_kernel
def _is_near(layout: Layout, spot: float, unknowns: FloatArray, others: FloatArray) -> bool:
    is_near = True
    for place in range(len(unknowns)):
        is_near &= abs(unknowns[place] - others[place]) < _NEAR * _bump_of(layout, spot, place)[1]
    return is_near


@kernel
def _markets(
    layout: Layout, free: BoolArray, rough_spot: float, unknowns: FloatArray, bumps: IntArray
) -> tuple[FloatArray, FloatArray]:
    """For each bump and expiry in turn: rows of years, spots, rates and borrows; and the dividends."""
    years, _, _, has_futures = layout
    count, first, bumped = len(years), 2 + 2 * len(years), np.empty(len(unknowns))
    table, amounts = np.empty((4, len(bumps) * count)), np.empty((len(bumps) * count, len(free)))
    for turn in range(len(bumps)):
        for place in range(len(unknowns)):
            bump, size = _bump_of(layout, rough_spot, place)
            bumped[place] = unknowns[place] if place < first else max(unknowns[place], 0.0)
            if bump == bumps[turn] and (place < first or free[place - first]):
                bumped[place] += size
        spot, risky, forwards, _ = values_of(layout, bumped)
        for expiry in range(count):
            market, rate = turn * count + expiry, bumped[2 + expiry]
            borrow = rate + math.log(risky[expiry] / forwards[expiry]) / years[expiry]
            table[0, market], table[1, market] = years[expiry], forwards[expiry] if has_futures else spot
            table[2, market], table[3, market] = rate, rate if has_futures else borrow
            for paid in range(len(free)):
                amounts[market, paid] = bumped[first + paid]
    return table, amounts


@kernel
def _repeated(
    expiries: IntArray, strikes: FloatArray, deviations: FloatArray, calls: BoolArray, count: int, turns: int
) -> tuple[IntArray, FloatArray, FloatArray, BoolArray]:
    """The contracts once for each turn, in runs by market."""
    starts, size = np.zeros(turns * count + 1, np.int64), turns * len(strikes)
    all_strikes, all_deviations, all_calls = np.empty(size), np.empty(size), np.empty(size, np.bool_)
    for turn in range(turns):
        for row in range(len(strikes)):
            at = turn * len(strikes) + row
            all_strikes[at], all_deviations[at], all_calls[at] = strikes[row], deviations[row], calls[row]
            starts[turn * count + expiries[row] + 1] += 1
    for market in range(turns * count):
        starts[market + 1] += starts[market]
    return starts, all_strikes, all_deviations, all_calls


@kernel
def _slopes(
    layout: Layout, free: BoolArray, spot: float, expiries: IntArray, changes: FloatArray
) -> FloatArray:
    years, _, dividend_years, _ = layout
    count = len(years)
    slopes = np.zeros((len(expiries), 2 + 2 * count + len(free)))
    for row in range(len(expiries)):
        expiry, shares = expiries[row], 0
        slopes[row, SPOT] = changes[_SPOT, row] / _SPOT_BUMP
        for place in (2 + expiry, 2 + count + expiry):
            bump, size = _bump_of(layout, spot, place)
            slopes[row, place] = changes[bump, row] / size
        for paid in range(len(free)):
            shares += free[paid] and dividend_years[paid] <= years[expiry]
        for paid in range(len(free)):  # they move nearly as one, so each is given an equal part
            if free[paid] and dividend_years[paid] <= years[expiry]:
                slopes[row, 2 + 2 * count + paid] = changes[_DIVIDENDS, row] / (
                    _DIVIDEND_BUMP * spot * shares
                )
    return slopes
