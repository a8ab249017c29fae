"""Everything that some files hold: read, checked, and ready to be played in time order."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Self

import polars as pl

from volstream.errors import InputError
from volstream.market.conventions import load_conventions
from volstream.market.files.census import Census
from volstream.market.files.databento import as_quotes, holds_definitions, read_definitions
from volstream.market.files.decode import open_tables
from volstream.market.files.layout import header_score
from volstream.market.files.options import ReadOptions
from volstream.market.files.recording import Recording
from volstream.market.files.report import drop_notes
from volstream.market.files.rows import RowReader
from volstream.market.files.spool import Spool
from volstream.market.files.table import Table
from volstream.market.files.wording import listed, quoted

# Called with the stage ("reading", then "replaying" or "chains"), and how much is done out of how much.
Progress = Callable[[str, int, int], None]


class Archive(Recording):
    """A context manager, since it may hold a temporary file."""

    def __init__(
        self, origins: Sequence[object], options: ReadOptions, progress: Progress | None = None
    ) -> None:
        super().__init__(options, Spool(), [])
        try:
            self._read(origins, progress)
            self.finish()
        except BaseException:
            self._spool.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def _read(self, origins: Sequence[object], progress: Progress | None) -> None:
        catalogue = load_conventions(self.options.conventions)
        numbers: dict[str, int] = {}
        passed_over: set[str] = set()
        for number, (table, report) in enumerate(tables_of(origins, self.options, progress)):
            reader, census, runs = RowReader(table, self.options, catalogue, numbers), Census(), []
            for rows in reader:
                rows["table"] = number
                census.count(rows)
                runs.append(self._spool.add(rows))
                report()
            passed_over |= reader.passed_over
            if runs:
                self.enter(number, reader, reader.tallies, census, runs)
                self.dropped += reader.drops.counts
                for note in drop_notes(table, reader.drops):
                    self.note(note)
            elif reader.is_wanted or not reader.passed_over:
                raise emptiness(reader)
        self.names += numbers
        if not self.names:
            raise not_found(self.options, passed_over)


def tables_of(
    origins: Sequence[object], options: ReadOptions, progress: Progress | None
) -> Iterator[tuple[Table, Callable[[], None]]]:
    """Each with a call that reports how far the reading has come."""
    if not origins:
        raise InputError("no file was given")
    sizes, done = [_size(origin) for origin in origins], 0
    score, total = header_score(options.columns), sum(sizes)

    def report() -> None:
        if progress:
            progress("reading", done + min(size, position()), total)

    @cache
    def definitions(may_look: bool) -> pl.DataFrame:
        """Those among the files or, failing that, in their folders, as a download has them."""
        paths = [Path(each) for each in origins if isinstance(each, str | os.PathLike)]
        paths = [path for path in paths if path.is_file()]
        known = read_definitions(
            each for path in paths for each, _ in open_tables(path, options, score, True)
        )
        if len(known) or not may_look:
            return known
        folders = {path.parent for path in paths}
        beside = sorted(path for folder in folders for path in folder.glob("*definition*") if path.is_file())
        return read_definitions(
            each for path in beside for each, _ in open_tables(path, options, score, True)
        )

    has_quotes = False
    for origin, size in zip(origins, sizes, strict=True):
        for table, position in open_tables(origin, options, score):  # noqa: B007 (`report` uses it)
            if not holds_definitions(table):
                has_quotes = True
                yield as_quotes(table, definitions), report
        done += size
    if not has_quotes:
        raise InputError("these are definitions of contracts; give the file of their quotes beside them")


def _size(origin: object) -> int:
    with suppress(OSError, ValueError):  # opening it will say what is wrong
        return Path(origin).stat().st_size if isinstance(origin, str | os.PathLike) else 0
    return 0


def emptiness(reader: RowReader) -> InputError:
    if not reader.drops.counts:
        return InputError(f"{reader.table.name} has a header but no quotes")
    line, problem = reader.drops.first[reader.drops.counts.most_common(1)[0][0]]
    return reader.table.error(line, f"{problem}. No row of the table can be used")


def not_found(options: ReadOptions, passed_over: set[str]) -> InputError:
    wanted, found = quoted(options.underlying), listed(sorted(passed_over))
    return InputError(f"there are no quotes of {wanted}; --underlying may be one of {found}")
