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
        watch=_hours,
    )


def _hours(state: BookState, now: float) -> dict[str, float]:
    """By the wall clock, since silence is what has to be judged. An unknown market is always open."""
    instant, book = round(now * MICROS_PER_SECOND), state.ledger.book
    if not len(book.quotes):
        return {}
    chain = book.chain(from_micros(instant))
    clock = market_for(chain, np.unique(book.quotes.expiry)).clock if len(chain) else None
    return {"market_open": clock is None or clock.next_open(instant) == instant}
