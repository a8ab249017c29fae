"""One expiry's quotes, the later asks that cap them, and where its knots go."""

from dataclasses import dataclass

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.problem import Targets
from volstream.models.local_vol.shape import KNOT_REACH
from volstream.numerics.implied_vol import implied_deviations

_CAP_BINS = 40
# Where they conflict, an expiry's own quotes outvote as many later asks, but a thin expiry gives way.
_CAP_WEIGHT = 0.3
_WING_SHARES = np.array([0.15, 0.5])


@dataclass(frozen=True, slots=True, eq=False)
class Smile:
    """The first `quoted` rows have a bid and an ask, and rise in strike. The others are only upper bounds."""

    quoted: int
    points: FloatArray  # log moneyness
    goal: FloatArray  # the mid, or the bound
    half_spread: FloatArray
    weight: FloatArray
    deviations: FloatArray  # implied by the mids

    @property
    def strikes(self) -> FloatArray:
        return self.points[: self.quoted]

    @property
    def mids(self) -> FloatArray:
        return self.goal[: self.quoted]

    @property
    def width(self) -> float:
        """The deviation at the money."""
        return float(np.interp(0.0, self.strikes, self.deviations))


def smile_of(targets: Targets, expiry: int) -> Smile:
    own = np.arange(targets.starts[expiry], targets.starts[expiry + 1])
    own = own[np.abs(np.log(targets.moneyness[own])) < KNOT_REACH]
    deviations = implied_deviations(targets.mid[own], targets.moneyness[own])
    is_quoted = (targets.bid[own] > 0) & (deviations > 0)
    quoted = own[is_quoted]
    bounds = np.concatenate([own[~is_quoted], _later_caps(targets, expiry)])
    rows = np.concatenate([quoted, bounds])
    goal = np.concatenate([targets.mid[quoted], targets.ask[bounds]])
    points = np.log(targets.moneyness[rows])
    weight = targets.weight[rows] * np.where(rows < targets.starts[expiry + 1], 1.0, _CAP_WEIGHT)
    return Smile(len(quoted), points, goal, targets.half_spread[rows], weight, deviations[is_quoted])


def _later_caps(targets: Targets, expiry: int) -> IntArray:
    """Prices only rise with expiry, so a later ask that is passed now can never be met.

    Of the later asks in each band of strikes, the one with the least total variance is kept.
    """
    later = np.arange(targets.starts[expiry + 1], len(targets))
    deviations = implied_deviations(targets.ask[later], targets.moneyness[later])
    later, deviations = later[deviations > 0], deviations[deviations > 0]
    if not len(later):
        return later
    places = np.arcsinh(np.log(targets.moneyness[later]) / deviations.min())
    bands = np.floor(_CAP_BINS * places / max(np.ptp(places), 1.0))
    order = np.lexsort((deviations, bands))
    return later[order[np.unique(bands[order], return_index=True)[1]]]


def spread_knots(smile: Smile, most: int) -> FloatArray:
    """Half by the count of quotes and half by distance from the money, and two more in each capped wing."""
    strikes, reach = smile.strikes, np.clip([smile.points.min(), smile.points.max()], -KNOT_REACH, KNOT_REACH)
    if len(strikes) == 1:
        inner = strikes
    else:
        stretched = np.arcsinh(strikes / smile.width)
        progress = np.linspace(0, 1, len(strikes)) + (stretched - stretched[0]) / np.ptp(stretched)
        inner = np.interp(np.linspace(0, 2, min(most, 2 * len(strikes) - 1)), progress, strikes)
    wings = [
        end + (far - end) * _WING_SHARES
        for end, far in zip(strikes[[0, -1]], reach, strict=True)
        if abs(far - end) > smile.width
    ]
    return _rounded(np.unique(np.concatenate([inner, *wings])), smile.width)


def _rounded(knots: FloatArray, width: float) -> FloatArray:
    """To round binary fractions, which the expiries share, so that the mesh does not grow with each."""
    gaps = np.diff(knots, prepend=-np.inf, append=np.inf)
    unit = 2 ** np.floor(np.log2(0.5 * np.minimum(np.minimum(gaps[:-1], gaps[1:]), width)))
    return np.unique(np.round(knots / unit) * unit)
