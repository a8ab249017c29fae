"""What a stored thing gives. `freeze.py` records it with a release, and the tests ask again today."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from volstream import read_chain
from volstream.market.files.options import ReadOptions
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import decode
from volstream.messages.dead_letter import DeadLetter
from volstream.messages.filter import FilterMessage
from volstream.messages.quotes import decode_quotes
from volstream.messages.snapshots import decode_snapshot
from volstream.messages.state import CalibratorCheckpoint
from volstream.messages.status import StatusMessage
from volstream.messages.surfaces import SurfaceMessage

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/api.json"))
NOW = datetime(2026, 6, 1, tzinfo=UTC)  # the stages' wall time
JSON_TOPICS = {
    "surfaces": SurfaceMessage,
    "alerts": AlertMessage,
    "filter": FilterMessage,
    "status": StatusMessage,
    "dead-letter": DeadLetter,
    "state": CalibratorCheckpoint,
}
_QUOTE_COLUMNS = ("expiry", "strike", "is_call", "bid", "ask", "bid_size", "ask_size", "forward", "quoted_at")


def read_json(path):
    return json.loads(path.read_text())


def plain(value):
    """As JSON would give it back, with null for NaN."""
    text = json.dumps(value, default=lambda each: each.tolist() if hasattr(each, "tolist") else str(each))
    return json.loads(text, parse_constant=lambda _: None)


def differences(frozen, today, rel=0.0, abs=0.0, place=""):
    """Where `today` lacks or alters something frozen. It may have more fields."""
    if isinstance(frozen, dict) and isinstance(today, dict):
        pairs = {f"{place}.{key}": (value, today.get(key, "nothing")) for key, value in frozen.items()}
    elif isinstance(frozen, list) and isinstance(today, list) and len(frozen) == len(today):
        pairs = {f"{place}[{index}]": pair for index, pair in enumerate(zip(frozen, today, strict=True))}
    else:
        numbers = isinstance(frozen, float) and isinstance(today, float)
        same = np.isclose(today, frozen, rel, abs) if numbers else frozen == today
        return [] if same else [f"{place}: was {frozen!r:.80}, is {today!r:.80}"]
    return [found for where, pair in pairs.items() for found in differences(*pair, rel, abs, where)]


def contracts_to_ask(surface):
    """Before, at, between and after the listed expiries, from well below the forward to well above."""
    first, *_, middle, last = surface.expiries
    between = surface.time + (first - surface.time) / 2, middle + (last - middle) * 0.4
    for expiry in (first, middle, last, *between, last + timedelta(days=60)):
        reach = 0.2 * np.sqrt(surface.years(expiry)) * np.array([-1.2, 0.1, 1.0])
        yield expiry, np.round(surface.forward(expiry) * np.exp(reach), 1)


def surface_values(surface, expiry, strikes):
    rights = ["C", "P", "P"]

    def priced(exercise):
        greeks = surface.greeks(expiry, strikes, rights, exercise)
        return {"price": surface.price(expiry, strikes, rights, exercise), **dict(greeks)}

    european = priced("european") | {
        "forward": surface.forward(expiry),
        "discount": surface.discount(expiry),
        "vol": surface.implied_vol(expiry, strikes),
    }
    return plain({"european": european} | ({"american": priced(None)} if surface.terms.american else {}))


def book_values(book):
    """Of an update or a chain."""
    terms = book.terms
    return plain(
        {
            "underlying": book.underlying,
            "time": book.time.isoformat(),
            "spot": book.spot,
            "terms": [terms.american, terms.separate_futures, terms.simulated],
            "dividends": [(each.ex_time.isoformat(), each.amount) for each in terms.dividends],
            "quotes": {name: getattr(book.quotes, name) for name in _QUOTE_COLUMNS},
        }
    )


def record_values(topic, record):
    if topic == "quotes":
        update = decode_quotes(record).to_update()
        return book_values(update) | {"full_picture": update.full_picture}
    if topic == "snapshots":
        snapshot, header = decode_snapshot(record)
        names = ("expiries", "forward_errors", "reason", "stale", "european_bid", "european_ask")
        curve = {"forwards": snapshot.curve.forwards, "discounts": snapshot.curve.discounts}
        own = {name: getattr(snapshot, name) for name in names} | {"header": header.model_dump(mode="json")}
        return book_values(snapshot.chain) | plain(own | curve)
    return decode(JSON_TOPICS[topic], record).model_dump(mode="json")


def go_on(stage, checkpoint, records):
    """All that a stage publishes from a checkpoint on, as (topic, record)."""
    state, outputs = stage.load(checkpoint), []
    for record in records:
        step = stage.step(state, record, NOW)
        state = step.state
        outputs += [(str(output.topic), output.value) for output in step.outputs]
    return outputs


def chains_under(conventions, quotes):

    options = ReadOptions(conventions=conventions)
    return [book_values(read_chain(quotes, name, options=options)) for name in ("ALPHA", "BETA")]
