"""The quotes topic: JSON by columns, which any Kafka client can send."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import chain, pairwise
from operator import attrgetter
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AwareDatetime, Field, Strict, StrictFloat, ValidationError, WrapValidator

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.market.book import MAX_EXPIRIES
from volstream.market.clock import MICROS_PER_YEAR, from_micros, to_micros
from volstream.market.quotes import Quotes, Update
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord, decode
from volstream.messages.market import COUNT_LIMIT, Count, MarketDocument, ReasonCounts, term_fields
from volstream.messages.quick_quotes import MAX_PARTS, QuickExpiry, QuickQuotes, quick_decode
from volstream.surface.document import Document, first_problem

MAX_RECORD_BYTES = 8 * 2**20
MAX_QUOTES_PER_RECORD = 100_000
# With every column at full precision, this many still fit Kafka's default limit of 1 MiB.
QUOTES_PER_PART = 5_000
_FIRST_YEAR, _LAST_YEAR = 1971, 2999
_EARLIEST_TRADE = MICROS_PER_YEAR  # an earlier one was sent in seconds or milliseconds

# A column stops at its first bad value: a million errors would take far more memory than the record.
Numbers = Annotated[list[StrictFloat | None], Field(fail_fast=True)]
_Instants = Annotated[list[Annotated[Count, Strict()] | None], Field(fail_fast=True)]
# The fields for the columns of `ACTIVITY`. Quotes can do without them, so a fault there refuses no record.
_ACTIVITY_FIELDS = ("open_interest", "traded_at_micros")


def _or_unknown(column: object, validate: Callable[[object], object]) -> object:
    try:
        return validate(column)
    except ValidationError:
        return None


class ExpiryQuotes(Document):
    """Columns of equal length. Prices are in the strike's currency; null or zero means absent."""

    expiry: AwareDatetime = Field(description="The settlement instant")
    strike: list[StrictFloat] = Field(fail_fast=True)
    right: list[Literal["C", "P"]] = Field(fail_fast=True)
    bid: Numbers
    ask: Numbers
    bid_size: Numbers | None = None
    ask_size: Numbers | None = None
    forward: StrictFloat | Numbers | None = Field(None, description="The venue's: one, or one for each quote")
    age_micros: Annotated[list[Count], Field(fail_fast=True)] | None = Field(
        None, description="How long before `time` each quote was made"
    )
    open_interest: Annotated[Numbers | None, WrapValidator(_or_unknown)] = Field(
        None, description="Null leaves a contract's as it was"
    )
    traded_at_micros: Annotated[_Instants | None, WrapValidator(_or_unknown)] = Field(
        None, description="Each contract's last trade, in microseconds since 1970 UTC. Null or 0 leaves it"
    )


_COLUMNS = [name for name in ExpiryQuotes.model_fields if name not in ("expiry", "strike", *_ACTIVITY_FIELDS)]
_columns_of = attrgetter(*_COLUMNS)


class QuotesMessage(MarketDocument):
    """One quote or a batch. A contract keeps its quote until a later one replaces it."""

    spot: StrictFloat | None = None
    expiries: list[ExpiryQuotes] = Field(max_length=MAX_EXPIRIES, fail_fast=True)
    full_picture: bool = Field(False, description="The quotes replace the whole book")
    part: int = Field(1, ge=1, description="This record's place in a full picture that is split")
    parts: int = Field(1, ge=1, le=MAX_PARTS, description="The number of records in that picture")
    cut: bool | None = Field(
        None, description="Whether to cut a snapshot after this record. If absent, the service decides"
    )
    replayed: bool = Field(False, description="`time` has nothing to do with the wall clock")
    dropped: ReasonCounts | None = Field(None, description="Rows that the feed could not use, by reason")

    def quote_count(self) -> int:
        return quote_count(self)

    def to_update(self) -> Update:
        quotes, dropped = quotes_of([self]), self.dropped or {}
        return Update(self.underlying, self.time, quotes, self.spot, self.terms(), self.full_picture, dropped)


AnyQuotes = QuotesMessage | QuickQuotes
_DEFAULTS = {name: field.default for name, field in QuotesMessage.model_fields.items()}


def quote_count(message: AnyQuotes) -> int:
    return sum([len(expiry.strike) for expiry in message.expiries])


def read_quotes(record: bytes) -> AnyQuotes:
    """`decode_quotes`, for a caller that only reads the fields."""
    message = quick_decode(record) if len(record) <= MAX_RECORD_BYTES else None
    if message is None:
        return decode_quotes(record)
    _check(message)
    return message


