"""An `lvg` shape at a later time and another spot.

The rule of `surface.stickiness` gives each expiry's vols. Its step variance is then bent, as little and as
smoothly as will do, until it gives them. Any positive variance is free of arbitrage, so where the rule asks
for one the result only falls short of it.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.lvg.pricer import Pricer, begin, empty_pricer, linearise, reprice
from volstream.calibration.lvg.rows import Rows, empty_rows
from volstream.compiled import inner_kernel, kernel
from volstream.models.lvg.grid import CENTRE, find_cell, rounded_kink, spline_values, spline_weights
from volstream.models.lvg.shape import LOG_VARIANCE_RANGE, LocalVarianceGamma, Steps
from volstream.models.lvg.step import MAX_SUBSTEPS, copy, payoff_tables
from volstream.models.lvg.variance import control_point, rough_log_variance
from volstream.numerics.implied_vol import implied_deviations
from volstream.numerics.lanes import WIDTH, lane_table
from volstream.numerics.normal_equations import add_products, solve_in_place, weighted_sum
from volstream.surface.stickiness import SKEW_REACH, lift, narrowing, slide

_LOWEST, _HIGHEST = LOG_VARIANCE_RANGE
_LEAST_DEVIATION, _LEAST_LEFT, _LEAST_KEPT = 1e-5, 1e-6, 0.3
_GAIN_RANGE = (0.1, 30.0)  # of a step's variance, over what time alone leaves of it
# A miss is a share of the vol. It counts half at this many of the strike's own deviations from the forward.
_WING = 3.0
_RIDGE, _SMOOTHING = 1e-6, 1e-4
_MOST_ITERATIONS, _LARGEST_STEP = 8, 1.5
_TOLERANCE, _SHARE_OF_CHANGE = 1e-5, 0.02


class Passage(NamedTuple):
    """What the shape goes through. The arrays have one value for each of its last steps, which survive."""

    maturity: float  # on the old shape, of the new time
    ssr: float
    years: FloatArray
    log_returns: FloatArray


def advanced(shape: LocalVarianceGamma, passage: Passage) -> tuple[LocalVarianceGamma, FloatArray]:
    """Also each surviving expiry's new deviation at the money."""
    old, years = shape.steps, passage.years
    first = len(old.years) - len(years)
    knots, log_variances, substeps, time_values, masses, deviations = _advance(
        old, shape.tables[0], passage.maturity, passage.ssr, years, passage.log_returns
    )
    signatures = np.zeros_like(old.signatures[first:])  # no quotes stand behind it
    steps = Steps(years, substeps, knots, log_variances, old.entropy_weights[first:], signatures)
    return LocalVarianceGamma(steps, (time_values, masses)), deviations


@kernel
def _advance(
    old: Steps, tables: FloatArray, maturity: float, ssr: float, years: FloatArray, log_returns: FloatArray
) -> tuple[FloatArray, FloatArray, IntArray, FloatArray, FloatArray, FloatArray]:
    count, first = len(years), len(old.years) - len(years)
    knots, log_variances = np.empty((count, WIDTH - 1)), np.empty((count, WIDTH))
    substeps, deviations = np.empty(count, np.int64), np.empty(count)
    time_values, masses = payoff_tables(count)
    rows, pricer, jacobian, matrix = (
        empty_rows(WIDTH),
        empty_pricer(WIDTH),
        lane_table(WIDTH),
        lane_table(WIDTH),
    )
    points, logs = np.empty(WIDTH), np.empty(WIDTH)

    before = _deviations(tables, first, np.zeros(1))[0] ** 2 if first else 0.0
    opens = old.years[first - 1] if first else 0.0
    passed = min(max((maturity - opens) / (old.years[first] - opens), 0.0), 1.0)
    used = before + passed * (_deviations(tables, first + 1, np.zeros(1))[0] ** 2 - before)
    reached = 0.0
    for expiry in range(count):
        row, log_return = first + expiry, log_returns[expiry]
        deviation = _deviations(tables, row + 1, np.zeros(1))[0]
        points[0], points[1] = -SKEW_REACH * deviation, SKEW_REACH * deviation
        points[2] = behind = slide(log_return, ssr, deviation)
        near = _deviations(tables, row + 1, points[:3])
        rise = lift(log_return, ssr, deviation, (near[1] - near[0]) / (points[1] - points[0]))
        left = max(1 - used / deviation**2, _LEAST_LEFT)
        stretch, shrink = narrowing(left), math.sqrt(left)
        deviations[expiry] = shrink * max(near[2] + rise, _LEAST_KEPT * near[2])

        # The first guess is the old step, narrowed, and scaled to the variance that it must now bring.
        share = 1.0 if expiry else max(1 - passed, _LEAST_LEFT)
        gain = (deviations[expiry] ** 2 - reached) / max(share * (deviation**2 - before), 1e-14)
        level = math.log(share * min(max(gain, _GAIN_RANGE[0]), _GAIN_RANGE[1]))
        _narrowed(
            old.knots[row], old.log_variances[row], stretch, level, knots[expiry], log_variances[expiry]
        )
        of_life = 1 - years[expiry - 1] / years[expiry] if expiry else 1.0
        substeps[expiry] = max(old.substeps[row], math.ceil(MAX_SUBSTEPS * of_life - 1e-9))

        for index in range(WIDTH):
            logs[index] = control_point(knots[expiry], index)
            points[index] = stretch * logs[index] + behind
        wanted = _deviations(tables, row + 1, points)
        for index in range(WIDTH):
            wanted[index] = shrink * max(wanted[index] + rise, _LEAST_KEPT * wanted[index])
        _fill_rows(logs, wanted, rows)
        begin(pricer, knots[expiry], masses[expiry], time_values[expiry])
        tolerance = _TOLERANCE + _SHARE_OF_CHANGE * min((abs(rise) + abs(behind)) / deviation + 1 - left, 0.1)
        _bend(pricer, rows, logs, substeps[expiry], tolerance, jacobian, matrix, log_variances[expiry])
        copy(pricer.time_values, time_values[expiry + 1])
        copy(pricer.step.masses[substeps[expiry] - 1], masses[expiry + 1])
        before, reached = deviation**2, deviations[expiry] ** 2
    return knots, log_variances, substeps, time_values, masses, deviations


