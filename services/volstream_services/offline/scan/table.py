"""The table that a scan writes: its columns, an underlying's row, and the two formats."""

import io
import math
import sys
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any

import polars as pl

from volstream.alerts.scan import Scan
from volstream.alerts.settings import AlertSettings
from volstream.alerts.trust import is_trusted, not_checked
from volstream.calibration.fit import Fit
from volstream.calibration.report import FitReport
from volstream.calibration.score import MIN_TRUSTED_SHARE_INSIDE
from volstream.errors import InputError
from volstream.market.chain import Chain
from volstream.market.files.wording import printable
from volstream.market.reasons import Reason
from volstream_services.offline.scan.desk import DESK_COLUMNS, TENOR_DAYS, desk_columns

Row = dict[str, Any]

VERSION = 1
_INSTANT = pl.Datetime("us", "UTC")
_LONGEST_TEXT = 2000
_COLUMNS: dict[str, Any] = {
    "version": int,
    "underlying": str,
    "time": _INSTANT,
    "model": str,
    "exercise": str,
    "error": str,
    # Quality
    "contracts": int,
    "dropped_rows": int,
    "expiries": int,
    "quotes": int,
    "share_inside": float,
    "share_all_inside": float,
    "dead_rows": int,
    "price_rmse": float,
    "arbitrage": float,
    "arbitrage_free": bool,
    "warm": bool,
    # Trust
    "trusted": bool,
    "distrust": str,
    "trusted_expiries": int,
    "expiry_distrust": str,
    # Carry
    "spot": float,
    "implied_spot": float,
    "implied_spot_error": float,
    "last_expiry": _INSTANT,
    "last_expiry_trusted": bool,
    "last_rate": float,
    "last_rate_error": float,
    "last_borrow": float,
    "last_borrow_error": float,
    "dividends": int,
    "next_ex_time": _INSTANT,
    "next_dividend": float,
    "next_dividend_error": float,
    "next_dividend_source": str,
    "furthest_forward": float,
    "furthest_forward_expiry": _INSTANT,
    "furthest_forward_gap": float,
    "furthest_forward_trusted": bool,
    **{f"atm_vol_{tenor}": float for tenor in TENOR_DAYS},
    "untrusted_tenors": str,
    **dict.fromkeys(DESK_COLUMNS, float),
    # Clock
    "market": str,
    "events": int,
    "next_event_time": _INSTANT,
    "next_event_from": _INSTANT,
    "next_event_to": _INSTANT,
    "next_event_inferred": bool,
    "implied_move": float,
    "implied_move_error": float,
    **{f"ex_event_vol_{tenor}": float for tenor in TENOR_DAYS},
    # Alerts
    "alerts": int,
    "doubted_alerts": int,
    "best_edge": float,
    "best_alert": str,
    "not_checked": str,
    "reference": str,
    "notes": str,
    "reading_notes": str,
}


def failed_row(chain: Chain, model: str, cause: str) -> Row:
    cause = _text([cause.removeprefix(f"{chain.underlying}: ")])
    return _as_read(chain, model) | {"trusted": False, "distrust": "not_fitted", "error": cause}


def fitted_row(fit: Fit, notes: Sequence[str] = ()) -> Row:
    row = _as_read(fit.snapshot.chain, fit.surface.model) | _quality(fit.report) | _trust(fit.report)
    row |= _carry(fit) | _furthest_forward(fit) | _atm_vols(fit) | _events(fit)
    row |= desk_columns(fit, row)
    row["notes"] = _text([*notes, *fit.report.notes]) or None
    return {name: None if isinstance(x, float) and not math.isfinite(x) else x for name, x in row.items()}


def alert_cells(fit: Fit, settings: AlertSettings) -> Row:
    try:
        scan = Scan(fit.snapshot, fit, settings)
    except InputError as error:  # a fee that cannot be worked out
        return {"not_checked": _text([str(error)])}
    findings = scan.search((), sys.maxsize).findings
    undoubted = sum(each.doubt is None for each in findings)
    row: Row = {"alerts": undoubted, "doubted_alerts": len(findings) - undoubted}
    if undoubted:
        row |= {"best_edge": findings[0].edge, "best_alert": scan.describe(findings[0]).detail}
    return row | {"not_checked": not_checked(fit.report)}


def _as_read(chain: Chain, model: str) -> Row:
    exercise = "american" if chain.terms.american else "european"
    return {
        "version": VERSION,
        "underlying": chain.underlying,
        "time": chain.time if len(chain) else None,
        "model": model,
        "exercise": exercise if len(chain) else None,
        "contracts": len(chain),
        "dropped_rows": sum(chain.dropped.values()),
        "expiries": len(chain.expiries),
        "spot": chain.spot,
        "reading_notes": _text(chain.notes) or None,
    }


def _quality(report: FitReport) -> Row:
    return {
        "quotes": report.quotes,
        "share_inside": report.share_inside,
        "share_all_inside": report.share_all_inside,
        "dead_rows": report.rejections.get(Reason.DEAD.label, 0),
        "price_rmse": report.price_rmse,
        "arbitrage": report.arbitrage.worst,
        "arbitrage_free": report.arbitrage_free,
        "warm": report.warm,
    }