def decode_quotes(record: bytes) -> QuotesMessage:
    """Raises `UnreadableRecord`. Bad numbers pass, for the book to drop and count row by row."""
    if len(record) > MAX_RECORD_BYTES:
        cause = f"the record has {len(record):,} bytes, and the limit is {MAX_RECORD_BYTES:,}: split it"
        raise UnreadableRecord(Reason.RECORD_TOO_LARGE, cause)
    message = decode(QuotesMessage, record)
    _check(message)
    if b"NaN" in record:
        _spoil_nan_prices(message)
    return message


def _check(message: AnyQuotes) -> None:
    count = _row_count(message.expiries)
    if count > MAX_QUOTES_PER_RECORD:
        cause = f"the record has {count:,} quotes, and the limit is {MAX_QUOTES_PER_RECORD:,}: split it"
        raise UnreadableRecord(Reason.TOO_MANY_QUOTES, cause)
    if not _FIRST_YEAR <= message.time.year <= _LAST_YEAR:
        reason = Reason.FUTURE_TIME if message.time.year > _LAST_YEAR else Reason.UNREADABLE_RECORD
        raise UnreadableRecord(reason, f"time: the year must be from {_FIRST_YEAR} to {_LAST_YEAR}")
    if message.part > message.parts or (message.parts > 1 and not message.full_picture):
        raise UnreadableRecord(Reason.UNREADABLE_RECORD, "part: must be from 1 to `parts`, in a full picture")


def _row_count(expiries: Sequence[ExpiryQuotes | QuickExpiry]) -> int:
    total = 0
    for index, expiry in enumerate(expiries):
        count = len(expiry.strike)
        for column in _columns_of(expiry):
            if type(column) is list and len(column) != count:
                name = next(name for name in _COLUMNS if getattr(expiry, name) is column)
                cause = f"expiries.{index}.{name}: has {len(column)} values for {count} strikes"
                raise UnreadableRecord(Reason.UNREADABLE_RECORD, cause)
        total += count
    return total


def _spoil_nan_prices(message: QuotesMessage) -> None:
    """In an array NaN means absent, but one that was sent is a fault. As an infinity it gets counted."""
    for expiry in message.expiries:
        for prices in (expiry.bid, expiry.ask):
            prices[:] = [math.inf if price != price else price for price in prices]


def quotes_of(messages: Sequence[AnyQuotes], micros: Sequence[int] = ()) -> Quotes:
    """The rows of many messages in one go, since making arrays costs more than a small message does.

    `micros` are their times, if those are known already.
    """
    groups = [expiry for message in messages for expiry in message.expiries]
    counts = np.array([len(group.strike) for group in groups], np.int64)
    times = np.array(micros or [to_micros(message.time) for message in messages], np.int64)
    quoted_at = times.repeat([len(message.expiries) for message in messages]).repeat(counts)
    rights = "".join(chain.from_iterable([group.right for group in groups]))
    if any(group.age_micros for group in groups):
        ages = [group.age_micros or [0] * len(group.strike) for group in groups]
        quoted_at -= np.fromiter(chain.from_iterable(ages), np.int64)

    def column(parts: list[Any]) -> FloatArray:
        kinds = set(map(type, parts))
        if list not in kinds:
            return np.array(parts, np.float64).repeat(counts)
        if kinds == {list}:
            return np.fromiter(chain.from_iterable(parts), np.float64, len(rights))
        values: list[float | None] = []
        for part, count in zip(parts, counts.tolist(), strict=True):
            values += part if type(part) is list else [part] * count
        return np.fromiter(values, np.float64, len(values))

    def activity(name: str, least: int) -> FloatArray:
        parts = [getattr(group, name) for group in groups]
        values = column(
            [part if part and len(part) == size else None for part, size in zip(parts, counts, strict=True)]
        )
        return np.where((values >= least) & (values < np.inf), values, np.nan)

    has_activity = any([group.open_interest or group.traded_at_micros for group in groups])  # noqa: C419 (quicker)
    return Quotes.of(
        expiry=np.array([to_micros(group.expiry) for group in groups], np.int64).repeat(counts),
        strike=column([group.strike for group in groups]),
        is_call=np.frombuffer(rights.encode(), np.uint8) == ord("C"),
        bid=column([group.bid for group in groups]),
        ask=column([group.ask for group in groups]),
        quoted_at=quoted_at,
        bid_size=column([group.bid_size for group in groups]),
        ask_size=column([group.ask_size for group in groups]),
        forward=column([group.forward for group in groups]),
        open_interest=activity("open_interest", 0) if has_activity else np.nan,
        traded_at=np.nan_to_num(activity("traded_at_micros", _EARLIEST_TRADE)) if has_activity else 0,
    )


