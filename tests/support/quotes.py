"""Records of the quotes topic as a plain client would write them, and a driver for the snapshot stage."""

import json
from collections import Counter
from dataclasses import fields
from datetime import timedelta

import numpy as np

from tests.support.chains import NOW
from volstream.market.quotes import Quotes
from volstream.messages.snapshots import decode_snapshot
from volstream_services.snapshot.settings import SnapshotSettings
from volstream_services.snapshot.stage import SnapshotStage

EXPIRY = NOW + timedelta(days=30)


def at(seconds):
    return NOW + timedelta(seconds=seconds)


def expiry_group(rows, expiry=EXPIRY):
    """Each row is a strike, a right, a bid and an ask."""
    columns = {
        name: [row[index] for row in rows] for index, name in enumerate(("strike", "right", "bid", "ask"))
    }
    return {"expiry": expiry.isoformat(), **columns}


def record(seconds, *rows, expiry=EXPIRY, **others):
    message = {"version": 1, "underlying": "TEST", "time": at(seconds).isoformat(), "spot": 100}
    return json.dumps({**message, "expiries": [expiry_group(rows, expiry)], **others}).encode()


def assert_same_quotes(first, second):
    for each in fields(Quotes):
        np.testing.assert_array_equal(
            getattr(first, each.name), getattr(second, each.name), each.name, strict=True
        )


class Driver:
    """Steps one underlying, and keeps what comes out. By default the quotes are from long ago."""

    def __init__(self, underlying="TEST", now=NOW + timedelta(days=400), **settings):
        self.stage, self.now = SnapshotStage(SnapshotSettings(**settings)), now
        self.state = self.stage.start(underlying)
        self.records, self.problems, self.rejections = [], [], Counter()

    def send(self, *records):
        for each in records:
            self._keep(self.stage.step(self.state, each, self.now))
        return self

    def quiet(self):
        return self._keep(self.stage.quiet(self.state, self.now))

    def restart(self):
        self.state = self.stage.load(self.stage.save(self.state))
        return self

    def _keep(self, step):
        self.state = step.state
        self.records += [output.value for output in step.outputs]
        self.problems += filter(None, [step.problem])
        self.rejections.update({reason.label: count for reason, count in step.rejections.items()})
        return self

    @property
    def snapshots(self):
        return [decode_snapshot(each)[0] for each in self.records]

    @property
    def times(self):
        return [(snapshot.chain.time - NOW).total_seconds() for snapshot in self.snapshots]

    def bids(self, index=-1):
        quotes = self.snapshots[index].chain.quotes
        rows = zip(quotes.strike.tolist(), quotes.is_call.tolist(), quotes.bid.tolist(), strict=True)
        return {f"{strike:g}{'PC'[is_call]}": bid if bid > 0 else None for strike, is_call, bid in rows}
