"""The settings of the live feeds, and what a user asks of one."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions

MOST_NAMES = 10_000

_Address = Annotated[str | None, Field(repr=False)]  # it may hold a password


class LiveSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    batch_seconds: float = Field(0.25, gt=0, le=60, description="How long quotes gather before they are sent")
    silence_seconds: float = Field(30.0, gt=0, le=86_400, description="Without a frame or a reply, reconnect")
    listing_seconds: float = Field(300.0, gt=0, le=86_400, description="Between requests for the listing")
    record_bytes: int = Field(4 * 2**30, ge=1, description="At which a recording ends")
    conventions: Path | None = Field(None, description="Your own, for Databento's roots")

    heartbeat_seconds: int = Field(10, ge=10, le=3_600, description="Deribit allows no less than 10")
    request_gap_seconds: float = Field(0.4, gt=0, le=10, description="Deribit allows 3.3 subscribes a second")
    deribit_interval: Literal["100ms", "agg2"] = Field("100ms", description="agg2 is about a second")
    databento_schema: Literal["1s", "1m", "tick"] = Field("1s", description="How quotes are sampled")
    databento_fill_seconds: float = Field(900.0, gt=0, le=82_800, description="Replayed to fill the book")
    poll_seconds: float = Field(15.0, gt=0, le=86_400, description="Between the starts of two rounds")
    poll_requests_per_minute: float | None = Field(None, gt=0, le=600_000, description="Else the preset's")
    alpaca_feed: Literal["indicative", "opra"] = "indicative"


class Addresses(BaseModel):
    """None is the venue's own."""

    deribit_url: str = Field("wss://www.deribit.com/ws/api/v2", pattern=r"^wss?://", repr=False)
    binance_url: _Address = None
    binance_rest_url: _Address = None
    bybit_url: _Address = None
    bybit_rest_url: _Address = None
    okx_url: _Address = None
    okx_rest_url: _Address = None
    databento_url: _Address = None
    alpaca_url: _Address = None
    massive_url: _Address = None
    thetadata_url: _Address = None


class Request(BaseModel):
    """A recording holds it, less the fields that could hold a key."""

    model_config = ConfigDict(frozen=True)

    venue: str
    names: tuple[str, ...]
    alias: str | None = None
    settings: LiveSettings = LiveSettings()
    delayed: bool = False
    reading: ReadOptions = ReadOptions()
    url: str | None = Field(None, exclude=True, repr=False)
    rest_url: str | None = Field(None, exclude=True, repr=False)
    headers: tuple[str, ...] = Field((), exclude=True, repr=False)

    def checked_names(self, pattern: str, examples: str, most: int = MOST_NAMES) -> list[str]:
        """In upper case, and each once."""
        for name in self.names:
            if not re.fullmatch(pattern, name, re.ASCII | re.IGNORECASE):
                raise InputError(f"{name[:40]!r} is not a name for {self.venue}, such as {examples}")
        names = list(dict.fromkeys(name.upper() for name in self.names))
        if not 1 <= len(names) <= most:
            raise InputError(f"give {self.venue} from 1 to {most:,} names, such as {examples}")
        if self.alias is not None and len(names) > 1:
            raise InputError("--as names one underlying: run a feed for each")
        return names
