"""Paths of the spot under the surface's local volatility.

The spot over its forward is a martingale, which moves on a fine grid. Each step is an implicit one of
Dupire's equation, with the local variance that takes the surface's calls at its start to those at its end:

    c(end) - c(start) = variance * x^2 c''(end) / 2

The inverse of that step's matrix holds the chances of the moves, so European prices carry no error from the
size of a step, and a weekend or an earnings date needs no care of its own. Andreasen and Huge (2011).
"""

import math
from datetime import timedelta
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.errors import InputError
from volstream.market.book import MAX_YEARS
from volstream.numerics.strike_grid import log_strikes
from volstream.surface.expiries import as_array
from volstream.surface.surface import Surface
from volstream.surface.timeline import at_the_money

MOST_VALUES, MOST_TIMES = 250_000_000, 20_000
_NODES, _REACH_DEVIATIONS = 2001, 12
# One step has the tails of a two-sided exponential, and several make a return normal.
_STEPS, _LEAST_STEPS = 128, 8
_GOLDEN = (math.sqrt(5) - 1) / 2
_NEGLIGIBLE = 1e-13  # a time value, as a share of the forward
_RARE = 1e-4  # the chance of the upper tail that is gathered
_MATCHED, _LEAST_MATCHED = 1e-3, 10  # the share of paths whose mean is matched, and their least count
_STIFFEST = 1e8  # where there is next to no density, a path passes through at once


