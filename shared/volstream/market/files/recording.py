"""Tables that have been read, as one sequence of rows in time order, and what is known of them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, time

import numpy as np

from volstream.market.clock import MICROS_PER_SECOND, from_micros, rfc3339
from volstream.market.conventions import Convention
from volstream.market.files.census import Census
from volstream.market.files.formats import PLAIN
from volstream.market.files.options import ReadOptions
from volstream.market.files.report import reading_notes
from volstream.market.files.rows import RowReader
from volstream.market.files.spool import Rows, Run, Spool
from volstream.market.files.tally import Tally
from volstream.market.files.timing import Timing, settle_timing
from volstream.market.files.wording import listed
from volstream.market.quotes import COLUMNS, NO_TERMS, Dividend, Quotes, Terms, Update
from volstream.market.reasons import Reason

_LONGEST_BETWEEN_PARTS = 8 * 3_600 * MICROS_PER_SECOND


@dataclass(frozen=True, slots=True)
class KnownTerms:
    """What a column or an option has stated outweighs the root's convention, even in a later table."""

    stated: Terms = NO_TERMS
    by_convention: Terms = NO_TERMS

    def over(self, earlier: "KnownTerms") -> "KnownTerms":
        return KnownTerms(self.stated.over(earlier.stated), self.by_convention.over(earlier.by_convention))

    @property
    def terms(self) -> Terms:
        return self.stated.over(self.by_convention)


@dataclass(frozen=True, slots=True)
class _Entry:
    """What is kept of a table once it is read."""

    timing: Timing
    terms: dict[str, KnownTerms]
    runs: list[Run]
    series: set[int]


class Recording:
    """The spool may be shared with other recordings. A row's `underlying` is its place in `names`."""

    def __init__(self, options: ReadOptions, spool: Spool, names: list[str]) -> None:
        self.options, self.names = options, names
        self.dropped: Counter[Reason] = Counter()
        self.conventions: dict[str, Convention | None] = {}
        self.fields: set[str] = set()  # the optional ones that some row fills
        self._spool = spool
        self._entries: dict[int, _Entry] = {}  # by a row's `table`
        self._notes: list[tuple[str, str]] = []  # each with the name of its table, unless it holds that

    def enter(
        self, table: int, reader: RowReader, tallies: Mapping[str, Tally], census: Census, runs: list[Run]
    ) -> None:
        """A table's rows of the underlyings in `tallies`. Raises `InputError` if they have no time."""
        timing = settle_timing(reader, tallies, census, self.options)
        for run in runs:
            run.time = timing.time
        if timing.time is not None and census.first < census.last:
            self.fields.add("quoted_at")
        is_plain = reader.layout.format is PLAIN
        terms = {name: self._terms(tally, is_plain) for name, tally in tallies.items()}
        self._entries[table] = _Entry(timing, terms, runs, census.series)
        self.conventions |= {name: tally.convention for name, tally in tallies.items()}
        self.fields |= census.fields
        self._notes += [(reader.table.name, note) for note in reading_notes(reader, tallies, census, timing)]

    def note(self, text: str) -> None:
        self._notes.append(("", text))

    def finish(self) -> None:
        """Once every table is entered."""
        if len(self._entries) > 1:
            self._join_parts()
            self._note_standing_terms()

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
        return ((name, own.terms) for entry in self._entries.values() for name, own in entry.terms.items())

    def __len__(self) -> int:
        return sum(run.count for entry in self._entries.values() for run in entry.runs)

    def blocks(self) -> Iterator[Rows]:
        return self._spool.blocks([run for entry in self._entries.values() for run in entry.runs])

    def update(self, rows: Rows, standing: dict[str, KnownTerms]) -> Update:
        """Rows of one underlying, in time order, as one update at the time of the last.

        `standing` holds the terms that earlier rows gave, and is brought up to date.
        """
        name, pictures = self.names[rows["underlying"][-1]], []
        for table in _in_order_of_last_row(rows["table"]):
            own = self._entries[table].terms[name]
            earlier = standing.get(name, own)
            standing[name] = own if earlier is own else own.over(earlier)
            if self._entries[table].timing.pictures:
                pictures.append(table)
        if pictures and rows["time"][0] < rows["time"][-1]:  # what precedes the last picture is of no use
            rows = rows.compress(rows["time"] >= rows["time"][np.isin(rows["table"], pictures)][-1])
        stated = rows["spot"] > 0
        spots = rows["spot"][stated]
        return Update(
            underlying=name,
            time=from_micros(rows["time"][-1]),
            quotes=Quotes(*(rows[column].copy() for column in COLUMNS)),
            spot=float(spots[-1]) if len(spots) else None,
            terms=standing[name].terms,
            full_picture=rows["table"][0] in pictures,
            spots=(rows["time"][stated], spots) if rows["time"][0] < rows["time"][-1] else None,
        )

    def _terms(self, tally: Tally, is_plain: bool) -> KnownTerms:
        """A share goes ex-dividend at the open."""
        rules, stated = tally.convention, tally.stated()
        if self.options.dividends:
            opens, zone = (rules.opens or time(), rules.zone) if rules else (time(), UTC)
            dividends = tuple(
                Dividend(datetime.combine(day, opens, zone).astimezone(UTC), amount)
                for day, amount in sorted(self.options.dividends)
            )
            stated = Terms.only(dividends=dividends).over(stated)
        return KnownTerms(stated, tally.by_convention(is_plain))

    def _join_parts(self) -> None:
        """A chain saved as one table for each expiry, or for calls and for puts, is one picture."""

        def terms(entry: _Entry) -> dict[str, Terms]:
            return {name: own.terms for name, own in entry.terms.items()}

        entries = self._entries.values()
        singles = [(entry.timing.time, entry) for entry in entries if entry.timing.time is not None]
        groups: list[list[tuple[int, _Entry]]] = []
        for when, entry in sorted(singles, key=lambda single: (sorted(single[1].terms), single[0])):
            group = groups[-1] if groups else []
            is_near = group and when - group[0][0] <= _LONGEST_BETWEEN_PARTS
            is_alike = is_near and terms(group[0][1]) == terms(entry)
            if is_alike and all(entry.series.isdisjoint(part.series) for _, part in group):
                group.append((when, entry))
            else:
                groups.append([(when, entry)])
        for group in (group for group in groups if group[0][0] < group[-1][0]):
            for run in (run for _, entry in group for run in entry.runs):
                run.time = group[-1][0]
            self.fields.add("quoted_at")
            last = rfc3339(from_micros(group[-1][0]))
            self.note(f"{len(group)} tables with no series in common make one chain, at {last}.")

    def _note_standing_terms(self) -> None:
        """Each table's own notes tell only what it says alone."""
        standing: dict[str, KnownTerms] = {}
        carried: set[str] = set()
        for entry in sorted(self._entries.values(), key=lambda entry: min(run.start for run in entry.runs)):
            for name, own in entry.terms.items():
                standing[name] = own.over(standing.get(name, own))
                if standing[name].terms != own.terms:
                    carried.add(name)
        if carried:
            names = listed(sorted(carried))
            self.note(f"Terms that a table of {names} does not state stand as an earlier table gave them.")


def _in_order_of_last_row(tables: np.ndarray) -> list[int]:
    if len(tables) == 1 or (tables == tables[0]).all():
        return [int(tables[0])]
    found, from_end = np.unique(tables[::-1], return_index=True)
    return [int(table) for table in found[np.argsort(-from_end)]]
