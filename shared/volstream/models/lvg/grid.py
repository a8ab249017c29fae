"""The strike grid, and the cubic B-spline that gives prices between its nodes.

The nodes are the spline's Greville points and the node values are its coefficients. A spline is convex, or
above another, wherever its coefficients are, so what holds on the grid holds at every strike.

One grid serves every market: its spacing is a ten-thousandth at the forward, enough for the last minute of an
option, and grows with distance out to strikes of 3,000 times the forward and its inverse. It is part of the
stored format.
"""

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel, unsigned

CENTRE = 200
NODES = 2 * CENTRE + 1
EDGE = 3  # nodes at each end whose time value stays zero, so that the spline ends smoothly
GRID_SCALE, GRID_STEP = 0.002, 0.045


def _knots() -> FloatArray:
    logs = GRID_SCALE * np.sinh(GRID_STEP * np.arange(-CENTRE - 2, CENTRE + 3))
    knots = np.exp(logs)
    # Even spacing about the forward puts a node exactly on the payoff's kink.
    knots[CENTRE + 1 : CENTRE + 4] = 1 + logs[CENTRE + 1 : CENTRE + 4]
    return knots


def _cell_polynomials(padded: FloatArray) -> FloatArray:
    """[cell, spline, power]: the four splines alive between two knots, in the share of the cell passed."""
    shares = np.linspace(0, 1, 4)[:, None]
    cells = np.arange(NODES - 1) + 2
    points = padded[cells] + shares * (padded[cells + 1] - padded[cells])
    splines = [np.ones_like(points)]
    for degree in (1, 2, 3):  # de Boor's recurrence
        raised = [np.zeros_like(points) for _ in range(degree + 1)]
        for index, spline in enumerate(splines):
            start, end = padded[cells + index + 1 - degree], padded[cells + index + 1]
            raised[index] += spline * (end - points) / (end - start)
            raised[index + 1] += spline * (points - start) / (end - start)
        splines = raised
    powers = np.linalg.inv(np.vander(shares[:, 0], increasing=True))
    return np.einsum("ps,bsc->cbp", powers, np.array(splines)).copy()


_PADDED = _knots()
KNOTS = _PADDED[2:-2].copy()
NODE = (_PADDED[1:-3] + KNOTS + _PADDED[3:-1]) / 3
NODE[CENTRE] = 1.0
LOG_NODE = np.log(NODE)
COUPLING = np.append(1 / np.diff(NODE), 0.0)  # between a node and the next
MASS_PER_VALUE = 2 * np.gradient(NODE) / NODE**2  # over a node's step variance
DENSITY_PER_MASS = 2 / (_PADDED[3:-1] - _PADDED[1:-3])  # at the node's knot

_POLYNOMIALS = _cell_polynomials(_PADDED)
_PER_WIDTH = 1 / np.diff(KNOTS)
_KINK_WIDTH = float(KNOTS[CENTRE + 1] - 1)
_KINK_HEIGHT = _KINK_WIDTH / 6
_FIRST_CELL, _LAST_CELL = 1, NODES - 3


@inner_kernel
def find_cell(moneyness: float, near: int) -> int:
    """The cell that holds a strike. Quickest when the last strike, in cell `near`, was just below it."""
    cell = near
    if moneyness >= KNOTS[unsigned(cell)]:
        for _ in range(6):
            if moneyness < KNOTS[unsigned(cell + 1)] or cell == _LAST_CELL:
                return cell
            cell += 1
    low, high = _FIRST_CELL, _LAST_CELL
    while low < high:
        middle = (low + high + 1) // 2
        if KNOTS[unsigned(middle)] <= moneyness:
            low = middle
        else:
            high = middle - 1
    return low


@inner_kernel
def spline_weights(moneyness: float, cell: int) -> tuple[float, float, float, float]:
    """On nodes cell - 1 to cell + 2."""
    at = unsigned(cell)
    share = min(max((moneyness - KNOTS[at]) * _PER_WIDTH[at], 0.0), 1.0)
    rest = 1 - share
    first = _POLYNOMIALS[at, 0, 0] * rest * rest * rest
    last = _POLYNOMIALS[at, 3, 3] * share * share * share
    second = _POLYNOMIALS[at, 1, 2] + share * _POLYNOMIALS[at, 1, 3]
    second = _POLYNOMIALS[at, 1, 0] + share * (_POLYNOMIALS[at, 1, 1] + share * second)
    return first, second, 1 - first - second - last, last


@inner_kernel
def rounded_kink(moneyness: float) -> float:
    """The payoff's spline less the payoff, which is zero but for the two cells at the forward."""
    rest = max(1 - abs(moneyness - 1) * (1 / _KINK_WIDTH), 0.0)
    return _KINK_HEIGHT * rest * rest * rest


@kernel
def spline_values(tables: FloatArray, starts: IntArray, moneyness: FloatArray, kink: float) -> FloatArray:
    """The spline of `tables[j]` at the j-th run of strikes. `kink` is one for time values, and else zero."""
    values = np.empty(len(moneyness))
    for table in range(len(starts) - 1):
        nodes, cell = tables[table], _FIRST_CELL
        for point in range(unsigned(starts[table]), unsigned(starts[table + 1])):
            cell = find_cell(moneyness[point], cell)
            first, second, third, last = spline_weights(moneyness[point], cell)
            inner = second * nodes[unsigned(cell)] + third * nodes[unsigned(cell + 1)]
            outer = first * nodes[unsigned(cell - 1)] + last * nodes[unsigned(cell + 2)]
            values[point] = inner + outer + kink * rounded_kink(moneyness[point])
    return values


def call_slopes(time_values: FloatArray, moneyness: FloatArray) -> FloatArray:
    """dc/dx of the spline with these time values at its nodes."""
    chords = np.diff(time_values) * COUPLING[:-1] - (np.arange(NODES - 1) < CENTRE)
    cells = np.clip(np.searchsorted(KNOTS, moneyness, side="right") - 1, _FIRST_CELL, _LAST_CELL)
    points = np.clip(moneyness, KNOTS[_FIRST_CELL], KNOTS[_LAST_CELL + 1])
    after, before = points - KNOTS[cells], KNOTS[cells + 1] - points
    falling = 0.5 * before**2 * _PER_WIDTH[cells] * DENSITY_PER_MASS[cells]
    rising = 0.5 * after**2 * _PER_WIDTH[cells] * DENSITY_PER_MASS[cells + 1]
    return (
        chords[cells]
        + falling * (chords[cells - 1] - chords[cells])
        + rising * (chords[cells + 1] - chords[cells])
    )
