"""The body of a request."""

import html
import json
from collections.abc import Sequence

from volstream.alerts.wording import money_words
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import encode

_STATE_WORDS = {"open": "", "update": "update: ", "close": "closed: "}


def as_json(alerts: Sequence[AlertMessage]) -> bytes:
    return b'{"version":1,"alerts":[' + b",".join(map(encode, alerts)) + b"]}"


def as_slack(alerts: Sequence[AlertMessage]) -> bytes:
    """With markup off and its three control characters escaped, no name can mention anyone or make a link."""
    text = "\n".join(map(_line, sorted(alerts, key=lambda alert: alert.doubt is not None)))
    options = {"mrkdwn": False, "unfurl_links": False, "unfurl_media": False}
    return json.dumps({"text": html.escape(text, quote=False), **options}).encode()


FORMATS = {"json": as_json, "slack": as_slack}


def _line(alert: AlertMessage) -> str:
    name = _plain(alert.underlying, 64) + (" (simulated)" if alert.simulated else "")
    outcome = f" ({alert.outcome.replace('_', ' ')})" if alert.outcome else ""
    figures = [f"edge {alert.edge:.4g}", money_words(alert)] if alert.state != "close" else []
    facts = [*figures, f"seen {alert.seen_at or alert.time:%Y-%m-%d %H:%M:%S %Z}", f"id {alert.id}"]
    what = f"{_STATE_WORDS[alert.state]}{name} {alert.kind}{outcome}"
    return f"{what} | {_plain(alert.detail, 400)} | {_plain(' | '.join(filter(None, facts)), 300)}"


def _plain(text: str, most: int) -> str:
    return "".join(each if each.isprintable() else " " for each in text[:most])
