"""The premium of a put with no cash dividends, as an integral over its exercise boundary B.

With the strike and the time to expiry as units, and r and q the rate and the yield,

    premium = integral over t of  r e^(-rt) N(-d2) - q S e^(-qt) N(-d1),      d1, d2 of S / B(1 - t) at t

The boundary starts from min(1, r / q) at expiry, and its *depth* is the log of how far it has fallen since.
As in Andersen, Lake and Offengelden (2016), the squared depth is a polynomial in the root of the time left.
Here its values at the nodes come from Newton's method, on the condition that delta is -1 at the boundary.

Within one expiry the boundary depends only on the deviation. So it is solved at fixed knots of the deviation,
each when first needed, and interpolated. A quick table has fewer knots and nodes.
"""

import math

import numpy as np

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel, inner_vector_kernel, unsigned
from volstream.numerics.black import ROOT_TWO_PI, mills_ratio
from volstream.numerics.early_exercise.rows import cubic_weights
from volstream.numerics.vector_exp import vector_exp

_POINTS = 32  # of the premium's integral
_KNOT_STEP, _QUICK_KNOT_STEP, _FIRST_KNOT, _KNOTS = 0.25, 1.25, -12.5, 64  # in the log of the deviation
# A table serves one rate and yield. It has a row of depths over the deviation for each knot, and then these.
_IS_SOLVED, _RATE_WEIGHTS, _YIELD_WEIGHTS = range(_KNOTS, _KNOTS + 3)
TABLE_SHAPE = (_KNOTS + 3, _KNOTS)

_MOST_ITERATIONS = 20
_LAST_STEP = 1e-3  # of a depth; the error left after it is of its square
_WELL_INSIDE = 0.1  # deviations
_STEEP = 1.0  # drift over deviation, past which the boundary soon levels off and needs more nodes
_STEEPEST_QUICK = 3.0  # past about 5, Newton's method fails on so few nodes


def _quadrature(count: int) -> tuple[FloatArray, FloatArray]:
    """Times in (0, 1), crowded at both ends to absorb square roots there, and their weights."""
    places, weights = np.polynomial.legendre.leggauss(count)
    angles = (places + 1) * math.pi / 4
    return np.sin(angles) ** 2, weights * np.sin(2 * angles) * math.pi / 4


def _scheme(nodes: int, points: int) -> FloatArray:
    """A column for each point of each node's integral, and then for each of the premium's.

    Rows are the root of the time to the point, its inverse, the weight, and each node's share in the squared
    depth there. A node's last point is the expiry itself, for the European part.
    """
    roots = 0.5 - 0.5 * np.cos(np.arange(nodes + 1) * math.pi / nodes)
    times, weights = (np.append(each, 1.0) for each in _quadrature(points))
    lives = roots[1:, None] ** 2
    ahead = np.append(lives * times, _TIMES)
    left = np.sqrt(np.append(lives * (1 - times), 1 - _TIMES))
    shares = [
        np.prod([(left - other) / (root - other) for other in roots if other != root], axis=0)
        for root in roots[1:]
    ]
    return np.array([np.sqrt(ahead), 1 / np.sqrt(ahead), np.append(lives * weights, _WEIGHTS), *shares])


_TIMES, _WEIGHTS = _quadrature(_POINTS)
_ROOTS, _INVERSE_ROOTS = np.sqrt(_TIMES), 1 / np.sqrt(_TIMES)
_ROOT, _INVERSE_ROOT, _WEIGHT, _SHARES = range(4)
_MOST_NODES = 9
_QUICK, _COARSE, _FINE = _scheme(3, 4), _scheme(6, 7), _scheme(_MOST_NODES, 15)

# The rows of the work space. The Newton system comes last, with its right-hand side as one more column.
_DECAY, _DEPTH, _OWN_DEPTH, _PLACE, _CHANCE, _DENSITY, _INCOME, _BY_DEPTH, _NODES, _SYSTEM = range(10)
WORK_SHAPE = (_SYSTEM + _MOST_NODES, _FINE.shape[1])


@inner_vector_kernel
def _normals(work: FloatArray, count: int) -> None:
    """The normal density and distribution at each of the first places."""
    for point in range(count):
        square = work[_PLACE, point] ** 2  # capped, as subnormal numbers are slow
        work[_DENSITY, point] = vector_exp(-0.5 * square if square < 900 else -450.0) * (1 / ROOT_TWO_PI)
    for point in range(count):
        tail = work[_DENSITY, point] * mills_ratio(abs(work[_PLACE, point]))
        work[_CHANCE, point] = 1 - tail if work[_PLACE, point] > 0 else tail


@inner_kernel
def _start(rate: float, fee: float) -> float:
    return rate / fee if fee > rate else 1.0


@inner_kernel
def _perpetual_depth(rate: float, fee: float, deviation: float) -> float:
    """The depth that the boundary nears as the expiry recedes."""
    drift = rate - fee - 0.5 * deviation**2
    root = math.sqrt(drift * drift + 2 * rate * deviation**2)
    inverse_power = deviation**2 / (root + drift) if drift > 0 else (root - drift) / (2 * rate)
    return min(max(math.log(_start(rate, fee) * (1 + inverse_power)), 1e-15), 1e3)


