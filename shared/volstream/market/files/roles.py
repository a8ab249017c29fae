"""What a column is, where its header does not settle that and its rows do."""

import re
from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from volstream.market.files.formats import OTHER
from volstream.market.files.layout import Layout, Side, is_clock
from volstream.market.files.stamps import parse_stamp
from volstream.market.files.synonyms import FLAGS, key_of
from volstream.market.files.table import Table
from volstream.market.files.wording import quoted

Cells = Mapping[str, pl.Series]  # by field

_SERIES = ("underlying", "root", "expiry")
_MAY_BE_TRADES = (
    "time",
    "date",
    "datetime",
    "timestamp",
    "tradedate",
    "updated",
    "lastupdated",
    "zeit",
    "datum",
)
_MOST_VALUES = 500
# How far prices must differ by expiry to be those of futures: more than carry, or a sweep of requests, moves.
_SPREAD_OF_FUTURES = {"forward": 0.12, "spot": 0.03}


def with_last_trades(table: Table, layout: Layout, cells: Cells) -> Layout:
    """A time that lists each contract once, and scatters one expiry over days, is that of its last trade."""
    if layout.format is not OTHER:
        return layout
    for field in ("time", "date"):
        place = layout.sides[0].columns.get(field)
        if place is None or key_of(table.headers[place]) not in _MAY_BE_TRADES:
            continue
        if _are_last_trades(cells, field, layout):
            table.notes.append(f"The column {quoted(table.headers[place])} holds each contract's last trade.")
            layout = replace(layout, sides=tuple(_as_last_trade(side, field) for side in layout.sides))
    return layout


def _as_last_trade(side: Side, field: str) -> Side:
    columns = dict(side.columns)
    columns.setdefault("last_trade", columns.pop(field))
    return Side(side.is_call, columns)


def _are_last_trades(cells: Cells, field: str, layout: Layout) -> bool:
    if cells[field].n_unique() == 1:
        return False
    frame = pl.DataFrame(
        {name: cells[name] for name in (*_SERIES, "symbol", "strike", "right") if name in cells}
    )
    if frame.n_unique() < 0.95 * frame.height:
        return False
    if layout.scheme:
        parts = layout.scheme.split(cells["symbol"])
        frame = frame.with_columns(**{name: parts[name] for name in ("root", "day") if name in parts})
    series = [name for name in (*_SERIES, "day") if name in frame.columns]
    frame = frame.with_columns(text=cells[field].cast(pl.String).fill_null("")).head(_MOST_VALUES)
    frame = frame.with_columns(on=pl.Series([_day_of(text) for text in frame["text"]]))
    if (frame["on"] == "never").mean() > 0.1 and frame["text"].n_unique() > 3:  # type: ignore[operator]
        return True
    shares = frame.group_by(series or pl.lit(0)).agg(pl.len(), usual=pl.col("on").unique_counts().max())
    return frame.height > 5 and shares["usual"].sum() < 0.85 * frame.height


def _day_of(text: str) -> str:
    stamp = parse_stamp(text, False) or parse_stamp(text, True)
    return str(stamp.day) if stamp else "today" if is_clock(text) else "never"


def shows_futures(table: Table, layout: Layout, cells: Cells) -> str | None:
    """ "stated" if the table says that its options are on futures, and "likely" if its prices suggest it."""
    place = layout.sides[0].columns.get("forward")
    if place is not None and re.search("fut", key_of(table.headers[place])):
        return "stated"
    if "separate_futures" in cells and FLAGS.get(str(cells["separate_futures"][0]).lower()):
        return "stated"
    field = "forward" if "forward" in cells else "spot"
    if field not in cells or "expiry" not in cells or cells[field].n_unique() == 1:
        return None
    chain = [name for name in ("underlying", "root", "time", "date") if name in cells]
    frame = pl.DataFrame({name: cells[name] for name in (*chain, "expiry")})
    prices = frame.with_columns(price=cells[field].cast(pl.Float64, strict=False)).filter(pl.col("price") > 0)
    by_expiry = prices.group_by(*chain, "expiry").agg(pl.col("price").median())
    spreads = by_expiry.group_by(chain or pl.lit(0)).agg(pl.col("price").max() / pl.col("price").min() - 1)
    return "likely" if len(spreads) and (spreads["price"] > _SPREAD_OF_FUTURES[field]).all() else None
