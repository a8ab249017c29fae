"""What the calibrator does about a gap, a halt, a split or a withdrawn market."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from volstream.market.level import Break
from volstream.market.snapshot import Snapshot


class News(NamedTuple):
    last_break: Break | None  # to remember
    current: Break | None = None  # one that this snapshot begins, goes on with or settles
    is_new: bool = False
    has_changed: bool = False  # so that a status is due

    @property
    def is_unsettled(self) -> bool:
        return self.current is not None and not self.current.settled

    @property
    def interrupts(self) -> bool:
        """Whether the forward's change since the last snapshot is no return to learn from."""
        return self.current is not None and (self.current.interrupted or self.has_changed != self.is_new)


def news_of(snapshot: Snapshot, known: Break | None, last_time: datetime | None) -> News:
    """Every snapshot names the last break, so that none is missed by a calibrator that skips some."""
    found, was_open = snapshot.last_break, known is not None and not known.settled
    if found and found.settled and last_time is None and found.time < snapshot.chain.time:
        return News(found)
    if found and known and was_open and found.kind == known.kind and not found.settled:
        return News(found, found)
    if found and (
        known is None
        or found.time > known.time
        or (was_open and found.time == known.time)
        or not found.settled
    ):
        is_new = known is None or found.kind != known.kind or not was_open
        return News(found, found, is_new, True)
    return News(known and replace(known, settled=True), has_changed=was_open)
