"""What a table's rows show of its shape, gathered in bounded memory."""

import numpy as np

from volstream.arrays import IntArray
from volstream.market.book import MAX_CONTRACTS
from volstream.market.files.spool import NO_TIME, Rows

_OPTIONAL = ("bid_size", "ask_size", "spot", "forward", "open_interest")
_FULL = 0.8  # the share of the contracts that a time holds, on average, in a table of pictures


class Census:
    def __init__(self) -> None:
        self.rows = self.bids = 0
        self.first, self.last = -(NO_TIME + 1), NO_TIME
        self.last_trade = 0
        self.repeats = False  # some contract is quoted at two times
        self.series: set[int] = set()  # hashes of the expiries' calls and puts
        self.first_expiry = self.first_expiry_with_bids = -(NO_TIME + 1)
        self.fields: set[str] = set()  # the optional ones that some row fills
        self._seen = np.empty(0, np.uint64)
        self._quoted = self._room = 0

    @property
    def is_full(self) -> bool:
        return self._quoted >= _FULL * self._room

    def count(self, rows: Rows, batches: IntArray | None = None) -> None:
        """The rows of one batch; or those of one underlying from several, with each row's batch."""
        has_bid = rows["bid"] > 0
        self.rows, self.bids = self.rows + len(rows), self.bids + int(np.count_nonzero(has_bid))
        self.first = int(rows["time"].min(initial=self.first))
        self.last = int(rows["time"].max(initial=self.last))
        self.first_expiry = int(rows["expiry"].min(initial=self.first_expiry))
        self.first_expiry_with_bids = int(rows["expiry"][has_bid].min(initial=self.first_expiry_with_bids))
        self.last_trade = int(rows["traded_at"].max(initial=self.last_trade))
        self.fields |= {name for name in _OPTIONAL if (rows[name] >= 0).any()}
        if self.last_trade:
            self.fields.add("traded_at")
        if (rows["quoted_at"] != rows["time"]).any():
            self.fields.add("quoted_at")
        self._count_contracts(rows, rows["underlying"] if batches is None else batches)

    def _count_contracts(self, rows: Rows, groups: IntArray) -> None:
        series = _mix(rows["expiry"], rows["is_call"])
        keys = _mix(series, rows["underlying"], rows["strike"].copy().view(np.uint64))
        in_groups = _mix(keys, groups)
        firsts = np.unique(in_groups, return_index=True)[1]
        times = np.unique(_mix(groups, rows["time"]), return_index=True)[1]
        contracts, quoted = keys[firsts], _distinct_count(_mix(in_groups, rows["time"]))
        self._quoted += quoted
        self._room += int(np.bincount(groups[firsts]) @ np.bincount(groups[times]))
        if not self.repeats:
            is_too_many = len(self._seen) > MAX_CONTRACTS
            self._seen = np.concatenate([self._seen, contracts])
            seen_before = is_too_many or _distinct_count(self._seen) < len(self._seen)
            self.repeats = quoted > len(contracts) or seen_before
            self.series.update(series[firsts].tolist())


def _distinct_count(hashes: np.ndarray) -> int:
    """Several times as fast as `np.unique`."""
    return 1 + int(np.count_nonzero(np.diff(np.sort(hashes))))


def _mix(*columns: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed = (mixed + column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed
