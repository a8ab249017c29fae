"""The changes topic: each underlying's chain now and then whole, and between those only what has changed.

A record is a line of JSON, its `ChangeHeader`, and then a zlib stream of little-endian arrays: the numbers of
the rows that changed (unless it is whole), those rows of each column that the header names, and the book's
level. The level before it is the stream's preset dictionary, so that its path costs only its new steps.
"""

import zlib
from dataclasses import replace
from datetime import datetime
from typing import Literal, NamedTuple

import numpy as np
from pydantic import AwareDatetime, Field

from volstream.market.book import MAX_CONTRACTS, MAX_EXPIRIES, MAX_NUMBER, MIN_STRIKE, Book
from volstream.market.chain import Chain
from volstream.market.clock import to_micros
from volstream.market.following.path import MOST_STEPS
from volstream.market.level import MARKS, SPLIT, Level, unknown_level
from volstream.market.quotes import COLUMNS, Quotes, Update
from volstream.market.reasons import Reason
from volstream.market.reference import ChainReference
from volstream.messages.codec import UnreadableRecord, decode
from volstream.messages.market import Count, MarketDocument, ReasonCounts, Underlying, term_fields
from volstream.surface.document import Document
from volstream.surface.reference_document import ReferenceDocument

COLUMN_TYPES = dict.fromkeys(COLUMNS, "<f8") | dict.fromkeys(("expiry", "quoted_at", "traded_at"), "<i8")
COLUMN_TYPES["is_call"] = "?"
_CONTRACT = ("expiry", "strike", "is_call")
_AMENDED = tuple(name for name in COLUMNS if name not in _CONTRACT)
_LEVEL_TYPES: tuple[str | np.dtype, ...] = (MARKS, "<i8", "<f8", "<i8", "<f8", "<f8")
_START = b'{"version":1,"sequence":'
_MOST_BYTES = 100 * MAX_CONTRACTS
_SMALL_WINDOW = {"wbits": 13, "memLevel": 5}  # setting up a full one costs more than a change does


class Whole(MarketDocument):
    """What only a whole chain states."""

    stale_after_seconds: float = Field(gt=0, le=1e8)
    reference: ReferenceDocument | None = Field(None, description="The reference data in force, if any")


class ChangeHeader(Document):
    version: Literal[1]
    sequence: Count = Field(description="0 for a whole chain, and one more for each change since")
    underlying: Underlying
    time: AwareDatetime = Field(description="Event time")
    quoted_at: AwareDatetime | None = Field(None, description="When the feed made the newest record in it")
    spot: float | None = Field(None, gt=MIN_STRIKE, lt=MAX_NUMBER)
    rows: int = Field(ge=0, le=MAX_CONTRACTS)
    columns: list[str] = Field(max_length=len(COLUMNS))
    steps: int = Field(ge=1, le=MOST_STEPS, description="Of the level's path")
    bases: int = Field(ge=0, le=2 * MAX_EXPIRIES, description="Expiries that the level knows")
    dropped: ReasonCounts | None = Field(None, description="Given when it differs from the last record's")
    whole: Whole | None = None


class Frame(NamedTuple):
    """A chain as the changes so far have left it, with all else that `take_snapshot` needs."""

    chain: Chain
    reference: ChainReference | None
    stale_after_seconds: float
    sequence: int = 0


class MissingChange(Exception):
    """The record amends a chain that the reader does not have. The next whole one mends that."""


def is_change(record: bytes) -> bool:
    return record.startswith(_START)


def is_whole_change(record: bytes) -> bool:
    return record.startswith(_START + b"0,")


def can_amend(before: Frame, after: Frame) -> bool:
    """Whether the two differ only in what a change can say."""
    old, new = before.chain, after.chain
    pairs = ((getattr(old.quotes, name), getattr(new.quotes, name)) for name in _CONTRACT)
    return (
        old.terms == new.terms
        and (before.reference, before.stale_after_seconds) == (after.reference, after.stale_after_seconds)
        and all(own is its or np.array_equal(own, its) for own, its in pairs)
    )


def encode_change(frame: Frame, before: Frame | None = None, quoted_at: datetime | None = None) -> bytes:
    """Whole if there is nothing `before` it."""
    chain, level = frame.chain, frame.chain.level or unknown_level()
    if before is None:
        names, count, known = list(COLUMNS), len(chain), b""
        arrays = [np.asarray(getattr(chain.quotes, name), COLUMN_TYPES[name]) for name in names]
    else:
        names, rows = _differences(before.chain.quotes, chain.quotes)
        count, known = len(rows), _level_bytes(before.chain.level)
        arrays = [rows.astype("<u4"), *(getattr(chain.quotes, name)[rows] for name in names)]
    is_news = before is None or chain.dropped != before.chain.dropped
    header = ChangeHeader(
        version=1,
        sequence=0 if before is None else before.sequence + 1,
        underlying=chain.underlying,
        time=chain.time,
        quoted_at=quoted_at,
        spot=chain.spot,
        rows=count,
        columns=names,
        steps=len(level.times),
        bases=len(level.expiries),
        dropped=dict(sorted(chain.dropped.items())) if is_news else None,
        whole=None if before else _whole(frame),
    )
    packer = zlib.compressobj(1, zdict=known, **_SMALL_WINDOW) if known else zlib.compressobj(1)
    body = packer.compress(b"".join([*(each.tobytes() for each in arrays), _level_bytes(level)]))
    line = header.__pydantic_serializer__.to_json(header, exclude_none=before is not None)
    return b"".join((line, b"\n", body, packer.flush()))


