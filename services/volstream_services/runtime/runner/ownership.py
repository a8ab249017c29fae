"""One owner for an underlying.

Quotes of one underlying that are sent to two partitions make two books, perhaps on two workers. Their
snapshots share a key, so they meet again in one calibrator, which listens to one book only. For that, every
output says in a header from which partition it came.
"""

from collections.abc import Iterable
from typing import NamedTuple

from kafka.partitioner.default import murmur2

ORIGIN_HEADER = "volstream-origin"
_FIRST_PATIENCE_SECONDS, _MOST_PATIENCE_SECONDS = 10, 3600

Headers = list[tuple[str, bytes]]


def home_partition(key: bytes, count: int) -> int:
    """Where Kafka's Java client, and ours, send this key."""
    return int(murmur2(key) & 0x7FFFFFFF) % count


class Origin(NamedTuple):
    partition: int
    is_home: bool

    def headers(self) -> Headers:
        return [(ORIGIN_HEADER, b"%d%s" % (self.partition, b" home" * self.is_home))]


def origin_of(headers: Iterable[tuple[str, bytes | None]]) -> Origin | None:
    number, _, rest = (dict(headers).get(ORIGIN_HEADER) or b"").partition(b" ")
    return Origin(int(number), rest == b"home") if number.isdigit() and len(number) < 10 else None


class Claim(NamedTuple):
    """Whose book is listened to. Times are those of the records, so a backlog is judged as it was written."""

    partition: int
    heard_at: float
    patience_seconds: float = _FIRST_PATIENCE_SECONDS


def claim_after(claim: Claim | None, origin: Origin, time: float) -> Claim | None:
    """None if a record from there is not to be used.

    The key's home partition always wins, and any other has to outwait the owner's silence. Each change
    lengthens that wait, so two slow feeds cannot take turns for long.
    """
    if claim is None:
        return Claim(origin.partition, time)
    if origin.partition == claim.partition:
        return claim._replace(heard_at=max(time, claim.heard_at))
    if origin.is_home or time - claim.heard_at > claim.patience_seconds:
        return Claim(origin.partition, time, min(3 * claim.patience_seconds, _MOST_PATIENCE_SECONDS))
    return None
