"""OKX's quotes joined to its forwards. A quote in coin is worth more or less whenever its forward moves."""

import math
from typing import Any

from volstream.market.clock import MICROS_PER_SECOND
from volstream.market.reasons import Reason
from volstream_services.feed.live import Row
from volstream_services.feed.live.batch import MAX_AHEAD, amount, micros
from volstream_services.feed.live.coins import Coin

_FORWARD_LIFE = 120 * MICROS_PER_SECOND  # an older one cannot value a new quote


class Prices:
    def __init__(self, coin: Coin) -> None:
        self._coin, self._now = coin, 0
        self._quotes: dict[str, Row] = {}  # as the venue gives them
        self._forwards: dict[int, tuple[float, int]] = {}  # by expiry, each with its time
        self._changed: set[str] = set()
        self._moved: set[int] = set()
        self._in_coin: bool | None = None if coin.name.endswith("_UM") else True

    def quote(self, now: int, row: Any) -> None:
        name = row["instId"]
        if name in self._coin.listed and (name in self._coin.subscribed or name in self._coin.awaited):
            sizes = (
                amount(row[side]) * self._coin.listed[name].coins or math.nan for side in ("bidSz", "askSz")
            )
            quote = Row(amount(row["bidPx"]), amount(row["askPx"]), micros(row["ts"]), *sizes)
            held = self._quotes.get(name, quote)
            if self._is_timely(quote.quoted_at, now) and quote.quoted_at >= held.quoted_at:
                self._quotes[name] = quote
                self._changed.add(name)

    def forward(self, now: int, row: Any) -> None:
        listed, forward, time = (
            self._coin.listed.get(row["instId"]),
            amount(row.get("fwdPx")),
            micros(row["ts"]),
        )
        if listed and forward and self._is_timely(time, now):
            held, held_at = self._forwards.get(listed.contract.expiry, (0.0, 0))
            if time >= held_at:
                self._forwards[listed.contract.expiry] = forward, time
                if forward != held or time - held_at > _FORWARD_LIFE:
                    self._moved.add(listed.contract.expiry)

    def settle(self) -> None:
        """Puts in the batch what has changed, in dollars."""
        listed, batch = self._coin.listed, self._coin.batch
        if not (batch.is_complete and (self._changed or self._moved)):
            return
        self._quotes = {name: quote for name, quote in self._quotes.items() if name in listed}
        if self._in_coin is None:
            self._in_coin = self._looks_like_coin()
        for name, quote in self._quotes.items():
            contract = listed[name].contract
            if self._in_coin is None or not (name in self._changed or contract.expiry in self._moved):
                continue
            forward, forward_at = self._forwards.get(contract.expiry, (math.nan, 0))
            has_forward = forward_at > quote.quoted_at - _FORWARD_LIFE
            if not self._in_coin:
                batch.put(contract, quote._replace(forward=forward if has_forward else math.nan), self._now)
            elif has_forward:
                prices = quote.bid * forward, quote.ask * forward, max(quote.quoted_at, forward_at)
                batch.put(contract, Row(*prices, quote.bid_size, quote.ask_size, forward), self._now)
            else:
                batch.count(Reason.NO_FORWARD)
                batch.withdraw(contract)
        if self._in_coin is not None:
            self._changed, self._moved = set(), set()

    def _looks_like_coin(self) -> bool | None:
        """For the families that are margined in dollars, whose unit is not documented. None if in doubt.

        No call is worth more than one coin, and no option less in dollars than half its intrinsic value.
        """
        votes = 0
        for name, quote in self._quotes.items():
            expiry, strike, is_call = self._coin.listed[name].contract
            forward = self._forwards.get(expiry, (strike, 0))[0]
            intrinsic = forward - strike if is_call else strike - forward
            votes += (0.02 * forward < intrinsic and 0 < quote.ask < intrinsic / 2) - (
                is_call and quote.bid > 1
            )
        return votes > 0 if votes else None

    def _is_timely(self, time: int, now: int) -> bool:
        self._now = now
        if time > now + MAX_AHEAD:
            self._coin.batch.count(Reason.FUTURE_TIME)
        return time <= now + MAX_AHEAD
