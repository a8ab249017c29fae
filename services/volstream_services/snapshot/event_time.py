"""Which timestamps to believe.

Event time only goes forward, so one record from the future would make every later one late. The wall clock
is consulted for a long jump, and for a replay only where it meets live quotes. A book that has got ahead of
the clock all the same gives way to quotes of the present.
"""

from datetime import datetime

from volstream.market.clock import MICROS_PER_SECOND, rfc3339, to_micros
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord
from volstream_services.snapshot.ledger import Received
from volstream_services.snapshot.settings import SnapshotSettings

_WEEK = 7 * 86_400 * MICROS_PER_SECOND


class TimeGuard:
    def __init__(self, settings: SnapshotSettings) -> None:
        self._max_late = round(settings.max_late_seconds * MICROS_PER_SECOND)
        self._max_jump = round(settings.max_jump_seconds * MICROS_PER_SECOND)
        self._max_ahead = round(settings.max_ahead_seconds * MICROS_PER_SECOND)

    def is_near(self, time: int, book_time: int) -> bool:
        return time - book_time <= self._max_jump

    def needs_clock(self, received: Received, book_time: int) -> bool:
        return not (received.message.replayed or self.is_near(received.time, book_time))

    def has_come(self, time: int, now: datetime) -> bool:
        return self.is_near(time, to_micros(now))

    def is_too_late(self, received: Received, book_time: int) -> bool:
        """A live record that is a little late may hold news. An old picture or an old replay does not."""
        is_strict = received.message.full_picture or received.message.replayed
        return book_time - received.time > (0 if is_strict else self._max_late)

    def doubts(self, received: Received, book_time: int, now: datetime) -> bool:
        """Whether to wait for a witness. Raises `UnreadableRecord` for a time that cannot be right."""
        if self.is_near(received.time, book_time):
            return False
        message, ahead = received.message, received.time - to_micros(now)
        if ahead > self._max_ahead and not message.replayed:
            cause = f"time: {rfc3339(message.time)} is in the future; the clock here says {rfc3339(now)}"
            raise UnreadableRecord(Reason.FUTURE_TIME, cause)
        is_current = abs(book_time - to_micros(now)) <= self._max_ahead and self.has_come(book_time, now)
        if ahead > self._max_jump and is_current and not message.replayed:
            cause = f"time: {rfc3339(message.time)} is ahead of the clock, and the quotes before were not"
            raise UnreadableRecord(Reason.FUTURE_TIME, cause)
        if abs(ahead) <= self._max_jump and not message.replayed:
            return False
        if _is_long_expired(received):
            cause = f"time: {rfc3339(message.time)} is more than a week after every expiry in the record"
            raise UnreadableRecord(Reason.FUTURE_TIME, cause)
        return not message.replayed and (book_time > 0 or ahead > 0)

    def protect(self, received: Received, book_time: int, now: datetime, is_simulated: bool) -> None:
        """For a book of live quotes. Raises `UnreadableRecord` for a record that would take it over."""
        message, clock = received.message, to_micros(now)
        if not clock - self._max_ahead <= book_time <= clock + self._max_jump:
            return
        if not self.is_near(received.time, max(book_time, clock)) and message.replayed:
            cause = f"time: {rfc3339(message.time)} is in the future; the clock here says {rfc3339(now)}"
            raise UnreadableRecord(Reason.FUTURE_TIME, cause)
        if message.replayed and message.terms().simulated and not is_simulated:
            cause = "simulated quotes cannot replace live ones: use another name, or `volstream retire`"
            raise UnreadableRecord(Reason.LIVE_BOOK, cause)

    def is_ahead(self, time: int, now: datetime) -> bool:
        return not self.has_come(time, now)

    def is_of_present(self, received: Received, now: datetime) -> bool:
        """A live feed may be a delayed one."""
        behind = to_micros(now) - received.time
        return -self._max_jump <= behind <= (self._max_jump if received.message.replayed else self._max_ahead)

    def bears_out(self, witness: Received, held: Received, book_time: int) -> bool:
        """Whether the feed went on from the held record's time, rather than from the book's."""
        return witness.time >= held.time - self._max_jump and not self.is_near(witness.time, book_time)


def _is_long_expired(received: Received) -> bool:
    """Feeds do quote contracts that have just expired, and one part of a picture may hold nothing else."""
    expiries = [to_micros(each.expiry) for each in received.message.expiries]
    return received.message.parts == 1 and max(expiries, default=received.time) < received.time - _WEEK
