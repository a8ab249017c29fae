"""Surfaces and alerts for risk systems.

for update in subscribe_surfaces("SPX", max_age_seconds=30):
    update.surface.price(expiry, strikes, "C")
"""

from volstream_services.client.alerts import AlertSubscription, open_alerts, subscribe_alerts
from volstream_services.client.surfaces import (
    RetiredSurface,
    StaleSurface,
    SurfaceSubscription,
    SurfaceUpdate,
    latest_surface,
    subscribe_surfaces,
)

__all__ = [
    "AlertSubscription",
    "RetiredSurface",
    "StaleSurface",
    "SurfaceSubscription",
    "SurfaceUpdate",
    "latest_surface",
    "open_alerts",
    "subscribe_alerts",
    "subscribe_surfaces",
]
