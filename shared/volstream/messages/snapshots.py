"""The snapshots topic: an Arrow IPC stream with a row for each expiry, and its quotes in a list.

    polars.read_ipc_stream(record).explode("quotes").unnest("quotes")

NaN means absent. The schema's metadata holds a `SnapshotHeader` as JSON, under "volstream".
"""

from datetime import datetime

import numpy as np
from pydantic import AwareDatetime, Field

from volstream.calibration.prepare import quote_vols
from volstream.errors import InputError
from volstream.market.book import MAX_CONTRACTS, MAX_EXPIRIES, MAX_NUMBER, MIN_STRIKE
from volstream.market.chain import Chain
from volstream.market.clock import from_micros, to_micros
from volstream.market.curve import ForwardCurve
from volstream.market.quotes import Quotes
from volstream.market.reasons import Reason
from volstream.market.snapshot import Snapshot
from volstream.messages.arrow import Kind, Layout, Table
from volstream.messages.codec import UnreadableRecord, decode, encode
from volstream.messages.market import MarketDocument, ReasonCounts, term_fields
from volstream.messages.snapshot_checks import check_values
from volstream.messages.status import BreakDocument
from volstream.surface.document import CarryDocument
from volstream.surface.reference_document import ReferenceDocument

_LAYOUT = Layout(
    "volstream",
    groups={
        **dict.fromkeys(("time", "expiry"), Kind.INSTANT),
        **dict.fromkeys(("years", "forward", "discount", "forward_error"), Kind.DOUBLE),
    },
    list_name="quotes",
    items={
        "strike": Kind.DOUBLE,
        "is_call": Kind.FLAG,
        **dict.fromkeys(("bid", "ask", "mid", "spread"), Kind.DOUBLE),
        **dict.fromkeys(("bid_vol", "mid_vol", "ask_vol"), Kind.SINGLE),
        **dict.fromkeys(("bid_size", "ask_size", "venue_forward"), Kind.DOUBLE),
        **dict.fromkeys(("european_bid", "european_ask"), Kind.DOUBLE),
        "quoted_at": Kind.INSTANT,
        "stale": Kind.FLAG,
        "reason": Kind.CODE,
    },
)
_QUOTE_COLUMNS = ("strike", "is_call", "bid", "ask", "bid_size", "ask_size", "quoted_at")
_SNAPSHOT_COLUMNS = ("reason", "stale", "european_bid", "european_ask")
_LAST_TIME = to_micros(datetime.fromisoformat("3000-01-02T00:00Z"))


class SnapshotHeader(MarketDocument):
    quoted_at: AwareDatetime | None = Field(None, description="When the feed made the newest record in it")
    spot: float | None = Field(None, gt=MIN_STRIKE, lt=MAX_NUMBER)
    expiry_count: int = Field(ge=1, le=MAX_EXPIRIES)
    contract_count: int = Field(ge=1, le=MAX_CONTRACTS)
    dropped: ReasonCounts = Field(description="Rows that did not reach the book, since the last full picture")
    rejections: ReasonCounts = Field(description="Those, and the book's quotes that cannot be fitted")
    carry: CarryDocument | None = None
    reference: ReferenceDocument | None = Field(None, description="The reference data that was used, if any")
    last_break: BreakDocument | None = Field(
        None, description="The one under way, or else the last there was"
    )


