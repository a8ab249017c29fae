"""What every live feed shares. A venue is written against the names exported here."""

from volstream_services.feed.live.batch import Batch, Contract, Row
from volstream_services.feed.live.settings import Request
from volstream_services.feed.live.venue import Message, Renew, Rules, Venue, VenueError, Wire

__all__ = ["Batch", "Contract", "Message", "Renew", "Request", "Row", "Rules", "Venue", "VenueError", "Wire"]
