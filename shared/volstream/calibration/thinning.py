"""A few quotes that stand for a whole chain, for models with far fewer parameters than it has quotes."""

from dataclasses import replace

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.problem import Targets
from volstream.numerics.implied_vol import implied_deviations

# Two quotes have no median. To keep one of them saves little, and the choice jitters from fit to fit.
SHORTEST_RUN = 3


def thin(targets: Targets, expiries: int | None, strikes: int, shortest_run: int = 0) -> Targets:
    """At most `expiries` expiries, each with `strikes` two-sided quotes and the first lone ask of a wing.

    A kept quote takes on the weight of those that it stands for, so a loss on the few estimates that on all.
    An expiry stays whole if its kept quotes would each stand for fewer than `shortest_run`.
    """
    two_sided = targets.bid > 0
    mass = np.add.reduceat(targets.weight * two_sided, targets.starts[:-1])
    weight = np.zeros(len(targets))
    for group in _expiry_groups(targets.years, expiries):
        # Prefer a well quoted expiry, and among those that are about equally so, the middle one.
        off_centre = np.abs(group - group.mean()) / len(group)
        expiry = group[np.argmax(mass[group] * (1 - off_centre))]
        own = targets.quotes_of(expiry)
        weight[own] = _strike_weights(targets, own, strikes, shortest_run) * mass[group].sum() / mass[expiry]
    return replace(targets, weight=weight).select(weight > 0)


def _expiry_groups(years: FloatArray, limit: int | None) -> list[IntArray]:
    """Neighbouring expiries, cut half by count and half by the root of maturity."""
    indices = np.arange(len(years))
    if limit is None or len(years) <= limit:
        return list(indices[:, None])
    roots = np.sqrt(years)
    place = 0.5 * (indices / indices[-1] + (roots - roots[0]) / (roots[-1] - roots[0]))
    cell = np.minimum((place * limit).astype(np.int64), limit - 1)
    return np.split(indices, np.flatnonzero(np.diff(cell)) + 1)


def _strike_weights(targets: Targets, own: slice, strikes: int, shortest_run: int) -> FloatArray:
    """Of each run of neighbouring strikes, the one with the median vol is kept, which is no outlier."""
    given, quoted = targets.weight[own], np.flatnonzero(targets.bid[own] > 0)
    if len(given) <= strikes or len(quoted) < shortest_run * strikes:
        return given
    mids = 0.5 * (targets.bid[own] + targets.ask[own])
    deviations = implied_deviations(mids[quoted], targets.moneyness[own][quoted])
    runs = min(strikes, len(quoted))
    run = np.arange(len(quoted)) * runs // len(quoted)
    sizes = np.bincount(run)
    medians = np.lexsort((deviations, run))[np.cumsum(sizes) - (sizes + 1) // 2]
    weight = np.zeros(len(given))
    weight[quoted[medians]] = np.bincount(run, given[quoted])
    for lone_ask in (quoted[0] - 1, quoted[-1] + 1):
        if 0 <= lone_ask < len(given):
            weight[lone_ask] = given[lone_ask]
    return weight
