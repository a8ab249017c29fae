"""The no-arbitrage conditions of a set of smiles, on a grid of log-strikes. Each holds where it is positive."""

import numpy as np
from scipy.special import erfcx

from volstream.arrays import FloatArray
from volstream.surface.total_variance import Slopes, density_factor

REACH = 6.0  # strikes from 1/400 of the forward to 400 times it
# What the search aims for, in strike and in time, so that the conditions also hold between the grid's points.
MARGINS = np.array([5e-3, 1e-3])[:, None, None]
_LEAST_VARIANCE = 0.01  # of the first smile, as a share of its typical size


def log_strikes(narrowest: float, step: float) -> FloatArray:
    """Even near the money, on the scale of the narrowest smile, and geometric beyond."""
    end = np.arcsinh(REACH / narrowest)
    return narrowest * np.sinh(np.linspace(-end, end, 2 * int(end / step) + 3))


def typical_variance(width: FloatArray, k: FloatArray) -> FloatArray:
    """By expiry and strike. It puts calendar spreads on one scale."""
    return width[:, None] * np.hypot(width[:, None], 0.3 * k)


def in_strike(k: FloatArray, slopes: Slopes, typical: FloatArray) -> FloatArray:
    """Butterflies, and in the first and last column the vertical spread.

    Convex prices that have the right slope at both ends have it everywhere, and keep within Lee's bound.
    """
    variance = np.maximum(slopes[0], 1e-3 * typical)
    # Fading the condition out where variance vanishes keeps it smooth. The calendar condition acts there.
    condition = density_factor(k, variance, *slopes[1:])
    for edge, side in ((0, -1), (-1, 1)):
        deviation = np.sqrt(variance[..., edge])
        # Calls fall with the strike, and puts over their strike rise.
        mills = np.sqrt(np.pi / 2) * erfcx((REACH / deviation + 0.5 * deviation) / np.sqrt(2))
        condition[..., edge] = 1 - side * slopes[1][..., edge] / (2 * deviation * mills)
    return condition / (1 + (0.03 * typical / variance) ** 2)


def in_time(variance: FloatArray, typical: FloatArray) -> FloatArray:
    return np.diff(variance, axis=0, prepend=_LEAST_VARIANCE * typical[:1]) / typical


def conditions(k: FloatArray, slopes: Slopes, typical: FloatArray) -> FloatArray:
    """By kind, expiry and strike."""
    return np.array([in_strike(k, slopes, typical), in_time(slopes[0], typical)])
