"""One moment's values on an even grid of the Brownian motion, and all that is done to them.

Values are discounted to today, and exercise pays `cash - shares * M`, where M is a lognormal martingale.
A grid is a table with the rows below. Nodes `low` to `high - 1` are in use.
"""

import math

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel, inner_vector_kernel, unsigned
from volstream.numerics.black import black_time_value

# A step reads the first two rows and writes the next two, or the reverse. M is a multiple of LEVELS.
AMERICAN, EUROPEAN, SPARE, LEVELS, GAINS, ROWS = 0, 1, 2, 4, 5, 6

_SAMPLES = 6  # in a cell
_TAIL = 4.5  # deviations, past which an option has no time value


@inner_vector_kernel
def _larger(first: float, second: float) -> float:
    """`max` looks out for NaN, which is slower."""
    return first if first > second else second


@inner_vector_kernel
def _smaller(first: float, second: float) -> float:
    return first if first < second else second


@inner_kernel
def lay_levels(grid: FloatArray, middle: int, half: int, rung: float) -> None:
    up = down = grid[LEVELS, middle] = 1.0
    back = 1 / rung
    for away in range(1, half + 2):
        up, down = up * rung, down * back
        grid[LEVELS, unsigned(middle + away)], grid[LEVELS, unsigned(middle - away)] = up, down


@inner_vector_kernel
def extend(grid: FloatArray, source: int, low: int, high: int, rung: float, back: float) -> None:
    """Add a node at each end, where values are taken to be linear in the share."""
    for row in (unsigned(source + AMERICAN), unsigned(source + EUROPEAN)):
        first, last = grid[row, unsigned(low)], grid[row, unsigned(high - 1)]
        grid[row, unsigned(low - 1)] = first + (first - grid[row, unsigned(low + 1)]) * back
        grid[row, unsigned(high)] = _larger(last + (last - grid[row, unsigned(high - 2)]) * rung, 0.0)


@inner_vector_kernel
def _expected(grid: FloatArray, row: int, node: int, weight: float) -> float:
    row, node, one = unsigned(row), unsigned(node), unsigned(1)
    return float(
        weight * (grid[row, node - one] + grid[row, node + one]) + (1 - 2 * weight) * grid[row, node]
    )


@inner_vector_kernel
def wait(grid: FloatArray, source: int, low: int, high: int, weight: float) -> None:
    """A step back with no exercise. `weight` is the chance of moving up, and of moving down."""
    target = SPARE - source
    for node in range(unsigned(low), unsigned(high)):
        grid[unsigned(target + AMERICAN), node] = _expected(grid, source + AMERICAN, node, weight)
        grid[unsigned(target + EUROPEAN), node] = _expected(grid, source + EUROPEAN, node, weight)


@inner_kernel
def exercise_in_step(
    grid: FloatArray,
    source: int,
    low: int,
    high: int,
    weight: float,
    cash: float,
    shares: float,
    later_cash: float,
    later_shares: float,
    shares_gain: float,
) -> None:
    """After `wait`, add what exercise during that step is worth. The later amounts are those at its end.

    Beside the exercise boundary the excess of value over payoff is a parabola, whose curvature is known
    from what exercise gains in a step. Taking the larger of waiting and exercising would snap its foot to a
    node. Here the foot is solved for, so that the result is smooth and far more accurate.
    """
    later, target, before = unsigned(source + AMERICAN), unsigned(SPARE - source + AMERICAN), math.inf
    for node in range(unsigned(low), unsigned(high)):
        level, waiting = grid[LEVELS, node], grid[target, node]
        gain, excess = cash - later_cash - shares_gain * level, waiting - cash + shares * level
        if excess <= -0.5 * gain:
            # No step adds more than its gain, so ripples left by a kink are not taken for exercise.
            grid[target, node] += _larger(_smaller(-excess, gain), 0.0)
        elif 2 * weight * excess < gain:
            later_excess = _larger(grid[later, node] - later_cash + later_shares * level, 0.0)
            grid[target, node] += _lift(excess, later_excess, gain, waiting, weight)
        elif excess > before:  # it is convex, so it will not fall again
            return
        before = excess


@inner_vector_kernel
def _lift(excess: float, later_excess: float, gain: float, value: float, weight: float) -> float:
    """What the stencil misses at a node less than one cell from the boundary."""
    curvature = 0.5 * gain / weight
    gap = (1 - math.sqrt(weight + (1 - weight) * excess / curvature)) / (1 - weight)  # to the next node in
    at_rest = 0.5 * gain * gap * gap
    share = 2 * weight * gap
    moving = share * (excess + at_rest - later_excess) * (1 + share)  # the boundary's own motion
    return _larger(_smaller(at_rest + moving, value), _larger(-excess, 0.0))


@inner_kernel
def _steepness(grid: FloatArray, node: int) -> float:
    """Of the gain. Both cells share it, and it is zero at a peak, so a kink crosses a node with no step."""
    below, above = grid[GAINS, node] - grid[GAINS, node - 1], grid[GAINS, node + 1] - grid[GAINS, node]
    if below * above <= 0:
        return 0.0
    slope = (8 * (below + above) - grid[GAINS, node + 2] + grid[GAINS, node - 2]) / 12
    return float(min(max(slope if above > 0 else -slope, 0.0), 3 * abs(below), 3 * abs(above)))


