"""One stay in the consumer group: read, step, commit, and follow the assignment."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import TypeVar

import structlog
from kafka.errors import KafkaTimeoutError

from volstream_services.runtime.runner.instruments import Instruments
from volstream_services.runtime.runner.legacy import inherit
from volstream_services.runtime.runner.member import Assignment, Member
from volstream_services.runtime.runner.restore import restore
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.runner.source import SourceWatch
from volstream_services.runtime.runner.switch import locate, take_up
from volstream_services.runtime.runner.worker import Worker
from volstream_services.runtime.runner.writer import Writer, fence_predecessors
from volstream_services.runtime.service import Service

log = structlog.get_logger()

Result = TypeVar("Result")

_SLICE_SECONDS = 0.1  # with a backlog, this much work shares one transaction
_COMMIT_SECONDS, _UNCOMMITTED_WORK_SECONDS = 5, 0.5  # after which it commits with nothing to publish
# A transaction costs as much as several small steps, so a worker with many underlyings spaces them out.
_SPACING_SECONDS_EACH, _MOST_SPACING_SECONDS = 0.002, 0.2
_LOOK_SECONDS = 0.25
_IDLE_POLL_MS = 100
_JOIN_CHECK_SECONDS = 3


class Session:
    def __init__(
        self, service: Service, role: Role, worker: Worker, instruments: Instruments, resources: ExitStack
    ) -> None:
        self._service, self._settings = service, service.settings
        self._role, self._worker, self._instruments = role, worker, instruments
        if worker.follower:
            worker.follower.ask_for_end()
        self._watch = SourceWatch(service, self._settings.topic(role.source), resources)
        self._member = Member(self._settings, role, worker, resources)
        self._adopted: Assignment | None = None
        self._writer: Writer | None = None
        resources.callback(self._close_writer)
        self._executor = resources.enter_context(ThreadPoolExecutor(1, thread_name_prefix="stage"))
        self._committed_at = self._looked_at = self._read_at = time.monotonic()
        self._uncommitted_seconds = 0.0

    def run(self) -> None:
        while not self._service.stop.is_set():
            if self._settle() and self._read():
                self._work()
                self._do_chore()
                self._look_around()
        self._commit(math.inf)
        self._worker.accounts.sum_up(at_once=True)

    def _work(self) -> None:
        worker, started = self._worker, time.monotonic()
        if worker.has_work and (not worker.has_outputs or self._spacing_left()):
            self._work_until(started + _SLICE_SECONDS)
            self._uncommitted_seconds += time.monotonic() - started
        is_due = started - self._committed_at > _COMMIT_SECONDS
        is_due |= self._uncommitted_seconds > _UNCOMMITTED_WORK_SECONDS
        is_due |= any(each.unmarked for each in worker.partitions.values())
        if is_due or (worker.has_outputs and not self._spacing_left()):
            self._commit(time.time() - self._role.save_seconds)

    def _spacing_left(self) -> float:
        """The seconds until the next transaction may begin."""
        spacing = min(_SPACING_SECONDS_EACH * self._worker.lane_count, _MOST_SPACING_SECONDS)
        return 0.0 if self._worker.is_urgent else max(self._committed_at + spacing - time.monotonic(), 0.0)

    def _do_chore(self) -> None:
        is_idle = not (self._worker.has_work or self._worker.has_outputs)
        if is_idle and self._role.chore and (chore := self._role.chore()):
            self._patiently(chore)

    def _work_until(self, deadline: float) -> None:
        """A fetch brings only one large record, and a commit for each would cost as much as its step."""
        while True:
            self._patiently(lambda: self._worker.work(deadline - time.monotonic()))
            if time.monotonic() > deadline or not self._read_on():
                return

    def _read_on(self) -> bool:
        """Whether a backlog had more work ready. A worker that skips has read to the end already."""
        worker, member = self._worker, self._member
        if worker.skips or self._service.stop.is_set() or member.assignment is not self._adopted:
            return False
        return worker.has_outputs and not member.fetched_all() and self._read() and worker.has_work

    def _settle(self) -> bool:
        """True when the worker holds exactly what the group has assigned to it."""
        assignment = self._member.assignment
        if assignment is None:
            self._await_assignment()
        elif assignment is not self._adopted:
            self._adopt(assignment)
        else:
            self._service.ready = True
            return True
        return False

    def _await_assignment(self) -> None:
        """Polls with hardly a gap: the client throws away a join that ends between two polls."""
        started = checked = time.monotonic()
        longest = self._settings.poll_interval_seconds + 2 * self._settings.session_timeout_seconds
        while self._member.assignment is None and not self._service.stop.is_set():
            self._member.stay()
            if self._member.assignment is None and time.monotonic() - checked > _JOIN_CHECK_SECONDS:
                self._member.check_broker()
                checked = time.monotonic()
                if checked - started > longest:
                    raise KafkaTimeoutError(f"group {self._worker.group} did not settle")

    def _adopt(self, assignment: Assignment) -> None:
        """Keeps a partition, with any work in hand, only if nobody else has committed to it meanwhile."""
        group, held = self._worker.group, self._worker.partitions
        self._worker.hold(held[number] for number in held if number in assignment.partitions)
        self._patiently(lambda: self._become_writer(assignment))
        self._member.check_seats()
        found = {number: locate(self._member, self._role, number) for number in sorted(assignment.partitions)}
        commits = {number: each.commit for number, each in found.items()}
        kept = {number: held[number] for number in commits if number in held}
        kept = {number: each for number, each in kept.items() if each.committed == commits[number]}
        layout = self._watch.check(at_once=True)
        kept |= self._watch.outlived(self._worker.let_go | held, commits)
        gained = {number: (each.topic, each.commit) for number, each in found.items() if number not in kept}
        restored = self._patiently(lambda: restore(self._service, self._role, group, gained, layout.topic_id))
        for partition in restored:
            take_up(self._member, self._role, partition, found[partition.number])
        self._worker.hold([*kept.values(), *restored])
        if self._worker.follower:
            self._patiently(self._worker.follower.await_end)
        if self._member.assignment is assignment:
            self._member.rewind(self._watch)
            self._worker.lay_out(layout.partitions)
            self._patiently(lambda: inherit(self._settings, self._role, self._worker, layout.partitions))
            self._adopted = assignment
            log.info("assigned", group=group, partitions=list(commits), restored=list(gained))

    def _become_writer(self, assignment: Assignment) -> None:
        """Always a new producer: while we were out of the group, another worker may have fenced the old."""
        self._close_writer()
        if assignment.partitions:
            fence_predecessors(self._settings, self._worker.group, assignment.partitions)
            self._writer = Writer(self._settings, self._role, self._worker.group, min(assignment.partitions))

    def _close_writer(self) -> None:
        if self._writer:
            self._writer.close()
            self._writer = None

    def _read(self) -> bool:
        """False if a rebalance began meanwhile."""
        wait_ms = math.ceil(1000 * self._spacing_left()) if self._worker.has_outputs else _IDLE_POLL_MS
        if not self._member.read(timeout_ms=0 if self._worker.has_work else wait_ms):
            return False
        before, self._read_at = self._read_at, time.monotonic()
        if not (self._worker.skips and self._worker.has_work):
            return True
        # What a fetch says of the ends may be as old as the read before it.
        if self._read_at - before < _LOOK_SECONDS and self._member.fetched_all():
            return True
        self._member.look_ahead()
        return self._member.read_to_end(self._service.stop)

    def _look_around(self) -> None:
        """After the work, because a round trip to the broker would delay it."""
        if time.monotonic() - self._looked_at > _LOOK_SECONDS and self._member.assignment is self._adopted:
            self._member.look_ahead()
            self._looked_at = time.monotonic()
            self._worker.lay_out(self._watch.check().partitions)
            self._worker.accounts.sum_up()
            if self._member.is_passed_by():
                self._worker.accounts.read()  # to no end, so readiness will fail
                log.warning(
                    f"{self._role.seat} is written and {self._role.source} is not: is economy on for all?"
                )
            self._worker.mark_quiet_lanes()
            self._worker.refuse_reference(self._member.partition_count)

    def _commit(self, stepped_before: float) -> None:
        """With the checkpoints that are due, and those of lanes that have waited since that time."""
        assignment = self._member.assignment
        if assignment is None or assignment is not self._adopted or self._writer is None:
            return
        started = time.monotonic()
        for partition in self._worker.partitions.values():
            partition.call_in_checkpoints(stepped_before)
        if changed := [each for each in self._worker.partitions.values() if each.changed]:
            self._writer.commit(changed, assignment.membership)
            self._instruments.committed(changed, time.monotonic() - started)
            for partition in changed:
                partition.outbox.clear()
                partition.quoted_at.clear()
        # Spaced from its end, or a slow broker would leave the worker no time between transactions.
        self._committed_at, self._uncommitted_seconds, self._worker.is_urgent = time.monotonic(), 0.0, False

    def _patiently(self, action: Callable[[], Result]) -> Result:
        """Runs it on the stage's thread while this one polls, so that long work cannot cost our place."""
        future = self._executor.submit(action)
        while not wait([future], timeout=_LOOK_SECONDS if self._member.assignment else 0).done:
            self._member.stay()
        return future.result()
