"""The message of a surface that was advanced from the last one, and not fitted."""

from datetime import datetime

import numpy as np

from volstream.alerts.trust import is_trusted
from volstream.arrays import FloatArray
from volstream.calibration.report import ExpiryQuality, FitReport
from volstream.calibration.score import MIN_TRUSTED_SHARE_INSIDE, score
from volstream.market.snapshot import Snapshot
from volstream.messages.surfaces import ErrorBars, SurfaceMessage, unfitted_message
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage
from volstream.surface.document import Document
from volstream.surface.surface import Surface


class Appraisal(Document):
    """What only a fit can say of a surface, and those advanced from it repeat."""

    quality: FitReport
    error_bars: ErrorBars | None
    grid_errors: list[list[float | None]]
    fitted_at: datetime

    @classmethod
    def of(cls, message: SurfaceMessage) -> "Appraisal":
        return cls.model_construct(
            quality=message.quality,
            error_bars=message.error_bars,
            grid_errors=message.grid.errors,
            fitted_at=message.time,
        )


def advanced_message(
    surface: Surface, snapshot: Snapshot, fair: FloatArray, appraisal: Appraisal, made_at: datetime
) -> SurfaceMessage | None:
    """Scored against the quotes of `snapshot`. None if it has arbitrage, or would lose some of its trust."""
    old, scored, coverage = appraisal.quality, score(fair, snapshot), surface.coverage
    count, arbitrage = int(scored.quotes.sum()), find_arbitrage(surface.shape, snapshot.curve.years)
    inside = float(scored.inside.sum() / max(count, 1))
    if coverage is None or not arbitrage.worst <= TOLERANCE:
        return None
    now = zip(scored.distrust(np.zeros(len(old.expiries), np.bool_)), coverage.distrust, strict=True)
    has_lost = (each.trusted and any(causes) for each, causes in zip(old.expiries, now, strict=True))
    if old.share_inside >= MIN_TRUSTED_SHARE_INSIDE and (inside < MIN_TRUSTED_SHARE_INSIDE or any(has_lost)):
        return None
    counts = (each.tolist() for each in (scored.quotes, scored.inside, scored.all_quotes, scored.all_inside))
    changes = {
        "quotes": count,
        "share_inside": inside,
        "share_all_inside": float(scored.all_inside.sum() / max(scored.all_quotes.sum(), 1)),
        "price_rmse": float(np.sqrt(scored.squared_error / max(count, 1))),
        "average_percentage_error": 100 * scored.absolute_error / (scored.mid or 1.0),
        "arbitrage": arbitrage,
        "iterations": 0,
        "expiries": list(map(_rescored, old.expiries, *counts)),
    }
    message = unfitted_message(surface, old.model_copy(update=changes), made_at)
    return message.model_copy(
        update={
            "trusted": is_trusted(old),
            "fitted_at": appraisal.fitted_at,
            "error_bars": appraisal.error_bars,
            "grid": message.grid.model_copy(update={"errors": appraisal.grid_errors}),
        }
    )


def _rescored(
    old: ExpiryQuality, quotes: int, inside: int, all_quotes: int, all_inside: int
) -> ExpiryQuality:
    shares = inside / quotes if quotes else None, all_inside / all_quotes if all_quotes else None
    if (old.quotes, old.share_inside, old.share_all_inside) == (quotes, *shares):
        return old
    return old.model_copy(update={"quotes": quotes, "share_inside": shares[0], "share_all_inside": shares[1]})
