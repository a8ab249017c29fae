"""The numbers of a batch of rows, in the strike's currency."""

import numpy as np
import polars as pl

from volstream.market.files.cells import CellReader
from volstream.market.files.draft import Draft
from volstream.market.files.spool import Rows, sorted_by
from volstream.market.reasons import Reason

_ESSENTIAL = ("strike", "bid", "ask")
_OPTIONAL = ("bid_size", "ask_size", "forward", "spot", "open_interest")
# These settle the decimal mark. Open interest has no say, since a doubtful cell there must not refuse a file.
NUMERIC = (*_ESSENTIAL, "bid_size", "ask_size", "forward", "spot", "spot_bid", "spot_ask", "last", "vol")


def read_numbers(draft: Draft, reader: CellReader, title_spot: float | None) -> None:
    """A size, spot, forward or open interest that cannot be read is only absent."""
    cells, rows = draft.cells, draft.rows
    for name in (*_ESSENTIAL, *_OPTIONAL):
        rows[name] = np.nan
        if name in cells:
            rows[name], unreadable = reader.numbers(cells[name])
            if name in _ESSENTIAL:
                draft.sieve.drop_cells(unreadable, name, cells[name], "is not a number")
    if "sizes" in cells and "bid_size" not in cells:
        both = cells["sizes"].cast(pl.String).str.extract_groups(r"^(\d+)\s*[xX]\s*(\d+)$").struct.unnest()
        rows["bid_size"], rows["ask_size"] = both.cast(pl.Float64, strict=False).to_numpy().T
    if title_spot:
        rows["spot"] = title_spot
    elif "spot_bid" in cells and "spot_ask" in cells:
        bid, ask = (reader.numbers(cells[name])[0] for name in ("spot_bid", "spot_ask"))
        missing = ~(rows["spot"] > 0) & (bid > 0) & (ask > 0)
        rows["spot"][missing] = ((bid + ask) / 2)[missing]
    for name in ("bid", "ask"):
        rows[name][rows[name] == 0] = np.nan
    for name in _OPTIONAL:
        is_possible = rows[name] > 0 if name in ("forward", "spot") else rows[name] >= 0
        rows[name][~is_possible | np.isinf(rows[name])] = np.nan


def drop_impossible(draft: Draft) -> None:
    """The book would refuse these too, but only here is their line known."""
    strike, bid, ask = (draft.rows[name] for name in _ESSENTIAL)
    drop = draft.sieve.drop
    drop(np.isnan(strike), Reason.BAD_STRIKE, "the strike is missing")
    drop((strike <= 0) | np.isinf(strike), Reason.BAD_STRIKE, lambda row: f"the strike is {strike[row]:g}")
    drop(np.isinf(bid) | np.isinf(ask), Reason.NOT_FINITE, "a price is infinite")
    drop((bid < 0) | (ask < 0), Reason.NEGATIVE_PRICE, "a price is negative")


def strikes_are_in_thousandths(rows: Rows) -> bool:
    """OptionMetrics multiplies strikes by 1000, and many of its users have divided them again."""
    strikes, puts = rows["strike"], rows[~rows["is_call"] & (rows["bid"] > 0)]
    are_round = np.count_nonzero(strikes % 10 == 0) >= 0.9 * len(strikes)
    dearer_than_strike = np.count_nonzero(puts["bid"] > puts["strike"] / 1000)
    return bool(are_round and dearer_than_strike <= len(puts) / 20)


def slope(rows: Rows) -> float:
    """From -1, where prices always fall as the strike rises, to 1."""
    rows = sorted_by(rows[rows["ask"] > 0], "time", "expiry", "strike")
    return float(np.sum(np.sign(np.diff(rows["strike"]) * np.diff(rows["ask"]))) / max(len(rows), 8))
