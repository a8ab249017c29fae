"""The snapshots topic: an Arrow IPC stream with a row for each expiry, and its quotes in a list.

    polars.read_ipc_stream(record).explode("quotes").unnest("quotes")

NaN means absent. The schema's metadata holds a `SnapshotHeader` as JSON, under "volstream".
"""

from datetime import datetime

import numpy as np
from pydantic import AwareDatetime, Field

from volstream.calibration.prepare import quote_vols
from volstream.errors import InputError
from volstream.market.book import MAX_CONTRACTS, MAX_EXPIRIES, MAX_NUMBER, MAX_YEARS, MIN_STRIKE
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_YEAR, from_micros, to_micros
from volstream.market.curve import ForwardCurve
from volstream.market.quotes import Quotes
from volstream.market.reasons import Reason
from volstream.market.snapshot import Snapshot
from volstream.messages.arrow import Kind, Layout, Table
from volstream.messages.codec import UnreadableRecord, decode, encode
from volstream.messages.market import MarketDocument, ReasonCounts, term_fields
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
_IS_REASON = np.isin(np.arange(256), list(Reason))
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
        with np.errstate(all="ignore"):
            _check_expiries(table, time, header.contract_count)
            _check_rows(table)
        _require(
            not header.carry or len(header.carry.years) == header.expiry_count,
            "the carry is of other expiries",
        )
    except InputError as error:
        raise UnreadableRecord(Reason.UNREADABLE_RECORD, f"damaged snapshot: {error}") from None
    # Copies, as kernels are compiled for arrays that are aligned and can be written to.
    groups, starts = (
        {name: values.copy() for name, values in table.groups.items()},
        table.starts.astype(np.int64),
    )
    quotes = Quotes(
        expiry=groups["expiry"].repeat(np.diff(starts)),
        forward=table.items["venue_forward"].copy(),
        **{name: table.items[name].copy() for name in _QUOTE_COLUMNS},
    )
    chain = Chain(header.underlying, from_micros(time), quotes, header.spot, header.terms(), header.dropped)
    curve = ForwardCurve(groups["years"], groups["forward"], groups["discount"])
    carry = header.carry.to_carry() if header.carry else None
    curve = curve.following(carry, chain.terms.separate_futures)
    reference = header.reference.to_reference() if header.reference else None
    rows = {name: table.items[name].copy() for name in _SNAPSHOT_COLUMNS}
    return Snapshot(
        chain,
        groups["expiry"],
        starts,
        curve,
        groups["forward_error"],
        **rows,
        carry=carry,
        reference=reference,
        last_break=header.last_break.to_break() if header.last_break else None,
    ), header


def _require(holds: object, what: str) -> None:
    if not holds:
        raise InputError(what)


def _check_expiries(table: Table, time: int, contract_count: int) -> None:
    starts, groups, expiries = table.starts, table.groups, table.groups["expiry"]
    _require(0 < time < _LAST_TIME, "the time is out of range")
    _require(
        starts[0] == 0 and starts[-1] == contract_count and (starts[1:] > starts[:-1]).all(),
        "the expiries do not divide up the quotes",
    )
    _require(
        time < expiries[0] and expiries[-1] <= time + MAX_YEARS * MICROS_PER_YEAR,
        "an expiry is past or too far off",
    )
    _require((expiries[1:] > expiries[:-1]).all(), "the expiries are out of order")
    _require(
        (groups["years"] == (expiries - time) / MICROS_PER_YEAR).all(), "years do not match the expiries"
    )
    for name in ("forward", "discount"):
        _require(0 < groups[name].min() <= groups[name].max() < np.inf, f"a {name} is not a positive number")
    _require(groups["forward_error"].min() >= 0, "a forward's error is negative or not a number")


def _check_rows(table: Table) -> None:
    rows, strike, is_call = table.items, table.items["strike"], table.items["is_call"]
    _require(MIN_STRIKE < strike.min() <= strike.max() < MAX_NUMBER, "a strike is out of range")
    ordered = (strike[1:] > strike[:-1]) | ((strike[1:] == strike[:-1]) & (is_call[1:] > is_call[:-1]))
    ordered[table.starts[1:-1] - 1] = True
    _require(ordered.all(), "the contracts are out of order")
    for name in ("bid", "ask", "venue_forward"):
        _require(not ((rows[name] <= 0) | (rows[name] > MAX_NUMBER)).any(), f"{name} is out of range")
    _require(_IS_REASON[rows["reason"]].all(), "a reason is unknown")
    bid, ask = rows["european_bid"], rows["european_ask"]
    _require(not ((np.abs(bid) > MAX_NUMBER) | (np.abs(ask) > MAX_NUMBER)).any(), "a price is out of range")
    unusable = np.isnan(ask) | ~(rows["ask"] > 0) | (rows["bid"] > rows["ask"])
    _require(
        not (unusable & (rows["reason"] == 0)).any(), "a quote that is crossed or has no ask is marked usable"
    )
