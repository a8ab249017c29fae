"""One contract's early-exercise premium, on a trinomial lattice whose steps meet the ex-dates.

The lattice is even in the Brownian motion, over a time that runs from 0 to 1. The European value is rolled
back beside the American, so that most of the error cancels.
"""

import math

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel
from volstream.numerics.early_exercise.rows import (
    AMERICAN,
    EUROPEAN,
    SPARE,
    exercise,
    exercise_in_step,
    exercise_near_expiry,
    extend,
    lay_levels,
    refine,
    wait,
)
from volstream.numerics.early_exercise.schedule import (
    DISCOUNT,
    ESCROW,
    RISKY,
    TIME,
    YEARS,
    amounts,
    amounts_at,
    european_value,
)

_MOST_STEPS = 4000
NODES = 448  # room for the most steps at the greatest reach

_ORDINARY_RATE = 0.06
_WEIGHT = 1 / 6  # matches the normal's fourth moment
_REACH = 3.7  # deviations
_STEPS_AFTER_KINK = 8
_STEPS_TO_RESOLVE = 3


@inner_kernel
def _steps(schedule: FloatArray, interest: float, fee: float, deviation: float, fineness: float) -> float:
    """The error grows with what exercise can earn, and with how fast the boundary crosses the lattice.

    Within ordinary rates and vols the count is constant, and it never depends on the spot or the strike.
    """
    carry, drift = max(abs(interest), abs(fee), _ORDINARY_RATE * schedule[-1, YEARS]), abs(interest - fee)
    speed = max(drift * deviation / (deviation**2 + (0.15 * drift) ** 2), 0.5 * deviation, 0.5)
    dividends = len(schedule) - 2
    steps = fineness * max(300 * (carry * speed) ** (2 / 3), 12.0, 4.0 * dividends, 6 * deviation**2)
    return steps if steps < _MOST_STEPS else _MOST_STEPS


@inner_kernel
def lattice_premium(
    grid: FloatArray,
    schedule: FloatArray,
    interest: float,
    fee: float,
    strike: float,
    deviation: float,
    call: bool,
    fineness: float,
) -> float:
    """`interest` and `fee` are the rate and the borrow times the years.

    The count of steps need not be whole: a short step ends each span, so that the result is continuous in it.
    """
    last, middle, source, reach = len(schedule) - 1, NODES // 2, 0, _REACH + 0.25 * min(deviation, 8.0)
    interval = 1 / _steps(schedule, interest, fee, deviation, fineness)
    spacing = math.sqrt(interval / (2 * _WEIGHT))
    half, rung = 2 * int(0.5 * reach / spacing + 1.5), math.exp(deviation * spacing)
    lay_levels(grid, middle, half, rung)
    # The martingale is `scale` times the levels, and each step back corrects `scale` to keep it one.
    scale = _scale_at_expiry(schedule, deviation, interval, call)
    final_cash, final_shares = amounts_at(schedule, last, strike, call)
    grid[AMERICAN, middle - half - 1 : middle + half + 1] = 0.0
    exercise(grid, AMERICAN, middle - half, middle + half, final_cash, final_shares * scale)
    for node in range(middle - half, middle + half):
        grid[EUROPEAN, node] = grid[AMERICAN, node]
    cash_growth, share_growth = math.exp(interest * interval), math.exp(fee * interval)
    for date in range(last - 1, -1, -1):
        time, discount, risky = (
            schedule[date + 1, TIME],
            schedule[date + 1, DISCOUNT],
            schedule[date + 1, RISKY],
        )
        escrow, back = schedule[date, ESCROW], 1 / rung
        cash, shares = amounts(strike, call, discount, risky, escrow)
        if call and date < last - 1:  # just before a dividend
            extend(grid, source, middle - half, middle + half, rung, back)
            if time < _STEPS_AFTER_KINK * interval:
                ratio = math.sqrt(time / (_STEPS_AFTER_KINK * interval))
                interval, spacing = time / _STEPS_AFTER_KINK, spacing * ratio
                rung = math.exp(deviation * spacing)
                back, half = 1 / rung, 2 * int(0.5 * reach * math.sqrt(2 * _WEIGHT * _STEPS_AFTER_KINK) + 1.5)
                cash_growth, share_growth = math.exp(interest * interval), math.exp(fee * interval)
                refine(grid, source, middle, half, ratio, rung, shares * scale)
                source = SPARE - source
                extend(grid, source, middle - half, middle + half, rung, back)
            if 1 - time < _STEPS_TO_RESOLVE * interval:
                now, at_expiry = (cash, shares * scale), (final_cash, final_shares * scale)
                left = deviation * math.sqrt(1 - time)
                exercise_near_expiry(grid, source, middle - half, middle + half, now, at_expiry, left)
            else:
                exercise(grid, source + AMERICAN, middle - half, middle + half, cash, shares * scale)
        to_go, bend = (time - schedule[date, TIME]) / interval, rung + back - 2
        while to_go > 1e-9:
            if to_go > 1:
                weight, discount, risky = _WEIGHT, discount * cash_growth, risky * share_growth
            else:
                weight, discount, risky = _WEIGHT * to_go, schedule[date, DISCOUNT], schedule[date, RISKY]
            later_cash, later_shares, later_scale = cash, shares, scale
            cash, shares = amounts(strike, call, discount, risky, escrow)
            extend(grid, source, middle - half, middle + half, rung, back)
            if ((half - 3) * spacing) ** 2 > reach * reach * time and half > 4:
                half -= 2
            scale, time, to_go = scale * (1 + weight * bend), time - interval, to_go - 1
            low, high = middle - half, middle + half
            wait(grid, source, low, high, weight)
            if cash > later_cash or shares < later_shares:
                exercise_in_step(
                    grid,
                    source,
                    low,
                    high,
                    weight,
                    cash,
                    shares * scale,
                    later_cash,
                    later_shares * later_scale,
                    (shares - later_shares) * scale,
                )
            source = SPARE - source
    cash, shares = amounts_at(schedule, 0, strike, call)
    exact = european_value(schedule, strike, deviation, call)
    return _controlled(grid[source + AMERICAN, middle], grid[source + EUROPEAN, middle], exact, cash - shares)


@inner_kernel
def _scale_at_expiry(schedule: FloatArray, deviation: float, interval: float, call: bool) -> float:
    """What the steps back will bring to exactly one."""
    growth, bend = 1.0, 4 * math.sinh(0.5 * deviation * math.sqrt(interval / (2 * _WEIGHT))) ** 2
    for date in range(len(schedule) - 2, -1, -1):
        time = schedule[date + 1, TIME]
        if call and date < len(schedule) - 2 and time < _STEPS_AFTER_KINK * interval:
            interval = time / _STEPS_AFTER_KINK
            bend = 4 * math.sinh(0.5 * deviation * math.sqrt(interval / (2 * _WEIGHT))) ** 2
        steps = (time - schedule[date, TIME]) / interval
        growth *= (1 + _WEIGHT * bend) ** int(steps) * (1 + _WEIGHT * bend * (steps - int(steps)))
    return 1 / growth


@inner_kernel
def _controlled(american: float, european: float, exact: float, payoff: float) -> float:
    """The lattice's error in the European value is taken out, but for as much as exercise now replaces it."""
    excess, premium = max(american - payoff, 0.0), max(american, payoff) - european
    if premium > 0:
        premium += (european - exact) * premium / (premium + excess)
    return premium
