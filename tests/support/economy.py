"""Both stages with no broker, in either mode, and how well the surfaces that stand hold the newest quotes."""

import json
from collections import defaultdict
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from volstream.market.book import Book
from volstream.surface.surface import Surface
from volstream_services.calibrator.settings import CalibratorSettings
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.feed.records import replay_records
from volstream_services.runtime.stage import Topic
from volstream_services.snapshot.stage import SnapshotStage

NOW = datetime(2030, 1, 1, tzinfo=UTC)


class Run(NamedTuple):
    records: dict  # lists, by topic

    def messages(self, topic):
        return [json.loads(each) for each in self.records[topic]]


def run_stages(updates, economy, restarting=False, snapshot=None, **calibrate):
    """With `restarting`, each state goes through its checkpoint after every step."""
    stages = SnapshotStage(snapshot, economy), CalibratorStage(CalibratorSettings(**calibrate))
    source, states, records = Topic.CHANGES if economy else Topic.SNAPSHOTS, {}, defaultdict(list)

    def step(stage, underlying, record):
        done = stage.step(states.get((stage, underlying)) or stage.start(underlying), record, NOW)
        states[stage, underlying] = stage.load(stage.save(done.state)) if restarting else done.state
        for output in done.outputs:
            records[output.topic].append(output.value)
        return [output.value for output in done.outputs if output.topic is source]

    for underlying, record in replay_records(updates):
        for cut in step(stages[0], underlying, record):
            step(stages[1], underlying, cut)
    return Run(records)


def standing_inside(updates, surfaces, every=1):
    """The share of out-of-the-money quotes with a bid that the last surface published by then is inside.

    It is priced as a reader would price it, with no advance of its own.
    """
    published, books, seen, inside, count = defaultdict(list), {}, defaultdict(int), 0, 0
    for message in surfaces:
        published[message["underlying"]].append((datetime.fromisoformat(message["time"]), message))
    for update in updates:
        name = update.underlying
        book = books[name] = (books.get(name) or Book.empty(name)).apply(update)
        seen[name] += 1
        standing = [message for time, message in published[name] if time <= update.time]
        if not standing or seen[name] % every:
            continue
        surface, quotes = Surface.from_json(standing[-1]), book.chain().quotes
        for expiry in surface.expiries:
            own = quotes.take(quotes.expiry == round(expiry.timestamp() * 1e6))
            is_out = own.is_call == (own.strike >= surface.forward(expiry))
            if len(own := own.take(is_out & (own.bid > 0) & (own.ask >= own.bid))):
                fair = surface.price(expiry, own.strike, own.is_call)
                inside, count = inside + np.sum((own.bid <= fair) & (fair <= own.ask)), count + len(own)
    return inside / count
