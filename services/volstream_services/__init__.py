"""The services, their Kafka runtime and the command line.

The client's and the simulator's names load on first use, so that a command imports only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from volstream_services.client import (
        AlertSubscription,
        RetiredSurface,
        StaleSurface,
        SurfaceSubscription,
        SurfaceUpdate,
        latest_surface,
        open_alerts,
        subscribe_alerts,
        subscribe_surfaces,
    )
    from volstream_services.feed.simulator import (
        MarketSettings,
        Moment,
        Planted,
        Truth,
        simulate,
        write_reference,
    )

__all__ = [
    "AlertSubscription",
    "MarketSettings",
    "Moment",
    "Planted",
    "RetiredSurface",
    "StaleSurface",
    "SurfaceSubscription",
    "SurfaceUpdate",
    "Truth",
    "latest_surface",
    "open_alerts",
    "simulate",
    "subscribe_alerts",
    "subscribe_surfaces",
    "write_reference",
]

_SIMULATOR = {"MarketSettings", "Moment", "Planted", "Truth", "simulate", "write_reference"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "feed.simulator" if name in _SIMULATOR else "client"
    value = globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
