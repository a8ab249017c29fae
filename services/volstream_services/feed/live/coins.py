"""What Binance, Bybit and OKX share: a listing that is fetched again and again, and a batch for each coin."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from volstream.errors import InputError
from volstream.market.quotes import Terms, Update
from volstream_services.feed.live.batch import Batch, Contract
from volstream_services.feed.live.settings import Request
from volstream_services.feed.live.venue import Rules, VenueError

MOST_COINS = 32
# Deribit's conventions are those of all four: no close, and settlement at 08:00 UTC.
_TERMS = Terms.only(american=False, separate_futures=False, market="deribit")


class Listed(NamedTuple):
    contract: Contract
    coins: float = 1.0  # in one contract


class Coin:
    def __init__(self, name: str, request: Request) -> None:
        self.name = name
        self.batch = Batch(request.alias or f"{name}.{request.venue}", _TERMS)
        self.restart()

    def restart(self) -> None:
        self.batch.restart()
        self.listed: dict[str, Listed] = {}
        self.subscribed: set[str] = set()  # only these are quoted, as no other's quote would be kept up
        self.awaited: set[str] = set()

    def relist(self, rows: Iterable[Any], read: Callable[[Any], Mapping[str, Listed]], none: str) -> None:
        """What has left the listing loses its quote. `none` is the error for a coin that never had any."""
        listed: dict[str, Listed] = {}
        self.batch.read(rows, lambda row: listed.update(read(row)))
        if not listed and not self.batch.has_pictured:
            raise InputError(none)
        for name in self.listed.keys() - listed.keys():
            self.batch.withdraw(self.listed[name].contract)
        self.listed = listed

    def unsubscribed(self) -> list[str]:
        return sorted(self.listed.keys() - self.subscribed - self.awaited)


class CoinVenue:
    rules: Rules

    def __init__(self, request: Request, pattern: str, examples: str) -> None:
        self.settings = request.settings
        names = request.checked_names(pattern, examples, MOST_COINS)
        self.coins = {name: Coin(name, request) for name in names}

    @property
    def started(self) -> bool:
        return all(coin.batch.has_pictured for coin in self.coins.values())

    def take(self) -> Iterable[Update]:
        return [update for coin in self.coins.values() for update in coin.batch.take()]

    def end(self, cause: str) -> None:
        for coin in self.coins.values():
            coin.restart()

    def check_answered(self) -> None:
        if any(coin.awaited for coin in self.coins.values()):
            raise VenueError("no reply to a subscription")
