"""A scan's columns for the smile. Each is null where it would be the model's guess beyond the quotes."""

import math
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.fit import Fit
from volstream.calibration.vix import index_expiries, index_level
from volstream.errors import InputError
from volstream.surface.desk import quoted_smile, smile_points
from volstream.surface.timeline import at_the_money
from volstream.surface.variance_swap import replication

TENOR_DAYS = {"7d": 7, "30d": 30, "60d": 60, "90d": 90, "180d": 180, "1y": 365, "2y": 730}
_SMILE_TENORS = ("30d", "90d", "1y")
_MEASURES = ("risk_reversal_25", "butterfly_25", "variance_swap_vol")
DESK_COLUMNS = (
    *(f"{measure}_{tenor}" for measure in _MEASURES for tenor in _SMILE_TENORS),
    *(f"forward_vol_{start}_{end}" for start, end in pairwise(TENOR_DAYS)),
    "vix",
)

_TOLERANCE = 1e-4  # in d1, which is about a hundred-thousandth of a vol
_MOST_BEYOND_QUOTES = 0.2  # of a swap's variance
_MOST_INDEX_GAP = 0.15  # relative, from the swap's vol


def desk_columns(fit: Fit, columns: Mapping[str, Any]) -> dict[str, float]:
    """`columns` has the vols at the money of the tenors that lie between expiries with quotes."""
    atm_vols = {each: columns[f"atm_vol_{each}"] for each in TENOR_DAYS if f"atm_vol_{each}" in columns}
    untrusted = set((columns["untrusted_tenors"] or "").split(", "))
    surface, row = fit.surface, _forward_vols(fit, atm_vols, untrusted)
    if not (tenors := [each for each in _SMILE_TENORS if each in atm_vols]):
        return row
    expiries = [surface.time + timedelta(days=TENOR_DAYS[each]) for each in tenors]
    years = np.array([TENOR_DAYS[each] / 365 for each in tenors])
    vols, logs = smile_points(surface, expiries, [0.25], _TOLERANCE)
    smile, widths = quoted_smile(vols, [25]), vols[:, 0] * np.sqrt(years)
    lowest, highest = _quoted_reach(fit, years) * widths
    for at, tenor in enumerate(tenors):
        if not (lowest[at] <= logs[at, 1] and logs[at, 2] <= highest[at]):
            continue
        row |= {f"{name}_{tenor}": float(values[at]) for name, values in smile.items()}
        moneyness, parts = replication(surface, expiries[at], widths[at])
        inside = slice(*moneyness.searchsorted(np.exp([lowest[at], highest[at]])))
        if parts[inside].sum() >= (1 - _MOST_BEYOND_QUOTES) * (variance := parts.sum()):
            row[f"variance_swap_vol_{tenor}"] = math.sqrt(variance)
    return row | _index(fit, row.get("variance_swap_vol_30d"))


def _forward_vols(fit: Fit, atm_vols: dict[str, float], untrusted: set[str]) -> dict[str, float]:
    """A difference of two variances magnifies their errors, so both must be trusted."""
    row = {}
    for start, end in () if fit.surface.terms.separate_futures else pairwise(atm_vols):
        gain = atm_vols[end] ** 2 * TENOR_DAYS[end] - atm_vols[start] ** 2 * TENOR_DAYS[start]
        if gain >= 0 and untrusted.isdisjoint((start, end)):
            row[f"forward_vol_{start}_{end}"] = math.sqrt(gain / (TENOR_DAYS[end] - TENOR_DAYS[start]))
    return row


def _quoted_reach(fit: Fit, years: FloatArray) -> FloatArray:
    """The lowest and highest strikes with bids, in deviations at the money, interpolated between expiries."""
    targets = fit.targets
    logs, starts = np.where(targets.bid > 0, np.log(targets.moneyness), np.nan), targets.starts[:-1]
    widths = np.sqrt(at_the_money(fit.surface.shape, targets.years))
    ends = (np.fmin.reduceat(logs, starts), np.fmax.reduceat(logs, starts))
    return np.array([np.interp(years, targets.years, each / np.maximum(widths, 1e-9)) for each in ends])


def _index(fit: Fit, swap_vol: float | None) -> dict[str, float]:
    """Cboe's sum takes every quote as it stands, so it is shown only where the fit bears it out."""
    if swap_vol is None:
        return {}
    with suppress(InputError):
        chain, curve = fit.snapshot.chain, fit.surface.curve
        level = index_level(chain, index_expiries(chain, 30), 30, lambda years: curve.at(years)[1])
        if abs(level / (100 * swap_vol) - 1) <= _MOST_INDEX_GAP:
            return {"vix": level}
    return {}