@kernel
def _deviations(tables: FloatArray, row: int, logs: FloatArray) -> FloatArray:
    """At these log moneyness. Where the price is too small to give one, it is tiny."""
    moneyness, starts = np.empty(len(logs)), np.zeros(2, np.int64)
    starts[1] = len(logs)
    for index in range(len(logs)):
        moneyness[index] = math.exp(logs[index])
    found = implied_deviations(spline_values(tables[row : row + 1], starts, moneyness, 1.0), moneyness)
    for index in range(len(logs)):
        found[index] = found[index] if found[index] > _LEAST_DEVIATION else _LEAST_DEVIATION
    return found


@inner_kernel
def _narrowed(
    old_knots: FloatArray, old: FloatArray, stretch: float, level: float, knots: FloatArray, new: FloatArray
) -> None:
    """A stored shape may have any number of knots."""
    last = len(old_knots) - 1
    for index in range(WIDTH - 1):
        place = index * last / (WIDTH - 2)
        below = min(int(place), last - 1)
        knots[index] = (
            old_knots[below] + (place - below) * (old_knots[below + 1] - old_knots[below])
        ) / stretch
    for index in range(WIDTH):
        value = rough_log_variance(old_knots, old, stretch * control_point(knots, index))
        new[index] = min(max(value + level, _LOWEST), _HIGHEST)


@inner_kernel
def _fill_rows(logs: FloatArray, deviations: FloatArray, rows: Rows) -> None:
    """`rows.mid` takes the deviations."""
    cell, spline = int(CENTRE), rows.spline
    for row in range(WIDTH):
        moneyness = math.exp(logs[row])
        rows.cell[row] = cell = find_cell(moneyness, cell)
        spline[row, 0], spline[row, 1], spline[row, 2], spline[row, 3] = spline_weights(moneyness, cell)
        spline[row, 4], rows.mid[row] = rounded_kink(moneyness), deviations[row]
        rows.weight[row] = 1 / (1 + (logs[row] / (_WING * deviations[row])) ** 8)


@kernel
def _bend(
    pricer: Pricer,
    rows: Rows,
    logs: FloatArray,
    substeps: int,
    tolerance: float,
    jacobian: FloatArray,
    matrix: FloatArray,
    coefficients: FloatArray,
) -> None:
    """Gauss-Newton on the vols, with a penalty on the change. It leaves the pricer at the result."""
    moneyness, weighted, step, change = np.empty(WIDTH), np.empty(WIDTH), lane_table(1), np.zeros(WIDTH)
    count, chosen, best = len(logs), np.empty(WIDTH, np.int64), np.inf
    for row in range(WIDTH):
        moneyness[row] = math.exp(logs[row])
    for iteration in range(_MOST_ITERATIONS + 1):
        reprice(pricer, rows, count, substeps, coefficients)
        found, loss, total = implied_deviations(pricer.prices, moneyness), 0.0, 0.0
        for row in range(WIDTH):
            d1 = 0.5 * found[row] - logs[row] / found[row]
            vega, miss = math.exp(-0.5 * d1 * d1) / math.sqrt(2 * math.pi), found[row] / rows.mid[row] - 1
            is_priced = vega > 1e-30
            pricer.scales[row] = 1 / (vega * rows.mid[row]) if is_priced else 0.0
            weighted[row] = rows.weight[row] * miss if is_priced else 0.0
            loss += weighted[row] * miss if is_priced else rows.weight[row]
            total += rows.weight[row]
        if loss > best:  # the last step went too far
            for index in range(WIDTH):
                coefficients[index] = min(max(coefficients[index] - step[0, index], _LOWEST), _HIGHEST)
            reprice(pricer, rows, count, substeps, coefficients)
            return
        if loss <= total * tolerance**2 or loss > 0.7 * best or iteration == _MOST_ITERATIONS:
            return
        best = loss
        linearise(pricer, rows, count, substeps, jacobian)
        weighted_sum(jacobian, weighted, count, step)
        _set_penalty(change, matrix, step[0])
        add_products(matrix, jacobian, rows.weight, count, chosen)
        solve_in_place(matrix, step[0])
        for index in range(WIDTH):
            move = -step[0, index] / max(1.0, abs(step[0, index]) / _LARGEST_STEP)
            moved = min(max(coefficients[index] + move, _LOWEST), _HIGHEST) if abs(move) < np.inf else _LOWEST
            step[0, index], coefficients[index] = moved - coefficients[index], moved
            change[index] += step[0, index]


@inner_kernel
def _set_penalty(change: FloatArray, matrix: FloatArray, gradient: FloatArray) -> None:
    for row in range(WIDTH):
        for column in range(WIDTH):
            matrix[row, column] = _RIDGE * (row == column)
        gradient[row] += _RIDGE * change[row]
    for row in range(1, WIDTH):
        matrix[row, row] += _SMOOTHING
        matrix[row - 1, row - 1] += _SMOOTHING
        matrix[row, row - 1] = matrix[row - 1, row] = -_SMOOTHING
        gradient[row] += _SMOOTHING * (change[row] - change[row - 1])
        gradient[row - 1] -= _SMOOTHING * (change[row] - change[row - 1])
