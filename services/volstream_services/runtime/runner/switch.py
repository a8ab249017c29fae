"""Going from one source topic to another with nothing lost, as a calibrator does when economy is switched.

The group always subscribes to one topic, its *seat*, so that workers in either mode share the partitions out
among themselves. While a partition is read from another topic, the seat's commit only names that one. A
worker that finds the state under a topic other than its own restores it from there, and goes on in its own.
"""

from typing import NamedTuple

from volstream_services.runtime.runner.bookmark import Moved
from volstream_services.runtime.runner.holdings import Partition
from volstream_services.runtime.runner.member import Member
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.stage import Topic

_LOOK_BACK_MS = 300_000  # for the whole record that an underlying's later ones amend

Commit = tuple[int, str] | None


class Whereabouts(NamedTuple):
    """Of a partition's state."""

    topic: Topic  # under whose commit it is
    commit: Commit
    own: Commit  # that of the worker's source
    seat: Commit


def locate(member: Member, role: Role, number: int) -> Whereabouts:
    seat_topic = role.seat or role.source
    seat = member.last_commit(number, seat_topic)
    own = seat if role.source is seat_topic else member.last_commit(number, role.source)
    topic = role.source if seat is None else Moved.topic_in(seat[1]) or seat_topic
    commit = (
        own if topic is role.source else seat if topic is seat_topic else member.last_commit(number, topic)
    )
    return Whereabouts(topic, commit, own, seat)


def take_up(member: Member, role: Role, partition: Partition, found: Whereabouts) -> None:
    """Readies a restored partition for the worker's own source. Its next commit completes the switch."""
    is_away = role.seat not in (None, role.source)
    if is_away and not (found.seat and Moved.topic_in(found.seat[1])):
        partition.seat_offset, partition.unmarked = found.seat[0] if found.seat else 0, True
    if found.topic is role.source:
        return
    start, was_cold = found.own[0] if found.own else 0, partition.is_cold
    if partition.heard_at is not None:  # what was written before then, the other topic has told
        start = max(start, member.offset_at(partition.number, partition.heard_at - is_away * _LOOK_BACK_MS))
    partition.rewind()
    partition.next_offset = partition.screened = start
    partition.committed, partition.topic_id, partition.is_cold = found.own, None, was_cold
    for lane in partition.lanes.values():
        lane.done = start - 1
