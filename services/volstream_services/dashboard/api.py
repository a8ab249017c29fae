"""The GET routes."""

import asyncio
from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import AwareDatetime, BaseModel, Field
from starlette.concurrency import run_in_threadpool

from volstream.errors import InputError
from volstream.market.book import MAX_NUMBER, MAX_YEARS, MIN_STRIKE
from volstream.messages.alerts import AlertMessage
from volstream.messages.surfaces import SurfaceMessage
from volstream.surface.surface import Surface
from volstream_services.client.subscription import CLOCK_SLACK_SECONDS, age_fault
from volstream_services.dashboard.store import Held, Store
from volstream_services.dashboard.studio import opened
from volstream_services.dashboard.summary import Summary

MAX_STRIKES = 500
MAX_ALERTS = 5000

Model = Annotated[str | None, Query(description="By default lvg, or else the first by name that is live")]
MaxAge = Annotated[
    float | None, Query(gt=0, description="Answer 503 for quotes older than this, or from the future")
]
Strikes = Annotated[
    list[Annotated[float, Field(gt=MIN_STRIKE, lt=MAX_NUMBER)]],
    Query(max_length=MAX_STRIKES, description="May be repeated"),
]
Expiry = Annotated[
    str, Query(max_length=50, description="An RFC 3339 instant, or the UTC date of a listed expiry")
]
Exercise = Annotated[Literal["european", "american"] | None, Query(description="By default, as quoted")]

_REFUSALS: dict[int | str, dict[str, Any]] = {
    404: {"description": "There is no such surface"},
    503: {"description": "The surface is too old, or the topics have not been read"},
}


class Listed(Summary):
    age_seconds: float = Field(description="Since `time`")
    stale: bool = Field(description="No surface has been made for `stale_seconds`, beyond any heartbeat")
    failure: str | None = Field(description="Why the latest snapshot gave no surface")


class Option(BaseModel):
    strike: float
    price: float | None = Field(description="Present value, in the strike's currency")
    vol: float | None = Field(description="Black's; null where the price is too small to give one")
    delta: float | None
    gamma: float | None
    vega: float | None = Field(description="For each unit of vol")
    theta: float | None = Field(description="For each year")
    rho: float | None
    smile_delta: float | None = Field(description="With the smile moving with the forward")
    min_variance_delta: float | None = Field(description="With the smile moving by the surface's `ssr`")
    extrapolated: bool | None = Field(description="It lies beyond the strikes or expiries that were fitted")


class Prices(BaseModel):
    underlying: str
    model: str
    time: AwareDatetime = Field(description="Event time of the surface")
    age_seconds: float
    simulated: bool
    trusted: bool = Field(description="The surface is, and so is this expiry")
    distrust: str | None = Field(description="Why not")
    quote_age_seconds: float | None = Field(description="The median of this expiry's quotes, at `time`")
    expiry: AwareDatetime
    right: Literal["C", "P"]
    exercise: str
    forward: float
    discount: float
    options: list[Option]


def api_routes(store: Store, stale_seconds: float) -> APIRouter:
    router, pricing = APIRouter(prefix="/api", responses=_REFUSALS), asyncio.Semaphore(2)

    @router.get("/surfaces")
    async def list_surfaces() -> list[Listed]:
        """The health of each underlying's latest surface, under each model."""
        return [
            Listed(
                **dict(held.summary),
                age_seconds=_since(held.summary.time),
                stale=_since(held.summary.made_at) > stale_seconds + (held.summary.heartbeat_seconds or 0),
                failure=failure.cause if (failure := market.failure) else None,
            )
            for market in store.markets()
            if (held := market.surface)
        ]

    @router.get("/surfaces/{underlying:path}", response_model=SurfaceMessage)
    async def latest_surface(
        underlying: str, model: Model = None, max_age_seconds: MaxAge = None
    ) -> Response:
        """The latest message of the surfaces topic, as it was published."""
        return Response(
            _held(store, underlying, model, max_age_seconds).record, media_type="application/json"
        )

    @router.get("/prices/{underlying:path}")
    async def prices(
        underlying: str,
        expiry: Expiry,
        strike: Strikes,
        right: Literal["C", "P"] = "C",
        exercise: Exercise = None,
        model: Model = None,
        max_age_seconds: MaxAge = None,
    ) -> Prices:
        """Prices, vols and Greeks from the latest surface. The contracts need not be listed ones."""
        async with pricing:
            held = _held(store, underlying, model, max_age_seconds)
            return await run_in_threadpool(_prices, held, expiry, strike, right, exercise)

    @router.get("/alerts")
    def open_alerts(
        underlying: str | None = None,
        model: str | None = None,
        limit: Annotated[int, Query(ge=1, le=MAX_ALERTS)] = 1000,
    ) -> list[AlertMessage]:
        """The alerts that are open: the undoubted first, and then by edge."""
        if store.link.state != "live":
            raise HTTPException(503, store.link.problem or "the alerts topic is still being read")
        live = (
            each for each in store.markets(underlying, model) if each.alerts and not store.has_stopped(each)
        )
        alerts = [alert for market in live for alert in store.open_alerts(market)]
        return sorted(alerts, key=lambda alert: alert.rank)[:limit]

    return router