def simulate_paths(surface: Surface, times: Any, paths: int, seed: Any = None) -> FloatArray:
    """The spot at each of `times`, risk-neutral, in the shape (paths, len(times)).

    Times are expiries in any form, or numbers of years. They must not fall, and may start with now.
    """
    if surface.terms.separate_futures:
        raise InputError(f"each expiry of {surface.underlying} has its own future, so no one path fits them")
    years = _years(surface, times)
    if not isinstance(paths, Integral) or paths < 1:
        raise InputError(f"paths must be a whole number above zero, not {paths!r}")
    if max(len(years), 4) * int(paths) > MOST_VALUES:
        raise InputError(
            f"paths times dates may be {MOST_VALUES:,} at most: ask for batches with other seeds"
        )
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from zero up, not {seed!r}") from None
    spots = np.full((len(years), paths), surface.implied_spot)
    if not years[-1]:
        return spots.T
    nodes, shape = _grid(surface, years), surface.calendar_shape
    states, values = np.full(paths, _NODES // 2), np.zeros(_NODES)
    for row, (start, end) in enumerate(pairwise([0.0, *years.tolist()])):
        for moment in _moments(start, end, float(years[-1])):
            wanted = _with_gathered_tail(nodes, shape.time_value(moment, nodes))
            ups, downs = _rates(nodes, values, np.fmax(wanted, values))
            values = _step(nodes, values, ups, downs, states, random.random())
        if end:
            spots[row] = surface.curve.at(end)[0] * _with_matched_tail(nodes, values, nodes[states])
    return spots.T


def _years(surface: Surface, times: Any) -> FloatArray:
    given = as_array(times).ravel().tolist()
    if not 0 < len(given) <= MOST_TIMES:
        raise InputError(f"give from 1 to {MOST_TIMES:,} times, not {len(given):,}")
    years = np.array(
        [
            float(each)
            if isinstance(each, Real) and not isinstance(each, np.timedelta64)
            else (surface.expiry(each) - surface.time) / timedelta(days=365)
            for each in given
        ]
    )
    if not ((np.diff(years, prepend=0.0) >= 0).all() and years[-1] <= MAX_YEARS):
        raise InputError(f"times must rise from the surface's, and end within {MAX_YEARS} years of it")
    return years


def _grid(surface: Surface, years: FloatArray) -> FloatArray:
    """Fine enough at the money for the first time, and wide enough for the last."""
    first, last = np.sqrt(at_the_money(surface.calendar_shape, years[years > 0][[0, -1]]))
    scale, reach = np.clip(first, 1e-4, 0.05), np.clip(_REACH_DEVIATIONS * last, 0.5, 12)
    nodes = np.exp(log_strikes(scale, reach, np.linspace(-1, 1, _NODES)))
    nodes[_NODES // 2] = 1.0
    return nodes


def _moments(start: float, end: float, horizon: float) -> list[float]:
    if end == start:
        return []
    steps = max(math.ceil(_STEPS * (end - start) / horizon), _LEAST_STEPS)
    return np.linspace(start, end, steps + 1)[1:].tolist()


def _with_gathered_tail(nodes: FloatArray, values: FloatArray) -> FloatArray:
    """The rarest rises are put at their mean, which changes no price at a lower strike.

    Otherwise one path at fifty times the spot would be most of the noise in every call.
    """
    middle = len(nodes) // 2
    chances = -np.diff(values[middle:]) / np.diff(nodes[middle:])
    step = int(np.argmax(chances < _RARE)) - 1
    if step < 0:
        return values
    last = middle + step
    tangent = values[last] - chances[step] * (nodes[last:] - nodes[last])
    return np.concatenate([values[:last], np.maximum(tangent, 0)])


def _with_matched_tail(nodes: FloatArray, values: FloatArray, levels: FloatArray) -> FloatArray:
    """The highest few levels are stretched, so that the call from which they start has its true value."""
    count = max(round(_MATCHED * len(levels)), _LEAST_MATCHED)
    if 100 * count > len(levels):
        return levels
    strike = np.partition(levels, -count)[-count]
    excess = np.maximum(levels - strike, 0)
    if strike > 1 and excess.any():
        levels += excess * (np.interp(strike, nodes, values) / excess.mean() - 1)
    return levels


@kernel
def _rates(nodes: FloatArray, before: FloatArray, after: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Of moving one node up and one down, over a step between these time values. Their drifts cancel."""
    ups, downs = np.zeros(len(nodes)), np.zeros(len(nodes))
    for i in range(1, len(nodes) - 1):
        gain, below, above = after[i] - before[i], nodes[i] - nodes[i - 1], nodes[i + 1] - nodes[i]
        if gain > 0 and after[i] > _NEGLIGIBLE:
            chance = (after[i + 1] - after[i]) / above - (after[i] - after[i - 1]) / below + (nodes[i] == 1)
            stiffness = gain / max(chance, gain / (_STIFFEST * above))
            ups[i], downs[i] = stiffness / above, stiffness / below
    return ups, downs


@kernel
def _step(
    nodes: FloatArray, values: FloatArray, ups: FloatArray, downs: FloatArray, states: IntArray, shift: float
) -> FloatArray:
    """Moves `states` in place, and gives the chain's own time values, so that the next step mends any miss.

    Paths take evenly spread draws in the order of their states. As `shift` is uniform, each path alone has
    exactly the chain's law, while together they have far less noise than independent ones.
    """
    count = len(nodes)
    rises, stops_above = _passages(ups, downs)
    falls, stops_below = _passages(downs[::-1].copy(), ups[::-1].copy())
    ranks = np.zeros(count + 1, np.int64)
    for state in states:
        ranks[state + 1] += 1
    ranks = np.cumsum(ranks)
    for path in range(len(states)):
        state = states[path]
        draw = shift + ranks[state] * _GOLDEN
        draw -= math.floor(draw)
        ranks[state] += 1
        end = _furthest(rises, stops_above, state, 1 - draw)
        if end == state:
            end = count - 1 - _furthest(falls, stops_below, count - 1 - state, draw)
        states[path] = end
    return _implicit(nodes, values, ups, downs)


@kernel
def _passages(ups: FloatArray, downs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each node, the chance of reaching the next one up within the step, and of ending no lower."""
    count = len(ups)
    rises, stops = np.zeros(count), np.zeros(count)
    for i in range(1, count - 1):
        rises[i] = ups[i] / (1 + ups[i] + downs[i] * (1 - rises[i - 1]))
    stops[-1], fall = 1.0, 0.0
    for i in range(count - 2, 0, -1):
        lost_above, lost_below = ups[i] * (1 - fall), downs[i] * (1 - rises[i - 1])
        stops[i] = 1 / (1 + lost_above + lost_below) + rises[i] * stops[i + 1]
        fall = downs[i] / (1 + downs[i] + lost_above)
    return rises, stops


@inner_kernel
def _furthest(rises: FloatArray, stops: FloatArray, state: int, draw: float) -> int:
    """The highest node such that the chance of ending at or above it is more than `draw`."""
    reach = rises[state]
    while reach > 0 and reach * stops[state + 1] > draw:
        state += 1
        reach *= rises[state]
    return state


@kernel
def _implicit(nodes: FloatArray, values: FloatArray, ups: FloatArray, downs: FloatArray) -> FloatArray:
    """One step of Dupire's equation on time values, whose source is the payoff's kink."""
    count = len(nodes)
    ratios, solved = np.zeros(count), np.zeros(count)
    for i in range(1, count - 1):
        source = ups[i] * (nodes[i + 1] - nodes[i]) if nodes[i] == 1 else 0.0
        pivot = 1 + ups[i] + downs[i] * (1 - ratios[i - 1])
        ratios[i], solved[i] = ups[i] / pivot, (values[i] + source + downs[i] * solved[i - 1]) / pivot
    for i in range(count - 2, 0, -1):
        solved[i] += ratios[i] * solved[i + 1]
    return solved
