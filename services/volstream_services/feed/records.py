"""From recorded or simulated updates to the records of the quotes topic.

Such a feed knows what comes next, so it marks the cuts itself: after a full picture, and after the last
update of each interval of event time. Neither its speed nor a pause can then add or move a snapshot.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby, pairwise

from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.quotes import Update
from volstream.messages.quotes import encode_update

INTERVAL_SECONDS = 1.0


def mark_cuts(
    updates: Iterable[Update], interval_seconds: float = INTERVAL_SECONDS
) -> Iterator[tuple[Update, bool]]:
    """Each update, which must come in order of time, and whether a snapshot follows it."""
    interval = round(interval_seconds * MICROS_PER_SECOND)
    instants = ((time, list(group)) for time, group in groupby(updates, lambda each: to_micros(each.time)))
    uncut: dict[str, Update] = {}
    for (time, group), (next_time, _) in pairwise(chain(instants, [(-interval, [])])):
        ends_interval = next_time // interval != time // interval
        last = {update.underlying: update for update in group}
        for update in group:
            cut = update.full_picture or (ends_interval and last[update.underlying] is update)
            uncut[update.underlying] = update
            if cut:
                del uncut[update.underlying]
            yield update, cut
        if ends_interval:
            yield from ((_without_quotes(update), True) for update in uncut.values())
            uncut.clear()


def _without_quotes(update: Update) -> Update:
    return replace(update, quotes=update.quotes.take(slice(0)), dropped={})


def replay_records(
    updates: Iterable[Update], interval_seconds: float = INTERVAL_SECONDS
) -> Iterator[tuple[str, bytes]]:
    """The keys and values that a replay sends, but for the time at which each was made."""
    for update, cut in mark_cuts(updates, interval_seconds):
        for record in encode_update(update, cut=cut, replayed=True):
            yield update.underlying, record