@inner_vector_kernel
def _interpolate(work: FloatArray, scheme: FloatArray, first: int, stop: int) -> None:
    for point in range(unsigned(first), unsigned(stop)):
        work[_DEPTH, point] = 0.0
    for node in range(len(scheme) - _SHARES):
        square = work[_NODES, node] ** 2
        for point in range(unsigned(first), unsigned(stop)):
            work[_DEPTH, point] += square * scheme[unsigned(_SHARES + node), point]
    for point in range(unsigned(first), unsigned(stop)):
        work[_DEPTH, point] = math.sqrt(work[_DEPTH, point] if work[_DEPTH, point] > 0 else 0.0)


@inner_vector_kernel
def _linearise(work: FloatArray, scheme: FloatArray, rate: float, fee: float, deviation: float) -> None:
    """The Newton system for log(held / earned) = 0, which says that delta is -1. Both sides are positive."""
    nodes, count = len(scheme) - _SHARES, scheme.shape[1] - _POINTS
    points, start, inverse = count // nodes, _start(rate, fee), 1 / deviation
    drift = (rate - fee) * inverse + 0.5 * deviation
    _interpolate(work, scheme, 0, count)
    for node in range(nodes):
        for point in range(node * points, (node + 1) * points):
            work[_OWN_DEPTH, unsigned(point)] = work[_NODES, node]
        work[_DEPTH, (node + 1) * points - 1] = math.log(start)  # the strike stands for the boundary
    for point in range(count):
        above = (work[_DEPTH, point] - work[_OWN_DEPTH, point]) * inverse
        work[_PLACE, point] = above * scheme[_INVERSE_ROOT, point] + drift * scheme[_ROOT, point]
        work[_INCOME, point] = vector_exp(work[_DEPTH, point])
    _normals(work, count)
    paid, received, interest = max(fee, 0.0), max(-fee, 0.0), rate / start
    for node in range(nodes):
        first, last = unsigned(node * points), unsigned((node + 1) * points - 1)
        held, earned = work[_DECAY, last] * work[_CHANCE, last], 0.0
        for point in range(first, last):
            weight = scheme[_WEIGHT, point] * work[_DECAY, point]
            work[_DENSITY, point] *= weight * scheme[_INVERSE_ROOT, point] * inverse
            stock = weight * work[_CHANCE, point] + work[_DENSITY, point]
            held += paid * stock
            earned += received * stock + interest * work[_INCOME, point] * work[_DENSITY, point]
        by_fee, by_interest = paid / held - received / earned, interest / earned
        own = work[_DECAY, last] * work[_DENSITY, last] * scheme[_INVERSE_ROOT, last] * inverse / held
        for point in range(first, last):
            fall = work[_PLACE, point] * scheme[_INVERSE_ROOT, point] * inverse
            income = by_interest * work[_INCOME, point]
            by_ratio = work[_DENSITY, point] * (by_fee * (1 - fall) + income * fall)
            own += by_ratio
            depth = work[_DEPTH, point]
            work[_BY_DEPTH, point] = (by_ratio - income * work[_DENSITY, point]) / depth if depth > 0 else 0.0
        for other in range(nodes):
            total = 0.0
            for point in range(first, last):
                total += work[_BY_DEPTH, point] * scheme[unsigned(_SHARES + other), point]
            work[_SYSTEM + node, other] = total * work[_NODES, other]
        work[_SYSTEM + node, node] -= own
        work[_SYSTEM + node, nodes] = math.log(earned / held)


@inner_kernel
def _eliminate(work: FloatArray, nodes: int) -> None:
    """Leaves the solution in the last column. A node hardly depends on later ones, so pivots are sound."""
    for pivot in range(nodes):
        source = unsigned(_SYSTEM + pivot)
        inverse = 1 / work[source, pivot]
        for column in range(unsigned(pivot + 1), unsigned(nodes + 1)):
            work[source, column] *= inverse
        for row in range(unsigned(_SYSTEM), unsigned(_SYSTEM + nodes)):
            if row != source:
                for column in range(unsigned(pivot + 1), unsigned(nodes + 1)):
                    work[row, column] -= work[row, pivot] * work[source, column]


