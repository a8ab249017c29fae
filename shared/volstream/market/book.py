"""The latest quote of every contract on one underlying, less those that the market has left behind."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Self

import numpy as np

from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.compiled import kernel
from volstream.market.ageing import BEHIND, ages_of, has_left_spot
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_YEAR, from_micros, to_micros
from volstream.market.following.follow import follow
from volstream.market.level import SPLIT, Level, unknown_level
from volstream.market.quotes import ACTIVITY, COLUMNS, Quotes, Terms, Update
from volstream.market.reasons import Reason, count_reasons

MAX_CONTRACTS = 250_000
MAX_EXPIRIES = 1_000
MAX_YEARS = 50
# Wider than any market, and narrow enough that no ratio or square of them overflows.
MIN_STRIKE, MAX_NUMBER = 1e-12, 1e15

_NO_QUOTES = Quotes.of(0, [], False, 0, 0, 0)
_PRICES = ("bid", "ask", "bid_size", "ask_size", "forward")
_Spots = tuple[IntArray, FloatArray]


@dataclass(frozen=True, slots=True, eq=False)
class Book:
    """Immutable. Its quotes are in the order of a `Chain`."""

    underlying: str
    time: datetime  # of the newest update
    quotes: Quotes
    spot: float | None = None
    terms: Terms = field(default_factory=Terms)
    dropped: Mapping[Reason, int] = field(default_factory=dict)  # since the last full picture
    stated_at: Mapping[str, int] = field(default_factory=dict)  # when each term was last stated, if ever
    level: Level | None = field(default_factory=unknown_level)  # with none, it takes no notice of the market

    @classmethod
    def empty(cls, underlying: str) -> Self:
        return cls(underlying, from_micros(0), _NO_QUOTES)

    def apply(self, update: Update, max_contracts: int = MAX_CONTRACTS) -> Self:
        """The book after an update. A row that cannot be used is counted in `dropped` and changes nothing."""
        is_newest = update.time >= self.time
        if update.full_picture and not is_newest:
            return replace(self, dropped=Counter(self.dropped) + Counter({Reason.LATE: len(update.quotes)}))
        time = update.time if is_newest else self.time
        dropped = Counter(update.dropped) + Counter({} if update.full_picture else self.dropped)
        held = _NO_QUOTES if update.full_picture else _live(self.quotes, to_micros(time))
        rows = _valid(update.quotes, to_micros(time), dropped)
        quotes = _merge(held, _newest_of_each(rows, dropped), max_contracts, dropped)
        has_spot = is_newest and update.spot is not None and MIN_STRIKE < update.spot < MAX_NUMBER
        spot = update.spot if has_spot else None if update.full_picture else self.spot
        book = type(self)(
            self.underlying, time, quotes, spot, self.terms, dict(+dropped), self.stated_at, None
        )
        book = book.restated(update.terms, to_micros(update.time))
        return book._following(self, rows, _spots(update, has_spot), update.full_picture)

    def succeeding(self, old: "Book") -> Self:
        """This full picture, put together with no level, as `old.apply` would have left it."""
        own = Terms.only(**{name: getattr(self.terms, name) for name in self.stated_at})
        book = replace(self, terms=old.terms, stated_at=old.stated_at).restated(own, to_micros(self.time))
        spots = _spots(Update(self.underlying, self.time, self.quotes, self.spot), self.spot is not None)
        return book._following(old, self.quotes, spots, is_picture=True)

    def _following(self, old: "Book", rows: Quotes, spots: _Spots, is_picture: bool) -> Self:
        """With the level that `rows` and `spots` give, and without what that leaves behind."""
        if old.level is None:
            return self
        now, quotes = to_micros(self.time), self.quotes
        if is_picture and not len(quotes):  # every quote is withdrawn, and a snapshot must say so
            quotes = _live(old.quotes, now)
            quotes = Quotes.of(quotes.expiry, quotes.strike, quotes.is_call, 0, 0, now)
        level, is_firm = follow(
            old.level, old.quotes, quotes, rows, spots, now, is_picture, self.terms.american
        )
        book, marks = replace(self, quotes=quotes, level=level), level.marks[0]
        if marks["kind"] == SPLIT and marks["broke"] != old.level.marks[0]["broke"]:
            book = book._split(int(marks["broke"]), float(marks["ratio"]))
            marks["replaced"] = len(quotes) - len(book.quotes)
        if is_firm and not (marks["in_doubt"] or marks["leap"]):
            book = book._without_quotes(ages_of(book.quotes, level, now).grades == BEHIND)
        return book

    def _split(self, time: int, ratio: float) -> Self:
        """The old contracts go, and dividends that were stated for the old shares are divided up."""
        kept, terms = self.quotes.quoted_at >= time, self.terms
        if self.stated_at.get("dividends", time) < time:
            dividends = tuple(replace(each, amount=each.amount / ratio) for each in terms.dividends)
            terms = replace(terms, dividends=dividends)
        dropped = Counter(self.dropped) + Counter({Reason.LEFT_BEHIND: int(np.count_nonzero(~kept))})
        return replace(self, quotes=self.quotes.take(kept), terms=terms, dropped=dict(dropped))

    def _without_quotes(self, gone: BoolArray) -> Self:
        """The contracts stay listed, so that an expiry which has gone quiet keeps its forward."""
        if not gone.any():
            return self
        blanks = {name: np.where(gone, np.nan, getattr(self.quotes, name)) for name in _PRICES}
        dropped = Counter(self.dropped) + Counter({Reason.LEFT_BEHIND: int(np.count_nonzero(gone))})
        return replace(self, quotes=replace(self.quotes, **blanks), dropped=dict(dropped))

    def restated(self, terms: Terms, time: int) -> Self:
        """Each term stands until it is stated again, and the statement that is latest in event time wins."""
        newer = {name: time for name in sorted(terms.stated) if time >= self.stated_at.get(name, time)}
        if not newer:
            return self
        changes = {name: getattr(terms, name) for name in newer}
        return replace(self, terms=replace(self.terms, **changes), stated_at={**self.stated_at, **newer})

    def chain(self, time: datetime | None = None) -> Chain:
        """The contracts that are still alive at `time`, by default the book's own."""
        time = time or self.time
        quotes = _live(self.quotes, to_micros(time))
        dropped = Counter(self.dropped) + Counter({Reason.EXPIRED: len(self.quotes) - len(quotes)})
        spot = None if self.level and has_left_spot(self.level) else self.spot
        return Chain(self.underlying, time, quotes, spot, self.terms, dict(dropped), level=self.level)


