"""The early-exercise premiums of a whole chain: American less European present values.

Each contract has its own constant vol, and each expiry a flat rate and borrow. The share less the present
value of its cash dividends is lognormal (the escrowed model). No contract's value depends on another's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.numerics.early_exercise.boundary import TABLE_SHAPE, WORK_SHAPE, clear, put_premium
from volstream.numerics.early_exercise.lattice import NODES, lattice_premium
from volstream.numerics.early_exercise.rows import ROWS
from volstream.numerics.early_exercise.schedule import (
    COLUMNS,
    YEARS,
    amounts_at,
    european_value,
    exercise_bounds,
    write_schedule,
)

DEVIATION_RANGE = (1e-5, 8.0)
QUICK, FULL = 1.0, 3.0  # how fine the lattice is

# The lattice's grid, the boundaries of puts and of calls, room to solve for them, and room for a schedule
Space = tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]

_OUT_OF_REACH = 6.0  # deviations
_NEXT_TO_NOTHING = 1e-100


class Markets(NamedTuple):
    """M expiries, which share K ex-dates."""

    years: FloatArray  # M
    spots: FloatArray  # M, the whole share, dividends included
    rates: FloatArray  # M, continuous
    borrows: FloatArray  # M, the continuous yield on the risky part
    dividend_years: FloatArray  # K, rising, above zero
    dividends: FloatArray  # M x K; those after years[m], and zeros, are ignored


def early_exercise_premiums(
    markets: Markets,
    starts: IntArray,
    strikes: FloatArray,
    deviations: FloatArray,
    calls: BoolArray,
    quick: bool = False,
) -> FloatArray:
    """Market m holds contracts starts[m]:starts[m + 1]. `deviations` are vol * sqrt(years).

    `quick` is for finite differences: it is less accurate, and changes smoothly with every input.
    """
    if quick:  # a dividend that rises from zero must not change the method
        markets = markets._replace(dividends=np.maximum(markets.dividends, _NEXT_TO_NOTHING))
    # Any other layout would be compiled afresh.
    arrays: list[Any] = [
        np.ascontiguousarray(each) for each in (*markets, starts, strikes, deviations, calls)
    ]
    return _premiums(*arrays, QUICK if quick else FULL)  # type: ignore[call-arg]


@kernel
def _premiums(
    years: FloatArray,
    spots: FloatArray,
    rates: FloatArray,
    borrows: FloatArray,
    dividend_years: FloatArray,
    dividends: FloatArray,
    starts: IntArray,
    strikes: FloatArray,
    deviations: FloatArray,
    calls: BoolArray,
    fineness: float,
) -> FloatArray:
    premiums, space = np.zeros(len(strikes)), new_space(len(dividend_years))
    for market in range(len(years)):
        rate, borrow = rates[market], borrows[market]
        schedule = open_market(
            space, years[market], spots[market], rate, borrow, dividend_years, dividends[market]
        )
        for row in range(starts[market], starts[market + 1]):
            premiums[row] = contract_premium(
                space, schedule, rate, borrow, strikes[row], deviations[row], calls[row], fineness
            )
    return premiums


@kernel
def new_space(dividends: int) -> Space:
    grid, room = np.empty((ROWS, NODES)), np.empty((dividends + 2, COLUMNS))
    return grid, np.empty(TABLE_SHAPE), np.empty(TABLE_SHAPE), np.empty(WORK_SHAPE), room


@kernel
def open_market(
    space: Space,
    years: float,
    spot: float,
    rate: float,
    borrow: float,
    dividend_years: FloatArray,
    dividends: FloatArray,
) -> FloatArray:
    """Forget the last market, and return this one's schedule."""
    _, puts, calls, _, room = space
    clear(puts)
    clear(calls)
    return room[: write_schedule(room, years, spot, rate, borrow, dividend_years, dividends)]


@inner_kernel
def contract_premium(
    space: Space,
    schedule: FloatArray,
    rate: float,
    borrow: float,
    strike: float,
    deviation: float,
    call: bool,
    fineness: float,
) -> float:
    grid, puts, calls, work, _ = space
    last_cash, last_shares = amounts_at(schedule, len(schedule) - 1, strike, call)
    most_cash, fewest_shares, _ = exercise_bounds(schedule, strike, call)
    years = schedule[-1, YEARS]
    if not (years > 0 and deviation > 0 and (most_cash > last_cash or fewest_shares < last_shares)):
        return 0.0
    if most_cash < fewest_shares * math.exp(-deviation * (_OUT_OF_REACH + 0.5 * deviation)):
        return 0.0
    cash, shares = amounts_at(schedule, 0, strike, call)
    interest, fee, premium = rate * years, borrow * years, math.nan
    earned, given_up = (fee, interest) if call else (interest, fee)
    # Where cash earns less than nothing there are two boundaries, and only the lattice finds both.
    if len(schedule) == 2 and earned >= 0:
        table, quick = calls if call else puts, fineness == QUICK
        premium = cash * put_premium(table, work, earned, given_up, shares / cash, deviation, quick)
    if math.isnan(premium):
        premium = lattice_premium(grid, schedule, interest, fee, strike, deviation, call, fineness)
    if cash > shares:
        premium = max(premium, cash - shares - european_value(schedule, strike, deviation, call))
    return premium if 0 < premium < math.inf else 0.0
