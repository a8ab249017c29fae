"""Quote files as a chain, or as a stream of updates."""

import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from volstream.errors import InputError
from volstream.market.book import MAX_CONTRACTS, MAX_EXPIRIES, Book
from volstream.market.chain import Chain
from volstream.market.clock import from_micros, rfc3339, to_micros
from volstream.market.conventions import Convention
from volstream.market.files.archive import Archive, Progress
from volstream.market.files.instants import as_of_instant
from volstream.market.files.options import ReadOptions
from volstream.market.files.recording import KnownTerms, Recording
from volstream.market.files.spool import Rows, sorted_by
from volstream.market.files.wording import listed, printable
from volstream.market.quotes import Terms, Update
from volstream.market.reasons import Reason

_NOTABLE_AGE = timedelta(minutes=15)


def read_chain(
    path: Any,
    underlying: str | None = None,
    as_of: datetime | date | str | None = None,
    *,
    options: ReadOptions | None = None,
) -> Chain:
    """The book at `as_of`, by default the file's end. `path` may also be a frame, or a list of paths.

    For a file that states no time, `as_of` supplies it. The chain's notes say how the file was read.
    """
    options = options or ReadOptions()
    options = replace(options, underlying=underlying or options.underlying, as_of=as_of or options.as_of)
    are_paths = isinstance(path, list) and all(isinstance(each, str | os.PathLike) for each in path)
    with Archive(path if are_paths else [path], options) as archive:
        if len(archive.names) > 1:
            name = printable(path, 300) if isinstance(path, str | os.PathLike) else "the frame"
            found = listed(sorted(archive.names))
            raise InputError(f"{name} holds several underlyings ({found}); choose one with --underlying")
        (chain,) = chains_of(archive)
        dropped = dict(archive.dropped + Counter(chain.dropped))
        return replace(chain, dropped=dropped, notes=(*archive.notes, *chain.notes))


def read_updates(
    paths: Sequence[Any],
    options: ReadOptions | None = None,
    *,
    progress: Progress | None = None,
    note: Callable[[str], None] | None = None,
) -> Generator[Update, None, None]:
    """Every underlying's updates up to `options.as_of`, in time order across the files, in bounded memory.

    All the files are read and checked before the first update, which carries the count of unusable rows.
    """
    origins = [paths] if isinstance(paths, str | os.PathLike) else paths
    with Archive(origins, options or ReadOptions(), progress) as archive:
        if note:
            for text in archive.notes:
                note(text)
        dropped, market = dict(archive.dropped), archive.options.market
        for update in updates_of(archive, progress):
            if market and not update.terms.market:  # whoever fits it will not see the options
                update = replace(update, terms=Terms.only(market=market).over(update.terms))
            yield replace(update, dropped=dropped) if dropped else update
            dropped = {}


def updates_of(recording: Recording, progress: Progress | None = None) -> Iterator[Update]:
    standing: dict[str, KnownTerms] = {}
    done, total = 0, len(recording)
    for block in _blocks(recording):
        for rows in _groups(block, "time", "underlying"):
            yield recording.update(rows, standing)
            done += len(rows)
            if progress:
                progress("replaying", done, total)
    if progress:
        progress("replaying", done, done)


def chains_of(recording: Recording) -> list[Chain]:
    """Each underlying's last chain. Whole blocks are applied at once, which a file of ticks needs."""
    books: dict[str, Book] = {}
    standing: dict[str, KnownTerms] = {}
    for block in _blocks(recording):
        for rows in _groups(block, "underlying") if len(recording.names) > 1 else [block]:
            update = recording.update(rows, standing)
            name = update.underlying
            books[name] = books.get(name, Book.empty(name)).apply(update)
    chains = [_chain(book, recording.options, recording.conventions[name]) for name, book in books.items()]
    if len(chains) == 1 and (rest := len(recording) - len(chains[0]) - sum(chains[0].dropped.values())) > 0:
        cause = "a later row or chain replaced" + (
            ", or are after --as-of" if recording.options.as_of else ""
        )
        note = f"Of {len(recording):,} usable rows, {rest:,} are quotes that {cause}."
        chains[0] = replace(chains[0], notes=(*chains[0].notes, note))
    return chains


def _chain(book: Book, options: ReadOptions, convention: Convention | None) -> Chain:
    if extra := book.dropped.get(Reason.BOOK_FULL):
        raise InputError(
            f"{book.underlying} is {extra:,} rows over the limit of {MAX_CONTRACTS:,} contracts and "
            f"{MAX_EXPIRIES:,} expiries for one underlying: split the file by expiry"
        )
    as_of = as_of_instant(options, convention)
    chain = book.chain(from_micros(to_micros(as_of)) if as_of else None)
    notes = []
    if chain.time - book.time > _NOTABLE_AGE:
        notes.append(f"Warning: the newest quote is from {rfc3339(book.time)}, well before --as-of.")
    if convention and (warning := convention.calendar_warning(chain.time)):
        notes.append(warning)
    if repeated := chain.dropped.get(Reason.DUPLICATE):
        notes.append(f"Warning: {repeated:,} rows repeat a contract at one time; the last of each is used.")
    return replace(chain, notes=tuple(notes), convention=convention)


def _blocks(recording: Recording) -> Iterator[Rows]:
    """In time order, and no later than `as_of`."""
    if recording.options.as_of is None:
        yield from recording.blocks()
        return
    instants = (as_of_instant(recording.options, recording.conventions[name]) for name in recording.names)
    limits = np.array([to_micros(instant) for instant in instants if instant])
    first, found = None, False
    for block in recording.blocks():
        first = first or from_micros(block["time"][0])
        if block["time"][0] > limits.max():
            break
        if len(rows := block[block["time"] <= limits[block["underlying"]]]):
            found = True
            yield rows
    if first and not found:
        raise InputError(
            f"--as-of {rfc3339(from_micros(limits.min()))} is before the first quote, at {rfc3339(first)}"
        )


def _groups(rows: Rows, *keys: str) -> list[Rows]:
    rows = sorted_by(rows, *keys)
    changes = np.any([np.diff(rows[key]) != 0 for key in keys], axis=0)
    return np.split(rows, np.flatnonzero(changes) + 1)
