"""The numbers of a batch of rows, in the strike's currency."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, FloatArray
from volstream.market.files.cells import CellReader
from volstream.market.files.drops import Sieve
from volstream.market.files.spool import Rows
from volstream.market.files.wording import quoted
from volstream.market.reasons import Reason

_ESSENTIAL = ("strike", "bid", "ask")
NUMERIC = (*_ESSENTIAL, "bid_size", "ask_size", "forward", "spot", "spot_bid", "spot_ask", "last", "vol")


def read_numbers(cells: Mapping[str, pl.Series], reader: CellReader, rows: Rows, sieve: Sieve) -> None:
    """Fills the numeric fields. A size, spot or forward that cannot be read is only absent."""
    for name in (*_ESSENTIAL, "bid_size", "ask_size", "forward", "spot"):
        if name not in cells:
            rows[name] = np.nan
            continue
        rows[name], unreadable = reader.numbers(cells[name])
        if name in _ESSENTIAL:
            _drop_unreadable(sieve, name, cells[name], unreadable)
    if "sizes" in cells and "bid_size" not in cells:
        both = cells["sizes"].cast(pl.String).str.extract_groups(r"^(\d+)\s*[xX]\s*(\d+)$").struct.unnest()
        rows["bid_size"], rows["ask_size"] = both.cast(pl.Float64, strict=False).to_numpy().T
    if "spot_bid" in cells and "spot_ask" in cells:
        bid, ask = reader.numbers(cells["spot_bid"])[0], reader.numbers(cells["spot_ask"])[0]
        rows["spot"] = np.where(
            rows["spot"] > 0, rows["spot"], np.where(bid * ask > 0, (bid + ask) / 2, np.nan)
        )
    for name in ("forward", "spot"):
        rows[name][~(rows[name] > 0) | np.isinf(rows[name])] = np.nan
    for name in ("bid_size", "ask_size"):
        rows[name][(rows[name] < 0) | np.isinf(rows[name])] = np.nan


def _drop_unreadable(sieve: Sieve, name: str, cells: pl.Series, unreadable: BoolArray) -> None:
    sieve.drop(unreadable, Reason.UNREADABLE_ROW, lambda row: f"{name} {quoted(cells[row])} is not a number")


def drop_impossible(rows: Rows, sieve: Sieve) -> None:
    """The book would refuse these too, but only here is their line known."""
    strike, bid, ask = rows["strike"], rows["bid"], rows["ask"]
    sieve.drop(np.isnan(strike), Reason.BAD_STRIKE, lambda _: "the strike is missing")
    sieve.drop(
        (strike <= 0) | np.isinf(strike), Reason.BAD_STRIKE, lambda row: f"the strike is {strike[row]:g}"
    )
    sieve.drop(np.isinf(bid) | np.isinf(ask), Reason.NOT_FINITE, lambda _: "a price is infinite")
    sieve.drop((bid < 0) | (ask < 0), Reason.NEGATIVE_PRICE, lambda _: "a price is negative")


def strikes_are_in_thousandths(rows: Rows) -> bool:
    """OptionMetrics multiplies strikes by 1000, and many of its users have divided them again."""
    strikes, puts = rows["strike"], rows[~rows["is_call"] & (rows["bid"] > 0)]
    dearer_than_strike = np.count_nonzero(puts["bid"] > puts["strike"] / 1000)
    return np.count_nonzero(strikes % 10 == 0) >= 0.9 * len(strikes) and dearer_than_strike <= len(puts) / 20


def convert_from_coin(rows: Rows, in_coin: BoolArray, sieve: Sieve) -> int:
    """The coin price times the forward is the undiscounted price. Returns how many rows were converted."""
    calls = rows["ask"][in_coin & rows["is_call"] & (rows["ask"] > 0)]
    if not in_coin.any() or np.count_nonzero(calls > 1) > len(calls) / 4:
        return 0  # a call is never worth more than one coin, so these are in dollars already
    rate: FloatArray = np.where(rows["forward"] > 0, rows["forward"], rows["spot"])
    problem = "the prices are in coin, and the row has no forward; name one with --column forward=HEADER"
    sieve.drop(in_coin & np.isnan(rate), Reason.UNREADABLE_ROW, lambda _: problem)
    for side in ("bid", "ask"):
        rows[side][in_coin] *= rate[in_coin]
    return int(np.count_nonzero(in_coin))


def slope(rows: Rows) -> int:
    """How many more neighbouring rows have a price that rises with the strike than one that falls."""
    return int(np.nansum(np.sign(np.diff(rows["strike"])) * np.sign(np.diff(rows["ask"]))))
