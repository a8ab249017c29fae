"""Hands a venue its events. The live loop and the replay of a recording both go through here."""

from collections import Counter
from dataclasses import replace

from volstream.errors import InputError
from volstream.market.quotes import Update
from volstream.market.reasons import Reason
from volstream_services.feed.live.venue import UNREADABLE, Message, Skipped, Venue, VenueError, Wire


class Driver:
    def __init__(self, venue: Venue) -> None:
        self.venue, self._unreadable = venue, 0

    def receive(self, message: Message, wire: Wire) -> bool:
        """False if it could not be read."""
        try:
            self.venue.receive(message, wire)
        except InputError:
            raise
        except UNREADABLE as error:
            self._unreadable += 1
            if message.status and not isinstance(error, Skipped):  # the venue would wait for it for ever
                raise VenueError(f"the reply for {message.source!r} cannot be read") from None
            return False
        return True

    def take(self) -> list[Update]:
        updates = list(self.venue.take())
        if updates and self._unreadable:
            dropped = Counter(updates[0].dropped) + Counter({Reason.UNREADABLE_ROW: self._unreadable})
            updates[0], self._unreadable = replace(updates[0], dropped=dict(dropped)), 0
        return updates
