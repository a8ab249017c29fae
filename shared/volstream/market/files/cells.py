"""Cells to numbers and dates. A table has one decimal mark and one day order, which its values settle."""

import re
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp, parse_stamp
from volstream.market.files.table import Table
from volstream.market.files.wording import quoted

Value = TypeVar("Value")

ABSENT = (
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "na",
    "n/a",
    "#n/a",
    "#n/an/a",  # Bloomberg's, without its space
    "nan",
    "nat",
    "null",
    "none",
    "<na>",
    r"\n",
)
_DECORATION = r"[\s'\u2019$€£₹¥]|(?i)usd|eur|inr"
_POINT = r"^[+-]?([1-9]\d{0,2}(,\d{2,3})*,\d{3}|\d*)(\.\d*)?([eE][+-]?\d+)?$"
_COMMA = r"^[+-]?([1-9]\d{0,2}(\.\d{2,3})*\.\d{3}|\d*)(,\d*)?([eE][+-]?\d+)?$"
_TICKS = r"\d['\u2019]\d\d?$"  # a note's 1'32 is one and 32/64, not 132
_NUMERIC_DATE = r"^\D*(\d\d?)[./ -]+(\d\d?)[./ -]+\d\d"


@dataclass(frozen=True, slots=True)
class Distinct:
    """A column as its distinct values, which are few, so that Python can look at each one."""

    values: list[str | None]
    codes: IntArray

    @classmethod
    def of(cls, column: pl.Series) -> "Distinct":
        if column.dtype.is_float() and (column.drop_nulls() % 1 == 0).all():
            column = column.cast(pl.Int64, strict=False)
        if column.dtype != pl.String:
            ranks = column.rank("dense").fill_null(0).to_numpy().astype(np.int64)
            return cls([None, *column.drop_nulls().unique().sort().cast(pl.String)], ranks)
        values = sorted(value for value in column.unique().to_list() if value is not None)
        places = column.cast(pl.Enum(values)).to_physical().to_numpy()  # NaN for an empty cell
        return cls([None, *values], np.nan_to_num(places + 1.0).astype(np.int64))

    @classmethod
    def blank(cls, count: int) -> "Distinct":
        return cls([None], np.zeros(count, np.int64))

    def each(self, function: Callable[[str], Value]) -> list[Value | None]:
        return [None if value is None else function(value) for value in self.values]

    def look_up(self, meanings: dict[str, bool]) -> IntArray:
        """For each row 1, 0, or -1 where its word is empty or unknown."""
        found = self.each(lambda word: meanings.get(word.lower().rstrip(".")))
        return np.array([-1 if meaning is None else meaning for meaning in found], np.int64)[self.codes]


class CellReader:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table = table
        self.decimal = options.decimal
        self.day_order = options.day_order

    def settle_decimal(self, columns: Iterable[pl.Series], lines: IntArray) -> None:
        if self.decimal:
            return
        points = commas = 0
        doubtful: tuple[int, str] | None = None
        for column in (column for column in columns if column.dtype == pl.String):
            text = column.head(5_000).str.replace_all(_DECORATION, "")
            point, comma = text.str.contains(_POINT), text.str.contains(_COMMA)
            points += int((point & ~comma).sum())
            commas += int((comma & ~point).sum())
            # Where commas part the cells, or there is no delimiter, a point is a decimal point.
            marks = "," if self._table.delimiter in (",", "") else "[.,]"
            for row in (point & comma & text.str.contains(marks)).arg_true().head(1):
                doubtful = doubtful or (int(lines[row]), column[row])
        if points or commas:
            self.decimal = "comma" if commas > points else "point"
        elif doubtful:
            problem = f"the mark in {quoted(doubtful[1])} may part decimals or thousands"
            raise self._table.error(doubtful[0], f"{problem}; give --decimal point or --decimal comma")

    def numbers(self, column: pl.Series) -> tuple[FloatArray, BoolArray]:
        """The values, with NaN for an empty cell, and which cells are not numbers."""
        comma = self.decimal == "comma" and column.dtype == pl.String
        values = column.cast(pl.Float64, strict=False)
        if not comma and values.null_count() == column.null_count():
            return values.to_numpy(writable=True), np.zeros(len(column), np.bool_)
        text = column.cast(pl.String).str.replace_all(_DECORATION, "").str.replace("\u2212", "-")
        valid = text.str.contains(_COMMA if comma else _POINT) & ~column.cast(pl.String).str.contains(_TICKS)
        digits = text.str.replace_all("." if comma else ",", "", literal=True).str.replace(",", ".")
        values = digits.cast(pl.Float64, strict=False).set(~valid.fill_null(False), None)
        unreadable = values.is_null() & ~text.str.to_lowercase().is_in(ABSENT).fill_null(True)
        return values.to_numpy(writable=True), unreadable.to_numpy()

    def settle_day_order(
        self, columns: Sequence[Distinct], lines: IntArray, usual: str | None = None
    ) -> None:
        """From a day past the twelfth; failing that, from what is `usual` for the format."""
        if self.day_order:
            return
        votes, doubtful = 0, None
        for column in columns:
            counts = np.bincount(column.codes, minlength=len(column.values))
            for code, value in enumerate(column.values):
                match = re.match(_NUMERIC_DATE, value or "")
                if not value or not match:
                    continue
                by_day, by_month = parse_stamp(value, True), parse_stamp(value, False)
                votes += counts[code] * ((by_month is None) - (by_day is None))
                if by_day and by_month and by_day != by_month:
                    doubtful = doubtful or (column.codes == code, value)
        if votes:
            self.day_order = "day-first" if votes > 0 else "month-first"
        elif doubtful and (usual or re.match(r"\d+\.", doubtful[1])):
            self.day_order = usual or "day-first"  # nobody writes month.day.year
        elif doubtful:
            problem = f"{quoted(doubtful[1])} may have the day or the month first"
            advice = "give --day-order day-first or --day-order month-first"
            raise self._table.error(int(lines[doubtful[0].argmax()]), f"{problem}; {advice}")

    def stamps(self, column: Distinct) -> list[Stamp | None]:
        """One for each distinct value."""
        return column.each(lambda text: parse_stamp(text, self.day_order == "day-first"))

    def clear_stamps(self, column: Distinct, usual: str | None) -> list[Stamp | None]:
        """`stamps`, for a column that has no say in the table's day order. A date left in doubt is None."""
        own = copy(self)
        try:
            own.settle_day_order([column], np.zeros(len(column.codes), np.int64), usual)
        except InputError:
            both = column.each(lambda text: {parse_stamp(text, True), parse_stamp(text, False)})
            return [each.pop() if each and len(each) == 1 else None for each in both]
        return own.stamps(column)
