"""Writes plain CSV, which reads back to the same quotes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TextIO

import numpy as np
import polars as pl

from volstream.market.book import Book
from volstream.market.chain import Chain
from volstream.market.clock import to_micros
from volstream.market.conventions import load_conventions
from volstream.market.files.archive import Archive, Progress
from volstream.market.files.read import chains_of, updates_of
from volstream.market.quotes import COLUMNS, Quotes, Terms, Update
from volstream.market.reasons import Reason

_ALWAYS = ("time", "underlying", "expiry", "strike", "right", "bid", "ask")
_OPTIONAL = (
    "bid_size",
    "ask_size",
    "spot",
    "forward",
    "exercise",
    "quoted_at",
    "separate_futures",
    "simulated",
    "open_interest",
    "traded_at",
    "market",
)
_ROWS_A_WRITE = 20_000
_LONG_AGO = -(2**62)


def write_chain(chain: Chain, out: TextIO) -> None:
    quotes = chain.quotes
    used = {name for name in ("bid_size", "ask_size", "forward") if not np.isnan(getattr(quotes, name)).all()}
    used |= set(quotes.known_activity())
    used |= {"spot"} if chain.spot else set()
    used |= {"quoted_at"} if (quotes.quoted_at != to_micros(chain.time)).any() else set()
    write_updates([_as_update(chain)], used | _term_columns([(chain.underlying, chain.terms)]), out)


def write_archive(archive: Archive, out: TextIO, progress: Progress | None = None) -> Counter[Reason]:
    """Every time of every underlying, or only the books at `as_of`. Returns the rows that a book refuses."""
    refused: Counter[Reason] = Counter()
    used = archive.fields | _term_columns(archive.terms)
    if archive.options.as_of is None:
        write_updates(_amendments(updates_of(archive, progress), refused), used, out)
        return refused
    chains = sorted(chains_of(archive), key=lambda chain: chain.time)
    if any((chain.quotes.quoted_at != to_micros(chain.time)).any() for chain in chains):
        used.add("quoted_at")
    write_updates(map(_as_update, chains), used, out)
    return sum((Counter(chain.dropped) for chain in chains), refused)


def _as_update(chain: Chain) -> Update:
    return Update(chain.underlying, chain.time, chain.quotes, chain.spot, chain.terms)


def _term_columns(every: Iterable[tuple[str, Terms]]) -> set[str]:
    """Those that a reader with no options would need."""
    used = {"exercise"}
    for underlying, terms in every:
        known = load_conventions().find(underlying)
        if terms.separate_futures != bool(known and known.separate_futures):
            used.add("separate_futures")
        if terms.simulated:
            used.add("simulated")
        if terms.market:
            used.add("market")
    return used


def _amendments(updates: Iterable[Update], refused: Counter[Reason]) -> Iterator[Update]:
    """Plain rows only amend a book, so a contract that a picture leaves out gets a row with no quote."""
    pictures: dict[str, Quotes] = {}
    for update in updates:
        if not update.full_picture:
            live = update.quotes.expiry > to_micros(update.time)
            refused[Reason.EXPIRED] += len(live) - int(np.count_nonzero(live))
            yield update if live.all() else replace(update, quotes=update.quotes.take(live))
            continue
        book = Book.empty(update.underlying).apply(update)
        refused.update(book.dropped)
        earlier, pictures[update.underlying] = pictures.get(update.underlying), book.quotes
        yield replace(update, quotes=book.quotes if earlier is None else _with_withdrawn(book, earlier))


def _with_withdrawn(book: Book, earlier: Quotes) -> Quotes:
    blank = Quotes.of(earlier.expiry, earlier.strike, earlier.is_call, bid=0, ask=0, quoted_at=_LONG_AGO)
    both = Update(book.underlying, book.time, Quotes.join([blank, book.quotes]))
    quotes = Book.empty(book.underlying).apply(both).quotes
    return replace(
        quotes, quoted_at=np.where(quotes.quoted_at == _LONG_AGO, to_micros(book.time), quotes.quoted_at)
    )


def write_updates(updates: Iterable[Update], used: set[str], out: TextIO) -> None:
    """`used` names the optional columns, which must be known before the first row."""
    columns = [*_ALWAYS, *(name for name in _OPTIONAL if name in used)]
    waiting: list[Update] = []
    count, has_header = 0, False
    for update in updates:
        waiting.append(update)
        if (count := count + len(update.quotes) + 1) >= _ROWS_A_WRITE:
            out.write(_text(waiting, columns, with_header=not has_header))
            waiting, count, has_header = [], 0, True
    if waiting:
        out.write(_text(waiting, columns, with_header=not has_header))


def _text(updates: list[Update], columns: list[str], with_header: bool) -> str:
    quotes = Quotes.join([update.quotes for update in updates])
    shared = pl.DataFrame(
        {
            "time": [to_micros(update.time) for update in updates],
            "underlying": [as_text(update.underlying) for update in updates],
            "spot": pl.Series([update.spot for update in updates], dtype=pl.Float64),
            "exercise": ["american" if update.terms.american else "european" for update in updates],
            "separate_futures": [update.terms.separate_futures for update in updates],
            "simulated": [update.terms.simulated for update in updates],
            "market": pl.Series(
                [update.terms.market and as_text(update.terms.market) for update in updates], dtype=pl.String
            ),
        }
    )[np.repeat(np.arange(len(updates)), [len(update.quotes) for update in updates])]
    own = pl.DataFrame({name: getattr(quotes, name) for name in COLUMNS}, nan_to_null=True)
    frame = own.hstack(shared).with_columns(
        pl.col("time", "expiry", "quoted_at").cast(pl.Datetime("us")),
        traded_at=pl.when(pl.col("traded_at") > 0).then("traded_at").cast(pl.Datetime("us")),
        right=pl.when("is_call").then(pl.lit("C")).otherwise(pl.lit("P")),
    )
    return frame.select(columns).write_csv(
        include_header=with_header, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ"
    )


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that opens with one of these. The reader takes the mark off again."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
