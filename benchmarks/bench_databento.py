"""How fast Databento's records become updates, beside the SDK only reading them."""

from datetime import UTC, datetime

import databento as db
import databento_dbn as dbn
import numpy as np

from benchmarks.measure import best_seconds, speed_up
from tests.support.venues import shares
from volstream_services.feed.databento.records import QUOTE
from volstream_services.feed.live import Message, Request
from volstream_services.feed.registry import open_venue

TITLE = "Databento"
METHOD = """A million made-up `cbbo-1s` records, drawn at random over a real AAPL chain that is listed under
1 or 100 names. The adapter gets them in pieces of 64 KiB, and gives updates after every 50,000. The
baseline is `for record in DBNStore: pass` on the same bytes. Definitions are read beforehand, and neither
side has a socket."""

_RECORDS, _PIECE, _BATCH = 1_000_000, 2**16, 50_000 * QUOTE.itemsize


def run():
    yield from (_measure(count) for count in (1, 100))


def _measure(count):
    chain, names = shares.share_chain(), [f"N{chr(65 + n // 26)}{chr(65 + n % 26)}Q" for n in range(count)]
    listed = [(contract, name) for name in names for contract in chain]
    listing = b"".join(shares.definition(number, *each) for number, each in enumerate(listed))
    quotes = np.frombuffer(b"".join(shares.best_quote(0, quote) for quote in chain.values()), "V80")
    ids = np.random.default_rng(0).integers(len(listed), size=_RECORDS)
    records = quotes[ids % len(chain)]
    records.view(QUOTE)["id"] = ids
    data, now = records.tobytes(), int(1e6 * datetime.now(UTC).timestamp())

    venue = open_venue(Request(venue="databento", names=names))
    venue.begin(type("Nowhere", (), {"attach": lambda *_: None})(), now)
    opening = shares.metadata() + listing + shares.system("", dbn.SystemCode.HEARTBEAT)
    venue.receive(Message("OPRA.PILLAR", opening, now), None)

    def ours():
        for start in range(0, len(data), _BATCH):
            for at in range(start, start + _BATCH, _PIECE):
                venue.receive(Message("OPRA.PILLAR", data[at : min(at + _PIECE, start + _BATCH)], now), None)
            assert len(venue.take()) == count

    store = db.DBNStore.from_bytes(shares.metadata() + data)

    def sdk():
        for _ in store:
            pass

    what = f"{count} underlying{'s' * (count > 1)}, {len(listed):,} contracts"
    return speed_up(what, best_seconds(ours, 3), best_seconds(sdk, 3), "the SDK, reading only", 0.5)
