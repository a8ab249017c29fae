"""What the snapshot stage remembers of one underlying."""

from dataclasses import dataclass
from datetime import datetime

from volstream.market.carry import Carry
from volstream.market.reference import ChainReference
from volstream.messages.changes import Frame
from volstream_services.snapshot.ledger import Ledger, Received


@dataclass(eq=False)
class BookState:
    """The stage alters only a copy of its own. Times in whole numbers are microseconds of event time."""

    ledger: Ledger
    picture: Ledger | None = None  # a full picture that is still arriving
    picture_parts: tuple[int, int] = (0, 0)  # how many have come, of how many
    held: Received | None = None  # a record whose time is in doubt
    changed: bool = False  # whether the ledger's book differs from the last snapshot
    cut_time: int = 0
    feed_cuts: bool = False  # whether the feed says when to cut
    live: bool = False  # whether its newest record was not a replay
    made_at: datetime | None = None  # of the newest record
    last_record: tuple[int, int] = (0, 0)  # its length and checksum
    problem: str | None = None  # the kind of trouble last reported, which is not reported twice running
    reference: ChainReference | None = None  # what was in force at the last cut
    carry: Carry | None = None  # of the last cut, to which the next is held
    sent: Frame | None = None  # with economy: what the changes so far add up to

    def copy(self) -> "BookState":
        twin = object.__new__(BookState)  # `copy.copy` would cost as much as reading a record
        twin.__dict__ = self.__dict__.copy()
        return twin
