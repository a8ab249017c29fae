"""Everything that some files hold: read, checked, and ready to be played in time order."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, time
from pathlib import Path
from typing import Self

import numpy as np

from volstream.arrays import BoolArray
from volstream.errors import InputError
from volstream.market.clock import MICROS_PER_SECOND, from_micros, rfc3339
from volstream.market.conventions import Convention, load_conventions
from volstream.market.files.census import Census
from volstream.market.files.decode import open_tables
from volstream.market.files.layout import header_score
from volstream.market.files.options import ReadOptions
from volstream.market.files.report import drop_notes, reading_notes
from volstream.market.files.rows import RowReader
from volstream.market.files.spool import Rows, Run, Spool
from volstream.market.files.tally import Tally
from volstream.market.files.timing import Timing, settle_timing
from volstream.market.files.wording import listed, quoted
from volstream.market.quotes import COLUMNS, Dividend, Quotes, Terms, Update
from volstream.market.reasons import Reason

# Called with the stage ("reading" or "replaying"), and how much of it is done out of how much.
Progress = Callable[[str, int, int], None]

_LONGEST_BETWEEN_PARTS = 8 * 3_600 * MICROS_PER_SECOND


@dataclass(frozen=True, slots=True)
class _Entry:
    """What is kept of a table once it is read."""

    timing: Timing
    terms: dict[int, Terms]  # by the underlying's number
    runs: list[Run]
    series: set[int]


class Archive:
    """A context manager, since it may hold a temporary file."""

    def __init__(
        self, origins: Sequence[object], options: ReadOptions, progress: Progress | None = None
    ) -> None:
        self.options = options
        self.dropped: Counter[Reason] = Counter()
        self.names: list[str] = []  # of the underlyings, by number
        self.conventions: dict[str, Convention | None] = {}
        self.fields: set[str] = set()  # the optional ones that some row fills
        self.spool = Spool()
        self._catalogue = load_conventions(options.conventions)
        self._numbers: dict[str, int] = {}
        self._entries: list[_Entry] = []
        self._passed_over: set[str] = set()
        self._notes: list[tuple[str, str]] = []  # each with the name of its table, unless it holds that
        try:
            self._read(origins, progress or (lambda *_: None))
            self._join_parts()
        except BaseException:
            self.spool.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.spool.close()

    @property
    def notes(self) -> list[str]:
        """What holds of every table is said once."""
        counts = Counter(note for _, note in self._notes)
        is_own = {note: count < len(self._entries) for note, count in counts.items()}
        return list(
            dict.fromkeys(f"{name}: {note}" if name and is_own[note] else note for name, note in self._notes)
        )

    @property
    def terms(self) -> Iterator[tuple[str, Terms]]:
        return (
            (self.names[number], terms) for entry in self._entries for number, terms in entry.terms.items()
        )

    def is_picture(self, rows: Rows) -> BoolArray:
        return np.array([entry.timing.pictures for entry in self._entries])[rows["table"]]

    def update(self, rows: Rows) -> Update:
        """Rows of one underlying, in time order, as one update at the time of the last."""
        number, spots = int(rows["underlying"][-1]), rows["spot"][rows["spot"] > 0]
        return Update(
            underlying=self.names[number],
            time=from_micros(rows["time"][-1]),
            quotes=Quotes(*(rows[name].copy() for name in COLUMNS)),
            spot=float(spots[-1]) if len(spots) else None,
            terms=self._entries[rows["table"][-1]].terms[number],
            full_picture=self._entries[rows["table"][0]].timing.pictures,
        )

    def _read(self, origins: Sequence[object], progress: Progress) -> None:
        if not origins:
            raise InputError("no file was given")
        sizes, done = [_size(origin) for origin in origins], 0
        score, total = header_score(self.options.columns), sum(sizes)
        for origin, size in zip(origins, sizes, strict=True):
            for table, position in open_tables(origin, self.options, score):
                reader = RowReader(table, self.options, self._catalogue, self._numbers)
                census, runs = Census(), []
                for rows in reader:
                    rows["table"] = len(self._entries)
                    census.count(rows)
                    runs.append(self.spool.add(rows))
                    progress("reading", done + min(size, position()), total)
                self._enter(reader, census, runs)
            done += size
        self.names = list(self._numbers)
        if not self.names:
            wanted, found = quoted(self.options.underlying), listed(sorted(self._passed_over))
            raise InputError(f"there are no quotes of {wanted}; --underlying may be one of {found}")

    def _enter(self, reader: RowReader, census: Census, runs: list[Run]) -> None:
        self._passed_over |= reader.passed_over
        if not runs:
            if reader.is_wanted or not reader.passed_over:
                raise _emptiness(reader)
            return
        timing = settle_timing(reader, census, self.options)
        for run in runs:
            run.time = timing.time
        if timing.time is not None and census.first < census.last:
            self.fields.add("quoted_at")
        terms = {self._numbers[name]: self._terms(tally) for name, tally in reader.tallies.items()}
        self._entries.append(_Entry(timing, terms, runs, census.series))
        self.conventions |= {name: tally.convention for name, tally in reader.tallies.items()}
        self.fields |= census.fields
        self.dropped += reader.drops.counts
        self._notes += [(reader.table.name, note) for note in reading_notes(reader, census, timing)]
        self._notes += [("", note) for note in drop_notes(reader)]

    def _terms(self, tally: Tally) -> Terms:
        """A share goes ex-dividend at the open."""
        rules = tally.convention
        opens, zone = (rules.opens or time(), rules.zone) if rules else (time(), UTC)
        dividends = tuple(
            Dividend(datetime.combine(day, opens, zone).astimezone(UTC), amount)
            for day, amount in sorted(self.options.dividends)
        )
        return Terms(
            tally.holds("american"), tally.holds("separate_futures"), tally.holds("simulated"), dividends
        )

    def _join_parts(self) -> None:
        """A chain saved as one table for each expiry, or for calls and for puts, is one picture."""
        singles = [(entry.timing.time, entry) for entry in self._entries if entry.timing.time is not None]
        groups: list[list[tuple[int, _Entry]]] = []
        for when, entry in sorted(singles, key=lambda single: (sorted(single[1].terms), single[0])):
            group = groups[-1] if groups else []
            is_near = (
                group and group[0][1].terms == entry.terms and when - group[0][0] <= _LONGEST_BETWEEN_PARTS
            )
            if is_near and all(entry.series.isdisjoint(part.series) for _, part in group):
                group.append((when, entry))
            else:
                groups.append([(when, entry)])
        for group in (group for group in groups if group[0][0] < group[-1][0]):
            for run in (run for _, entry in group for run in entry.runs):
                run.time = group[-1][0]
            self.fields.add("quoted_at")
            last = rfc3339(from_micros(group[-1][0]))
            self._notes.append(
                ("", f"{len(group)} tables with no series in common make one chain, at {last}.")
            )


def _size(origin: object) -> int:
    with suppress(OSError, ValueError):  # opening it will say what is wrong
        return Path(origin).stat().st_size if isinstance(origin, str | os.PathLike) else 0
    return 0


def _emptiness(reader: RowReader) -> InputError:
    if not reader.drops.counts:
        return InputError(f"{reader.table.name} has a header but no quotes")
    line, problem = reader.drops.first[reader.drops.counts.most_common(1)[0][0]]
    return reader.table.error(line, f"{problem}. No row of the table can be used")
