"""Where an expiry's variance may bend."""

import math

import numpy as np

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel, kernel
from volstream.models.lvg.grid import CENTRE, EDGE, KNOTS, LOG_NODE, NODES, find_cell

_MARGIN = 1.1  # past the outer quotes
_LEAST_REACH = 2.0  # deviations
_SHARE_BY_COUNT = 0.3
_FEW_QUOTES = 10.0  # with this many, their count has half its say
_CORE = 1.5  # deviations; knots are evenly spaced within it, and spread out in proportion beyond
_KEPT_REACH = (40.0, 20.0)  # deviations down and up, out to which the previous fit's wings are remembered
_NEAR = 0.35


@kernel
def choose_knots(
    moneyness: FloatArray, deviation: float, previous: FloatArray, stretch: float, knots: FloatArray
) -> None:
    """For two-sided quotes at `moneyness`. The `previous` knots, if any, are divided by `stretch`.

    They are kept while they still suit, so that a still market leaves the parameters still.
    """
    low = min(_MARGIN * math.log(moneyness[0]), -_LEAST_REACH * deviation)
    high = max(_MARGIN * math.log(moneyness[-1]), _LEAST_REACH * deviation)
    if len(previous):
        # A little short of them, or rounding out to a node would widen the range on every refit.
        low = min(low, max(0.95 * previous[0] / stretch, -_KEPT_REACH[0] * deviation))
        high = max(high, min(0.95 * previous[-1] / stretch, _KEPT_REACH[1] * deviation))
    _place(moneyness, deviation, low, high, np.zeros((2, NODES)), knots)
    if len(previous) != len(knots):
        return
    for knot in range(len(knots)):
        width = knots[min(knot + 1, len(knots) - 1)] - knots[max(knot - 1, 0)]
        if not abs(knots[knot] - previous[knot] / stretch) < _NEAR * width:
            return
    for knot in range(len(knots)):
        knots[knot] = previous[knot] / stretch


@inner_kernel
def _place(
    moneyness: FloatArray, deviation: float, low: float, high: float, zeros: FloatArray, knots: FloatArray
) -> None:
    """Evenly in a mixture of the count of quotes and the standardised distance."""
    first = max(find_cell(math.exp(low), int(CENTRE)), EDGE)
    last = min(find_cell(math.exp(high), int(CENTRE)) + 1, NODES - EDGE)
    counted, distance = zeros[0], zeros[1]
    quote = 0
    for node in range(first + 1, last + 1):
        while quote < len(moneyness) and moneyness[quote] < KNOTS[node]:
            quote += 1
        counted[node] = max(quote - 1, 0)
        if 0 < quote < len(moneyness):
            counted[node] += (KNOTS[node] - moneyness[quote - 1]) / (moneyness[quote] - moneyness[quote - 1])
        scale = math.sqrt((_CORE * deviation) ** 2 + LOG_NODE[node] ** 2)
        distance[node] = distance[node - 1] + (LOG_NODE[node] - LOG_NODE[node - 1]) / scale
    by_count = _SHARE_BY_COUNT / (counted[last] + _FEW_QUOTES)
    by_distance = (1 - by_count * counted[last]) / distance[last]
    node, reached, before = first, 0.0, 0.0
    knots[0], knots[-1] = LOG_NODE[first], LOG_NODE[last]
    for knot in range(1, len(knots) - 1):
        wanted = knot / (len(knots) - 1)
        while reached < wanted:
            node += 1
            before, reached = reached, by_count * counted[node] + by_distance * distance[node]
        overshoot = (reached - wanted) / (reached - before)
        knots[knot] = LOG_NODE[node] - overshoot * (LOG_NODE[node] - LOG_NODE[node - 1])
