"""The parts of the page that need no pricing."""

from collections.abc import Sequence

import numpy as np

from volstream.alerts.alert import Alert
from volstream.messages.alerts import AlertMessage
from volstream.messages.status import StatusMessage
from volstream_services.dashboard.pictures.values import Picture, instant, rounded
from volstream_services.dashboard.store import Market, Store
from volstream_services.dashboard.summary import Summary
from volstream_services.dashboard.trail import COLUMNS

MAX_LISTED_ALERTS = 300
_SHOWN_FIELDS = {"kind", "strategy", "signal", "edge", "detail", "doubt", "suspect_leg"}
_SHOWN_FIELDS |= {"lots", "size", "profit", "currency"}


def markets_picture(store: Store) -> list[Picture]:
    rows = []
    for market in store.markets():
        alerts = store.open_alerts(market)
        row = market.key._asdict() | {
            "alerts": len(alerts),
            "doubted": sum(alert.doubt is not None for alert in alerts),
            "failing": bool(market.failure),
        }
        if held := market.surface:
            row |= held.summary.model_dump(include={"simulated", "share_inside", "heartbeat_seconds"})
            row["made_at"] = instant(held.summary.made_at)
        rows.append(row)
    return rows


def health_picture(summary: Summary | None, failure: StatusMessage | None = None) -> Picture:
    return {
        "surface": summary
        and summary.model_dump() | {"time": instant(summary.time), "made_at": instant(summary.made_at)},
        "failure": failure and failure.model_dump(include={"reason", "cause", "failures"}),
    }


def alerts_picture(alerts: Sequence[Alert]) -> Picture:
    """`alerts` are in order of rank."""
    rows = [
        alert.model_dump(include=_SHOWN_FIELDS)
        | {
            "id": alert.id if isinstance(alert, AlertMessage) else str(number),
            "opened_at": instant(alert.opened_at) if isinstance(alert, AlertMessage) else None,
            "seen_at": instant(seen) if (seen := alert.seen_at or getattr(alert, "time", None)) else None,
            "legs": [
                leg.model_dump(exclude={"quoted_at"}) | {"expiry": instant(leg.expiry)} for leg in alert.legs
            ],
        }
        for number, alert in enumerate(alerts[:MAX_LISTED_ALERTS])
    ]
    return {"count": len(alerts), "doubted": sum(alert.doubt is not None for alert in alerts), "rows": rows}


def filter_picture(store: Store, market: Market) -> Picture | None:
    with store.lock:
        table, latest = market.trail.table(), market.trail.latest
    if latest is None:
        return None
    vols = np.sqrt(np.maximum(table[:, 1:], 0))
    return {
        "time": np.rint(1000 * table[:, 0]).astype(np.int64).tolist(),
        **{name.replace("variance", "vol"): rounded(vols[:, at], 4) for at, name in enumerate(COLUMNS[1:])},
        "high_regime_probability": latest.high_regime_probability,
    }
