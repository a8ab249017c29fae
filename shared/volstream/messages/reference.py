"""The messages of the reference topic, and the `Reference` that they add up to.

A record holds one day's curve, or one underlying's whole list of dividends or events. Compaction keeps the
last record of each key, so a date that is revised leaves no trace of the old one.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, RootModel, model_validator

from volstream.market.reasons import Reason
from volstream.market.reference import WHOLE_MARKET, Financing, Reference
from volstream.market.reference.values import MOST_SCHEDULED, name_key
from volstream.messages.codec import UnreadableRecord, decode
from volstream.messages.market import NAME_PATTERN
from volstream.surface.document import Document
from volstream.surface.reference_document import (
    Currency,
    CurveDocument,
    EventDocument,
    ExDateDocument,
    Rate,
)

LARGEST_RECORD_BYTES = 1 << 20
LARGEST_TABLE_BYTES = 64 << 20
KINDS = ("curve", "dividends", "events", "financing")
_BOOKKEEPING_BYTES = 512  # what a key costs beside its record


class _Header(Document):
    version: Literal[1]
    kind: Literal["curve", "dividends", "events", "financing"]


class CurveMessage(CurveDocument, _Header):
    """One day's zero rates. The key is curve/CURRENCY/DAY, with * if there is no currency."""

    kind: Literal["curve"]

    @property
    def key(self) -> str:
        return f"curve/{self.currency or WHOLE_MARKET}/{self.day}"


class _OfUnderlying(_Header):
    underlying: str = Field(pattern=f"^{NAME_PATTERN}$")

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.underlying}"


class DividendsMessage(_OfUnderlying):
    """All of an underlying's ex-dates, with the past year's. The key is dividends/UNDERLYING."""

    kind: Literal["dividends"]
    dividends: tuple[ExDateDocument, ...] = Field(max_length=MOST_SCHEDULED)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.underlying == WHOLE_MARKET:
            raise ValueError("dividends are of one underlying, not of the whole market")
        if len({each.day for each in self.dividends}) < len(self.dividends):
            raise ValueError("an ex-date is there twice: give the sum of its dividends")
        return self

    def to_value(self) -> object:
        return tuple(each.to_value() for each in self.dividends)


class EventsMessage(_OfUnderlying):
    """All of an underlying's coming events, or with * the whole market's. The key is events/UNDERLYING."""

    kind: Literal["events"]
    events: tuple[EventDocument, ...] = Field(max_length=MOST_SCHEDULED)

    def to_value(self) -> object:
        return tuple(each.to_value() for each in self.events)


class FinancingMessage(_OfUnderlying):
    """Of one underlying, or with * of all that have none of their own. The key is financing/UNDERLYING."""

    kind: Literal["financing"]
    currency: Currency | None = Field(None, description="Whose curves apply, in place of the conventions'")
    rate: Rate | None = Field(None, description="Continuous, as a fraction. It is used in place of a curve")
    dividend_yield: Rate | None = Field(None, description="Continuous, as a fraction")

    def to_value(self) -> object:
        return Financing(self.currency, self.rate, self.dividend_yield)


Message = CurveMessage | DividendsMessage | EventsMessage | FinancingMessage
_MESSAGES: dict[str, type[Message]] = dict(
    zip(KINDS, (CurveMessage, DividendsMessage, EventsMessage, FinancingMessage), strict=True)
)


class ReferenceMessage(RootModel[Annotated[Message, Field(discriminator="kind")]]):
    """A record replaces the last one of its key, and a null value withdraws it."""


def reference_messages(reference: Reference) -> Iterator[Message]:
    """The newest curves come first, so that a reader part of the way through never takes an old one."""

    def message(kind: str, **fields: Any) -> Message:
        return _MESSAGES[kind].model_validate({"version": 1, "kind": kind, **fields}, from_attributes=True)

    for curve in sorted(reference.curves, key=lambda each: each.day, reverse=True):
        yield message("curve", **dict(CurveDocument.model_validate(curve)))
    for name, dividends in reference.dividends.items():
        yield message("dividends", underlying=name, dividends=dividends)
    for name, events in reference.events.items():
        yield message("events", underlying=name, events=events)
    financing = dict(reference.financing)
    fixed = {name: x for name in ("rate", "dividend_yield") if (x := getattr(reference, name)) is not None}
    if fixed:
        financing[WHOLE_MARKET] = replace(financing.get(WHOLE_MARKET, Financing()), **fixed)
    for name, each in financing.items():
        fields = {"currency": each.currency, "rate": each.rate, "dividend_yield": each.dividend_yield}
        yield message("financing", underlying=name, **fields)


class _Entry(NamedTuple):
    timestamp: int
    size: int
    kind: str = ""  # none for a withdrawal
    name: str = ""
    value: Any = None


class ReferenceTable:
    """The last good record of each key. It comes out the same before and after the topic is compacted."""

    def __init__(self) -> None:
        self._entries: dict[tuple[int, bytes], _Entry] = {}  # in the order of their records
        self._size = 0
        self.spoilt: set[bytes] = set()  # keys whose last record is bad, so that an older one stands in

    def take(self, key: bytes | None, value: bytes | None, partition: int = 0, timestamp: int = 0) -> None:
        """Raises `UnreadableRecord`, and leaves the entries as they were."""
        key = key or b""
        old = self._entries.get((partition, key))
        try:
            entry = _read(key, value, timestamp)
            size = self._size + entry.size - (old.size if old else 0)
            if size > LARGEST_TABLE_BYTES:
                cause = f"the reference data is at its limit of {LARGEST_TABLE_BYTES >> 20} MiB"
                raise UnreadableRecord(Reason.RECORD_TOO_LARGE, f"{cause}: withdraw some")
        except UnreadableRecord:
            if old and old.kind:
                self.spoilt.add(key)
            raise
        self.spoilt.discard(key)
        self._entries.pop((partition, key), None)
        self._entries[partition, key], self._size = entry, size

    def reference(self) -> Reference:
        tables: dict[str, dict[str, Any]] = {kind: {} for kind in KINDS}
        for entry in self._standing():
            tables[entry.kind][entry.name] = entry.value
        curves = tuple(tables["curve"].values())
        return Reference(curves, tables["dividends"], tables["events"], financing=tables["financing"])

    def counts(self) -> Counter[str]:
        return Counter(entry.kind for entry in self._standing())

    def _standing(self) -> list[_Entry]:
        """Oldest first. Between partitions only the timestamps can tell which record is the later."""
        ordered = list(self._entries.items())
        if len({partition for partition, _ in self._entries}) > 1:
            ordered.sort(key=lambda each: (each[1].timestamp, each[0][0]))
        return [entry for entry in {key: entry for (_, key), entry in ordered}.values() if entry.kind]


def _read(key: bytes, value: bytes | None, timestamp: int) -> _Entry:
    if value is None:
        return _Entry(timestamp, len(key) + _BOOKKEEPING_BYTES)
    if len(value) > LARGEST_RECORD_BYTES:
        cause = f"the record has {len(value):,} bytes, and the limit is {LARGEST_RECORD_BYTES:,}"
        raise UnreadableRecord(Reason.RECORD_TOO_LARGE, cause)
    message = decode(_MESSAGES[decode(_Header, value).kind], value)
    if key != message.key.encode():
        raise UnreadableRecord(Reason.WRONG_KEY, f"the key of this record must be {message.key}")
    name = message.key if isinstance(message, CurveMessage) else name_key(message.underlying)
    size = len(key) + len(value) + _BOOKKEEPING_BYTES
    return _Entry(timestamp, size, message.kind, name, message.to_value())
