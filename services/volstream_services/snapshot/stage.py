"""Quotes in, snapshots out.

A snapshot of a changed book is cut before a record that starts a new interval of event time, at the end of
a full picture, and when the feed has gone quiet. A feed that sets `cut` on its records decides alone, which
is why a replay gives the same snapshots at any speed.

With `economy` a cut gives only what has changed, and a snapshot is taken for a key frame now and then.

Reference data is joined at the cut. What was used is kept in the state, and a step that changes it cannot be
replayed, so a successor that steps old records again needs nothing from a topic that has since moved on.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

from volstream.calibration.prepare import take_snapshot
from volstream.errors import FitError
from volstream.market.book import Book
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_SECOND, from_micros, rfc3339, to_micros
from volstream.market.quotes import Quotes, Terms, Update
from volstream.market.reasons import Reason, count_reasons
from volstream.market.reference import ChainReference, Reference
from volstream.market.snapshot import Snapshot
from volstream.messages.changes import Frame, can_amend, encode_change
from volstream.messages.codec import UnreadableRecord, encode
from volstream.messages.quotes import encode_update, quote_count
from volstream.messages.retirement import Retirement
from volstream.messages.snapshots import encode_snapshot
from volstream_services.runtime.stage import Output, Step, Topic
from volstream_services.snapshot import checkpoint
from volstream_services.snapshot.event_time import TimeGuard
from volstream_services.snapshot.ledger import Ledger, Received, differ, receive
from volstream_services.snapshot.settings import SnapshotSettings
from volstream_services.snapshot.state import BookState

_SMALL_RECORD_BYTES = 4096


class SnapshotStage:
    def __init__(self, settings: SnapshotSettings | None = None, economy: bool = False) -> None:
        self.settings, self.economy = settings or SnapshotSettings(), economy
        self.guard = TimeGuard(self.settings)
        self.interval = round(self.settings.interval_seconds * MICROS_PER_SECOND)

    def start(self, underlying: str) -> BookState:
        return BookState(Ledger.of(Book.empty(underlying)))

    def step(
        self, state: BookState, record: bytes, now: datetime, reference: Reference | None = None
    ) -> Step[BookState]:
        """With no `reference`, that of the last cut stands."""
        received, underlying = receive(record), state.ledger.book.underlying
        if received.message.underlying != underlying:
            cause = f"the key is {underlying!r}, but the quotes are of {received.message.underlying!r}"
            raise UnreadableRecord(Reason.WRONG_KEY, cause)
        after, noted = self._note(state, [received])
        if noted:
            return Step(after, replayable=True)
        turn, fingerprint = _Turn(self, state, now, reference), _fingerprint(record)
        turn.state.last_record = fingerprint
        if fingerprint == state.last_record:
            turn.count({Reason.REPEATED: 1})
            turn.refused = Reason.REPEATED
            return turn.result()
        turn.check_against_clock(received)
        if state.held is not None:
            turn.judge_held(received)
        newest = turn.newest_time()
        turn.replayable &= not self.guard.needs_clock(received, newest)
        if self.guard.doubts(received, newest, now):
            turn.state.held = received
        else:
            turn.take(received)
        return turn.result()

    def replay(self, state: BookState, record: bytes) -> BookState:
        """`step` once more, in the mode in which it was first taken. A change of mode is always saved."""
        was_economy = state.sent is not None
        stage = self if was_economy == self.economy else SnapshotStage(self.settings, was_economy)
        return stage.step(state, record, datetime.now(UTC)).state

    def absorb(self, state: BookState, records: Iterable[bytes]) -> tuple[BookState, int]:
        """`step`, for as many of the first records as are small and give nothing; and how many those are."""
        return self._note(state, _while_small_and_readable(records))

    def _note(self, state: BookState, run: Iterable[Received]) -> tuple[BookState, int]:
        """Most records need only wait in the ledger, and a whole turn would cost far more."""
        if state.held is not None or state.picture is not None:
            return state, 0
        ledger, last, newest = state.ledger, state.last_record, None
        for received in run:
            fingerprint = _fingerprint(received.record)
            is_same_feed = received.message.replayed != state.live
            if fingerprint == last or not (is_same_feed and self._is_routine(ledger, received)):
                break
            ledger, last, newest = ledger.add(received), fingerprint, received.message
        if newest is None:
            return state, 0
        after = state.copy()
        after.ledger, after.last_record = ledger, last
        after.feed_cuts, after.made_at = newest.cut is not None, newest.made_at
        return after, ledger.waiting_count - state.ledger.waiting_count

    def _is_routine(self, ledger: Ledger, received: Received) -> bool:
        _, message, time = received
        cut = message.cut
        return (
            not (cut or message.full_picture)
            and message.underlying == ledger.book.underlying
            and (time == ledger.time or (time > ledger.time and self.guard.is_near(time, ledger.time)))
            and (cut is False or time // self.interval == ledger.time // self.interval)
            and ledger.has_room(received)
        )

    def quiet(self, state: BookState, now: datetime, reference: Reference | None = None) -> Step[BookState]:
        held = state.held if state.held is not None and self.guard.has_come(state.held.time, now) else None
        if held is None and (state.feed_cuts or not (state.changed or state.ledger.waiting_count)):
            return Step(state)
        turn = _Turn(self, state, now, reference)
        if held is not None:
            turn.state.held = None
            turn.take(held)
        if not turn.state.feed_cuts:
            turn.cut()
        return turn.result()

    def pass_on(self, order: Retirement) -> list[Output]:
        """To the calibrators, whichever topic they read."""
        topics = (Topic.SNAPSHOTS, Topic.CHANGES) if self.economy else (Topic.SNAPSHOTS,)
        return [Output(topic, encode(order)) for topic in topics]

    def save(self, state: BookState) -> bytes:
        return checkpoint.save(state)

    def load(self, saved: bytes) -> BookState:
        return checkpoint.load(saved)

    def warm_up(self) -> None:
        """Load the kernels, so that the first real snapshot does not wait for them."""
        time = datetime(2000, 1, 1, tzinfo=UTC)
        expiry, prices = to_micros(time + timedelta(days=30)), np.array([1.0, 6.0, 6.0, 1.0])
        quotes = Quotes.of(expiry, [95, 95, 105, 105], [0, 1, 0, 1], prices, prices + 0.1, to_micros(time))
        for american in (False, True):
            state = self.start("_")
            for now in (time, time + timedelta(seconds=1)):  # the second is held to the first's carry
                update = Update("_", now, quotes, 100.0, Terms(american), full_picture=True)
                state = self.step(state, encode_update(update)[0], now).state


class _Turn:
    """One step in the making: a copy of the state, and what is to be published and counted."""

    def __init__(
        self, stage: SnapshotStage, state: BookState, now: datetime, reference: Reference | None
    ) -> None:
        self.stage, self.state, self.now, self.reference = stage, state.copy(), now, reference
        self.outputs: list[Output] = []
        self.rejections: dict[Reason, int] = {}
        self.gauges: dict[str, float] = {}
        self.event_time: datetime | None = None
        self.quoted_at: datetime | None = None
        self.problem: str | None = None
        self.replayable = True
        self.refused: Reason | None = None

    def result(self) -> Step[BookState]:
        return Step(
            self.state,
            self.outputs,
            self.rejections,
            self.gauges,
            self.event_time,
            self.quoted_at,
            self.problem,
            self.replayable,
            self.refused,
        )

    def count(self, rejections: dict[Reason, int]) -> None:
        self.rejections = dict(Counter(self.rejections) + Counter(rejections))

    def report(self, reason: Reason, count: int, problem: str) -> None:
        self.count({reason: count})
        if self.state.problem != reason.label:
            self.state.problem, self.problem = reason.label, problem

    def newest_time(self) -> int:
        state = self.state
        return state.ledger.time if state.picture is None else state.picture.time

    def check_against_clock(self, received: Received) -> None:
        guard, state, newest = self.stage.guard, self.state, self.newest_time()
        if state.live and received.message.replayed:
            self.replayable = False
            guard.protect(received, newest, self.now, state.ledger.book.terms.simulated)
        if guard.is_ahead(newest, self.now) and not guard.is_near(newest, received.time):
            self.replayable = False
            if guard.is_of_present(received, self.now):
                name = received.message.underlying
                cause = (
                    f"its book was at {rfc3339(from_micros(newest))}, ahead of the clock, and starts afresh"
                )
                self.outputs += self.stage.pass_on(Retirement(retire=name, cause=cause))
                self.state = self.stage.start(name)
                self.state.last_record = state.last_record
                self.report(Reason.FUTURE_TIME, 1, cause)

    def judge_held(self, witness: Received) -> None:
        held, self.state.held = self.state.held, None
        assert held is not None
        if self.stage.guard.bears_out(witness, held, self.state.ledger.time):
            self.take(held)
        else:
            times = rfc3339(held.message.time), rfc3339(witness.message.time)
            self.report(Reason.FUTURE_TIME, 1, "dropped a record of {}, as the next was of {}".format(*times))

    def take(self, received: Received) -> None:
        state, message = self.state, received.message
        if received.time < state.ledger.time and self.stage.guard.is_too_late(received, state.ledger.time):
            self.report(Reason.LATE, quote_count(message), _late(received, state.ledger.time))
            self.refused = Reason.LATE
            return
        if state.picture is not None and received.time > state.picture.time:
            self.abandon_picture()
        if (
            message.cut is None
            and received.time // self.stage.interval > state.ledger.time // self.stage.interval
        ):
            self.cut()
        state.feed_cuts, state.made_at = message.cut is not None, message.made_at
        state.live = not message.replayed
        if message.full_picture:
            self.take_part(received)
            return
        state.ledger = state.ledger.add(received)
        if message.cut:
            self.cut_as_marked(received)
        elif state.ledger.is_full():
            self.enter()

    def take_part(self, received: Received) -> None:
        state, message = self.state, received.message
        came, parts = state.picture_parts
        if message.part == 1:
            self.abandon_picture()
            picture = Ledger.for_picture(message.underlying)
        elif (state.picture or state.ledger).time == received.time and message.part <= came:
            self.count({Reason.REPEATED: 1})  # a producer that reconnects sends its last records again
            self.refused = Reason.REPEATED
            return
        elif state.picture and (state.picture.time, came + 1, parts) == (
            received.time,
            message.part,
            message.parts,
        ):
            picture = state.picture
        else:
            self.abandon_picture()
            self.report(Reason.INCOMPLETE_PICTURE, 1, "dropped part of a full picture whose start is missing")
            self.refused = Reason.INCOMPLETE_PICTURE
            return
        picture, state.picture_parts = picture.add(received), (message.part, message.parts)
        if message.part == message.parts or picture.is_full():
            picture, dropped = picture.entered(self.stage.settings.max_contracts)
            self.count(dropped)
        state.picture = picture
        if message.part == message.parts:
            self.replace_book(picture, received)

    def replace_book(self, picture: Ledger, last: Received) -> None:
        self.enter()
        state = self.state
        book = picture.book.succeeding(state.ledger.book)
        self.count(dict(Counter(book.dropped) - Counter(picture.book.dropped)))
        state.changed |= differ(state.ledger.book, book)
        state.ledger, state.picture = picture._replace(book=book), None
        if last.message.cut is not False:
            self.cut_as_marked(last)

    def cut_as_marked(self, received: Received) -> None:
        self.enter()
        if self.state.changed:
            self.cut()
        else:
            self.count({Reason.REPEATED: 1})
            self.report(Reason.LATE, 0, _late(received, self.state.ledger.time))

    def abandon_picture(self) -> None:
        if self.state.picture is not None:
            self.state.picture, (came, parts) = None, self.state.picture_parts
            problem = f"dropped a full picture of which {came} of {parts} parts came in order"
            self.report(Reason.INCOMPLETE_PICTURE, came, problem)

    def enter(self) -> None:
        state, before = self.state, self.state.ledger.book
        state.ledger, dropped = state.ledger.entered(self.stage.settings.max_contracts)
        state.changed = state.changed or differ(before, state.ledger.book)
        self.count(dropped)

    def join_reference(self, chain: Chain) -> None:
        if self.reference is None:
            return
        chosen = self.reference.select(chain.underlying, chain.time) or None
        if chosen != self.state.reference:
            self.state.reference, self.replayable = chosen, False

    def send_change(self, frame: Frame) -> bool:
        """Whether a key frame is due too. Each underlying's come at its own offset, to spread the load."""
        state, chain = self.state, frame.chain
        period = round(self.stage.settings.key_frame_seconds * MICROS_PER_SECOND)
        phase, before = zlib.crc32(chain.underlying.encode()) * period >> 32, state.sent
        is_key = before is None or (
            (to_micros(chain.time) + phase) // period > (to_micros(before.chain.time) + phase) // period
        )
        if before is None or is_key or not can_amend(before, frame):
            before = None
        self.outputs.append(Output(Topic.CHANGES, encode_change(frame, before, state.made_at)))
        state.sent = frame._replace(sequence=before.sequence + 1) if before else frame
        self.event_time, self.quoted_at = chain.time, state.made_at
        return is_key

    def cut(self) -> None:
        self.enter()
        state = self.state
        if not state.changed:
            return
        state.changed = False
        chain, stale_after = state.ledger.book.chain(), self.stage.settings.stale_after_seconds
        self.join_reference(chain)
        self.replayable &= self.stage.economy == (state.sent is not None)
        if not self.stage.economy:
            state.sent = None
        elif not self.send_change(Frame(chain, state.reference, stale_after)):
            return
        try:
            with np.errstate(all="ignore"):
                snapshot = take_snapshot(
                    chain, timedelta(seconds=stale_after), reference=state.reference, prior=state.carry
                )
                self.outputs.append(
                    Output(Topic.SNAPSHOTS, encode_snapshot(snapshot, self.now, state.made_at))
                )
        except FitError as error:
            self.report(Reason.NO_FORWARD, len(chain), str(error))
            return
        # A quote is counted when it comes, and not again in each snapshot that holds it.
        self.count(count_reasons(snapshot.reason[chain.quotes.quoted_at > state.cut_time]))
        state.cut_time, state.problem, state.carry = state.ledger.time, None, snapshot.carry
        self.gauges, self.event_time, self.quoted_at = (
            _gauges(snapshot, state.reference),
            chain.time,
            state.made_at,
        )


