"""Data frames, Parquet files and workbooks as tables."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import polars as pl

from volstream.errors import InputError
from volstream.market.files.sources import LARGEST_DOCUMENT_BYTES, Source, too_large
from volstream.market.files.table import (
    BATCH_ROWS,
    MOST_COLUMNS,
    MOST_TITLE_ROWS,
    SAMPLE_ROWS,
    Batch,
    HeaderScore,
    Table,
    trimmed,
)
from volstream.market.files.wording import printable

MOST_PARQUET_ROWS = 50_000_000
_STDERR = 2
_HOLDING = threading.Lock()


def frame_table(frame: Any, name: str = "the frame", container: str = "frame") -> Table:
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, pl.DataFrame):
        if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
            raise InputError(f"give a path, or a polars or pandas frame, not {type(frame).__name__}")
        frame = _from_pandas(frame)
    return _table(name, container, frame.columns, frame, lambda _: frame.iter_slices(BATCH_ROWS))


def parquet_table(source: Source) -> Table:
    with _library_errors(source.name, "Parquet"):
        scan = pl.scan_parquet(source.stream)
        count = scan.select(pl.len()).collect().item()
        if count > MOST_PARQUET_ROWS:
            raise InputError(f"{source.name} has more than the limit of {MOST_PARQUET_ROWS:,} rows; split it")
        head = scan.head(SAMPLE_ROWS).collect()

    def slices(names: list[str]) -> Iterator[pl.DataFrame]:
        step = 4 * BATCH_ROWS
        for start in range(0, count, step):
            with _library_errors(source.name, "Parquet"):
                piece = scan.select(names).slice(start, step).collect()
            yield from piece.iter_slices(BATCH_ROWS)

    return _table(source.name, "Parquet", head.columns, head, slices)


def workbook_tables(source: Source, score: HeaderScore) -> Iterator[Table]:
    """The sheets whose headers are the best in the workbook."""
    import fastexcel

    data = source.stream.read(LARGEST_DOCUMENT_BYTES + 1)
    if len(data) > LARGEST_DOCUMENT_BYTES:
        raise too_large(source.name, LARGEST_DOCUMENT_BYTES)
    with _library_errors(source.name, "an Excel workbook"):
        book = fastexcel.read_excel(data)
        sheets = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for name in book.sheet_names
        }
    tables = [
        _sheet_table(
            f"{source.name} sheet {printable(name)}" if len(sheets) > 1 else source.name, cells, score
        )
        for name, cells in sheets.items()
        if not cells.is_empty()
    ]
    if not tables:
        raise InputError(f"{source.name} is empty")
    best = max(score(table.headers) for table in tables)
    yield from (table for table in tables if score(table.headers) == best)


def _sheet_table(name: str, cells: pl.DataFrame, score: HeaderScore) -> Table:
    rows = [[(cell or "").strip() for cell in row] for row in cells.head(MOST_TITLE_ROWS).iter_rows()]
    row = max(range(len(rows)), key=lambda each: score(rows[each]))
    body = cells.slice(row + 1)
    return _table(name, "Excel", rows[row], body, lambda _: body.iter_slices(BATCH_ROWS), rows[:row], row + 2)


def _table(
    name: str,
    container: str,
    headers: Sequence[str],
    head: pl.DataFrame,
    slices: Callable[[list[str]], Iterable[pl.DataFrame]],
    titles: Sequence[Sequence[str]] = (),
    first_line: int = 1,
) -> Table:
    if len(headers) > MOST_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MOST_COLUMNS:,} columns")
    sample = [
        _plain(column.drop_nulls().head(SAMPLE_ROWS)).cast(pl.String).drop_nulls().to_list()
        for column in head
    ]

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        line = first_line
        for piece in slices([head.columns[column] for column in columns]):
            cells = {column: _plain(piece.get_column(head.columns[column])) for column in columns}
            filled = np.any([values.is_not_null().to_numpy() for values in cells.values()], axis=0)
            cells = {column: values.filter(filled) for column, values in cells.items()}
            yield Batch(line + np.flatnonzero(filled), cells)
            line += piece.height

    return Table(name, headers, sample, batches, container, titles)


def _plain(column: pl.Series) -> pl.Series:
    """Numbers stay numbers, and the rest becomes text."""
    if column.dtype == pl.Float32:  # by way of its shortest digits, so that 0.1 stays 0.1
        return column.cast(pl.String).cast(pl.Float64).fill_nan(None)
    if column.dtype.is_numeric():
        return column.fill_nan(None) if column.dtype.is_float() else column
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        return pl.Series([None] * len(column), dtype=pl.String)
    return trimmed(column.cast(pl.String))


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, which needs no pyarrow and accepts columns of mixed types."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named)
    columns: dict[str, pl.Series] = {}
    for position, label in enumerate(frame.columns):
        values = frame.iloc[:, position]
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        while name in columns:
            name += " "
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
            columns[name] = pl.Series(values.to_numpy())
        else:
            pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
            columns[name] = pl.Series(
                [None if absent else str(value) for value, absent in pairs], dtype=pl.String
            )
    return pl.DataFrame(columns)


@contextmanager
def _library_errors(name: str, kind: str) -> Iterator[None]:
    try:
        with _quiet_on_failure():
            yield
    except (InputError, MemoryError):
        raise
    except BaseException as error:
        # On damaged input the Rust libraries raise many types, among them a panic that is no Exception.
        is_panic = type(error).__name__ == "PanicException"
        if not isinstance(error, Exception) and not is_panic:
            raise
        cause = "it is damaged" if is_panic else printable(error, 200)
        raise InputError(f"{name} cannot be read as {kind}: {cause}") from None


@contextmanager
def _quiet_on_failure() -> Iterator[None]:
    """Rust prints a panic itself. So standard error is held back, and passed on only if all goes well."""
    with _HOLDING, ExitStack() as stack:
        try:
            real = stack.enter_context(os.fdopen(os.dup(_STDERR), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())
        except OSError:  # there is no standard error, or nowhere to hold it
            held = None
        if held is None:
            yield
            return
        os.dup2(held.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(real.fileno(), _STDERR)
        held.seek(0)
        real.write(held.read())
