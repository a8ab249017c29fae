"""Takes records through the stage, one underlying after another, so that none can starve the rest."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import takewhile
from operator import attrgetter
from typing import Any

import structlog

from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord, decode, encode
from volstream.messages.dead_letter import DeadLetter
from volstream.messages.market import is_underlying
from volstream.messages.retirement import Retirement, is_retirement
from volstream_services.runtime.inflation import OVERSIZED
from volstream_services.runtime.runner.accounts import HANDED_ON, Accounts
from volstream_services.runtime.runner.bookmark import Refused
from volstream_services.runtime.runner.holdings import Lane, Outgoing, Partition, Record
from volstream_services.runtime.runner.line import Line
from volstream_services.runtime.runner.ownership import Origin, claim_after, home_partition, origin_of
from volstream_services.runtime.runner.reference import ReferenceFollower, Refusal
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.service import Service
from volstream_services.runtime.stage import Output, Step, Topic

log = structlog.get_logger()

_SHOWN_KEY_BYTES = 256
_MOST_WAITING = 2  # of one underlying's records, before a worker that skips passes any over
_ESCAPE_GROWTH = 8  # JSON spends up to six bytes on one, and a dead letter must itself fit in a record


class Worker:
    def __init__(self, service: Service, role: Role, follower: ReferenceFollower | None = None) -> None:
        self.follower = follower
        self.partitions: dict[int, Partition] = {}
        self.let_go: dict[int, Partition] = {}  # until the next assignment, in case the topic was deleted
        self.accounts = Accounts(service)
        self._partition_count = 0  # of the source, once it is known
        self.group = service.settings.topic_prefix + role.group
        self._service, self._settings, self._metrics = service, service.settings, service.metrics
        self._role = role
        self._is_whole = role.is_whole if service.settings.skip else None
        self._turns = Line(service.settings.first_underlyings)
        self.is_urgent = False  # one of those has something to publish
        self._has_new_lanes = False
        self._refusals_seen: tuple[Refusal, ...] = ()
        self._step_seconds = service.metrics.histogram(f"{role.step_name}_duration", "One step of the stage")

    @property
    def skips(self) -> bool:
        return self._is_whole is not None

    @property
    def has_work(self) -> bool:
        return bool(self._turns)

    @property
    def lane_count(self) -> int:
        return sum(len(partition.lanes) for partition in self.partitions.values())

    @property
    def has_outputs(self) -> bool:
        return any(partition.outbox for partition in self.partitions.values())

    def hold(self, partitions: Iterable[Partition]) -> None:
        """Lets go of all others, with their uncommitted work."""
        before, self.partitions = self.partitions, {partition.number: partition for partition in partitions}
        for number, partition in before.items():
            if self.partitions.get(number) is not partition:
                self.let_go[number] = partition
                self.accounts.pass_over(HANDED_ON, partition.drop_waiting())
        self._refusals_seen, self._has_new_lanes = (), True
        self._turns.keep(lambda _, held: self.partitions.get(held.number) is held)

    def rewind(self, partition: Partition) -> None:
        self.accounts.pass_over(HANDED_ON, partition.drop_waiting())
        partition.rewind()
        for underlying in partition.lanes:
            self.accounts.disturb(underlying, Reason.REWOUND)

    def lay_out(self, count: int) -> None:
        """Given the number of the source's partitions, hands over the underlyings that have moved."""
        if self.partitions:
            self.let_go = {}
        if count == self._partition_count and not self._has_new_lanes:
            return
        self._partition_count, self._has_new_lanes = count, False
        if self._role.hand_over is None:
            return
        for partition in self.partitions.values():
            for lane in [x for x in partition.lanes.values() if not self._is_home(partition, x.underlying)]:
                log.warning("it has moved to another partition", underlying=lane.underlying)
                self.accounts.disturb(lane.underlying, Reason.NOT_OWNER)
                self.publish(partition, lane.underlying, self._role.hand_over(lane.state, datetime.now(UTC)))
                for _ in partition.take(lane, len(lane.queue)) if lane.queue else ():
                    self.accounts.refuse(lane.underlying, Reason.NOT_OWNER)
                self._forget(partition, lane)
        self._turns.keep(lambda lane, held: held.lanes.get(lane.underlying) is lane)

    def _is_home(self, partition: Partition, underlying: str) -> bool:
        count = self._partition_count
        return not count or home_partition(underlying.encode(), count) == partition.number

    def publish(self, partition: Partition, underlying: str, outputs: Sequence[Output]) -> None:
        if outputs:
            headers = Origin(partition.number, self._is_home(partition, underlying)).headers()
        for output in outputs:
            key = self._role.key(output.topic, underlying)
            partition.outbox.append(Outgoing(output.topic, key, output.value or None, headers))

    def receive(self, partition: Partition, records: list[Any]) -> None:
        now = time.time()
        lanes: dict[bytes | None, Lane | None] = {}  # so that a key is checked once, not for each record
        for each in records:
            record = Record(each.offset, each.value or b"", False, min(each.timestamp, int(1000 * now)))
            lane = lanes[each.key] = lanes.get(each.key) or self._lane_for(partition, each.key, record, now)
            if lane is None:
                continue
            if record.offset <= lane.done:  # by the partition's last owner
                self.accounts.pass_over(Reason.REPEATED.label)
            elif self._role.hand_over is None or self._is_from_owner(lane, each):
                self._enqueue(partition, lane, record)
                lane.arrived_at, lane.told_quiet = now, False
        self.accounts.read()
        partition.next_offset, partition.heard_at = records[-1].offset + 1, records[-1].timestamp + 1
        partition.screened = max(partition.screened, partition.next_offset)
        self._metrics.records_in.labels(self._role.source).inc(len(records))

    def _lane_for(self, partition: Partition, key: bytes | None, record: Record, now: float) -> Lane | None:
        """None once the record has been accounted for."""
        underlying = None
        try:
            if key is None:
                self._check_size("the record", record.value)
            underlying = _underlying(key)
            if underlying not in partition.lanes and record.offset >= partition.screened:
                if self._role.hand_over and not self._is_home(partition, underlying):
                    self._turn_away(
                        underlying, f"its key belongs to another partition than {partition.number}"
                    )
                    return None
                if not is_retirement(record.value):
                    self._check_room()
                state = self._role.stage.start(underlying)
                partition.lanes[underlying] = Lane(underlying, state, record.offset - 1, now, now)
        except UnreadableRecord as error:
            if record.offset >= partition.screened:
                self.accounts.refuse(underlying, error.reason)
                self._refuse(partition, key, record, error.reason, str(error))
                return None
        if (lane := partition.lanes.get(underlying or "")) is None:
            self.accounts.pass_over(Reason.REPEATED.label)
        return lane

    def _is_from_owner(self, lane: Lane, record: Any) -> bool:
        if (origin := origin_of(record.headers)) is None or is_retirement(record.value or b""):
            return True
        if (claim := claim_after(lane.claim, origin, record.timestamp / 1000)) is None:
            places = f"{lane.claim and lane.claim.partition}, which is used, and {origin.partition}"
            self._turn_away(lane.underlying, f"its quotes are being sent to two partitions: {places}")
            return False
        lane.claim = claim
        return True

    def _turn_away(self, underlying: str, cause: str) -> None:
        self._metrics.reject({Reason.NOT_OWNER: 1})
        self.accounts.refuse(underlying, Reason.NOT_OWNER)
        self.accounts.warn("not from its owner", "", underlying=underlying, cause=cause)

    def _check_room(self) -> None:
        limit = self._settings.max_underlyings
        if self.lane_count >= limit:
            cause = f"this worker already holds {limit} underlyings: add workers, or raise max_underlyings"
            raise UnreadableRecord(Reason.TOO_MANY_UNDERLYINGS, cause)

    def _enqueue(self, partition: Partition, lane: Lane, record: Record) -> None:
        fits = len(record.value) <= self._settings.max_record_bytes
        if self._is_whole and fits and self._is_whole(record.value):
            record = record._replace(whole=True)
            if older := next((each for each in reversed(lane.queue) if each.whole), None):
                lane.queue.remove(older)
                self._metrics.reject({Reason.SKIPPED: 1})
                self.accounts.pass_over(Reason.SKIPPED.label)
        lane.queue.append(record)
        partition.queued_bytes += record.weight
        self._turns.join(lane, partition, record.written_at / 1000)

    def refuse_reference(self, count_partitions: Callable[[], int]) -> None:
        """Every worker meets each bad record, so only one partition's owner answers for it.

        That partition's bookmark says how far it has got, in the same transaction as the dead letters.
        """
        refusals = self.follower.refusals if self.follower else ()
        if refusals == self._refusals_seen or not (count := count_partitions()):
            return
        self._refusals_seen = refusals
        for each in refusals:
            if (partition := self.partitions.get(each.partition % count)) is None:
                continue
            mark = partition.refused
            before = mark.before if mark and mark.topic_id == each.topic_id else {}
            if each.offset >= before.get(each.partition, 0):
                record, origin = Record(each.offset, each.value), (Topic.REFERENCE, each.partition)
                self._refuse(partition, each.key, record, each.reason, each.cause, origin)
                before = before | {each.partition: each.offset + 1}
                partition.refused = Refused(topic_id=each.topic_id, before=before)

    def mark_quiet_lanes(self) -> None:
        """Silence counts only up to where the partition has been read: a backlog is not a quiet market."""
        now = time.time()
        for partition in self.partitions.values():
            for lane in [each for each in partition.lanes.values() if not each.queue]:
                if partition.complete_at - lane.arrived_at < self._settings.quiet_seconds:
                    continue
                if not lane.told_quiet:
                    self._turns.join(lane, partition, now)
                elif now - max(lane.published_at, lane.arrived_at) > self._settings.forget_after_seconds:
                    log.info("forgetting an idle underlying", underlying=lane.underlying)
                    if self._role.hand_over:
                        cause = f"nothing came for {self._settings.forget_after_seconds:g} s"
                        self._retire(partition, lane, Retirement(retire=lane.underlying, cause=cause))
                    self._forget(partition, lane)

    def work(self, seconds: float) -> None:
        """At least one step. A lane with more to do goes to the back of the line."""
        deadline = time.monotonic() + seconds
        allowance = self._role.replay_seconds / max(self.lane_count, 1)
        try:
            while self._turns:
                self._service.busy_since = started = time.monotonic()
                lane, partition = self._turns.next()
                if not lane.queue:
                    self._tell_quiet(partition, lane)
                elif not self._absorb(partition, lane):
                    self._pass_over(partition, lane)
                    self._step(partition, lane)
                spent = time.monotonic() - started
                self._turns.served(lane, time.time(), spent)
                lane.replay_seconds += spent
                lane.unsaved |= lane.replay_from is not None and lane.replay_seconds > allowance
                if lane.queue:
                    self._turns.join(lane, partition, lane.queue[0].written_at / 1000)
                elif not lane.proven:  # or stray keys would use up the room for underlyings
                    self._forget(partition, lane)
                if time.monotonic() > deadline or self._service.stop.is_set():
                    return
        finally:
            self._service.busy_since = None

    def _absorb(self, partition: Partition, lane: Lane) -> int:
        """Many records in one turn, as a turn costs more than a small record does."""
        if self._role.absorb is None or not lane.proven or len(lane.queue) < 2:
            return 0
        started, limit = time.perf_counter(), self._settings.max_record_bytes
        values = takewhile(lambda value: len(value) <= limit, map(attrgetter("value"), lane.queue))
        try:
            lane.state, count = self._role.absorb(lane.state, values)
        except Exception:  # taken one at a time, the record at fault becomes a dead letter
            return 0
        if count:
            partition.take(lane, count)
            self.accounts.used(count)
            self._step_seconds.observe((time.perf_counter() - started) / count, times=count)
        return count

    def _pass_over(self, partition: Partition, lane: Lane) -> None:
        """Leaves the newest record, or the first that needs a step of its own."""
        if self._role.pass_over is None or not self._settings.skip or len(lane.queue) <= _MOST_WAITING:
            return
        with suppress(Exception):  # the step makes a dead letter of it
            while len(lane.queue) > 1:
                self._check_size("the record", lane.queue[0].value)
                lane.state, lane.unsaved = self._role.pass_over(lane.state, lane.queue[0].value), True
                partition.take(lane, 1)
                self._metrics.reject({Reason.SKIPPED: 1})
                self.accounts.pass_over(Reason.SKIPPED.label)

    def _step(self, partition: Partition, lane: Lane) -> None:
        (record,) = partition.take(lane, 1)
        started = time.perf_counter()
        try:
            self._check_size("the record", record.value)
            if self._role.retire and is_retirement(record.value):
                self._retire(partition, lane, decode(Retirement, record.value))
                self.accounts.used()
                return
            step = self._attempt(partition, lane, self._role.stage.step, record.value)
        except UnreadableRecord as error:
            lane.unsaved = True
            self.accounts.refuse(lane.underlying, error.reason)
            self._refuse(partition, lane.underlying.encode(), record, error.reason, str(error))
        else:
            if step.refused:
                self.accounts.refuse(lane.underlying, step.refused)
            else:
                self.accounts.used()
            lane.proven = True
            lane.unsaved |= not step.replayable
            self._step_seconds.observe(time.perf_counter() - started)

    def _retire(self, partition: Partition, lane: Lane, order: Retirement) -> None:
        """The lane goes, unless records wait behind the order."""
        assert self._role.retire is not None
        if order.retire != lane.underlying:
            raise UnreadableRecord(Reason.WRONG_KEY, f"the order is to retire {order.retire[:64]!r}")
        lane.unsaved = True
        # An order goes to every partition of the quotes, and most of them have never seen the underlying.
        if not (lane.proven or self._is_home(partition, lane.underlying)):
            return
        if (outputs := self._role.retire(lane.state, order, datetime.now(UTC))) is not None:
            log.info("retired", underlying=lane.underlying, cause=order.cause)
            self.publish(partition, lane.underlying, outputs)
            lane.state, lane.proven = self._role.stage.start(lane.underlying), False
            lane.gauges, lane.event_time, lane.published_at = {}, None, time.time()

    def _tell_quiet(self, partition: Partition, lane: Lane) -> None:
        lane.told_quiet, before = True, lane.state
        try:
            self._attempt(partition, lane, self._role.stage.quiet)
        except UnreadableRecord as error:
            self._metrics.reject({error.reason: 1})
        lane.unsaved |= lane.state is not before

    def _attempt(
        self, partition: Partition, lane: Lane, action: Callable[..., Step[Any]], *record: bytes
    ) -> Step[Any]:
        """A step that fails in any way leaves its lane as it was, and every other lane alone."""
        joined = [self.follower.reference] if self.follower else []
        try:
            step = action(lane.state, *record, datetime.now(UTC), *joined)
        except UnreadableRecord:
            raise
        except Exception as error:
            log.exception("the stage failed", underlying=lane.underlying)
            raise UnreadableRecord(Reason.STAGE_FAILED, f"{type(error).__name__}: {error}") from None
        if step.outputs or step.rejections or step.gauges or step.problem:  # most records of quotes give none
            self._accept(partition, lane, step)
        lane.state = step.state
        return step

    def _accept(self, partition: Partition, lane: Lane, step: Step[Any]) -> None:
        for output in step.outputs:
            self._check_size(f"its output for {output.topic}", output.value)
        now = time.time()
        self.publish(partition, lane.underlying, step.outputs)
        self.is_urgent |= bool(step.outputs) and lane.underlying in self._turns.first
        if step.event_time:
            self.accounts.produced()
            lane.event_time, lane.published_at = step.event_time, now
            partition.quoted_at += [step.quoted_at] if step.quoted_at else []
        if step.gauges:
            lane.gauges = lane.gauges | {name: (value, now) for name, value in step.gauges.items()}
        if step.problem:
            kind = " ".join(sorted(each.label for each in step.rejections if each.is_of_record))
            self.accounts.warn("nothing published", kind, underlying=lane.underlying, cause=step.problem)
        self.accounts.reject(lane.underlying, step.rejections)

    def _check_size(self, what: str, value: bytes) -> None:
        if value == OVERSIZED:
            raise UnreadableRecord(Reason.RECORD_TOO_LARGE, OVERSIZED.decode())
        if len(value) > (limit := self._settings.max_record_bytes):
            cause = f"{what} has {len(value):,} bytes, and max_record_bytes is {limit:,}"
            raise UnreadableRecord(Reason.RECORD_TOO_LARGE, cause)

    def _refuse(
        self,
        partition: Partition,
        key: bytes | None,
        record: Record,
        why: Reason,
        cause: str,
        origin: tuple[Topic, int] | None = None,
    ) -> None:
        topic, number = origin or (self._role.source, partition.number)
        key = key and key[:_SHOWN_KEY_BYTES]
        facts: dict[str, Any] = {
            "underlying": (key or b"").decode(errors="replace"),
            "topic": self._settings.topic(topic),
            "partition": number,
            "offset": record.offset,
            "reason": why.label,
            "cause": cause[:500].encode(errors="replace").decode(),
        }
        keep_bytes = self._settings.max_record_bytes // _ESCAPE_GROWTH
        letter = DeadLetter.of(record.value, keep_bytes, time=datetime.now(UTC), group=self.group, **facts)
        partition.outbox.append(Outgoing(Topic.DEAD_LETTER, key, encode(letter)))
        self._metrics.dead_letters.labels(why.label).inc()
        self._metrics.reject({why: 1})
        self.accounts.warn("dead letter", why.label, **facts)

    def _forget(self, partition: Partition, lane: Lane) -> None:
        del partition.lanes[lane.underlying]
        if lane.saved_offset is not None:
            partition.forgotten.append(lane.underlying)


def _underlying(key: bytes | None) -> str:
    if not key:
        raise UnreadableRecord(Reason.WRONG_KEY, "the record has no key: send the underlying as its key")
    with suppress(UnicodeDecodeError):
        if is_underlying(name := key.decode()):
            return name
    cause = "a key must be 1 to 64 characters of UTF-8, with no control character and no @"
    raise UnreadableRecord(Reason.WRONG_KEY, cause)