def encode_snapshot(snapshot: Snapshot, made_at: datetime, quoted_at: datetime | None = None) -> bytes:
    chain, quotes, curve = snapshot.chain, snapshot.chain.quotes, snapshot.curve
    header = SnapshotHeader(
        version=1,
        underlying=chain.underlying,
        time=chain.time,
        made_at=made_at,
        quoted_at=quoted_at,
        spot=chain.spot,
        expiry_count=len(snapshot.expiries),
        contract_count=len(chain),
        dropped=dict(sorted(chain.dropped.items())),
        rejections=dict(sorted(snapshot.rejections().items())),
        carry=CarryDocument.of(snapshot.carry) if snapshot.carry else None,
        reference=ReferenceDocument.of(snapshot.reference) if snapshot.reference else None,
        last_break=BreakDocument.of(snapshot.last_break) if snapshot.last_break else None,
        **term_fields(chain.terms),
    )
    expiries = {
        "time": np.full(len(snapshot.expiries), to_micros(chain.time)),
        "expiry": snapshot.expiries,
        "years": curve.years,
        "forward": curve.forwards,
        "discount": curve.discounts,
        "forward_error": snapshot.forward_errors,
    }
    rows = {
        **{name: getattr(quotes, name) for name in _QUOTE_COLUMNS},
        **{name: getattr(snapshot, name) for name in _SNAPSHOT_COLUMNS},
        **dict(zip(("bid_vol", "mid_vol", "ask_vol"), quote_vols(snapshot), strict=True)),
        "mid": 0.5 * (quotes.bid + quotes.ask),
        "spread": quotes.ask - quotes.bid,
        "venue_forward": quotes.forward,
    }
    return _LAYOUT.write(encode(header), Table(expiries, snapshot.starts, rows))


def looks_like_snapshot(record: bytes) -> bool:
    """A glance at both ends, which says nothing of the values between."""
    return (_LAYOUT.note(record) or b"").startswith(b'{"version":1,')


def read_header(record: bytes) -> SnapshotHeader:
    note = _LAYOUT.note(record)
    if note is not None:
        return decode(SnapshotHeader, note)
    if b'{"version":' in record[:65_536] and b'{"version":1,' not in record[:65_536]:
        raise UnreadableRecord(Reason.UNKNOWN_VERSION, "version: this release reads snapshots of version 1")
    raise UnreadableRecord(Reason.UNREADABLE_RECORD, "not a whole snapshot in Arrow IPC")


def decode_snapshot(record: bytes) -> tuple[Snapshot, SnapshotHeader]:
    """Raises `UnreadableRecord` unless everything holds that compiled kernels take on trust."""
    header = read_header(record)
    time = to_micros(header.time)
    try:
        table = _LAYOUT.read(record, header.expiry_count, header.contract_count)
        # Copies, as kernels are compiled for arrays that are aligned and can be written to.
        groups, starts = (
            {name: each.copy() for name, each in table.groups.items()},
            table.starts.astype(np.int64),
        )
        rows = {
            name: table.items[name].copy() for name in (*_QUOTE_COLUMNS, *_SNAPSHOT_COLUMNS, "venue_forward")
        }
        _require(0 < time < _LAST_TIME, "the time is out of range")
        check_values(time, starts, groups, rows)
        _require(
            not header.carry or len(header.carry.years) == header.expiry_count,
            "the carry is of other expiries",
        )
    except InputError as error:
        raise UnreadableRecord(Reason.UNREADABLE_RECORD, f"damaged snapshot: {error}") from None
    quotes = Quotes(
        expiry=groups["expiry"].repeat(starts[1:] - starts[:-1]),
        forward=rows["venue_forward"],
        **{name: rows[name] for name in _QUOTE_COLUMNS},
    )
    chain = Chain(header.underlying, from_micros(time), quotes, header.spot, header.terms(), header.dropped)
    curve = ForwardCurve(groups["years"], groups["forward"], groups["discount"])
    carry = header.carry.to_carry() if header.carry else None
    curve = curve.following(carry, chain.terms.separate_futures)
    reference = header.reference.to_reference() if header.reference else None
    return Snapshot(
        chain,
        groups["expiry"],
        starts,
        curve,
        groups["forward_error"],
        **{name: rows[name] for name in _SNAPSHOT_COLUMNS},
        carry=carry,
        reference=reference,
        last_break=header.last_break.to_break() if header.last_break else None,
    ), header


def _require(holds: object, what: str) -> None:
    if not holds:
        raise InputError(what)
