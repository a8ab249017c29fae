"""A table of reference data as dates, numbers and names, with a note of each row that is left out."""

import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import PurePath

import numpy as np
import polars as pl

from volstream.errors import InputError
from volstream.market.files.cells import ABSENT, CellReader, Distinct
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp
from volstream.market.files.table import Table
from volstream.market.files.wording import fault, printable
from volstream.market.reference.values import LONGEST_TEXT

MOST_ROWS = 500_000
MOST_NAMED_ROWS = 100


class BadRow(ValueError):
    """Its text is the cause."""


class Rows:
    """Columns are known by whatever keys `columns` gives their positions."""

    def __init__(self, table: Table, columns: Mapping[Hashable, int], options: ReadOptions) -> None:
        self.table, self._columns = table, columns
        self.source = printable(PurePath(table.name).name, LONGEST_TEXT - 3)
        # The options may have been meant for the quotes, so they count only where the table leaves a doubt.
        self._reader, self._options = CellReader(table, ReadOptions()), options
        self._faults: list[tuple[int, str]] = []
        self._notes: list[str] = []
        self.used = 0
        lines, pieces = [np.zeros(0, np.int64)], {key: [pl.Series([], dtype=pl.String)] for key in columns}
        for batch in table.batches(sorted(set(columns.values()))):
            lines.append(batch.lines)
            self._faults += [(line, f"{problem}; the row is left out") for line, problem in batch.broken]
            if sum(map(len, lines)) + len(self._faults) > MOST_ROWS:
                raise InputError(f"{table.name} has more than the limit of {MOST_ROWS:,} rows; split it")
            for key, position in columns.items():
                pieces[key].append(batch.cells[position].cast(pl.String))
        self._lines = np.concatenate(lines)
        self._cells = {key: pl.concat(each) for key, each in pieces.items()}

    def __len__(self) -> int:
        return len(self._lines)

    def header(self, key: Hashable) -> str:
        return self.table.headers[self._columns[key]]

    def texts(self, key: Hashable) -> list[str | None]:
        return self._cells[key].to_list() if key in self._cells else [None] * len(self)

    def stamps(self, key: Hashable, usual_order: str | None = None) -> Callable[[int], Stamp]:
        """A row's date, or `BadRow`."""
        column = Distinct.of(self._cells[key])
        self._reader.settle_day_order([column], self._lines, usual_order or self._options.day_order)
        stamps, codes = self._reader.stamps(column), column.codes.tolist()

        def of_row(row: int) -> Stamp:
            if (stamp := stamps[codes[row]]) is None:
                raise BadRow(fault("date", column.values[codes[row]], "is not a date"))
            return stamp

        return of_row

    def numbers(self, *keys: Hashable) -> list[list[float | None]]:
        """For each column: None for an empty cell, and NaN for one that is no number. A % sign is dropped."""
        blank = pl.Series([None] * len(self), dtype=pl.String)
        columns = [self._cells.get(key, blank).str.replace(r"\s*%$", "") for key in keys]
        try:
            self._reader.settle_decimal(columns, self._lines)
        except InputError:
            self._reader.decimal = self._options.decimal
            if not self._reader.decimal:
                raise
        result = []
        for column in columns:
            values, unreadable = self._reader.numbers(column)
            pairs = zip(values.tolist(), (unreadable | np.isinf(values)).tolist(), strict=True)
            result.append([math.nan if bad else None if math.isnan(x) else x for x, bad in pairs])
        return result

    @contextmanager
    def reading(self, row: int) -> Iterator[None]:
        try:
            yield
        except BadRow as error:
            self.flag(row, f"{error}; the row is left out")
        else:
            self.used += 1

    def flag(self, row: int, problem: str) -> None:
        self._faults.append((self.line(row), problem))

    def line(self, row: int) -> int:
        return int(self._lines[row])

    def note(self, text: str) -> None:
        self._notes.append(f"{self.table.name}: {text}")

    def notes(self) -> list[str]:
        """Raises if every row was bad."""
        faults = sorted(self._faults)
        if faults and not self.used:
            line, problem = faults[0]
            raise self.table.error(line, f"{problem.rpartition('; ')[0]}, and no other row can be used")
        if not self.used:
            self.note("it has no rows.")
        named = [f"Warning: {self.table.place(line)}: {text}." for line, text in faults[:MOST_NAMED_ROWS]]
        if rest := len(faults) - len(named):
            named.append(f"Warning: {self.table.name} has {rest:,} more such rows.")
        return [*(f"{self.table.name}: {each}" for each in self.table.notes), *self._notes, *named]


def is_absent(text: str | None) -> bool:
    return text is None or re.sub(r"\s", "", text.lower()) in ABSENT


def first_column(keys: Sequence[str], names: str) -> int | None:
    """Of the headers with these `keys`, the one that comes earliest among `names`."""
    return next((keys.index(name) for name in names.split() if name in keys), None)
