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
    interrupts: bool = False  # the forward's change since the last snapshot is no return to learn from

    @property
    def is_unsettled(self) -> bool:
        return self.current is not None and not self.current.settled


def news_of(snapshot: Snapshot, known: Break | None, last_time: datetime | None) -> News:
    """Every snapshot names the last break, so that none is missed by a calibrator that skips some."""
    found, was_unsettled = snapshot.last_break, known is not None and not known.settled
    if found is None or (found.settled and known and _is_old_news(found, known)):
        return News(known and replace(known, settled=True), has_changed=was_unsettled)
    if found.settled and last_time is None and found.time < snapshot.chain.time:
        return News(found)  # from before this calibrator started
    is_new = not (known and was_unsettled and known.kind == found.kind)
    return News(found, found, is_new, is_new or found.settled, found.interrupted or was_unsettled)


def _is_old_news(found: Break, known: Break) -> bool:
    return found.time < known.time or (found.time == known.time and known.settled)