def _spots(update: Update, has_spot: bool) -> _Spots:
    if update.spots is None:
        return np.full(int(has_spot), to_micros(update.time)), np.full(int(has_spot), update.spot, np.float64)
    times, spots = update.spots
    is_news = (spots > MIN_STRIKE) & (spots < MAX_NUMBER)
    return times[is_news], spots[is_news]


def _live(quotes: Quotes, now: int) -> Quotes:
    expired = int(np.searchsorted(quotes.expiry, now, side="right"))
    return quotes.take(slice(expired, None)) if expired else quotes


def _valid(quotes: Quotes, now: int, dropped: Counter[Reason]) -> Quotes:
    reasons = _row_reasons(quotes.expiry, quotes.strike, quotes.bid, quotes.ask, quotes.forward, now)
    if not reasons.any():
        return quotes
    dropped.update(count_reasons(reasons))
    return quotes.take(reasons == Reason.OK)


def _newest_of_each(quotes: Quotes, dropped: Counter[Reason]) -> Quotes:
    if _is_ordered(quotes.expiry, quotes.strike, quotes.is_call):
        return quotes
    quotes = quotes.take(np.lexsort((quotes.quoted_at, quotes.is_call, quotes.strike, quotes.expiry)))
    replaced = (np.diff(quotes.expiry) == 0) & (np.diff(quotes.strike) == 0) & ~np.diff(quotes.is_call)
    dropped[Reason.DUPLICATE] += int(np.count_nonzero(replaced & (np.diff(quotes.quoted_at) == 0)))
    newest = quotes.take(np.append(~replaced, True))
    if replaced.any():
        contracts = np.append(0, np.cumsum(~replaced))
        for name in quotes.known_activity():  # a row that says nothing of it keeps an earlier row's
            rows = np.flatnonzero(quotes.knows(name))
            rows = rows[np.append(np.diff(contracts[rows]) > 0, True)]
            getattr(newest, name)[contracts[rows]] = getattr(quotes, name)[rows]
    return newest


