"""Prices, vols and Greeks of a list of contracts, as CSV."""

import csv
import math
from typing import TextIO

import numpy as np

from volstream.market.clock import rfc3339
from volstream.surface.surface import Surface
from volstream_services.offline.contracts import Contracts

_GREEKS = ("delta", "gamma", "vega", "theta", "rho", "smile_delta")
_ADDED = ("theta_to_close", "vanna", "volga", "min_variance_delta")
_NUMBERS = ("price", "vol", *_GREEKS, "forward", "discount", *_ADDED)
_TRUST = ("trusted", "distrust", "quote_age_seconds", "extrapolated")
_WORDS = {True: "true", False: "false", None: ""}


def write_prices(surface: Surface, contracts: Contracts, exercise: str | None, stream: TextIO) -> None:
    """In the order of the file. A value that does not exist, such as the vol of a price of zero, is empty."""
    numbers = np.empty((len(contracts.lines), len(_NUMBERS)))
    expiries: dict[int, str] = {}
    verdicts: dict[int, tuple[object, ...]] = {}
    for expiry, rows in contracts.rows_by_expiry.items():
        strikes, calls = contracts.strikes[rows], contracts.calls[rows]
        greeks = surface.greeks(expiry, strikes, calls, exercise)
        columns = (
            surface.price(expiry, strikes, calls, exercise),
            surface.implied_vol(expiry, strikes),
            *(greeks[name] for name in _GREEKS),
            np.full(len(rows), surface.forward(expiry)),
            np.full(len(rows), surface.discount(expiry)),
            *(greeks[name] for name in _ADDED),
        )
        numbers[rows] = np.column_stack(columns)
        expiries |= dict.fromkeys(rows, rfc3339(expiry))
        trust = surface.trust(expiry, strikes)
        for row, is_outside in zip(rows, trust.flags(len(rows)), strict=True):
            verdicts[row] = (
                _WORDS[trust.trusted],
                trust.distrust,
                trust.quote_age_seconds,
                _WORDS[is_outside],
            )
    writer = csv.writer(stream, lineterminator="\n")
    # A new column goes last, as a reader may count them.
    writer.writerow(("expiry", "strike", "right", *_NUMBERS[: -len(_ADDED)], "line", *_ADDED, *_TRUST))
    for row in sorted(expiries):
        contract = (expiries[row], f"{contracts.strikes[row]:.15g}", "C" if contracts.calls[row] else "P")
        values = [each if math.isfinite(each) else "" for each in numbers[row].tolist()]
        writer.writerow(
            (
                *contract,
                *values[: -len(_ADDED)],
                contracts.lines[row],
                *values[-len(_ADDED) :],
                *verdicts[row],
            )
        )