@inner_kernel
def exercise(grid: FloatArray, row: int, low: int, high: int, cash: float, shares: float) -> None:
    """At one moment only, which leaves a kink between two nodes.

    Those two are corrected by the Euler-Maclaurin formula, so that sums over nodes equal integrals.
    """
    for node in range(unsigned(low - 1), unsigned(high + 1)):
        grid[GAINS, node] = cash - shares * grid[LEVELS, node] - grid[unsigned(row), node]
        grid[unsigned(row), node] += _larger(grid[GAINS, node], 0.0)
    for node in range(low + 1, high - 2):
        left, right = grid[GAINS, unsigned(node)], grid[GAINS, unsigned(node + 1)]
        if (left > 0) == (right > 0):
            continue
        left_bend = grid[GAINS, node - 1] - 2 * left + right
        right_bend = left - 2 * right + grid[GAINS, node + 2]
        place = left / (left - right)
        limit = abs(right - left)  # of the bend, to keep the gain monotone within the cell
        bend = min(max((left_bend * (2 - place) + right_bend * (1 + place)) / 3, -limit), limit)
        place += 0.5 * bend * place * (1 - place) / (right - left + bend * (place - 0.5))
        ends = _steepness(grid, node) * (1 - place) * (1 - 3 * place)
        ends += _steepness(grid, node + 1) * place * (3 * place - 2)
        slope = ends + 6 * limit * place * (1 - place)  # of Hermite's cubic
        second, third = 1 / 6 - place * (1 - place), place * (place - 0.5) * (place - 1)
        mass = slope * second / 2 - (bend if right > 0 else -bend) * third / 6
        grid[row, node] += mass * (1 - place) + slope * third / 3
        grid[row, node + 1] += mass * place - slope * third / 3


@inner_vector_kernel
def cubic_weights(place: float) -> tuple[float, float, float, float]:
    """Of nodes -1, 0, 1 and 2."""
    inner, outer = place * (place - 1) / 6, (place + 1) * (place - 2) / 2
    return -inner * (place - 2), outer * (place - 1), -outer * place, inner * (place + 1)


@inner_vector_kernel
def _between(grid: FloatArray, row: int, node: int, place: float) -> float:
    weights, total = cubic_weights(place), 0.0
    for offset in range(4):
        total += weights[offset] * grid[unsigned(row), unsigned(node + offset - 1)]
    return total


@inner_kernel
def _european(cash: float, shares: float, deviation: float) -> float:
    payoff = max(cash - shares, 0.0)
    if abs(cash - shares) >= (_TAIL + deviation) * deviation * max(cash, shares):
        return payoff
    return payoff + shares * black_time_value(cash / shares, deviation)


@inner_kernel
def exercise_near_expiry(
    grid: FloatArray,
    source: int,
    low: int,
    high: int,
    now: tuple[float, float],
    at_expiry: tuple[float, float],
    deviation: float,
) -> None:
    """As `exercise`, when the value still bends within a cell. The pairs are cash and shares.

    The gain is sampled between nodes, by Black's formula, and what the nodes miss is spread over them.
    """
    premiums, american = SPARE - source, source + AMERICAN
    for node in range(low - 1, high + 1):
        level = grid[LEVELS, node]
        grid[premiums, node] = grid[american, node] - grid[source + EUROPEAN, node]
        waiting = _european(at_expiry[0], at_expiry[1] * level, deviation) + grid[premiums, node]
        grid[GAINS, node] = max(now[0] - now[1] * level - waiting, 0.0)
        grid[american, node] += grid[GAINS, node]
    half_sample = (grid[LEVELS, low + 1] / grid[LEVELS, low]) ** (0.5 / _SAMPLES)
    straight = at_expiry[0] / at_expiry[1] * math.exp(-_TAIL * deviation)
    for node in range(low, high - 1):
        first, last = grid[GAINS, node - 1], grid[GAINS, node + 2]
        if max(first, last) == 0 or (min(first, last) > 0 and grid[LEVELS, node + 2] < straight):
            continue
        level = grid[LEVELS, node] * half_sample
        for sample in range(_SAMPLES):
            place = (sample + 0.5) / _SAMPLES
            waiting = _european(at_expiry[0], at_expiry[1] * level, deviation)
            gain = max(now[0] - now[1] * level - waiting - _between(grid, premiums, node, place), 0.0)
            missed, weights = (gain - _between(grid, GAINS, node, place)) / _SAMPLES, cubic_weights(place)
            for offset in range(4):
                grid[american, unsigned(node + offset - 1)] += missed * weights[offset]
            level *= half_sample * half_sample


@inner_kernel
def refine(
    grid: FloatArray, source: int, middle: int, half: int, ratio: float, rung: float, shares: float
) -> None:
    """Write the other rows at `ratio` times the spacing, whose `rung` is given.

    The payoff is taken out first, so that deep in the money nothing is lost.
    """
    for row in (AMERICAN, EUROPEAN):
        for node in range(middle - half - 1, middle + half + 1):
            grid[source + row, node] += shares * grid[LEVELS, node]
    lay_levels(grid, middle, half, rung)
    for node in range(middle - half, middle + half):
        place = middle + (node - middle) * ratio
        cell = min(int(place), middle + half - 2)
        for row in (AMERICAN, EUROPEAN):
            value = _between(grid, source + row, cell, place - cell)
            grid[SPARE - source + row, node] = value - shares * grid[LEVELS, node]