def encode_update(
    update: Update, made_at: datetime | None = None, cut: bool | None = None, replayed: bool = False
) -> list[bytes]:
    """One record, or several for a large update. Every float arrives exactly as it left."""
    return list(update_records(update, made_at, cut, replayed))


def update_records(
    update: Update, made_at: datetime | None = None, cut: bool | None = None, replayed: bool = False
) -> Iterator[bytes]:
    """`encode_update` a record at a time, so that the first can travel while the rest are made."""
    quotes, dropped = _finite(update)
    if (quotes.expiry[1:] < quotes.expiry[:-1]).any():
        quotes = quotes.take(np.argsort(quotes.expiry, kind="stable"))
    columns, pieces = _columns(quotes, to_micros(update.time)), _pieces(quotes)
    shared = {"version": 1, "underlying": update.underlying, "time": update.time, "spot": update.spot}
    shared |= {"made_at": made_at, "full_picture": update.full_picture, "replayed": replayed}
    for part, runs in enumerate(pieces, 1):
        own: dict[str, Any] = {"part": part, "parts": len(pieces)} if update.full_picture else {}
        own |= {"cut": cut, "dropped": dropped or None} if part == len(pieces) else {"cut": cut and False}
        own["expiries"] = [_expiry_quotes(quotes.expiry[run.start], columns, run) for run in runs]
        # A default is left out, except that of a term: to state it is to change what stands.
        given = {name: value for name, value in (shared | own).items() if value != _DEFAULTS[name]}
        try:
            message = QuotesMessage.model_validate(given | term_fields(update.terms))
        except ValidationError as error:
            raise InputError(f"cannot send {update.underlying[:80]!r}: {first_problem(error)}") from None
        yield message.__pydantic_serializer__.to_json(message, exclude_unset=True)


def _finite(update: Update) -> tuple[Quotes, dict[Reason, int]]:
    """JSON has no infinity, so such rows are counted here, as the book would count them."""
    quotes, dropped = update.quotes, Counter(update.dropped)
    no_strike = ~np.isfinite(quotes.strike)
    infinite = ~no_strike & (np.isinf(quotes.bid) | np.isinf(quotes.ask) | np.isinf(quotes.forward))
    dropped.update({Reason.BAD_STRIKE: int(no_strike.sum()), Reason.NOT_FINITE: int(infinite.sum())})
    unsendable = no_strike | infinite
    return quotes.take(~unsendable) if unsendable.any() else quotes, dict(+dropped)


def _columns(quotes: Quotes, time: int) -> dict[str, np.ndarray]:
    columns = {"strike": quotes.strike, "right": np.where(quotes.is_call, "C", "P")}
    columns |= {"bid": quotes.bid, "ask": quotes.ask}
    optional = {"bid_size": quotes.bid_size, "ask_size": quotes.ask_size, "forward": quotes.forward}
    columns |= {name: values for name, values in optional.items() if not np.isnan(values).all()}
    if (quotes.quoted_at < time).any():
        columns["age_micros"] = np.clip(time - quotes.quoted_at, 0, COUNT_LIMIT - 1)
    known = quotes.known_activity()
    if "open_interest" in known:
        columns["open_interest"] = quotes.open_interest
    if "traded_at" in known:
        traded_at = quotes.traded_at
        columns["traded_at_micros"] = np.where((traded_at > 0) & (traded_at < COUNT_LIMIT), traded_at, 0)
    return columns


def _pieces(quotes: Quotes) -> list[list[slice]]:
    """For each record, the rows of each of its expiries."""
    changes = np.flatnonzero(quotes.expiry[1:] != quotes.expiry[:-1]) + 1
    edges = sorted({*range(0, len(quotes), QUOTES_PER_PART), *changes.tolist(), len(quotes)})
    pieces: list[list[slice]] = []
    for start, stop in pairwise(edges):
        if start % QUOTES_PER_PART == 0 or len(pieces[-1]) == MAX_EXPIRIES:
            pieces.append([])
        pieces[-1].append(slice(start, stop))
    return pieces or [[]]


def _expiry_quotes(expiry: int, columns: dict[str, np.ndarray], rows: slice) -> ExpiryQuotes:
    own = {name: values[rows].tolist() for name, values in columns.items()}
    if "forward" in own and len(set(own["forward"])) == 1:
        own["forward"] = own["forward"][0]
    return ExpiryQuotes.model_construct(expiry=from_micros(expiry), **own)  # NaN is written as null
