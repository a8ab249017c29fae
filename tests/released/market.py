"""Small simulated markets, and a record of each topic made from them by whichever release is imported."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np

import volstream
from tests.released.values import NOW
from volstream.calibration.prepare import take_snapshot
from volstream.market.book import Book
from volstream.market.clock import from_micros
from volstream.market.curve import ForwardCurve
from volstream.market.quotes import Dividend, Update
from volstream.messages.codec import encode
from volstream.messages.dead_letter import DeadLetter
from volstream.messages.quotes import encode_update
from volstream.messages.snapshots import encode_snapshot
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.feed.simulator import MarketSettings, simulate


def moments(steps, **settings):
    """Each step's moment, and the chain after it."""
    book = Book.empty("SIM")
    for moment in simulate(
        MarketSettings(**{"expiries": 3, "strikes": 13, "mispricings": 0} | settings), steps
    ):
        book = book.apply(moment.update)
        yield moment, book.chain()


def european_chain():
    """Expiries of weeks to months, as the simulator's nearest ones would show little of a model."""
    ((_, chain),) = moments(1, expiries=50)
    listed = np.unique(chain.quotes.expiry)
    days = (listed - listed[0]) / 86_400e6
    kept = listed[np.searchsorted(days, [25, 90, 270])]
    return replace(chain, quotes=chain.quotes.take(np.isin(chain.quotes.expiry, kept)))


def american_chain(dividends=()):
    """The European chain's smiles, quoted as options on a share. `dividends` are (days ahead, amount)."""
    chain = european_chain()
    fitted, quotes, rate = volstream.fit(chain).surface, chain.quotes, 0.04
    years = fitted.curve.years
    paid = sum(amount * np.exp(-rate * days / 365) * (days / 365 < years) for days, amount in dividends)
    curve = ForwardCurve(years, (chain.spot - paid) * np.exp(rate * years), np.exp(-rate * years))
    coming = tuple(Dividend(chain.time + timedelta(days=days), amount) for days, amount in dividends)
    terms = replace(chain.terms, american=True, dividends=coming)
    truth = volstream.Surface(
        "SIM", chain.time, "lvg", fitted.expiries, curve, fitted.shape, chain.spot, terms
    )
    rows = zip(quotes.expiry.tolist(), quotes.strike, np.where(quotes.is_call, "C", "P"), strict=True)
    value = np.array([truth.price(from_micros(expiry), strike, right) for expiry, strike, right in rows])
    half = 0.1 + 0.002 * value
    bid = np.where(value > half + 0.01, (value - half).round(2), np.nan)
    return replace(chain, quotes=replace(quotes, bid=bid, ask=(value + half).round(2)), terms=terms)


def dividend_chain():
    return american_chain([(40, 30.0), (131, 30.0), (222, 32.0)])


def futures_chain():
    chain = european_chain()
    return replace(chain, terms=replace(chain.terms, separate_futures=True))


def picture_of(chain):
    return Update(chain.underlying, chain.time, chain.quotes, chain.spot, chain.terms, full_picture=True)


def snapshot_record(chain):
    return encode_snapshot(take_snapshot(chain), NOW, NOW)


def mispriced(chain):
    """With one call near the money bid above its neighbour of a lower strike."""
    quotes = chain.quotes
    calls = np.flatnonzero(
        quotes.is_call & (quotes.expiry == quotes.expiry[-1]) & (quotes.strike > chain.spot)
    )
    shift = np.where(np.arange(len(quotes)) == calls[1], quotes.ask[calls[0]] - quotes.bid[calls[1]] + 2, 0)
    return replace(chain, quotes=replace(quotes, bid=quotes.bid + shift, ask=quotes.ask + shift))


def records_of(chains):
    """The last record of each topic, after a calibrator has taken the chains."""
    stage, records = CalibratorStage(), {}
    state = stage.start("SIM")
    for chain in chains:
        records["snapshots"] = snapshot_record(chain)
        step = stage.step(state, records["snapshots"], NOW)
        state = step.state
        records |= {str(output.topic): output.value for output in step.outputs}
    (records["quotes"],) = encode_update(picture_of(chain), NOW, cut=True, replayed=True)
    where = {"group": "volstream.snapshot", "topic": "volstream.quotes", "partition": 3, "offset": 41}
    why = {"reason": "unreadable_record", "cause": "Invalid JSON: expected value at line 1 column 1"}
    letter = DeadLetter.of(b"\xff\x00 not quotes", 100, underlying="SIM", time=NOW, **where, **why)
    return records | {"dead-letter": encode(letter), "state": stage.save(state)}


def in_two_parts(picture):
    (record,) = encode_update(picture, cut=False)
    message = json.loads(record)
    first, *rest = message["expiries"]
    parts = {"expiries": [first], "part": 1}, {"expiries": rest, "part": 2, "cut": True}
    return [json.dumps(message | part | {"parts": 2}, separators=(",", ":")).encode() for part in parts]
