"""What exercise pays, from today to an expiry.

Discounted to today, a put's exercise at time t pays

    (strike e^(-rate t) - dividends still to come) - risky spot e^(-borrow t) M(t)

for a lognormal martingale M. With the share as numeraire a call pays the same with the two amounts swapped.
So one method serves both, and values stay bounded at any vol.
"""

import math

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel
from volstream.numerics.black import black_time_value

# A schedule has a row for today, for each ex-date and for the expiry. Its columns are the time, in years and
# as a share of the whole; the present values of a unit of cash and of the risky spot, delivered then; and
# that of the dividends after then.
YEARS, TIME, DISCOUNT, RISKY, ESCROW, COLUMNS = range(6)
LEAST_RISKY_SHARE = 0.01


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
    last = 0
    _write_date(schedule, last, 0.0, years, rate, borrow)
    for paid in range(len(dividend_years)):
        if 0 < dividend_years[paid] <= years and dividends[paid] > 0:
            if dividend_years[paid] / years > schedule[last, TIME]:
                last += 1
                _write_date(schedule, last, dividend_years[paid], years, rate, borrow)
            for date in range(last):
                schedule[date, ESCROW] += dividends[paid] * schedule[last, DISCOUNT]
    _write_date(schedule, last + 1, years, years, rate, borrow)
    risky = max(spot - schedule[0, ESCROW], LEAST_RISKY_SHARE * spot)
    for date in range(last + 2):
        schedule[date, RISKY] *= risky
    return last + 2


@inner_kernel
def _write_date(
    schedule: FloatArray, row: int, when: float, years: float, rate: float, borrow: float
) -> None:
    schedule[row, YEARS], schedule[row, TIME], schedule[row, ESCROW] = when, when / years, 0.0
    schedule[row, DISCOUNT], schedule[row, RISKY] = math.exp(-rate * when), math.exp(-borrow * when)


@inner_kernel
def amounts(strike: float, call: bool, discount: float, risky: float, escrow: float) -> tuple[float, float]:
    """Exercise pays the first, less the second times the martingale."""
    owed = strike * discount - escrow
    return (risky, owed) if call else (owed, risky)


@inner_kernel
def amounts_at(schedule: FloatArray, date: int, strike: float, call: bool) -> tuple[float, float]:
    return amounts(strike, call, schedule[date, DISCOUNT], schedule[date, RISKY], schedule[date, ESCROW])


@inner_kernel
def european_value(schedule: FloatArray, strike: float, deviation: float, call: bool) -> float:
    cash, shares = amounts_at(schedule, len(schedule) - 1, strike, call)
    return max(cash - shares, 0.0) + shares * black_time_value(cash / shares, deviation)


@inner_kernel
def exercise_bounds(schedule: FloatArray, strike: float, call: bool) -> tuple[float, float, float]:
    """The most cash, the fewest shares and the best payoff with no vol, on either side of any date."""
    most_cash, fewest_shares, best = -math.inf, math.inf, 0.0
    for date in range(len(schedule) - 1):
        for end in range(date, date + 2):
            cash, shares = amounts(
                strike, call, schedule[end, DISCOUNT], schedule[end, RISKY], schedule[date, ESCROW]
            )
            most_cash, fewest_shares, best = (
                max(most_cash, cash),
                min(fewest_shares, shares),
                max(best, cash - shares),
            )
    return most_cash, fewest_shares, best
