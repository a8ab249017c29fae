"""The early-exercise premiums of a whole chain: American less European present values.

Each contract has its own constant vol, and each expiry a flat rate and borrow. The share less the present
value of its cash dividends is lognormal (the escrowed model). No contract's value depends on another's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.numerics.early_exercise.lattice import (
    COLUMNS,
    DISCOUNT,
    ESCROW,
    MOST_STEPS,
    NODES,
    RISKY,
    TIME,
    lattice_premium,
    may_exercise,
)
from volstream.numerics.early_exercise.rows import ROWS

DEVIATION_RANGE = (1e-5, 8.0)
QUICK, FULL = 1.0, 3.0  # how fine the lattice is

_LEAST_RISKY_SHARE = 0.01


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
    """Market m holds contracts starts[m]:starts[m + 1]. `deviations` are vol * sqrt(years)."""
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
    premiums = np.zeros(len(strikes))
    grid, room = np.empty((ROWS, NODES)), np.empty((len(dividend_years) + 2, COLUMNS))
    for market in range(len(years)):
        life, rate, borrow = years[market], rates[market], borrows[market]
        schedule = room[
            : write_schedule(room, life, spots[market], rate, borrow, dividend_years, dividends[market])
        ]
        for row in range(starts[market], starts[market + 1]):
            premiums[row] = contract_premium(
                grid, schedule, life, rate, borrow, strikes[row], deviations[row], calls[row], fineness
            )
    return premiums


@inner_kernel
def write_schedule(
    schedule: FloatArray,
    years: float,
    spot: float,
    rate: float,
    borrow: float,
    dividend_years: FloatArray,
    dividends: FloatArray,
) -> int:
    """Returns the number of rows. Dividends on one date share a row."""
    schedule[0, TIME], schedule[0, DISCOUNT], schedule[0, RISKY], schedule[0, ESCROW] = 0.0, 1.0, 1.0, 0.0
    last = 0
    for paid in range(len(dividend_years)):
        if 0 < dividend_years[paid] <= years and dividends[paid] > 0:
            if dividend_years[paid] / years > schedule[last, TIME]:
                last += 1
                _write_date(schedule, last, dividend_years[paid], years, rate, borrow)
            for date in range(last):
                schedule[date, ESCROW] += dividends[paid] * schedule[last, DISCOUNT]
    _write_date(schedule, last + 1, years, years, rate, borrow)
    risky = max(spot - schedule[0, ESCROW], _LEAST_RISKY_SHARE * spot)
    for date in range(last + 2):
        schedule[date, RISKY] *= risky
    return last + 2


@inner_kernel
def _write_date(
    schedule: FloatArray, row: int, when: float, years: float, rate: float, borrow: float
) -> None:
    schedule[row, TIME], schedule[row, ESCROW] = when / years, 0.0
    schedule[row, DISCOUNT], schedule[row, RISKY] = math.exp(-rate * when), math.exp(-borrow * when)


@inner_kernel
def contract_premium(
    grid: FloatArray,
    schedule: FloatArray,
    years: float,
    rate: float,
    borrow: float,
    strike: float,
    deviation: float,
    call: bool,
    fineness: float,
) -> float:
    if not (years > 0 and deviation > 0 and may_exercise(schedule, strike, deviation, call)):
        return 0.0
    steps = _steps(years, rate, borrow, len(schedule) - 2, deviation, call, fineness)
    premium = lattice_premium(grid, schedule, rate * years, borrow * years, strike, deviation, call, steps)
    return premium if premium < math.inf else 0.0


@inner_kernel
def _steps(
    years: float, rate: float, borrow: float, dividends: int, deviation: float, call: bool, fineness: float
) -> float:
    carry = max(abs(rate), abs(borrow), 0.06) * years
    drift = abs(rate - borrow) * years
    speed = max(drift * deviation / (deviation**2 + (0.15 * drift) ** 2), 0.5 * deviation, 0.5)
    steps = fineness * max(300 * (carry * speed) ** (2 / 3), 12.0, 4.0 * dividends, 6 * deviation**2)
    return steps if steps < MOST_STEPS else MOST_STEPS
