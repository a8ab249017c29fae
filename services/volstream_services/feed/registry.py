"""The venues by name: ours, and those that packages add under the entry point `volstream.venues`."""

from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from volstream.errors import InputError

if TYPE_CHECKING:  # the command line lists the venues, and must start quickly
    from volstream_services.feed.live import Request, Venue


class Entry(NamedTuple):
    target: str  # makes a `Venue` from a `Request`. It is imported only when it is used
    help: str = ""
    polled: bool = False  # it comes under `feed poll`


_FEED = "volstream_services.feed"
_OURS = {
    "deribit": Entry(f"{_FEED}.deribit.session:Deribit", "Follow Deribit: BTC, ETH, SOL_USDC. No account."),
    "binance": Entry(f"{_FEED}.binance.venue:Binance", "Follow Binance: BTC, ETH, XRP. No account."),
    "bybit": Entry(f"{_FEED}.bybit.venue:Bybit", "Follow Bybit: BTC, ETH, BTC_USDC. No account."),
    "okx": Entry(f"{_FEED}.okx.venue:Okx", "Follow OKX: BTC, ETH, BTC_UM. No account."),
    "databento": Entry(f"{_FEED}.databento:open_databento", "Follow OPRA or CME: SPX, AAPL, ES.cme."),
    "alpaca": Entry(f"{_FEED}.poll.presets:Alpaca", polled=True),
    "massive": Entry(f"{_FEED}.poll.presets:Massive", polled=True),
    "thetadata": Entry(f"{_FEED}.poll.presets:ThetaData", polled=True),
    "http": Entry(f"{_FEED}.poll.presets:AnyAddress", polled=True),
}


def venues() -> dict[str, Entry]:
    added = entry_points(group="volstream.venues")
    return {
        each.name: Entry(each.value, f"Follow {each.name}, from {each.module}.") for each in added
    } | _OURS


def open_venue(request: "Request") -> "Venue":
    """Checks the request, and connects to nothing."""
    from volstream.messages.market import is_underlying

    known = venues()
    if request.venue not in known:
        raise InputError(f"there is no venue {request.venue[:40]!r}; choose from {', '.join(sorted(known))}")
    if request.alias is not None and not is_underlying(request.alias):
        raise InputError("--as takes 1 to 64 characters, with no control character and no @")
    try:
        make = resolve_name(known[request.venue].target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"the venue {request.venue} cannot be loaded: {error}") from None
    venue: Venue = make(request)
    return venue
