"""Alerts in words, the same in every view."""

from collections import Counter
from collections.abc import Iterable

from volstream.alerts.alert import Alert


def money_words(alert: Alert) -> str:
    """Such as "1,250.00 USD at size 5". Empty if the multiplier is not known."""
    if alert.profit is None:
        return ""
    size = "if traded once" if alert.size is None else f"at size {alert.size:g}"
    return " ".join(filter(None, [f"{alert.profit:,.2f}", alert.currency, size]))


def count_words(alerts: Iterable[Alert]) -> str:
    """Such as "1 arbitrage, 2 rich; 30 doubted (28 dead quote, 2 no size)"."""
    pairs = [(alert.kind, alert.doubt) for alert in alerts]
    kinds = Counter(kind for kind, doubt in pairs if doubt is None)
    doubts = Counter(doubt.replace("_", " ") for _, doubt in pairs if doubt is not None)
    undoubted = ", ".join(f"{count:,} {kind}" for kind, count in sorted(kinds.items()))
    if not doubts:
        return undoubted or "none"
    reasons = ", ".join(f"{count:,} {doubt}" for doubt, count in doubts.most_common())
    return f"{undoubted or 'none undoubted'}; {doubts.total():,} doubted ({reasons})"
