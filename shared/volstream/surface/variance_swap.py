"""The fair variance of a swap, by static replication with out-of-the-money options.

    variance = 2 / T * integral of time_value(x) / x^2 dx,        x = strike / forward

This is the value of the log contract, so it is exact for continuous paths and leaves out the small correction
for jumps. Much of it can come from beyond the quotes, where the model alone sets the prices.
"""

from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from volstream.arrays import FloatArray
from volstream.surface.broadcast import over_expiries
from volstream.surface.scale import standard_deviation
from volstream.surface.surface import Surface

if TYPE_CHECKING:
    import polars as pl

_PANELS = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PLACES = ((np.arange(_PANELS)[:, None] + 0.5 * (1 + _NODES)) / _PANELS).ravel()
_SHARES = np.tile(0.5 * _WEIGHTS / _PANELS, _PANELS)
_REACH = (7.0, 25.0)  # in log strike. Further out, a pricer's rounding would be divided by a tiny strike


@over_expiries
def variance_swap(surface: Surface, expiry: datetime) -> float:
    """Annual variance, from now to `expiry`. Its root is the swap's strike as a vol."""
    _, parts = replication(surface, expiry, standard_deviation(surface, expiry))
    return float(parts.sum())


def replication(surface: Surface, expiry: datetime, width: float) -> tuple[FloatArray, FloatArray]:
    """Strikes over the forward, and the annual variance that each brings. `width` is the deviation there."""
    years = surface.years(expiry)
    # Each side of the forward apart, as the time value has a kink there; nodes thin out towards the wings.
    span = np.arcsinh(np.clip(12 * width, *_REACH) / width)
    distances, steps = width * np.sinh(span * _PLACES), width * span * np.cosh(span * _PLACES) * _SHARES
    moneyness = np.exp(np.concatenate([-distances[::-1], distances]))
    values = surface.calendar_shape.time_value(years, moneyness)
    return moneyness, 2 / years * np.concatenate([steps[::-1], steps]) * values / moneyness


def variance_swap_curve(surface: Surface) -> "pl.DataFrame":
    """A row for each expiry. `forward_vol` runs from the expiry before; it is null for separate futures."""
    import polars as pl

    years = surface.curve.years
    variances = np.array([variance_swap(surface, expiry) for expiry in surface.expiries])
    forward = np.maximum(np.diff(variances * years, prepend=0) / np.diff(years, prepend=0), 0)
    if surface.terms.separate_futures:
        forward[:] = np.nan
    return pl.DataFrame(
        {
            "expiry": surface.expiries,
            "years": years,
            "variance": variances,
            "vol": np.sqrt(variances),
            "forward_vol": np.sqrt(forward),
        }
    ).fill_nan(None)