def _since(time: datetime) -> float:
    return (datetime.now(UTC) - time).total_seconds()


def _held(store: Store, underlying: str, model: str | None, max_age_seconds: float | None) -> Held:
    market = store.find(underlying, model)
    if market is None or market.surface is None:
        if store.link.state in ("connecting", "away"):
            raise HTTPException(503, store.link.problem or "the surfaces topic is still being read")
        cause = market.failure.cause if market and market.failure else "/api/surfaces lists those there are"
        raise HTTPException(404, f"there is no such surface of {underlying[:64]!r}: {cause}")
    held = market.surface
    if max_age_seconds is not None and (fault := age_fault(_since(held.summary.time), max_age_seconds)):
        raise HTTPException(503, f"the surface is {fault}")
    if store.has_stopped(market):
        raise HTTPException(503, f"{market.key.model} has stopped, and other models of this underlying go on")
    return held


def _prices(
    held: Held, when: str, strikes: list[float], right: Literal["C", "P"], exercise: str | None
) -> Prices:
    try:
        surface = opened(held).surface
    except InputError as error:
        raise HTTPException(503, f"the latest surface cannot be used: {error}") from None
    expiry = _expiry(surface, when)
    trust = surface.trust(expiry, strikes)
    if _since(surface.time) < -CLOCK_SLACK_SECONDS and not held.summary.simulated:
        trust = trust._replace(trusted=False, distrust="future_time")
    columns = {
        "strike": strikes,
        "price": surface.price(expiry, strikes, right, exercise),
        "vol": surface.implied_vol(expiry, strikes),
        **dict(surface.greeks(expiry, strikes, right, exercise)),
        "extrapolated": trust.flags(len(strikes)),
    }
    return Prices(
        **held.summary.model_dump(include={"underlying", "model", "time", "simulated"}),
        trusted=held.summary.trusted and trust.trusted is not False,
        distrust=trust.distrust,
        quote_age_seconds=trust.quote_age_seconds,
        age_seconds=_since(surface.time),
        expiry=expiry,
        right=right,
        exercise=exercise or held.summary.exercise,
        forward=surface.forward(expiry),
        discount=surface.discount(expiry),
        options=[
            Option(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)
        ],
    )


def _expiry(surface: Surface, text: str) -> datetime:
    try:
        if len(text) <= len("2026-01-01"):
            day = date.fromisoformat(text)
            return next(each for each in surface.expiries if each.astimezone(UTC).date() == day)
        # The plus of an offset arrives as a space unless it was escaped.
        expiry = datetime.fromisoformat(text[:11] + text[11:].replace(" ", "+").upper())
    except StopIteration:
        raise InputError(
            f"no listed expiry falls on {text}: give an instant, such as {text}T20:00:00Z"
        ) from None
    except ValueError:
        raise InputError(f"expiry {text!r} is neither an RFC 3339 instant nor a date") from None
    if expiry.tzinfo is None:
        raise InputError(f"expiry {text!r} has no time zone: end it with Z or an offset")
    if expiry.year < 1970 or surface.years(expiry) > MAX_YEARS:
        raise InputError(f"expiry {text!r} is not within {MAX_YEARS} years")
    return expiry
