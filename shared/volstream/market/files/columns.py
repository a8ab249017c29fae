"""Small tables that are not quotes, such as lists of contracts and daily prices."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, FloatArray
from volstream.errors import InputError
from volstream.market.files.cells import CellReader, Distinct
from volstream.market.files.decode import open_tables
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp
from volstream.market.files.synonyms import RIGHTS, key_of
from volstream.market.files.table import Batch, Table
from volstream.market.files.wording import fault, listed

MOST_ROWS = 1_000_000


class Columns:
    """A bad row is an error. If `lenient`, it is entered in `problems`, and its cell reads as empty."""

    def __init__(
        self, table: Table, positions: Mapping[str, int], options: ReadOptions, lenient: bool
    ) -> None:
        self.problems: dict[int, str] = {}  # by line
        self._lenient = lenient
        batches: list[Batch] = []
        for batch in table.batches(sorted(set(positions.values()))):
            if batch.broken and not lenient:
                raise table.error(*batch.broken[0])
            self.problems.update(batch.broken)
            batches.append(batch)
            if sum(len(each.lines) for each in batches) > MOST_ROWS:
                raise InputError(f"{table.name} has more than the limit of {MOST_ROWS:,} rows")
        if not any(len(batch.lines) for batch in batches):
            raise InputError(f"{table.name} has a header but no rows")
        self.lines = np.concatenate([batch.lines for batch in batches])
        self.notes = table.notes
        self._table, self._reader = table, CellReader(table, options)
        self._cells = {
            name: pl.concat(batch.cells[at] for batch in batches) for name, at in positions.items()
        }

    def has(self, name: str) -> bool:
        return name in self._cells

    def error(self, row: int, problem: str) -> InputError:
        return self._table.error(int(self.lines[row]), problem)

    def text(self, name: str) -> list[str]:
        return self._cells[name].cast(pl.String).fill_null("").to_list()

    def numbers(self, name: str) -> FloatArray:
        """NaN for an empty cell."""
        cells = self._cells[name]
        if cells.dtype == pl.String:  # accounts write a negative as (3) or as 3-
            cells = cells.str.replace(r"^\((.*\d.*)\)$|^(.*\d)\s*-$", "-${1}${2}")
        self._reader.settle_decimal([cells], self.lines)
        values, unreadable = self._reader.numbers(cells)
        self._refuse(name, unreadable, "is not a number")
        return values

    def stamps(self, name: str, needed: BoolArray | bool = True) -> list[Stamp | Any]:
        """None stands for a bad cell, which only a lenient table, or a row that is not `needed`, can hold."""
        column = Distinct.of(self._cells[name])
        self._reader.settle_day_order([column], self.lines)
        stamps = self._reader.stamps(column)
        bad = np.array([stamp is None for stamp in stamps])[column.codes]
        self._refuse(name, bad & needed, "is not a date")
        return [stamps[code] for code in column.codes]

    def rights(self, name: str) -> BoolArray:
        """True for a call."""
        rights = Distinct.of(self._cells[name]).look_up(RIGHTS)
        self._refuse(name, rights < 0, "is neither C nor P")
        return rights == 1

    def _refuse(self, name: str, bad: BoolArray, problem: str) -> None:
        for row in np.flatnonzero(bad).tolist():
            cause = fault(name, self._cells[name][row], problem)
            if not self._lenient:
                raise self.error(row, cause)
            self.problems.setdefault(int(self.lines[row]), cause)


def read_columns(
    path: Path | str,
    required: Mapping[str, Sequence[str]],
    optional: Mapping[str, Sequence[str]] | None = None,
    options: ReadOptions | None = None,
    lenient: bool = False,
) -> Columns:
    """Each mapping gives a column's name and the headers that it may have, the best first."""
    options = options or ReadOptions()
    wanted = {name: (name, *headers) for name, headers in {**(optional or {}), **required}.items()}
    wanted = {name: names[1:] if name in names[1:] else names for name, names in wanted.items()}
    wanted |= {name: (header,) for name, header in options.columns.items() if name in wanted}

    def find(headers: Sequence[str]) -> dict[str, int]:
        keys = [key_of(header) for header in headers]
        matches = {name: [key for key in map(key_of, names) if key in keys] for name, names in wanted.items()}
        return {name: keys.index(found[0]) for name, found in matches.items() if found}

    for table, _ in open_tables(path, options, lambda headers: len(find(headers))):
        positions = find(table.headers)
        if missing := [name for name in required if name not in positions]:
            raise InputError(
                f"{table.name} has no {missing[0]} column; its headers are {listed(table.headers)}"
            )
        return Columns(table, positions, options, lenient)
    raise InputError(f"{path} holds no table")
