"""The [feed] section. One file can serve every feed, as each reads only its own settings."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from volstream_services.feed.live.settings import Addresses, LiveSettings, Request
from volstream_services.feed.records import INTERVAL_SECONDS
from volstream_services.feed.simulator import MarketSettings


class FeedSettings(MarketSettings, LiveSettings, Addresses):
    speed: float = Field(1.0, description='Seconds of event time for each second, or "max"')
    max_pause_seconds: float = Field(10.0, ge=0, description="A replay skips the rest of a longer wait")
    interval_seconds: float = Field(
        INTERVAL_SECONDS,
        ge=0.001,
        le=1e8,
        description="Event time between the snapshots that a feed asks for",
    )
    like: Path | None = Field(None, description="A file whose chains the simulator animates")
    steps: int | None = Field(None, ge=1, le=10**15, description="After which the simulator stops")

    def request(
        self,
        venue: str,
        names: Sequence[str],
        url: str | None = None,
        rest_url: str | None = None,
        **more: Any,
    ) -> Request:
        return Request(
            venue=venue,
            names=tuple(names),
            settings=LiveSettings(**{name: getattr(self, name) for name in LiveSettings.model_fields}),
            url=url or getattr(self, f"{venue}_url", None),
            rest_url=rest_url or getattr(self, f"{venue}_rest_url", None),
            **more,
        )

    @field_validator("speed", mode="before")
    @classmethod
    def _read_speed(cls, speed: object) -> float:
        text = str(speed).lower()
        try:
            number = math.inf if text == "max" else float(text.removesuffix("x"))
        except ValueError:
            number = math.nan
        if not number >= 1e-6:
            raise ValueError('expected a number above zero, or "max"')
        return number
