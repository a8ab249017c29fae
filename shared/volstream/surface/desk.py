"""How a desk quotes a surface: at-the-money vols, risk reversals and butterflies by tenor."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.surface.deltas import at_deltas, deviations_at
from volstream.surface.expiries import Expiries, as_array
from volstream.surface.surface import Surface
from volstream.surface.variance_swap import variance_swap

if TYPE_CHECKING:
    import polars as pl

TENORS = ("7d", "30d", "60d", "90d", "180d", "1y", "2y")


def desk_metrics(surface: Surface, tenors: Expiries = TENORS) -> "pl.DataFrame":
    """A row for each tenor or expiry, in the order given. A value that does not exist is null.

    `forward_vol` runs from the next shorter of them. `extrapolated` marks where 25 deltas have no quotes.
    """
    import polars as pl

    given = as_array(tenors).ravel().tolist()
    if not given:
        raise InputError("give at least one tenor")
    expiries = [surface.expiry(each).astimezone(UTC) for each in given]
    vols, logs = smile_points(surface, expiries, [0.25, 0.1])
    forwards = np.array([surface.forward(each) for each in expiries])
    starts = [max((x for x in expiries if x < each), default=surface.time) for each in expiries]
    quoted = forwards[:, None] * np.exp(np.nan_to_num(logs[:, :3]))
    trusts = [surface.trust(*each) for each in zip(expiries, quoted, strict=True)]
    columns = {
        "tenor": list(map(str, given)),
        "expiry": expiries,
        "years": [surface.years(each) for each in expiries],
        "forward": forwards,
        "atm_vol": vols[:, 0],
        **quoted_smile(vols, [25, 10]),
        "variance_swap_vol": np.sqrt([variance_swap(surface, each) for each in expiries]),
        "forward_vol": [surface.forward_vol(*pair) for pair in zip(starts, expiries, strict=True)],
        "ex_event_vol": surface.ex_event_vol(expiries, forwards),
        "trusted": pl.Series([each.trusted for each in trusts], dtype=pl.Boolean),
        "extrapolated": [
            any(trust.flags(3)) or not surface.expiries[0] <= each <= surface.expiries[-1]
            for each, trust in zip(expiries, trusts, strict=True)
        ],
    }
    return pl.DataFrame(columns).fill_nan(None)


def smile_points(
    surface: Surface, expiries: Sequence[datetime], deltas: Sequence[float], tolerance: float = 1e-9
) -> tuple[FloatArray, FloatArray]:
    """Vols and log moneyness, by expiry: at the forward, and then at the put and the call of each delta."""
    years, shape = np.array([surface.years(each) for each in expiries]), surface.calendar_shape
    signed = np.outer(deltas, [-1, 1]).ravel()
    scales = np.array([surface.full_delta(each) for each in expiries])
    logs, deviations = at_deltas(shape, years, signed / scales[:, None], tolerance)
    middle = np.zeros((len(years), 1))
    deviations = np.hstack([deviations_at(shape, years, middle), deviations])
    return deviations / np.sqrt(years)[:, None], np.hstack([middle, logs])


def quoted_smile(vols: FloatArray, percents: Sequence[int]) -> dict[str, FloatArray]:
    """Risk reversals and butterflies, from the vols of `smile_points`."""
    columns = {}
    for percent, puts, calls in zip(percents, vols.T[1::2], vols.T[2::2], strict=True):
        columns[f"risk_reversal_{percent}"] = calls - puts
        columns[f"butterfly_{percent}"] = 0.5 * (calls + puts) - vols[:, 0]
    return columns
