"""The snapshot stage's state as bytes: a checksum, a line of JSON, and then raw arrays and records.

Open interest and last trades come at the very end, and only where some are known, so that a reader which
knows nothing of them finds all else in its place.
"""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import replace
from io import BytesIO
from itertools import accumulate, pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import AwareDatetime, Field, FiniteFloat

from volstream.market.book import Book
from volstream.market.clock import to_micros
from volstream.market.following.path import MOST_STEPS
from volstream.market.level import MARKS, SPLIT, Level
from volstream.market.quotes import ACTIVITY, COLUMNS, TERMS, Quotes, Update
from volstream.market.reasons import Reason
from volstream.market.reference import ChainReference
from volstream.messages.changes import COLUMN_TYPES, Frame, load_frame, save_frame
from volstream.messages.codec import UnreadableRecord, decode, encode
from volstream.messages.market import Count, MarketDocument, ReasonCounts, term_fields
from volstream.surface.document import CarryDocument, Document
from volstream.surface.reference_document import ReferenceDocument
from volstream_services.snapshot.ledger import Ledger, receive
from volstream_services.snapshot.state import BookState

_ALWAYS = [name for name in COLUMNS if name not in ACTIVITY]


class _LevelDocument(Document):
    marks: dict[str, int | FiniteFloat]
    steps: Annotated[list[tuple[int, FiniteFloat]], Field(min_length=1, max_length=MOST_STEPS)]
    bases: list[tuple[int, FiniteFloat, FiniteFloat]]

    @classmethod
    def of(cls, level: Level) -> "_LevelDocument":
        marks = zip(MARKS.names or (), level.marks[0].item(), strict=True)
        return cls.model_construct(
            marks={name: value for name, value in marks if value},
            steps=list(zip(*(each.tolist() for each in level[1:3]), strict=True)),
            bases=list(zip(*(each.tolist() for each in level[3:]), strict=True)),
        )

    def to_level(self) -> Level:
        if not 0 <= self.marks.get("kind", 0) <= SPLIT:
            raise ValueError("it names an unknown break")
        marks = np.array([tuple(self.marks.get(name, 0) for name in MARKS.names or ())], MARKS)
        times, path = (
            np.array([each[at] for each in self.steps], kind) for at, kind in enumerate(("i8", "f8"))
        )
        bases = (
            np.array([each[at] for each in self.bases], kind) for at, kind in enumerate(("i8", "f8", "f8"))
        )
        return Level(marks, times, path, *bases)


class _LedgerHeader(MarketDocument):
    spot: float | None
    dropped: ReasonCounts
    waiting: Count
    activity: tuple[Literal["open_interest", "traded_at"], ...] = ()  # the columns that it has at the end
    stated_at: dict[str, int] | None = None
    level: _LevelDocument | None = None


class _Marks(Document):
    """The plain fields of a `BookState`."""

    picture_parts: tuple[Count, Count]
    changed: bool
    cut_time: Count
    feed_cuts: bool
    live: bool = False
    made_at: AwareDatetime | None
    last_record: tuple[Count, Count]
    problem: str | None


class _Sent(Document):
    """What the changes so far add up to. That is the book's own chain, unless `frame` holds another."""

    sequence: Count
    stale_after_seconds: float
    frame: str | None

    @classmethod
    def of(cls, sent: Frame, state: BookState) -> "_Sent":
        book, chain = state.ledger.book, sent.chain
        is_same = chain.level is book.level and chain.quotes is book.quotes and chain.terms == book.terms
        frame = (
            None if is_same and chain.dropped == book.dropped else base64.b64encode(save_frame(sent)).decode()
        )
        return cls(sequence=sent.sequence, stale_after_seconds=sent.stale_after_seconds, frame=frame)

    def to_frame(self, book: Book, reference: ChainReference | None) -> Frame:
        if self.frame:
            return load_frame(base64.b64decode(self.frame))
        return Frame(book.chain(), reference, self.stale_after_seconds, self.sequence)


class _Header(Document):
    version: Literal[1]
    ledgers: list[_LedgerHeader]  # the book, and then any picture
    marks: _Marks
    sizes: list[Count]  # of each ledger's columns and waiting records, and then of any held record
    reference: ReferenceDocument | None = None
    carry: CarryDocument | None = None
    sent: _Sent | None = None


