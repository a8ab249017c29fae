"""Positions from a file or a frame, as a broker or a spreadsheet lays them out."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from volstream.errors import InputError
from volstream.market.files.cells import ABSENT
from volstream.market.files.columns import Columns, read_columns
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp
from volstream.market.files.synonyms import AMERICAN, RIGHTS, SYNONYMS
from volstream.market.files.wording import quoted
from volstream.numerics.arguments import one_positive
from volstream.surface.expiries import parse_tenor
from volstream.surface.positions import SHARES, Position, Unreadable, contract_of

_QUANTITY = (
    "quantity",
    "qty",
    "position",
    "net position",
    "net quantity",
    "contracts",
    "lots",
    "units",
    "size",
)
_OPTIONAL = {
    "id": ("id", "position id", "trade id", "reference"),
    "underlying": (*SYNONYMS["root"], *(each for each in SYNONYMS["underlying"] if each != "symbol")),
    "symbol": tuple(each for each in SYNONYMS["symbol"] if each not in ("name", "option root")),
    "expiry": (*SYNONYMS["expiry"], "tenor"),
    "strike": SYNONYMS["strike"],
    "right": SYNONYMS["right"],
    "exercise": SYNONYMS["exercise"],
    "multiplier": ("multiplier", "mult", "contract size", "lot size", "contract multiplier"),
    "side": ("long short", "buy sell", "direction", "action", "side"),
}
_SIGNS = dict.fromkeys(("long", "l", "buy", "b", "bought"), 1) | dict.fromkeys(
    ("short", "s", "sell", "sold"), -1
)


def read_positions(
    source: object, multiplier: float | None = None, options: ReadOptions | None = None
) -> list[Position | Unreadable]:
    """From a path or a frame. `multiplier` is for the options whose rows state none."""
    return read_book(source, multiplier, options)[0]


def as_positions(given: Any) -> Iterable[Any]:
    if isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
        return read_positions(given) if not hasattr(given, "columns") or len(given) else []
    return [given] if isinstance(given, Position) else given


def read_book(
    source: Any, multiplier: float | None, options: ReadOptions | None
) -> tuple[list[Position | Unreadable], Columns]:
    usual = 1.0 if multiplier is None else one_positive(multiplier, "multiplier")
    table = read_columns(source, {"quantity": _QUANTITY}, _OPTIONAL, options, lenient=True)
    if not any(map(table.has, ("symbol", "right"))):
        raise InputError("positions need a symbol column, or the columns expiry, strike and right")
    blank = [None] * len(table.lines)
    cells: dict[str, list[Any]] = {
        name: list(map(_stated, table.text(name))) if table.has(name) else blank for name in _OPTIONAL
    }
    for name in filter(table.has, ("quantity", "strike", "multiplier")):
        cells[name] = [None if math.isnan(each) else each for each in table.numbers(name).tolist()]
    if table.has("expiry"):
        cells["expiry"] = read_expiries(table)
    positions: dict[int, Position | Unreadable] = {}
    for line, values in zip(table.lines.tolist(), zip(*cells.values(), strict=True), strict=True):
        row = dict(zip(cells, values, strict=True))
        try:
            if line in table.problems:
                raise InputError(table.problems[line])
            positions[line] = _position(row, usual)
        except InputError as error:
            positions[line] = Unreadable(row["id"], f"line {line}: {error}")
    broken = {line: Unreadable(None, f"line {line}: {cause}") for line, cause in table.problems.items()}
    return [position for _, position in sorted((broken | positions).items())], table


def read_expiries(table: Columns) -> list[Stamp | str | None]:
    """Dates, or tenors as their text. None for an empty cell, or a bad one, which is then a problem."""
    texts = table.text("expiry")
    is_date = {text: bool(_stated(text)) and parse_tenor(text) is None for text in set(texts)}
    stamps = table.stamps("expiry", np.array([is_date[text] for text in texts]))
    return [stamp if is_date[text] else _stated(text) for stamp, text in zip(stamps, texts, strict=True)]


def _stated(text: str) -> str | None:
    return None if text.strip().lower() in ("", *ABSENT) else text.strip()


def _position(row: dict[str, Any], usual_multiplier: float) -> Position:
    quantity, side, multiplier = row.pop("quantity"), row.pop("side"), row.pop("multiplier")
    if quantity is None:
        raise InputError("the quantity is missing")
    if side and side.lower() not in RIGHTS:  # some tables have calls and puts under that header
        if (sign := _SIGNS.get(side.lower())) is None:
            raise InputError(f"side {quoted(side)} is neither long nor short")
        if sign > 0 > quantity:
            raise InputError(f"quantity {quantity:g} is short, but the side is {quoted(side)}")
        quantity = sign * abs(quantity)
        row["right"] = None if row["right"] == side and row["symbol"] else row["right"]
    if (call := RIGHTS.get(str(row["right"]).lower().rstrip("."))) is not None:
        row["right"] = "C" if call else "P"
    if (american := AMERICAN.get(str(row["exercise"]).lower())) is not None:
        row["exercise"] = "american" if american else "european"
    if row["underlying"] and contract_of(row["underlying"]):  # a column of tickers may hold options' symbols
        row["symbol"], row["underlying"] = row["underlying"], None
    is_option = row["strike"] is not None or bool(row["symbol"] and contract_of(row["symbol"]))
    if is_option and str(row["right"]).lower() in SHARES:
        raise InputError(f"right {quoted(row['right'])} is neither C nor P")
    if multiplier is None:
        multiplier = usual_multiplier if is_option else 1.0
    return Position(**row, quantity=quantity * one_positive(multiplier, "multiplier"))
