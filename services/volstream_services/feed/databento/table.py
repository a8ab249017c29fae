"""The newest quote of every instrument of one session, by columns."""

from collections.abc import Iterator

import numpy as np

from volstream.arrays import IntArray
from volstream.market.quotes import Quotes
from volstream_services.feed.databento.records import QUOTE
from volstream_services.feed.live import Contract

_NO_PRICE, _NOBODY = 2**63 - 1, -1
_PRICES = ("time", "bid", "ask", "bid_size", "ask_size")
_COLUMNS = {name: QUOTE[name] for name in _PRICES} | {
    "place": np.dtype(np.int32),  # of its underlying, once a definition has told
    "expiry": np.dtype(np.int64),
    "strike": np.dtype(np.float64),
    "is_call": np.dtype(np.bool_),
    "changed": np.dtype(np.bool_),
}


class Table:
    """An instrument has a row from its first record, as a quote may come before its definition."""

    def __init__(self) -> None:
        self._columns = {name: np.zeros(0, kind) for name, kind in _COLUMNS.items()}
        self._by_id: dict[int, int] = {}
        self._by_symbol: dict[str, int] = {}
        self._symbols: dict[int, str] = {}
        self._ids, self._id_rows = np.zeros(0, np.uint32), np.zeros(0, np.int64)  # `_by_id`, sorted
        self._runs: list[bytes] = []
        self.newest = 0  # nanoseconds
        self.latest_believed = 0
        self.untimely = 0

    def add(self, run: bytes) -> None:
        self._runs.append(run)

    def define(self, number: int, symbol: str, place: int, contract: Contract) -> set[int]:
        """Returns the underlyings that lose a quote, as ids are dealt out again each day."""
        row = self._row(number)
        if self._symbols.get(row) == symbol:
            return set()
        lost = self.remove(self._symbols.get(row, "")) | self.remove(symbol)
        self._symbols[row], self._by_symbol[symbol] = symbol, row
        values = {"place": place, "changed": True, **contract._asdict()}
        for name, value in values.items():
            self._columns[name][row] = value
        return lost

    def release(self, number: int, symbol: str) -> set[int]:
        """The id is now that of a symbol which is not defined, or not yet."""
        held = self._symbols.get(self._by_id.get(number, _NOBODY), symbol)
        return set() if held == symbol else self.remove(held)

    def remove(self, symbol: str) -> set[int]:
        if symbol not in self._by_symbol:
            return set()
        self.absorb()
        row = self._by_symbol.pop(symbol)
        del self._symbols[row]
        place = int(self._columns["place"][row])
        self._columns["place"][row], self._columns["time"][row] = _NOBODY, 0
        return {place}

    def inherit(self, old: "Table") -> None:
        """Takes the last session's quotes, for the contracts of which the replayed gap said nothing."""
        self.absorb()
        pairs = [
            (row, old._by_symbol[name]) for name, row in self._by_symbol.items() if name in old._by_symbol
        ]
        rows, old_rows = np.array(pairs, np.int64).reshape(-1, 2).T
        is_silent = self._columns["time"][rows] == 0
        for name in _PRICES:
            self._columns[name][rows[is_silent]] = old._columns[name][old_rows[is_silent]]
        self.newest = max(self.newest, old.newest)

    def absorb(self) -> None:
        records, self._runs = np.frombuffer(b"".join(self._runs), QUOTE), []
        times = records["time"]
        is_timely = (times > 0) & (times <= self.latest_believed)
        if not is_timely.all():
            self.untimely += len(records) - int(np.count_nonzero(is_timely))
            records = records[is_timely]
        if not len(records):
            return
        ids, from_end = np.unique(records["id"][::-1], return_index=True)
        rows, last = self._rows(ids), len(records) - 1 - from_end
        is_news = records["time"][last] >= self._columns["time"][rows]
        rows, last = rows[is_news], last[is_news]
        for name in _PRICES:
            self._columns[name][rows] = records[name][last]
        self._columns["changed"][rows] = True
        self.newest = max(self.newest, int(records["time"].max()))

    def take(self, pictures: set[int]) -> Iterator[tuple[int, Quotes]]:
        """The quotes that have changed, by underlying; of those in `pictures`, all."""
        self.absorb()
        columns = self._columns
        wanted = (
            columns["changed"] | np.isin(columns["place"], list(pictures)) if pictures else columns["changed"]
        )
        rows = np.flatnonzero(wanted & (columns["place"] != _NOBODY) & (columns["time"] > 0))
        columns["changed"][:] = False
        rows = rows[np.argsort(columns["place"][rows], kind="stable")]
        own = {name: column[rows] for name, column in columns.items()}
        bid, ask = (np.where(own[side] == _NO_PRICE, 0, own[side]) / 1e9 for side in ("bid", "ask"))
        sizes = (np.where(own[side] > 0, own[side], np.nan) for side in ("bid_size", "ask_size"))
        quotes = Quotes.of(
            own["expiry"], own["strike"], own["is_call"], bid, ask, own["time"] // 1_000, *sizes
        )
        places, starts = np.unique(own["place"], return_index=True)
        for place, start, end in zip(places.tolist(), starts, [*starts[1:], len(rows)], strict=False):
            yield place, quotes.take(slice(start, end))

    def _row(self, number: int) -> int:
        row = self._by_id.setdefault(number, len(self._by_id))
        if row == len(self._columns["place"]):
            for name, column in self._columns.items():
                more = np.full(row + 1_024, _NOBODY if name == "place" else 0, column.dtype)
                self._columns[name] = np.concatenate([column, more])
        return row

    def _rows(self, ids: np.ndarray) -> IntArray:
        found = np.searchsorted(self._ids, ids)
        is_new = self._ids.take(found, mode="clip") != ids if len(self._ids) else np.ones(len(ids), np.bool_)
        if is_new.any():
            rows = [self._row(number) for number in ids[is_new].tolist()]
            self._ids = np.insert(self._ids, found[is_new], ids[is_new])
            self._id_rows = np.insert(self._id_rows, found[is_new], rows)
            found = np.searchsorted(self._ids, ids)
        return self._id_rows[found]
