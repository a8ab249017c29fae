"""Everything that some files hold: read, checked, and ready to be played in time order."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import UTC, datetime, time
from pathlib import Path
from typing import Self

import numpy as np

from volstream.errors import InputError
from volstream.market.clock import from_micros
from volstream.market.conventions import Convention, load_conventions
from volstream.market.files.decode import open_tables
from volstream.market.files.formats import OTHER, PLAIN
from volstream.market.files.layout import header_score
from volstream.market.files.listings import Tally
from volstream.market.files.options import ReadOptions
from volstream.market.files.rows import RowReader
from volstream.market.files.spool import Rows, Spool
from volstream.market.files.table import Table
from volstream.market.files.timing import Census, settle_timing
from volstream.market.files.wording import listed, printable, quoted
from volstream.market.quotes import Dividend, Quotes, Terms, Update
from volstream.market.reasons import Reason

# Called with the stage ("reading" or "replaying"), and how much of it is done out of how much.
Progress = Callable[[str, int, int], None]

_FEW_BIDS = 0.2  # of the contracts
_MOST_DESCRIBED = 5


@dataclass(frozen=True, slots=True)
class _Entry:
    """What is kept of a table once it is read."""

    pictures: bool
    terms: dict[int, Terms]  # by the underlying's number


class Archive:
    """A context manager, since it may hold a temporary file."""

    def __init__(
        self, origins: Sequence[object], options: ReadOptions, progress: Progress | None = None
    ) -> None:
        self.options = options
        self.notes: list[str] = []
        self.dropped: Counter[Reason] = Counter()
        self.names: list[str] = []
        self.conventions: dict[str, Convention | None] = {}
        self.fields: set[str] = set()  # the optional columns that some row fills
        self.spool = Spool()
        self._catalogue = load_conventions(options.conventions)
        self._numbers: dict[str, int] = {}
        self._entries: list[_Entry] = []
        self._passed_over: set[str] = set()
        try:
            self._read(origins, progress or (lambda *_: None))
        except BaseException:
            self.spool.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.spool.close()

    @property
    def terms(self) -> Iterator[tuple[str, Terms]]:
        return (
            (self.names[number], terms) for entry in self._entries for number, terms in entry.terms.items()
        )

    def is_picture(self, rows: Rows) -> np.ndarray:
        return np.array([entry.pictures for entry in self._entries])[rows["table"]]

    def update(self, rows: Rows) -> Update:
        """Rows of one underlying, in time order, as one update at the time of the last."""
        entry, number = self._entries[rows["table"][-1]], int(rows["underlying"][-1])
        stated = np.flatnonzero(rows["spot"] > 0)
        spot = float(rows["spot"][stated[-1]]) if len(stated) else None
        quotes = Quotes.of(**{each.name: rows[each.name] for each in fields(Quotes)})
        is_picture = self._entries[rows["table"][0]].pictures
        return Update(
            self.names[number], from_micros(rows["time"][-1]), quotes, spot, entry.terms[number], is_picture
        )

    def _read(self, origins: Sequence[object], progress: Progress) -> None:
        sizes, done = [_size(origin) for origin in origins], 0
        score = header_score(self.options.columns)
        for origin, size in zip(origins, sizes, strict=True):
            for table, position in open_tables(origin, self.options, score):
                for _ in self._add(
                    table,
                    len(origins) > 1 or table.name != printable(origin, 300) and table.container != "frame",
                ):
                    progress("reading", done + min(size, position()), sum(sizes))
            done += size
        progress("reading", done, done)
        self.names = list(self._numbers)
        if not self.names:
            if not origins:
                raise InputError("no file was given")
            wanted, found = quoted(self.options.underlying), listed(sorted(self._passed_over))
            raise InputError(f"there are no quotes of {wanted}; --underlying may be one of {found}")

    def _add(self, table: Table, is_one_of_many: bool) -> Iterator[None]:
        """Yields after each batch."""
        reader, census = RowReader(table, self.options, self._catalogue, self._numbers), Census()
        first_run, count, bids = len(self.spool.runs), 0, 0
        for rows in reader:
            rows["table"] = len(self._entries)
            census.count(rows)
            self.spool.add(rows)
            count, bids = count + len(rows), bids + np.count_nonzero(rows["bid"] > 0)
            self.fields |= {
                name for name in ("bid_size", "ask_size", "spot", "forward") if (rows[name] >= 0).any()
            }
            if (rows["quoted_at"] != rows["time"]).any():
                self.fields.add("quoted_at")
            yield
        self._passed_over |= reader.passed_over
        if not count:
            return _explain_emptiness(reader)
        timing = settle_timing(reader, census, self.options)
        for run in self.spool.runs[first_run:]:
            run.time = timing.time
        if timing.time is not None and census.first < census.last:
            self.fields.add("quoted_at")
        tallies = {name: tally for name, tally in reader.tallies.items() if tally.votes["rows"]}
        self.conventions |= {name: tally.convention for name, tally in tallies.items()}
        self._entries.append(
            _Entry(
                timing.pictures, {self._numbers[name]: self._terms(tally) for name, tally in tallies.items()}
            )
        )
        self.dropped += reader.drops.counts
        notes = [_format_note(reader), timing.note, *table.notes, *_underlying_notes(reader, tallies)]
        if bids < _FEW_BIDS * count:
            notes.append(
                f"Warning: there are almost no bids ({bids:,} in {count:,} quotes); the market may have been shut."
            )
        self.notes += [f"{table.name}: {note}" if is_one_of_many else note for note in notes]
        for reason, (line, problem) in reader.drops.first.items():
            self.notes.append(
                f"Dropped {reader.drops.counts[reason]:,} as {reason.label}, first at {table.place(line)}: {problem}."
            )
        return None

    def _terms(self, tally: Tally) -> Terms:
        rules = tally.convention
        opens, zone = (rules.opens or time(), rules.zone) if rules else (time(), UTC)
        paid = sorted(self.options.dividends)
        dividends = tuple(
            Dividend(datetime.combine(day, opens, zone).astimezone(UTC), amount) for day, amount in paid
        )
        return Terms(
            tally.holds("american"), tally.holds("separate_futures"), tally.holds("simulated"), dividends
        )


def _size(origin: object) -> int:
    with suppress(OSError, ValueError):  # opening it will say what is wrong
        return Path(origin).stat().st_size if isinstance(origin, str | os.PathLike) else 0
    return 0


def _explain_emptiness(reader: RowReader) -> None:
    """A table may hold only other underlyings. Any other lack of rows is an error."""
    faults = {
        reason: count
        for reason, count in reader.drops.counts.items()
        if reason is not Reason.ADJUSTED_CONTRACT
    }
    if reader.passed_over and faults.keys() <= {Reason.UNREADABLE_ROW} and not reader.tallies:
        return
    if not reader.drops.counts:
        raise InputError(f"{reader.table.name} has a header but no quotes")
    reason = reader.drops.counts.most_common(1)[0][0]
    line, problem = reader.drops.first[reason]
    raise reader.table.error(line, f"{problem}. No row of the table can be used")


def _format_note(reader: RowReader) -> str:
    table, layout = reader.table, reader.layout
    parts = [f"Format: {layout.format.name} {table.container}"]
    if layout.format is OTHER:
        shape = "long" if len(layout.sides) == 1 else "side-by-side"
        used = {field: table.headers[at] for field, at in layout.sides[0].columns.items()}
        shown = [f"{field}={printable(used[field])}" for field in _TELLING if field in used]
        parts = [f"Format: {shape} table in {table.container}, read by its headers ({', '.join(shown)})"]
    parts += ["decimal commas"] * (reader.cells.decimal == "comma")
    parts += [f"{reader.cells.day_order} dates"] * bool(reader.cells.day_order)
    return "; ".join(parts) + "."


_TELLING = (
    "time",
    "date",
    "underlying",
    "symbol",
    "expiry",
    "strike",
    "right",
    "bid",
    "ask",
    "spot",
    "forward",
)


def _underlying_notes(reader: RowReader, tallies: dict[str, Tally]) -> Iterator[str]:
    for name, tally in list(tallies.items())[:_MOST_DESCRIBED]:
        yield tally.describe(name)
        is_usually_american = tally.convention and tally.convention.exercise == "american"
        if is_usually_american and reader.layout.format is PLAIN and not reader.layout.has("exercise"):
            yield f"Warning: {name} options are American, but plain CSV with no exercise column is European."
        if 0 < tally.votes["american"] < tally.votes["rows"]:
            yield f"Warning: {name} has both American and European rows, and all are taken as most are."
    if len(tallies) > _MOST_DESCRIBED:
        yield f"There are {len(tallies) - _MOST_DESCRIBED:,} more underlyings."
