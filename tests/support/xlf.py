"""XLF vols of 2014-03-25, in percent: tables 5.1 and 5.2 of Itkin, "Fitting Local Volatility"."""

from datetime import UTC, datetime, timedelta
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tests.support.chains import black_call, chain_of
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes

TIME, SPOT, RATE, YIELD = datetime(2014, 3, 25, 20, tzinfo=UTC), 22.64, 0.0148, 0.01

# Days to expiry: the strikes and vols of the puts, and those of the calls.
_TABLE = {
    10: ("20 21 21.5 22", "39.53 23.77 19.73 16.67", "21.5 22 22.5 23", "16.60 14.69 14.40 14.86"),
    17: (
        "19.5 20 20.5 21 21.5 22",
        "35.89 30.33 26.62 22.06 18.49 16.11",
        "21.5 22 22.5 23 23.5",
        "16.89 14.96 14.52 14.77 14.98",
    ),
    25: ("19 20 21 22 23", "32.90 26.79 20.14 15.19 12.93", "22 23 24", "15.79 13.38 15.39"),
    53: (
        "17 18 19 20 21 22 23",
        "37.66 33.27 26.88 23.08 18.94 16.12 13.86",
        "21 22 24",
        "16.71 14.48 13.75",
    ),
    88: (
        "15 16 17 18 19 20 21 22 23",
        "40.51 37.21 31.41 27.84 23.90 21.07 18.88 16.95 15.82",
        "21 22 24 25 26",
        "16.31 14.78 13.92 14.28 16.58",
    ),
    116: (
        "15 16 17 18 19 20 21 22 23",
        "36.71 33.35 29.96 26.09 22.81 20.29 18.13 16.30 14.93",
        "21 22 24 25 26",
        "16.82 15.24 14.36 14.19 15.20",
    ),
    270: (
        "14 15 16 17 18 19 20 21 22 23",
        "31.98 29.38 27.21 25.30 23.75 22.09 20.67 19.44 18.36 17.60",
        "21 22 24 25 26 27 28",
        "17.63 16.61 15.86 15.47 15.12 15.18 15.03",
    ),
    298: (
        "10 11 12 13 14 15 16 17 18 19 20 21 22 23",
        "42.75 38.79 35.60 33.26 30.94 28.82 26.52 24.96 23.12 21.67 20.29 19.10 17.90 18.07",
        "23 24 25 26 27 28 29 30",
        "16.95 17.25 16.23 15.73 15.50 15.58 15.86 16.47",
    ),
}


class Row(NamedTuple):
    expiry: datetime
    years: float
    strikes: np.ndarray
    vols: np.ndarray
    moneyness: np.ndarray
    calls: np.ndarray  # in forward units


def rows():
    """As in the book, a put and a call at one strike are averaged with weights 1 - |delta|."""
    for days, texts in _TABLE.items():
        put_strikes, put_vols, call_strikes, call_vols = (np.array(text.split(), float) for text in texts)
        years, listed, vols = (
            days / 365,
            np.append(put_strikes, call_strikes),
            np.append(put_vols, call_vols) / 100,
        )
        forward, deviations = SPOT * np.exp((RATE - YIELD) * years), vols * np.sqrt(years)
        deltas = ndtr(np.log(forward / listed) / deviations + deviations / 2)
        weights = np.where(np.arange(len(listed)) < len(put_strikes), deltas, 1 - deltas)
        strikes, place = np.unique(listed, return_inverse=True)
        vols = np.bincount(place, weights * vols) / np.bincount(place, weights)
        moneyness = strikes / forward
        yield Row(
            TIME + timedelta(days=days),
            years,
            strikes,
            vols,
            moneyness,
            black_call(1.0, moneyness, years, vols),
        )


def xlf_chain():
    """Calls and puts at those vols, with no spread."""
    parts = []
    for row in rows():
        unit = SPOT * np.exp(-YIELD * row.years)
        for is_call, prices in ((True, unit * row.calls), (False, unit * (row.calls - 1 + row.moneyness))):
            parts.append(
                Quotes.of(to_micros(row.expiry), row.strikes, is_call, prices, prices, to_micros(TIME), 1, 1)
            )
    return chain_of(Quotes.join(parts), TIME, SPOT, underlying="XLF")


def in_arbitrage():
    """Which quotes are legs of a vertical, butterfly or calendar spread that costs less than nothing.

    A butterfly's wings are neighbours of its body, and may belong to a later expiry.
    """
    table = list(rows())
    owner = np.repeat(np.arange(len(table)), [len(row.strikes) for row in table])
    # The forward itself is a call struck at zero, and is never at fault.
    x = np.concatenate([*(row.moneyness for row in table), [0.0]])
    calls = np.concatenate([*(row.calls for row in table), [1.0]])
    faulty = np.zeros(len(x), bool)
    for body, expiry in enumerate(owner):
        legs = [len(x) - 1]
        for later in range(expiry, len(table)):
            own = np.flatnonzero(owner == later)
            legs += [*own[x[own] < x[body]][-1:], *own[x[own] > x[body]][:1]]
        for low, high in combinations(sorted(legs, key=x.__getitem__), 2):
            if x[low] < x[body] < x[high] and calls[body] > np.interp(
                x[body], x[[low, high]], calls[[low, high]]
            ):
                faulty[[low, body, high]] = True
        for low in legs:
            if x[low] < x[body] and calls[body] > calls[low]:
                faulty[[low, body]] = True
    return faulty[:-1]


def misses_in_vol_points(surface):
    return 100 * np.concatenate([surface.implied_vol(row.expiry, row.strikes) - row.vols for row in rows()])