@inner_kernel
def _solve(work: FloatArray, scheme: FloatArray, rate: float, fee: float, deviation: float) -> bool:
    """Leaves the depths at the premium's points, if Newton's method settles."""
    nodes, count = len(scheme) - _SHARES, scheme.shape[1] - _POINTS
    for point in range(count):
        work[_DECAY, point] = vector_exp(-fee * scheme[_ROOT, point] ** 2)
    limit = _perpetual_depth(rate, fee, deviation)
    for node in range(nodes):
        root = scheme[_ROOT, (node + 1) * (count // nodes) - 1]
        work[_NODES, node] = _guess(rate * root**2, fee * root**2, deviation * root, limit)
    for _ in range(_MOST_ITERATIONS):
        _linearise(work, scheme, rate, fee, deviation)
        _eliminate(work, nodes)
        is_settled = True
        for node in range(nodes):
            depth, step = work[_NODES, node], work[_SYSTEM + node, nodes]
            is_settled &= abs(step) < _LAST_STEP * depth
            work[_NODES, node] += min(max(step, -0.4 * depth), 0.6 * depth)
        if is_settled:
            _interpolate(work, scheme, count, count + _POINTS)
            return True
    return False


@inner_kernel
def _guess(rate: float, fee: float, deviation: float, limit: float) -> float:
    """The depth near expiry, in each of its three regimes, bent to level off at `limit`."""
    gain = max(rate - fee, 0.0) + 0.6 * max(rate, -fee) * deviation
    depth = deviation * math.sqrt(2 * math.log(1.25 + 0.25 * deviation / gain)) + 0.5 * deviation**2
    if fee > rate:
        depth = min(depth, max(depth - math.log(fee / rate), 0.64 * deviation))
    return depth * limit / math.sqrt(depth * depth + limit * limit)


@inner_kernel
def clear(table: FloatArray) -> None:
    """For another rate or yield."""
    for knot in range(_KNOTS):
        table[_IS_SOLVED, knot] = 0.0
    table[_RATE_WEIGHTS, 0] = math.nan


@inner_kernel
def _fill(table: FloatArray, work: FloatArray, rate: float, fee: float, knot: int, quick: bool) -> None:
    if math.isnan(table[_RATE_WEIGHTS, 0]):
        for point in range(_POINTS):
            table[_RATE_WEIGHTS, point] = _WEIGHTS[point] * rate * vector_exp(-rate * _TIMES[point])
            table[_YIELD_WEIGHTS, point] = _WEIGHTS[point] * fee * vector_exp(-fee * _TIMES[point])
    deviation = math.exp(_FIRST_KNOT + knot * (_QUICK_KNOT_STEP if quick else _KNOT_STEP))
    is_steep = abs(rate - fee) / deviation + 0.5 * deviation > _STEEP
    # A change of scheme would be a step in the result, and slopes are taken of quick ones.
    scheme = _QUICK if quick else _FINE if is_steep else _COARSE
    solved = max(deviation, (rate - fee) / _STEEPEST_QUICK) if quick else deviation
    scale = 1 / deviation if _solve(work, scheme, rate, fee, solved) else math.nan
    if solved > deviation:  # both boundaries are all but level
        scale *= _perpetual_depth(rate, fee, deviation) / _perpetual_depth(rate, fee, solved)
    for point in range(_POINTS):
        table[knot, point] = scale * work[_DEPTH, scheme.shape[1] - _POINTS + point]
    table[_IS_SOLVED, knot] = 1.0


@inner_vector_kernel
def put_premium(
    table: FloatArray,
    work: FloatArray,
    rate: float,
    fee: float,
    spot: float,
    deviation: float,
    quick: bool,
) -> float:
    """For a rate of at least zero. Too low if the put is exercised now, and NaN with no boundary."""
    above = math.log(spot / _start(rate, fee)) / deviation
    drift = (rate - fee) / deviation + 0.5 * deviation
    if above + min(drift - deviation, 0.0) > 6.5:
        return 0.0
    if above < 0 and -(above + _WELL_INSIDE) * deviation > _perpetual_depth(rate, fee, deviation):
        return -math.inf
    place = (math.log(deviation) - _FIRST_KNOT) * (1 / _QUICK_KNOT_STEP if quick else 1 / _KNOT_STEP)
    if not 1 <= place < _KNOTS - 2:
        return math.nan
    first, weights = int(place) - 1, cubic_weights(place - int(place))
    for knot in range(first, first + 4):
        if not table[_IS_SOLVED, knot]:
            _fill(table, work, rate, fee, knot, quick)
    for point in range(_POINTS):
        work[_DEPTH, point] = (
            weights[0] * table[unsigned(first), point]
            + weights[1] * table[unsigned(first + 1), point]
            + weights[2] * table[unsigned(first + 2), point]
            + weights[3] * table[unsigned(first + 3), point]
        )
        d1 = (above + work[_DEPTH, point]) * _INVERSE_ROOTS[point] + drift * _ROOTS[point]
        work[_PLACE, point], work[_PLACE, _POINTS + point] = -d1, deviation * _ROOTS[point] - d1
    outside = above + work[_DEPTH, 0]  # the first point is all but now
    if outside < -_WELL_INSIDE:
        return -math.inf
    _normals(work, 2 * _POINTS)
    premium = 0.0
    for point in range(_POINTS):
        premium += table[_RATE_WEIGHTS, point] * work[_CHANCE, _POINTS + point]
        premium -= table[_YIELD_WEIGHTS, point] * work[_CHANCE, point] * spot
    # Inside the boundary it fades, so that the caller's floor at the payoff takes over with no step.
    return premium * (1 + min(outside, 0.0))
