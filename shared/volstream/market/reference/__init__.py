"""Rate curves, dividends and events: what a chain cannot say of itself. Light to import; `read` is not."""

from volstream.market.reference.values import (
    WHOLE_MARKET,
    ChainReference,
    ExDate,
    Financing,
    RateCurve,
    Reference,
    ScheduledEvent,
)

__all__ = [
    "WHOLE_MARKET",
    "ChainReference",
    "ExDate",
    "Financing",
    "RateCurve",
    "Reference",
    "ScheduledEvent",
]
