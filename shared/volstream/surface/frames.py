"""A surface as a polars frame."""

from datetime import UTC, datetime

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from volstream.errors import InputError
from volstream.market.contracts import positive
from volstream.surface.expiries import Expiries, as_array
from volstream.surface.scale import standard_deviation
from volstream.surface.surface import Surface

_DEVIATIONS = np.linspace(-3, 3, 25)


def surface_frame(
    surface: Surface,
    expiries: Expiries | None = None,
    *,
    strikes: ArrayLike | None = None,
    moneyness: ArrayLike | None = None,
) -> pl.DataFrame:
    """A row for each expiry and strike. A value that does not exist is null.

    By default: the fitted expiries, each with 25 strikes within three standard deviations of its forward.
    `moneyness` is strike over forward.
    """
    if strikes is not None and moneyness is not None:
        raise InputError("give strikes or moneyness, not both")
    wanted = surface.expiries if expiries is None else map(surface.expiry, as_array(expiries).flat)
    parts = [_rows(surface, expiry, _strikes(surface, expiry, strikes, moneyness)) for expiry in wanted]
    if not parts:
        raise InputError("give at least one expiry")
    return pl.concat(parts).fill_nan(None)


def _strikes(
    surface: Surface, expiry: datetime, strikes: ArrayLike | None, moneyness: ArrayLike | None
) -> ArrayLike:
    forward = surface.forward(expiry)
    if strikes is not None:
        return strikes
    if moneyness is not None:
        return forward * positive(moneyness, "moneyness")
    return forward * np.exp(_DEVIATIONS * standard_deviation(surface, expiry))


def _rows(surface: Surface, expiry: datetime, given: ArrayLike) -> pl.DataFrame:
    strikes, forward = positive(given, "strike").ravel(), surface.forward(expiry)
    each = {
        "underlying": surface.underlying,
        "time": surface.time.astimezone(UTC),
        "expiry": expiry.astimezone(UTC),
        "years": surface.years(expiry),
        "forward": forward,
        "discount": surface.discount(expiry),
    }
    by_strike = {
        "strike": strikes,
        "moneyness": strikes / forward,
        "vol": surface.implied_vol(expiry, strikes),
        "call": surface.price(expiry, strikes, "C"),
        "put": surface.price(expiry, strikes, "P"),
        "density": surface.density(expiry, strikes),
        "local_vol": surface.local_vol(expiry, strikes),
        "local_vol_on_clock": surface.local_vol(expiry, strikes, on_clock=True),
        "ex_event_vol": surface.ex_event_vol(expiry, strikes),
    }
    return pl.DataFrame(by_strike).select(
        *(pl.lit(value).alias(name) for name, value in each.items()), *by_strike
    )