def _whole(frame: Frame) -> Whole:
    return Whole(
        version=1,
        underlying=frame.chain.underlying,
        time=frame.chain.time,
        stale_after_seconds=frame.stale_after_seconds,
        reference=ReferenceDocument.of(frame.reference) if frame.reference else None,
        **term_fields(frame.chain.terms),
    )


def _differences(old: Quotes, new: Quotes) -> tuple[list[str], np.ndarray]:
    """Bits are compared, so that an absent price equals itself."""
    names, differs = [], np.zeros(len(new), np.bool_)
    for name in _AMENDED:
        own, its = getattr(old, name), getattr(new, name)
        if own is not its and own.tobytes() != its.tobytes():
            names.append(name)
            differs |= own.view(np.int64) != its.view(np.int64)
    return names, differs.nonzero()[0]


def _level_bytes(level: Level | None) -> bytes:
    return b"".join([each.tobytes() for each in level or unknown_level()])


def read_change_header(record: bytes) -> ChangeHeader:
    return decode(ChangeHeader, record[: max(record.find(b"\n"), 0)] or record)


def apply_change(before: Frame | None, record: bytes) -> tuple[Frame, ChangeHeader]:
    """Raises `MissingChange`, or `UnreadableRecord` unless all holds that kernels take on trust."""
    header, body = read_change_header(record), record[record.find(b"\n") + 1 :]
    if header.whole is None and (before is None or header.sequence != before.sequence + 1):
        raise MissingChange
    try:
        if header.whole is not None:
            return _started(header, header.whole, _Arrays(body, b"")), header
        assert before is not None
        return _amended(before, header, _Arrays(body, _level_bytes(before.chain.level))), header
    except (ValueError, IndexError, OverflowError, zlib.error) as error:
        raise UnreadableRecord(Reason.UNREADABLE_RECORD, f"damaged change: {error}") from None


class _Arrays:
    def __init__(self, body: bytes, known: bytes) -> None:
        unpacker = zlib.decompressobj(zdict=known)
        self._data, self._at = unpacker.decompress(body, _MOST_BYTES), 0
        _require(unpacker.eof, "it is cut short")

    def take(self, kind: str | np.dtype, count: int) -> np.ndarray:
        values = np.frombuffer(self._data, kind, count, self._at)
        self._at += values.nbytes
        return values.copy()

    def level(self, header: ChangeHeader) -> Level:
        counts = (1, header.steps, header.steps, header.bases, header.bases, header.bases)
        level = Level(*map(self.take, _LEVEL_TYPES, counts))
        _require(self._at == len(self._data), "it is longer than its header says")
        _require(0 <= level.marks[0]["kind"] <= SPLIT, "it names an unknown break")
        return level


def _started(header: ChangeHeader, whole: Whole, arrays: _Arrays) -> Frame:
    _require(header.columns == list(COLUMNS) and not header.sequence, "a whole chain needs every column")
    quotes = Quotes(*(arrays.take(COLUMN_TYPES[name], header.rows) for name in COLUMNS))
    # Going through a book sees to the order and the bounds on which the kernels rely.
    book = replace(Book.empty(header.underlying), level=None)
    book = book.apply(Update(header.underlying, header.time, quotes))
    is_same = all(getattr(book.quotes, x).tobytes() == getattr(quotes, x).tobytes() for x in _CONTRACT)
    _require(is_same, "its contracts are out of order or out of range")
    level, dropped = arrays.level(header), header.dropped or {}
    chain = Chain(header.underlying, header.time, quotes, header.spot, whole.terms(), dropped, level=level)
    reference = whole.reference.to_reference() if whole.reference else None
    return Frame(chain, reference, whole.stale_after_seconds)


def _amended(before: Frame, header: ChangeHeader, arrays: _Arrays) -> Frame:
    old, rows = before.chain, arrays.take("<u4", header.rows).astype(np.int64)
    _require(old.time <= header.time, "its time goes back")
    _require(not len(old) or to_micros(header.time) < old.quotes.expiry[0], "its contracts have expired")
    columns = {name: getattr(old.quotes, name) for name in COLUMNS}
    for name in header.columns:
        _require(name in _AMENDED, "it names an unknown column")
        values, columns[name] = arrays.take(COLUMN_TYPES[name], len(rows)), columns[name].copy()
        if name in ("bid", "ask", "forward"):
            _require(not ((values <= 0) | (values > MAX_NUMBER)).any(), "a price is out of range")
        columns[name][rows] = values
    level, dropped = arrays.level(header), old.dropped if header.dropped is None else header.dropped
    chain = Chain(
        old.underlying, header.time, Quotes(**columns), header.spot, old.terms, dropped, level=level
    )
    return before._replace(chain=chain, sequence=header.sequence)


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(what)


def save_frame(frame: Frame) -> bytes:
    return b"%d\n" % frame.sequence + encode_change(frame)


def load_frame(saved: bytes) -> Frame:
    sequence, _, record = saved.partition(b"\n")
    return apply_change(None, record)[0]._replace(sequence=int(sequence))
