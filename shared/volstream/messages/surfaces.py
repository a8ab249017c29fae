"""The message of the surfaces topic."""

import math
from bisect import bisect_left
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
from pydantic import AwareDatetime, Field

from volstream.alerts.trust import is_trusted
from volstream.arrays import FloatArray
from volstream.calibration.report import ExpiryQuality, FitReport
from volstream.numerics.black import ROOT_TWO_PI, black_vega
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage
from volstream.surface.coverage import Coverage
from volstream.surface.document import Document, SurfaceDocument
from volstream.surface.surface import Surface

if TYPE_CHECKING:
    from volstream.calibration.fit import Fit

# The grid's log(strike / forward), in at-the-money standard deviations of each expiry.
GRID_DEVIATIONS = np.array([-4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4])
ERROR_BAR_COUNT = 17
_ERROR_BAR_PLACES = np.linspace(0, 1, ERROR_BAR_COUNT)


class VolGrid(Document):
    """A row for each expiry, and a column for each of 11 strikes, the middle one at the forward."""

    strikes: list[list[float]]
    vols: list[list[float | None]] = Field(
        description="Black vols; null where the price is too small for one"
    )
    errors: list[list[float | None]] = Field(
        description="One standard error of each vol; null where it would exceed the vol"
    )


class ErrorBars(Document):
    """A row for each expiry: 17 of its fitted quotes, first to last. Empty if it was not fitted."""

    strikes: list[list[float]] = Field(description="They repeat where there are fewer quotes")
    errors: list[list[float | None]] = Field(description="One standard error of the price at each")


class SurfaceMessage(SurfaceDocument):
    """A checked surface. This message alone prices any option on the underlying."""

    made_at: AwareDatetime
    quoted_at: AwareDatetime | None = Field(None, description="When the feed sent the newest quote")
    trusted: bool = Field(description="No arbitrage, 60 % of quotes inside, and an expiry that is trusted")
    quality: FitReport
    grid: VolGrid
    error_bars: ErrorBars | None = None
    implied_move: float | None = Field(None, description="That of the first of `events`")
    ex_event_vol: list[float | None] | None = Field(
        None, description="For each expiry, the vol at the forward with the variance of events left out"
    )
    fitted_at: AwareDatetime | None = Field(
        None, description="Of a surface that was only advanced: the event time of the fit behind it"
    )
    heartbeat_seconds: float | None = Field(
        None, description="With economy: while quotes come, the next surface is due within this event time"
    )


def surface_message(fit: "Fit", made_at: datetime, quoted_at: datetime | None = None) -> SurfaceMessage:
    report, grid = fit.report, _vol_grid(fit.surface, fit)
    # Its parts are already validated.
    return SurfaceMessage.model_construct(
        **vars(fit.surface.to_document()),
        made_at=made_at,
        quoted_at=quoted_at,
        trusted=is_trusted(report),
        quality=report,
        grid=grid,
        error_bars=_error_bars(fit),
        implied_move=fit.surface.implied_move,
        ex_event_vol=_ex_event_vols(fit.surface, grid),
    )