def _merge(held: Quotes, incoming: Quotes, max_contracts: int, dropped: Counter[Reason]) -> Quotes:
    places, known = _find(
        held.expiry, held.strike, held.is_call, incoming.expiry, incoming.strike, incoming.is_call
    )
    amended = np.flatnonzero(known)
    in_time = incoming.quoted_at[amended] >= held.quoted_at[places[amended]]
    dropped[Reason.LATE] += len(amended) - int(np.count_nonzero(in_time))
    amended, offered = amended[in_time], np.flatnonzero(~known)
    added = _with_room(held, incoming.expiry, offered)[: max(max_contracts - len(held), 0)]
    dropped[Reason.BOOK_FULL] += len(offered) - len(added)
    if not len(held):
        return incoming.take(added)

    def merged(name: str) -> np.ndarray:
        column, values = getattr(held, name), getattr(incoming, name)
        rows = amended[incoming.knows(name)[amended]] if name in ACTIVITY else amended
        if len(rows):
            column = column.copy()
            column[places[rows]] = values[rows]
        return np.insert(column, places[added], values[added]) if len(added) else column

    if len(added):
        return Quotes(*(merged(name) for name in COLUMNS))
    changing = (*_PRICES, "quoted_at", *incoming.known_activity())
    return replace(held, **{name: merged(name) for name in changing})


def _with_room(held: Quotes, expiries: IntArray, offered: IntArray) -> IntArray:
    """The offered rows whose expiry the book has, or has room for."""
    if not len(offered) or _count_runs(held.expiry) + _count_runs(expiries) <= MAX_EXPIRIES:
        return offered
    listed = np.unique(held.expiry)
    refused = np.setdiff1d(expiries[offered], listed)[max(MAX_EXPIRIES - len(listed), 0) :]
    return offered[~np.isin(expiries[offered], refused)]


def _count_runs(values: IntArray) -> int:
    return 1 + int(np.count_nonzero(values[1:] != values[:-1]))


@kernel
def _row_reasons(
    expiry: IntArray, strike: FloatArray, bid: FloatArray, ask: FloatArray, forward: FloatArray, now: int
) -> CodeArray:
    reasons = np.zeros(len(strike), np.uint8)
    for row in range(len(strike)):
        if not MIN_STRIKE < strike[row] < MAX_NUMBER:
            reasons[row] = Reason.BAD_STRIKE.value
        elif abs(bid[row]) > MAX_NUMBER or abs(ask[row]) > MAX_NUMBER or abs(forward[row]) > MAX_NUMBER:
            reasons[row] = Reason.NOT_FINITE.value
        elif bid[row] < 0 or ask[row] < 0 or forward[row] < MIN_STRIKE:
            reasons[row] = Reason.NEGATIVE_PRICE.value
        elif expiry[row] <= now:
            reasons[row] = Reason.EXPIRED.value
        elif expiry[row] > now + MAX_YEARS * MICROS_PER_YEAR:
            reasons[row] = Reason.BAD_EXPIRY.value
    return reasons


@kernel
def _is_ordered(expiry: IntArray, strike: FloatArray, is_call: BoolArray) -> bool:
    for row in range(1, len(strike)):
        if (expiry[row - 1], strike[row - 1], is_call[row - 1]) >= (expiry[row], strike[row], is_call[row]):
            return False
    return True


@kernel
def _find(
    expiry: IntArray,
    strike: FloatArray,
    is_call: BoolArray,
    new_expiry: IntArray,
    new_strike: FloatArray,
    new_is_call: BoolArray,
) -> tuple[IntArray, BoolArray]:
    """Where each of the sorted new contracts belongs, and whether it is there already."""
    places = np.empty(len(new_strike), np.int64)
    known = np.empty(len(new_strike), np.bool_)
    low = 0
    for row in range(len(new_strike)):
        wanted = (new_expiry[row], new_strike[row], new_is_call[row])
        high = len(strike)
        while low < high:
            middle = (low + high) // 2
            if (expiry[middle], strike[middle], is_call[middle]) < wanted:
                low = middle + 1
            else:
                high = middle
        places[row] = low
        known[row] = low < len(strike) and (expiry[low], strike[low], is_call[low]) == wanted
    return places, known
