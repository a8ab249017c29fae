"""With economy a surface has no snapshot of its own, so one is rebuilt from the changes that led to it.

The chains last rebuilt are kept, and a page that follows an underlying reads only what is new.
"""

from collections import OrderedDict
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from volstream.calibration.prepare import take_snapshot
from volstream.errors import FitError, InputError
from volstream.market.snapshot import Snapshot
from volstream.messages.changes import (
    Frame,
    MissingChange,
    apply_change,
    is_whole_change,
    read_change_header,
)
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.client.history import Seeker
from volstream_services.runtime.stage import Topic

_MOST_BYTES = 128 * 2**20
_KEPT = 8
_CLOCK_SKEW = timedelta(seconds=5)  # by which the snapshot service's host may be ahead
_FIRST_STRIDE = 64


class _Rebuilt(NamedTuple):
    frame: Frame
    offset: int  # of the last record in it


class ChainRebuilder:
    def __init__(self) -> None:
        self._kept: OrderedDict[str, _Rebuilt] = OrderedDict()

    def snapshot(self, seeker: Seeker, surface: SurfaceMessage) -> Snapshot | None:
        """None if the topic no longer holds the changes."""
        source = seeker.home(Topic.CHANGES, surface.underlying.encode())
        offsets = seeker.bounds([source])[source]
        after = seeker.offset_after(source, surface.made_at + _CLOCK_SKEW)
        kept, start = self._kept.pop(surface.underlying, None), offsets.start
        if kept and kept.offset in offsets and kept.frame.chain.time < surface.time:
            start = kept.offset + 1
        else:
            kept = None
        stop = offsets.stop if after is None else min(after, offsets.stop)
        with suppress(InputError, FitError, MissingChange), np.errstate(all="ignore"):
            for record in _since_whole(seeker, source, surface, start, stop):
                kept = _Rebuilt(apply_change(kept.frame if kept else None, record.value)[0], record.offset)
            if kept and (frame := kept.frame).chain.time == surface.time:
                self._kept[surface.underlying] = kept
                while len(self._kept) > _KEPT:
                    self._kept.popitem(last=False)
                prior = surface.carry.to_carry() if surface.carry else None
                stale_after = timedelta(seconds=frame.stale_after_seconds)
                return take_snapshot(frame.chain, stale_after, reference=frame.reference, prior=prior)
        return None


def _since_whole(seeker: Seeker, source: Any, surface: SurfaceMessage, start: int, stop: int) -> list[Any]:
    """The underlying's records up to the surface's time, from the last whole one or else from `start`."""
    key, found, stride, budget = surface.underlying.encode(), [], _FIRST_STRIDE, _MOST_BYTES
    while stop > start and budget > 0:
        records = list(seeker.read(source, max(start, stop - stride), stop))
        budget -= sum(len(each.value or b"") for each in records)
        for record in (each for each in reversed(records) if each.key == key):
            with suppress(InputError):
                if read_change_header(record.value or b"").time <= surface.time:
                    found.append(record)
                    if is_whole_change(record.value):
                        return found[::-1]
        stop, stride = stop - stride, min(2 * stride, 64 * _FIRST_STRIDE)
    return found[::-1]
