"""When a table's quotes are from, and whether each of its times is a whole picture of the chain."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from volstream.errors import InputError
from volstream.market.book import MAX_CONTRACTS
from volstream.market.clock import MICROS_PER_SECOND, MICROS_PER_YEAR, from_micros, rfc3339, to_micros
from volstream.market.conventions import Convention
from volstream.market.files.implied_time import implied_years
from volstream.market.files.instants import as_of_instant
from volstream.market.files.options import ReadOptions
from volstream.market.files.rows import RowReader
from volstream.market.files.spool import NO_TIME, Rows

_LONGEST_SWEEP = 3_600 * MICROS_PER_SECOND  # of a program that asks for one contract after another
_FULL = 0.8  # the share of contracts that a time holds, on average, in a table of pictures


@dataclass(frozen=True, slots=True)
class Timing:
    time: int | None  # of the whole table, where it is one picture
    pictures: bool
    note: str


class Census:
    """What is known of a table's times so far, in bounded memory."""

    def __init__(self) -> None:
        self.first, self.last = -(NO_TIME + 1), NO_TIME
        self.repeats = False  # some contract is quoted at two times
        self.expiries_with_bids: set[int] = set()
        self._seen = np.empty(0, np.uint64)
        self._rows = self._room = 0

    def count(self, rows: Rows) -> None:
        self.first, self.last = (
            min(self.first, int(rows["time"].min())),
            max(self.last, int(rows["time"].max())),
        )
        self.expiries_with_bids |= set(np.unique(rows["expiry"][rows["bid"] > 0]).tolist())
        keys = _mix(
            rows["underlying"], rows["is_call"], rows["expiry"], rows["strike"].copy().view(np.uint64)
        )
        contracts, firsts = np.unique(keys, return_index=True)
        times = np.unique(_mix(rows["underlying"], rows["time"]), return_index=True)[1]
        size = int(rows["underlying"].max()) + 1
        quoted = len(np.unique(_mix(keys, rows["time"])))
        self._rows += quoted
        self._room += int(
            np.bincount(rows["underlying"][firsts], minlength=size)
            @ np.bincount(rows["underlying"][times], minlength=size)
        )
        if not self.repeats:
            self.repeats = (
                quoted > len(contracts)
                or len(self._seen) > MAX_CONTRACTS
                or bool(np.isin(contracts, self._seen).any())
            )
            self._seen = np.concatenate([self._seen, contracts])

    @property
    def is_full(self) -> bool:
        return self._rows >= _FULL * self._room


def _mix(*columns: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed = (mixed + column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


def settle_timing(reader: RowReader, census: Census, options: ReadOptions) -> Timing:
    convention = next(filter(None, (tally.convention for tally in reader.tallies.values())), None)
    as_of = as_of_instant(options, convention)
    if not reader.states_time:
        time, how = (as_of, ["from --as-of"]) if as_of else _unstated_time(reader, census, convention)
        return Timing(to_micros(time), True, _note(rfc3339(time), how))
    form, how = reader.layout.format, list(reader.instants.guesses)
    if form.delay:
        how.append(
            f"{form.delay // timedelta(minutes=1)} minutes before the download, since Cboe's quotes are delayed"
        )
    span = census.last - census.first
    is_sweep = (
        form.pictures is None
        and not census.repeats
        and span <= _LONGEST_SWEEP
        and not reader.instants.from_dates
    )
    if form.pictures is False or (span and not is_sweep):
        pictures = (reader.instants.from_dates or census.is_full) if form.pictures is None else form.pictures
        when = " to ".join(dict.fromkeys(rfc3339(from_micros(each)) for each in (census.first, census.last)))
        return Timing(
            None,
            pictures,
            _note(when, [*how, "each time is a whole chain" if pictures else "rows are updates"]),
        )
    time = stated = from_micros(census.last)
    if span:
        how.append(f"the last of the rows' times, which span {span / MICROS_PER_SECOND:.3g} s")
    if convention and not form.exchange_time and not reader.instants.from_dates:
        time, moved = _in_trading_hours(time, convention, census)
        how = (
            [f"the download was at {rfc3339(stated + form.delay)}", *moved] if time != stated else how + moved
        )
        if (
            as_of
            and time.astimezone(convention.zone).date() == as_of.astimezone(convention.zone).date()
            and as_of < time
            and (form.delay or time != stated)
        ):
            time, how = as_of, ["from --as-of"]
    return Timing(to_micros(time), True, _note(rfc3339(time), how or ["as stated"]))


def _note(when: str, how: list[str]) -> str:
    return f"Quote time {when}: {'; '.join(how)}."


def _in_trading_hours(time: datetime, convention: Convention, census: Census) -> tuple[datetime, list[str]]:
    if convention.in_session(time):
        return time, []
    close = convention.last_close(time)
    # Bids on options that have settled show that the quotes have not moved since the close.
    is_frozen = min(census.expiries_with_bids, default=to_micros(time)) < to_micros(time)
    if convention.in_overnight_session(time) and not is_frozen:
        return time, ["the overnight session was open, and any spot is the previous close"]
    return close, ["the market was shut, so the quotes are those of the last close"]


def _unstated_time(
    reader: RowReader, census: Census, convention: Convention | None
) -> tuple[datetime, list[str]]:
    estimate: int | None = None
    if reader.last_trade != NO_TIME:
        estimate, source = reader.last_trade, "its latest trade"
    elif (
        reader.traded
        and len(census.expiries_with_bids) == 1
        and (found := implied_years(np.concatenate(reader.traded)))
    ):
        minutes = (min(census.expiries_with_bids) - found[0] * MICROS_PER_YEAR) / (60 * MICROS_PER_SECOND)
        estimate, source = (
            round(minutes) * 60 * MICROS_PER_SECOND,
            "the time to expiry that its vols and last prices imply",
        )
    if estimate is None:
        raise InputError(
            f"{reader.table.name} states no quote time; give --as-of, as in --as-of 2026-08-10T16:15-04:00, "
            "or name its column with --column time=HEADER"
        )
    time = from_micros(estimate)
    if convention and not convention.in_session(time) and not convention.in_overnight_session(time):
        time, source = convention.last_close(time), f"the close before {source}"
    return time, [f"the file states none, so this is an estimate, from {source} (--as-of sets it)"]