def _trust(report: FitReport) -> Row:
    reasons = Counter(expiry.distrust for expiry in report.expiries if not expiry.trusted)
    trusted_expiries = len(report.expiries) - reasons.total()
    faults = {
        "arbitrage": not report.arbitrage_free,
        "poor_fit": report.share_inside < MIN_TRUSTED_SHARE_INSIDE,
        "no_trusted_expiry": not trusted_expiries,
    }
    return {
        "trusted": is_trusted(report),
        "distrust": ", ".join(name for name, holds in faults.items() if holds) or None,
        "trusted_expiries": trusted_expiries,
        "expiry_distrust": ", ".join(f"{count} {reason}" for reason, count in reasons.most_common()) or None,
    }


def _carry(fit: Fit) -> Row:
    surface, carry, last = fit.surface, fit.surface.carry, fit.report.expiries[-1]
    assert carry is not None
    row = {
        "implied_spot": carry.spot,
        "implied_spot_error": carry.spot_error,
        "last_expiry": last.expiry,
        "last_expiry_trusted": last.trusted,
        "last_rate": float(carry.rates[-1]),
        "last_rate_error": float(carry.rate_errors[-1]),
        "last_borrow": float(carry.borrows[-1]),
        "last_borrow_error": float(carry.borrow_errors[-1]),
        "dividends": sum(each.ex_time <= last.expiry for each in carry.dividends),
        "reference": _text([surface.reference.describe()]) if surface.reference else None,
    }
    if not carry.dividends:
        return row
    first = carry.dividends[0]
    return row | {
        "next_ex_time": first.ex_time,
        "next_dividend": first.amount,
        "next_dividend_error": first.error,
        "next_dividend_source": first.source,
    }


def _furthest_forward(fit: Fit) -> Row:
    """Dead rows and bad carry show first as a forward that is far from the spot."""
    surface = fit.surface
    spot = surface.spot
    near = [each for each in fit.report.expiries if surface.years(each.expiry) <= 1]
    if not near or not spot:
        return {}
    furthest = max(near, key=lambda each: abs(surface.forward(each.expiry) - spot))
    forward = surface.forward(furthest.expiry)
    return {
        "furthest_forward": forward,
        "furthest_forward_expiry": furthest.expiry,
        "furthest_forward_gap": forward / spot - 1,
        "furthest_forward_trusted": furthest.trusted,
    }


def _events(fit: Fit) -> Row:
    events = fit.surface.events
    row = {"market": fit.surface.clock.market, "events": len(events)}
    if not events:
        return row
    return row | {
        "next_event_time": events[0].time,
        "next_event_from": events[0].window[0],
        "next_event_to": events[0].window[1],
        "next_event_inferred": events[0].inferred,
        "implied_move": events[0].move,
        "implied_move_error": events[0].error,
    }


def _atm_vols(fit: Fit) -> Row:
    """Only between expiries that have quotes: elsewhere a surface's vols are extrapolated."""
    surface, row, untrusted = fit.surface, {}, []
    quoted = [each for each in fit.report.expiries if each.quotes]
    for tenor, days in TENOR_DAYS.items():
        expiry = surface.time + timedelta(days=days)
        if quoted and quoted[0].expiry <= expiry <= quoted[-1].expiry:
            forward = surface.forward(expiry)
            vol = row[f"atm_vol_{tenor}"] = float(surface.implied_vol(expiry, forward))
            row[f"ex_event_vol_{tenor}"] = (
                float(surface.ex_event_vol(expiry, forward)) if surface.events else vol
            )
            after = bisect_left(quoted, expiry, key=lambda each: each.expiry)
            before = after if quoted[after].expiry == expiry else after - 1
            if not (quoted[before].trusted and quoted[after].trusted) or surface.depends_on_event_date(
                expiry
            ):
                untrusted.append(tenor)
    return row | {"untrusted_tenors": ", ".join(untrusted) or None}


def _text(parts: Iterable[str]) -> str:
    return " | ".join(printable(part, _LONGEST_TEXT) for part in dict.fromkeys(parts))


def table_of(rows: Sequence[Row]) -> pl.DataFrame:
    return pl.DataFrame({name: [row.get(name) for row in rows] for name in _COLUMNS}, _COLUMNS).sort(
        "underlying"
    )


def as_parquet(table: pl.DataFrame) -> bytes:
    table.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def as_csv(table: pl.DataFrame) -> bytes:
    """A spreadsheet runs text that starts like a formula, and in much of Europe starts a cell at each `;`."""
    inert = pl.col(pl.String).str.replace_all(r"""(^|[;\t\r\n])([\s"]*[=+\-@])""", "${1}'${2}")
    return table.with_columns(inert).write_csv(datetime_format="%Y-%m-%dT%H:%M:%S%.fZ").encode()


FORMATS = {".parquet": as_parquet, ".csv": as_csv}
