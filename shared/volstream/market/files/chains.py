"""Every underlying's chain, from files that are read once.

Each underlying has a recording of its own, so its quote time, conventions and notes are those that it would
have in a file by itself. The rows wait in the spool, and only one underlying's are in memory at a time.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime
from pathlib import PurePath
from typing import Any

import numpy as np

from volstream.errors import InputError
from volstream.market.book import Book
from volstream.market.chain import Chain
from volstream.market.clock import from_micros
from volstream.market.conventions import load_conventions
from volstream.market.files import titles
from volstream.market.files.archive import Progress, emptiness, not_found, tables_of
from volstream.market.files.census import Census
from volstream.market.files.drops import Drops
from volstream.market.files.instants import option_stamp
from volstream.market.files.listings import LONGEST_NAME, canonical_name
from volstream.market.files.options import ReadOptions
from volstream.market.files.read import chains_of
from volstream.market.files.recording import Recording
from volstream.market.files.report import drop_notes
from volstream.market.files.rows import RowReader
from volstream.market.files.spool import Run, Spool
from volstream.market.files.table import BATCH_ROWS, Table
from volstream.market.files.wording import printable


def read_chains(
    paths: Any,
    as_of: datetime | date | str | None = None,
    *,
    options: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Generator[Chain, None, None]:
    """What `read_chain` gives for each underlying, in order of name. `paths` is a path, a frame or a list.

    An underlying that cannot be read gives an empty chain, whose first note says why. A file that cannot be
    read at all is an error. `progress` gets ("reading", bytes, of all), and then ("chains", number, of all).
    """
    options = options or ReadOptions()
    options = replace(options, as_of=as_of or options.as_of)
    if options.as_of is not None:
        option_stamp(options.as_of, "--as-of", options.day_order)  # a bad one is no underlying's fault
    origins = list(paths) if isinstance(paths, list | tuple | set | Iterator) else [paths]
    spool = Spool()
    try:
        market = _Market(options, spool)
        market.read(origins, progress)
        names = sorted(market.recordings)
        for done, name in enumerate(names, 1):
            chain = market.take_chain(name)
            if progress:
                progress("chains", done, len(names))
            yield chain
    finally:
        spool.close()


class _Market:
    def __init__(self, options: ReadOptions, spool: Spool) -> None:
        self.recordings: dict[str, Recording] = {}
        self._options, self._spool = options, spool
        self._catalogue = load_conventions(options.conventions)
        self._numbers: dict[str, int] = {}
        self._faults: dict[str, list[str]] = {}  # for each underlying, why whole tables gave it nothing
        self._passed_over: set[str] = set()
        self._latest = 0  # the time of an empty chain

    def read(self, origins: Sequence[object], progress: Progress | None) -> None:
        refusals: list[tuple[str, InputError]] = []
        for number, (table, report) in enumerate(tables_of(origins, self._options, progress)):
            if refusal := self._read_table(number, table, report):
                refusals.append((self._name_of(table), refusal))
        if not self.recordings:
            raise refusals[0][1] if refusals else not_found(self._options, self._passed_over)
        wanted = self._options.underlying and canonical_name(self._options.underlying, self._catalogue)
        for name, refusal in refusals:
            if not wanted or name == wanted:
                self._fail(name, str(refusal))

    def take_chain(self, name: str) -> Chain:
        recording, faults = self.recordings.pop(name), self._faults.pop(name, [])
        chain = Book.empty(name).chain(from_micros(self._latest))
        if len(recording):
            recording.finish()
            try:
                (chain,) = chains_of(recording)
            except InputError as error:
                faults.insert(0, str(error))
        dropped = recording.dropped + Counter(chain.dropped)
        notes = [*recording.notes, *chain.notes]
        if not len(chain):
            counts = ", ".join(f"{count:,} as {reason.label}" for reason, count in dropped.most_common())
            cause = faults.pop(0) if faults else f"every row was dropped ({counts})"
            notes.insert(0, f"No quote can be used: {cause}.")
        notes += [f"Warning: a table gave no quote: {fault}." for fault in faults]
        return replace(chain, dropped=dict(dropped), notes=tuple(notes))

    def _read_table(self, number: int, table: Table, report: Callable[[], None]) -> InputError | None:
        """Returns why the table is of no use, if it does not even name an underlying."""
        if not any(table.sample):
            return InputError(f"{table.name} has a header but no rows")
        reader = RowReader(table, self._options, self._catalogue, self._numbers)
        runs: dict[int, list[Run]] = {}
        for rows in reader:
            rows["table"] = number
            for underlying, run in self._spool.add_apart(rows):
                runs.setdefault(underlying, []).append(run)
            report()
        self._passed_over |= reader.passed_over
        for name, tally in reader.tallies.items():
            own = runs[self._numbers[name]]
            census = self._census(own)
            try:
                self._recording(name).enter(number, reader, {name: tally}, census, own)
            except InputError as error:
                self._fail(name, str(error))
            self._latest = max(self._latest, own[0].time or census.last)
        if reader.tallies or any(reader.drops.by_underlying):
            self._share_drops(reader)
            return None
        return emptiness(reader) if reader.is_wanted or not reader.passed_over else None

    def _census(self, runs: list[Run]) -> Census:
        """Short runs are counted together, since a count of one row costs as much as one of hundreds."""
        census, start, size = Census(), 0, 0
        for end, run in enumerate(runs, 1):
            if (size := size + run.count) >= BATCH_ROWS or end == len(runs):
                batches = np.arange(end - start).repeat([each.count for each in runs[start:end]])
                census.count(self._spool.read(runs[start:end]), batches)
                start, size = end, 0
        return census

    def _share_drops(self, reader: RowReader) -> None:
        """A row that names no underlying is the only one's, if there is only one. Otherwise all are told."""
        table, by_underlying = reader.table, reader.drops.by_underlying
        names, nameless = {*reader.tallies, *filter(None, by_underlying)}, by_underlying.get(None, Drops())
        is_alone = len(names) == 1 and not reader.passed_over
        for name in names:
            recording, drops = self._recording(name), reader.drops if is_alone else by_underlying.get(name)
            if drops:
                recording.dropped += drops.counts
                for note in drop_notes(table, drops):
                    recording.note(note)
            if drops and name not in reader.tallies:
                line, problem = drops.first[drops.counts.most_common(1)[0][0]]
                self._fail(name, f"{table.place(line)}: {problem}")
            for note in () if is_alone else drop_notes(table, nameless):
                recording.note(f"Of rows whose underlying is unknown: {note}")

    def _recording(self, name: str) -> Recording:
        if name not in self.recordings:
            self.recordings[name] = Recording(self._options, self._spool, [name])
        return self.recordings[name]

    def _fail(self, name: str, cause: str) -> None:
        self._recording(name)
        self._faults.setdefault(name, []).append(cause)

    def _name_of(self, table: Table) -> str:
        name = titles.underlying_in_name(table, self._catalogue)
        if name:
            return canonical_name(name, self._catalogue)
        return printable(PurePath(table.name).name, LONGEST_NAME - 3)