def _fingerprint(record: bytes) -> tuple[int, int]:
    return len(record), zlib.crc32(record)


def _while_small_and_readable(records: Iterable[bytes]) -> Iterator[Received]:
    """The record that ends a run is read again by `step`, which would be dear for a large one."""
    with suppress(UnreadableRecord):
        for record in records:
            if len(record) > _SMALL_RECORD_BYTES:
                return
            yield receive(record)


def _gauges(snapshot: Snapshot, reference: ChainReference | None) -> dict[str, float]:
    gauges: dict[str, float] = {
        "contracts": len(snapshot.chain),
        "usable_quotes": int(np.count_nonzero(snapshot.reason == Reason.OK)),
        "stale_quotes": int(np.count_nonzero(snapshot.stale)),
    }
    if reference and reference.curve and reference.rate is None:
        age = snapshot.chain.time - datetime.fromordinal(reference.curve.day.toordinal()).replace(tzinfo=UTC)
        gauges["rate_curve_age_seconds"] = max(0.0, age.total_seconds())
    return gauges


def _late(received: Received, book_time: int) -> str:
    return (
        f"quotes of {rfc3339(received.message.time)} came when the book was already at "
        f"{rfc3339(from_micros(book_time))}, and give no snapshot, as event time only goes forward. To play "
        "old quotes again, run `volstream retire` first, or use a new VOLSTREAM_TOPIC_PREFIX"
    )