def save(state: BookState) -> bytes:
    ledgers = [state.ledger] if state.picture is None else [state.ledger, state.picture]
    headers = [_ledger_header(ledger) for ledger in ledgers]
    parts: list[memoryview] = []
    end: list[memoryview] = []
    for ledger, own in zip(ledgers, headers, strict=True):
        parts += _columns(ledger.book.quotes, _ALWAYS)
        end += _columns(ledger.book.quotes, own.activity)
        parts += [memoryview(received.record) for received in ledger.waiting()]
    if state.held is not None:
        parts.append(memoryview(state.held.record))
    header = _Header(
        version=1,
        ledgers=headers,
        marks=_Marks.model_validate(state, from_attributes=True),
        sizes=[part.nbytes for part in parts],
        reference=ReferenceDocument.of(state.reference) if state.reference else None,
        carry=CarryDocument.of(state.carry) if state.carry else None,
        sent=state.sent and _Sent.of(state.sent, state),
    )
    parts = [memoryview(encode(header) + b"\n"), *parts, *end]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([b"%08x" % checksum, *parts])


def _columns(quotes: Quotes, names: Sequence[str]) -> list[memoryview]:
    return [np.ascontiguousarray(getattr(quotes, name), COLUMN_TYPES[name]).data for name in names]


def _ledger_header(ledger: Ledger) -> _LedgerHeader:
    book = ledger.book
    return _LedgerHeader(
        version=1,
        underlying=book.underlying,
        time=book.time,
        spot=book.spot,
        dropped=book.dropped,
        waiting=ledger.waiting_count,
        activity=book.quotes.known_activity(),
        stated_at=dict(sorted(book.stated_at.items())),
        level=book.level and _LevelDocument.of(book.level),
        **term_fields(book.terms),
    )


def load(checkpoint: bytes) -> BookState:
    try:
        if checkpoint[:8] != b"%08x" % zlib.crc32(memoryview(checkpoint)[8:]):
            raise ValueError("its checksum is wrong")
        line, _, body = checkpoint[8:].partition(b"\n")
        header = decode(_Header, line)
        parts = [body[start:stop] for start, stop in pairwise(accumulate(header.sizes, initial=0))]
        end = BytesIO(body[sum(header.sizes) :])
        ledger, *picture = [_take_ledger(each, parts, end) for each in header.ledgers]
        if ledger.book.level is None:  # from before books followed the market: it starts from these quotes
            book = ledger.book.succeeding(Book.empty(ledger.book.underlying))
            ledger = ledger._replace(book=replace(ledger.book, level=book.level))
        held = receive(parts[0]) if parts else None
        reference = header.reference.to_reference() if header.reference else None
        sent = header.sent.to_frame(ledger.book, reference) if header.sent else None
    except (ValueError, IndexError, OverflowError) as error:
        raise UnreadableRecord(Reason.DAMAGED_CHECKPOINT, f"damaged checkpoint: {error}") from None
    carry = header.carry.to_carry() if header.carry else None
    return BookState(
        ledger,
        picture[0] if picture else None,
        held=held,
        reference=reference,
        carry=carry,
        sent=sent,
        **dict(header.marks),
    )


def _take_ledger(header: _LedgerHeader, parts: list[bytes], end: BytesIO) -> Ledger:
    saved = {name: parts.pop(0) for name in _ALWAYS}
    saved |= {name: end.read(len(saved["strike"])) for name in header.activity}
    columns = {name: np.frombuffer(data, COLUMN_TYPES[name]).copy() for name, data in saved.items()}
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError("its columns differ in length")
    # Going through `apply` sees to the order and the bounds on which the kernels rely.
    update = Update(header.underlying, header.time, Quotes(**columns), header.spot, header.terms())
    stated_at = header.stated_at
    if stated_at is None:  # without the times, only a term that is not the default shows that it was stated
        stated_at = {name: to_micros(header.time) for name in TERMS if getattr(update.terms, name)}
    if not stated_at.keys() <= TERMS:
        raise ValueError("it names an unknown term")
    book = Ledger.for_picture(header.underlying).book.apply(update)
    level = header.level.to_level() if header.level else None
    ledger = Ledger.of(replace(book, dropped=header.dropped, stated_at=stated_at, level=level))
    for _ in range(header.waiting):
        ledger = ledger.add(receive(parts.pop(0)))
    return ledger
