"""What every kind of file is decoded to: named columns of cells, in batches, with their line numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from volstream.arrays import IntArray
from volstream.errors import InputError

BATCH_ROWS = 50_000
SAMPLE_ROWS = 200
MOST_TITLE_ROWS = 100
MOST_COLUMNS = 1_000
_PADDING = " \t\r\n\x00\u200b\ufeff'"

# How much a row of cells looks like the header that the caller wants; zero for not at all.
HeaderScore = Callable[[Sequence[str]], int]


@dataclass(frozen=True, slots=True)
class Batch:
    lines: IntArray
    cells: dict[int, pl.Series]  # by column position; trimmed text with empty as null, or already typed
    broken: Sequence[tuple[int, str]] = ()  # the line and the fault of rows that could not be split


@dataclass(frozen=True, slots=True)
class Table:
    name: str
    headers: Sequence[str]
    sample: Sequence[Sequence[str]]  # some of each column's first values, as text, empty ones left out
    batches: Callable[[Sequence[int]], Iterator[Batch]]  # of the given columns; may be called once
    container: str  # CSV, JSON, Parquet, Excel or frame
    titles: Sequence[Sequence[str]] = ()  # the rows above the header
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)

    def place(self, line: int) -> str:
        unit = {"CSV": "line", "JSON": "record", "DBN": "record"}.get(self.container, "row")
        return f"{self.name} {unit} {line}"

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.place(line)}: {problem}")


def trimmed(column: pl.Series) -> pl.Series:
    """Without the padding, and the marks by which spreadsheets are told to keep a cell as text."""
    if column.dtype != pl.String:
        return column
    everything = column.str.join().item()  # far quicker to search than each cell is to clean
    if not everything.isascii():
        column = column.str.normalize("NFKC")  # full-width letters and digits, and no-break spaces
        everything = column.str.join().item()
    if any(mark in everything for mark in _PADDING):
        column = column.str.strip_chars(_PADDING)
    if '"' in everything:
        column = column.str.replace(r'^="(.*)"$', "$1")
    is_empty = column.eq_missing("")
    return column.set(is_empty, None) if is_empty.any() else column
