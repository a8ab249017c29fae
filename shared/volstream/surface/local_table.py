"""Local vols for another library's engines, which step in time and cut the spot's range off.

Total implied variance is linear in time between the given smiles, at each ratio of strike to forward, and
Dupire's formula gives the local variance. A fitted wing can have a local vol of 1,000 %. Finite differences
end at about 5.6 deviations, and lose value there in proportion to that variance and to the mass that arrives.
So the far wings are slowed. The strikes just inside them then move faster, which keeps every nearer price.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import expit

from volstream.arrays import BoolArray, FloatArray
from volstream.numerics.black import black_time_values

_DENSITY_RANGE = (1 / 36, 1e4)  # over the lognormal density at the strike's own vol
_WING, _WING_WIDTH = 5.0, 0.15  # in deviations at the money
_LEAK = 2.5e-4  # about 0.4 of the error that a wing may cause, as a vol
_HASTE = 4.0  # how many times its own variance a strike may take, to make up for a slow wing
_MOST = 400.0  # times the variance at the money
_INSTANT = 1e-6  # years. Slices so near are the two sides of one date


class Slice(NamedTuple):
    years: float
    total: FloatArray  # implied variance, by log moneyness
    gain: FloatArray  # of that, for each year


def local_variances(logs: FloatArray, slices: list[Slice]) -> Iterator[FloatArray]:
    """One array for each slice. `logs` has zero in its middle."""
    nodes, middle = np.exp(logs), len(logs) // 2
    values, slowed, passed = np.zeros(len(logs)), np.zeros(len(logs), np.bool_), 0.0
    for years, total, gain in slices:
        own, deviations = _dupire(logs, total, gain), np.sqrt(total)
        width, pace = deviations[middle], max(gain[middle], 1e-8)
        wanted = black_time_values(nodes, deviations)
        beyond = np.abs(np.gradient(wanted, nodes))  # the chance of ending further out
        vol = width / np.sqrt(years) if years else np.sqrt(pace)
        harmless = np.minimum(_LEAK * pace / (vol * width * nodes * beyond + 1e-300), _MOST * pace)
        in_wing = expit((np.abs(logs) / width - _WING) / _WING_WIDTH)
        fastest = _HASTE * own * np.minimum(harmless / (_HASTE * own), 1) ** in_wing
        if years > passed + _INSTANT:
            values, slowed = _catch_up(nodes, values, wanted, fastest * (years - passed), slowed)
        passed = years
        yield np.where(slowed, fastest, np.minimum(own, fastest))


def _dupire(logs: FloatArray, total: FloatArray, gain: FloatArray) -> FloatArray:
    slope = np.gradient(total, logs)
    bend = np.gradient(slope, logs)
    density = (1 - 0.5 * logs * slope / total) ** 2 - 0.25 * slope**2 * (1 / total + 0.25) + 0.5 * bend
    return np.maximum(gain, 1e-8) / np.clip(density, *_DENSITY_RANGE)


def _catch_up(
    nodes: FloatArray, before: FloatArray, wanted: FloatArray, most: FloatArray, slowed: BoolArray
) -> tuple[FloatArray, BoolArray]:
    """Time values as near to `wanted` as an implicit step of variance `most` allows, and where they lag.

    An obstacle problem, solved by policy iteration from the last step's `slowed`.
    """
    below, above = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    scale = (most * nodes**2)[1:-1] / (below + above)
    downs, ups = np.pad(scale / below, 1), np.pad(scale / above, 1)
    source = before.copy()
    source[len(nodes) // 2] += scale[len(scale) // 2]  # the payoff's kink
    for _ in nodes:
        bands = np.array(
            [np.roll(-ups * slowed, 1), 1 + (ups + downs) * slowed, np.roll(-downs * slowed, -1)]
        )
        values = solve_banded((1, 1), bands, np.where(slowed, source, wanted), check_finite=False)
        reachable = (source + ups * np.roll(values, -1) + downs * np.roll(values, 1)) / (1 + ups + downs)
        lagging = (reachable < wanted * (1 - 1e-12)) & (wanted > 1e-12)
        if np.array_equal(lagging, slowed):
            break
        slowed = lagging
    return values, slowed