def _ex_event_vols(surface: Surface, grid: VolGrid) -> list[float | None]:
    vols = [row[len(row) // 2] for row in grid.vols]
    if not surface.events:
        return vols
    years = surface.curve.years.tolist()
    totals = [(vol or 0.0) ** 2 * each for vol, each in zip(vols, years, strict=True)]
    for event, variance in zip(surface.events, surface.timeline.event_variances(totals), strict=True):
        for later in range(bisect_left(surface.expiries, event.time), len(totals)):
            totals[later] -= variance
    return [vol and round((max(x, 0.0) / t) ** 0.5, 8) for vol, x, t in zip(vols, totals, years, strict=True)]


def retraction(surface: Surface, distrust: str, note: str, made_at: datetime) -> SurfaceMessage:
    """A published surface once more, now that no quote bears it out, for those who read only surfaces."""
    count, arbitrage = len(surface.expiries), find_arbitrage(surface.shape, surface.curve.years)
    coverage = surface.coverage or Coverage(
        distrust=[None] * count, quote_age_seconds=[None] * count, strikes=None
    )
    surface = replace(surface, coverage=coverage.model_copy(update={"distrust": [distrust] * count}))
    nothing = (
        "quotes",
        "share_inside",
        "price_rmse",
        "average_percentage_error",
        "iterations",
        "parameter_count",
    )
    quality = dict.fromkeys(nothing, 0) | {
        "arbitrage": arbitrage,
        "arbitrage_free": arbitrage.worst <= TOLERANCE,
        "converged": True,
        "warm": True,
        "rejections": {},
        "expiries": [
            ExpiryQuality(expiry=each, quotes=0, share_inside=None, trusted=False, distrust=distrust)
            for each in surface.expiries
        ],
        "notes": [f"warning: {note}"],
    }
    return unfitted_message(surface, FitReport.model_validate(quality), made_at)


def unfitted_message(surface: Surface, quality: FitReport, made_at: datetime) -> SurfaceMessage:
    """Untrusted, and with no error bars."""
    return SurfaceMessage.model_construct(
        **dict(surface.to_document()),
        made_at=made_at,
        trusted=False,
        quality=quality,
        grid=(grid := _vol_grid(surface, None)),
        implied_move=surface.implied_move,
        ex_event_vol=_ex_event_vols(surface, grid),
    )


def _error_bars(fit: "Fit") -> ErrorBars:
    """The grid stops at four deviations, while quotes go further, and errors grow at their ends."""
    targets, snapshot = fit.targets, fit.snapshot
    ranks = np.rint((targets.starts[1:] - targets.starts[:-1] - 1)[:, None] * _ERROR_BAR_PLACES).astype(
        np.int64
    )
    rows = targets.rows[targets.starts[:-1, None] + ranks]
    fitted = targets.expiries.tolist()
    strikes = dict(zip(fitted, snapshot.chain.quotes.strike[rows].tolist(), strict=True))
    errors = dict(zip(fitted, _rounded(fit.error[rows]), strict=True))
    expiries = snapshot.expiries.tolist()
    return ErrorBars.model_construct(
        strikes=[strikes.get(each, []) for each in expiries],
        errors=[errors.get(each, []) for each in expiries],
    )


def _vol_grid(surface: Surface, fit: "Fit | None") -> VolGrid:
    shape, curve, count = surface.shape, surface.curve, len(surface.expiries)
    starts, root_years = np.arange(count + 1), np.sqrt(curve.years)[:, None]
    widths = ROOT_TWO_PI * shape.time_values(curve.years, starts, np.ones(count))
    moneyness = np.exp(np.outer(np.fmax(widths, 1e-6), GRID_DEVIATIONS))
    values = shape.time_values(curve.years, starts * len(GRID_DEVIATIONS), moneyness.ravel())
    deviations = implied_deviations(values, moneyness.ravel()).reshape(moneyness.shape)
    strikes = curve.forwards[:, None] * moneyness
    with np.errstate(all="ignore"):
        vegas = (curve.forwards * curve.discounts)[:, None] * black_vega(moneyness, deviations) * root_years
        errors = np.full(strikes.shape, np.nan)
        if fit is not None:
            runs, calls = starts * len(GRID_DEVIATIONS), moneyness.ravel() >= 1
            errors = (
                fit.bars.at(fit.snapshot, runs, strikes.ravel(), calls, values).reshape(vegas.shape) / vegas
            )
            errors[errors * root_years > deviations] = np.nan
    return VolGrid.model_construct(
        strikes=strikes.tolist(), vols=_rounded(deviations / root_years), errors=_rounded(errors)
    )


def _rounded(vols: FloatArray) -> list[list[float | None]]:
    return [[each if math.isfinite(each) else None for each in row] for row in vols.round(8).tolist()]
