"""Alerts in words, the same in every view."""

from volstream.alerts.alert import Alert


def money_words(alert: Alert) -> str:
    """Such as "1,250.00 USD on 5 x (-1, 2)". Empty if the multiplier is not known."""
    if alert.profit is None:
        return ""
    lots = ", ".join(f"{each:+d}" for each in alert.lots)
    times = "" if alert.size is None else f"{alert.size:g} x "
    return " ".join(filter(None, [f"{alert.profit:,.2f}", alert.currency, f"on {times}({lots})"]))
