"""The snapshot stage as the runner sees it."""

import numpy as np

from volstream.market.clock import MICROS_PER_SECOND, from_micros
from volstream.market.market_clock import market_for
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.stage import Topic
from volstream_services.snapshot.stage import SnapshotStage
from volstream_services.snapshot.state import BookState


def snapshot_role(stage: SnapshotStage) -> Role:
    return Role(
        stage,
        "snapshot",
        Topic.QUOTES,
        "snapshot",
        warm_up=stage.warm_up,
        absorb=stage.absorb,
        joins_reference=True,
        retire=lambda _state, order, _now: stage.pass_on(order),
        replay=stage.replay,
        save_seconds=60 if stage.economy else 5,
        watch=_Hours(),
    )


class _Hours:
    """Remembers its answers for half a minute, since a scrape asks about thousands of books."""

    def __init__(self) -> None:
        self._period, self._known = 0.0, dict[str, dict[str, float]]()

    def __call__(self, state: BookState, now: float) -> dict[str, float]:
        if now // 30 != self._period:
            self._period, self._known = now // 30, {}
        known, name = self._known, state.ledger.book.underlying
        if not known.get(name):
            known[name] = _hours(state, now)
        return known[name]


def _hours(state: BookState, now: float) -> dict[str, float]:
    """By the wall clock, since silence is what has to be judged. An unknown market is always open."""
    instant, book = round(now * MICROS_PER_SECOND), state.ledger.book
    if not len(book.quotes):
        return {}
    chain = book.chain(from_micros(instant))
    clock = market_for(chain, np.unique(book.quotes.expiry)).clock if len(chain) else None
    return {"market_open": clock is None or clock.next_open(instant) == instant}
