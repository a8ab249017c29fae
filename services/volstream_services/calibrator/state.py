"""What a calibrator remembers of one underlying, and its checkpoint."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from volstream.alerts.life_cycle import Watchlist
from volstream.errors import InputError
from volstream.filtering.tracker import Tracker
from volstream.market.level import Break
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord, decode, encode
from volstream.messages.state import CalibratorCheckpoint
from volstream.messages.status import BreakDocument
from volstream.surface.document import SurfaceDocument
from volstream.surface.surface import Surface
from volstream_services.calibrator.watch import Watch


@dataclass(frozen=True, slots=True, eq=False)
class CalibratorState:
    underlying: str
    time: datetime | None = None  # of the last snapshot taken
    failures: int = 0  # in a row
    surface: Surface | None = None  # the last one published
    document: SurfaceDocument | None = None  # the same, ready to store
    tracker: Tracker | None = None
    watchlist: Watchlist = field(default_factory=Watchlist)
    last_break: Break | None = None  # the last that `status` has named
    watch: Watch | None = None  # while it follows `changes`

    def to_checkpoint(self, model: str) -> bytes:
        return encode(
            CalibratorCheckpoint(
                underlying=self.underlying,
                time=self.time,
                model=model,
                failures=self.failures,
                surface=self.document,
                tracker=None if self.tracker is None else self.tracker.to_json(),
                alerts=self.watchlist,
                last_break=self.last_break and BreakDocument.of(self.last_break),
                watch=self.watch and self.watch.to_text(),
            )
        )

    @classmethod
    def from_checkpoint(cls, checkpoint: bytes, model: str) -> Self:
        try:
            stored = decode(CalibratorCheckpoint, checkpoint)
            if stored.model != model:
                raise InputError(f"it is of the model {stored.model!r}, not {model!r}")
            surface = None if stored.surface is None else Surface.from_document(stored.surface)
            tracker = None if stored.tracker is None else Tracker.from_json(stored.tracker)
            watch = None if stored.watch is None else Watch.from_text(stored.watch)
        except InputError as error:
            raise UnreadableRecord(Reason.DAMAGED_CHECKPOINT, f"unusable checkpoint: {error}") from None
        return cls(
            underlying=stored.underlying,
            time=stored.time,
            failures=stored.failures,
            surface=surface,
            document=stored.surface,
            tracker=tracker,
            watchlist=stored.alerts,
            last_break=stored.last_break.to_break() if stored.last_break else None,
            watch=watch,
        )
