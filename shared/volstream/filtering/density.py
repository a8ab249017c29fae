"""The density of one variance gamma move, seen through a little noise.

    p(x) = integral of Normal(x; theta g, sigma^2 g + noise^2) Gamma(g; clock / nu, nu) dg

Without noise this is the usual Bessel formula, which is infinite at zero when the clock is under nu / 2.
Noise with the variance of a price tick spreads that spike over the tick, so a return of exactly zero has
a finite likelihood. The integral is a trapezoid sum in log g, walked outwards from its peak.
"""

import math

import numpy as np

from volstream.arrays import FloatArray
from volstream.compiled import kernel

_LOG_NEGLIGIBLE = -18.0
_MOST_NODES = 4000
_FLAT = 1e-6  # below this share of the noise, the Brownian variance no longer changes the integrand


@kernel
def log_density(move: float, clock: float, sigma: float, nu: float, theta: float, noise: float) -> float:
    """`clock` is the business time that has passed, in years. `noise` is above zero."""
    shape, spread, drift, floor = clock / nu, sigma * sigma * nu, theta * nu, noise * noise
    # In units of nu, the integrand is close to g^order exp(-near / g - far g).
    order, near, far = shape - 0.5, (move * move + floor) / (2 * spread), 1 + drift * drift / (2 * spread)
    curvature = math.sqrt(order * order + 4 * near * far)
    peak = (order + curvature) / (2 * far) if order > 0 else 2 * near / (curvature - order)
    step = min(0.55, 0.9 / math.sqrt(curvature + 0.5))
    tail = -1 / math.expm1(-shape * step)  # the sum of all further terms over this one, once they are flat
    top, total = -math.inf, 0.0
    for direction in (1, -1):
        factor = math.exp(direction * step)
        time = peak if direction > 0 else peak * factor
        log_time = math.log(time)
        cutoff = _LOG_NEGLIGIBLE - (0.0 if direction > 0 else math.log(tail))
        for _ in range(_MOST_NODES):
            variance = spread * time + floor
            exponent = shape * log_time - time - 0.5 * (move - drift * time) ** 2 / variance
            if exponent > top:
                total, top = total * math.exp(top - exponent), exponent
            term = math.exp(exponent - top) / math.sqrt(variance)
            if direction < 0 and time < _FLAT and spread * time < _FLAT * floor:
                total += term * tail
                break
            total += term
            if exponent - top < cutoff and term < 1e-7 * total:
                break
            time, log_time = time * factor, log_time + direction * step
    return top + math.log(total * step) - math.lgamma(shape) - 0.5 * math.log(2 * math.pi)


@kernel
def log_densities(
    moves: FloatArray, clocks: FloatArray, sigma: float, nu: float, theta: float, noise: float
) -> FloatArray:
    """A row for each move and a column for each clock."""
    table = np.empty((len(moves), len(clocks)))
    for row in range(len(moves)):
        for column in range(len(clocks)):
            table[row, column] = log_density(moves[row], clocks[column], sigma, nu, theta, noise)
    return table
