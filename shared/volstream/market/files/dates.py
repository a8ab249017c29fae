"""The expiries and times of a batch of rows."""

import re
from collections.abc import Callable, Sequence
from datetime import date

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, IntArray
from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.files import titles
from volstream.market.files.cells import CellReader, Distinct
from volstream.market.files.draft import Draft
from volstream.market.files.drops import Sieve, UnusableError
from volstream.market.files.formats import CBOE_DOWNLOAD
from volstream.market.files.instants import Instants, option_stamp
from volstream.market.files.layout import Layout, is_clock
from volstream.market.files.listings import Listing
from volstream.market.files.options import ReadOptions
from volstream.market.files.spool import NO_TIME
from volstream.market.files.stamps import Stamp, parse_stamp
from volstream.market.files.synonyms import FLAGS, key_of
from volstream.market.files.table import Table
from volstream.market.files.wording import fault
from volstream.market.reasons import Reason

_DAY = 86_400 * MICROS_PER_SECOND
_WEEK = 7 * _DAY
_ZONED = r"^(19|20)\d\d-\d\d-\d\dT\d\d:\d\d:[0-5]\d(\.\d{1,9})?(Z|[+-]\d\d:?\d\d)$"


class DateReader:
    def __init__(self, table: Table, layout: Layout, cells: CellReader, options: ReadOptions) -> None:
        self._layout, self._cells = layout, cells
        self.instants = Instants(layout.format, options)
        self._title_time = titles.cboe_time(table) if layout.format is CBOE_DOWNLOAD else None
        if title := titles.thinkorswim_title(table):
            self._title_time = title[1]
        self.has_undated_trades = False  # some last trade gives only its time of day
        self._table = table
        self.states_time = layout.has("time") or layout.has("date") or self._title_time is not None
        column = layout.sides[0].columns.get("time")
        self._in_utc = layout.format.times_in_utc or (
            column is not None and "utc" in key_of(table.headers[column])
        )
        is_spelt = layout.scheme is not None and layout.scheme.day is not None
        self._only_expiry = None if layout.has("expiry") or is_spelt else _only_expiry(table, options)

    def read(self, draft: Draft) -> BoolArray:
        """Fills the rows' instants. Returns which expiries took their time of day from a convention."""
        columns = self._columns(draft)
        usual = self._order_by_symbol(columns["expiry"], draft) or self._layout.format.day_order
        self._cells.settle_day_order(list(columns.values()), draft.sieve.lines, usual)
        by_convention = self._read_expiries(columns["expiry"], draft)
        self._read_times(columns, draft)
        if "last_trade" in draft.cells:
            self._read_trades(draft)
        # Left in, one mistyped year would carry the book's clock past every expiry.
        is_late = draft.rows["time"] > draft.rows["expiry"] + _WEEK
        draft.sieve.drop(is_late, Reason.EXPIRED, "the quote is later than its expiry")
        return by_convention

    def _columns(self, draft: Draft) -> dict[str, Distinct]:
        names = ("expiry", "time", "quoted_at") if self.states_time else ("expiry", "last_trade")
        columns, cells = {name: draft.column(name) for name in names}, draft.cells
        if "date" in cells and "time" not in cells:
            columns["time"] = draft.column("date")
        elif "date" in cells and any(map(is_clock, cells["time"].cast(pl.String).drop_nulls().head(5))):
            days = cells["date"].cast(pl.String).str.replace(r"[ T]00:00.*", "")
            columns["time"] = Distinct.of(days + " " + cells["time"])
        return columns

    def _order_by_symbol(self, stated: Distinct, draft: Draft) -> str | None:
        """The order in which an expiry such as 01/02/2026 agrees with its contract's symbol."""
        if self._cells.day_order or not self._layout.scheme or "day" not in draft.symbol:
            return None
        for row in np.unique(stated.codes, return_index=True)[1][:20].tolist():
            text, token = stated.values[stated.codes[row]], draft.symbol["day"][row]
            if text and token and (day := self._layout.scheme.day_or_none(token)):
                by_day, by_month = (parse_stamp(text, order) for order in (True, False))
                if by_day and by_month and by_day != by_month and day in (by_day.day, by_month.day):
                    return "day-first" if day == by_day.day else "month-first"
        return None

    def _read_expiries(self, stated: Distinct, draft: Draft) -> BoolArray:
        spelt, scheme = draft.spelt("day"), self._layout.scheme
        stamps = [stamp or self._only_expiry for stamp in self._cells.stamps(stated)]
        days = spelt.each(scheme.day_or_none) if scheme else [None]

        def settle(code: int, text: int, token: int, morning: int) -> tuple[int, bool]:
            listing, day = draft.listings[code], days[token]
            stamp = stamps[text] or (Stamp(day) if day else _by_month(stated.values[text], listing))
            if stamp is None or listing is None:
                raise UnusableError(
                    fault("expiry", stated.values[text] or spelt.values[token], "is not a date")
                )
            if day and listing.convention:
                rules = listing.convention
                # A zone may shift the date of an instant by a day, and a Saturday stands for its Friday.
                slack = 0 if self.instants.is_date_only(stamp) else 1
                differs = abs(rules.settlement(day).date() - rules.settlement(stamp.day).date()).days > slack
                if differs:
                    note_outranked(self._table, "expiry")
                if differs or not self._layout.format.exchange_time:  # its time of day is a scraper's guess
                    stamp = Stamp(day)
            instant = self.instants.expiry(stamp, listing, morning == 2 if morning else None)
            return to_micros(instant), self.instants.is_date_only(stamp)

        mornings = draft.column("morning").look_up(FLAGS) + 1
        found, codes = draft.sieve.resolve([draft.listing_of, stated.codes, spelt.codes, mornings], settle)
        draft.rows["expiry"], by_convention = np.array([each or (0, 0) for each in found])[codes].T
        return by_convention == 1

    def _read_times(self, columns: dict[str, Distinct], draft: Draft) -> None:
        rows = draft.rows
        if not self.states_time:
            rows["time"] = rows["quoted_at"] = NO_TIME
            return
        rows["time"] = rows["quoted_at"] = self._times(columns["time"], draft, draft.sieve, self._in_utc)
        if "quoted_at" in draft.cells:
            own = self._times(columns["quoted_at"], draft, draft.sieve.lenient(), self._in_utc)
            rows["quoted_at"] = np.where(own == NO_TIME, rows["time"], np.minimum(own, rows["time"]))

    def _read_trades(self, draft: Draft) -> None:
        """Nearly every cell is another instant, so those in RFC 3339 are read all at once."""
        cells, rows = draft.cells["last_trade"], draft.rows
        exact = _exact_instants(cells)
        column = Distinct.of(cells.set(pl.Series(exact > 0), None))
        stamps = self._cells.clear_stamps(column, self._layout.format.day_order)
        self.has_undated_trades |= not self.states_time and any(column.each(is_clock))

        def instant(code: int, text: int) -> int:
            listing, stamp = draft.listings[code], stamps[text]
            found = self.instants.trade_time(stamp, listing.convention) if stamp and listing else None
            return to_micros(found) if found else 0

        trades = np.maximum(
            exact, _instants(draft.sieve.lenient(), [draft.listing_of, column.codes], instant)
        )
        # Some write 1970 for "never", and to Interactive Brokers the last trade date is the expiry.
        latest = rows["time"] + _DAY if self.states_time else rows["expiry"] + _WEEK
        rows["traded_at"] = np.where((trades > _WEEK) & (trades < latest), trades, 0)

    def _times(self, column: Distinct, draft: Draft, sieve: Sieve, in_utc: bool) -> IntArray:
        stamps = self._cells.stamps(column)

        def instant(code: int, text: int) -> int:
            listing, stamp = draft.listings[code], stamps[text] or self._title_time
            if stamp is None or listing is None:
                raise UnusableError(fault("time", column.values[text], "is not a date or a time"))
            return to_micros(self.instants.quote_time(stamp, listing, in_utc))

        return _instants(sieve, [draft.listing_of, column.codes], instant)


def _exact_instants(cells: pl.Series) -> IntArray:
    """Those that state a time and a zone, and otherwise 0. Midnight may stand for a date, and is left."""
    text = cells.cast(pl.String).str.replace(" ", "T", literal=True)
    text = text.set(~text.str.contains(_ZONED).fill_null(False) | text.str.contains("T00:00:00"), None)
    instants = text.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f%#z", time_unit="us", strict=False)
    return instants.to_physical().fill_null(0).to_numpy()


def _instants(sieve: Sieve, keys: Sequence[IntArray], function: Callable[..., int]) -> IntArray:
    values, codes = sieve.resolve(keys, function)
    return np.array([NO_TIME if value is None else value for value in values], np.int64)[codes]


def _only_expiry(table: Table, options: ReadOptions) -> Stamp | None:
    if options.expiry:
        return option_stamp(options.expiry, "--expiry", options.day_order)
    if stamp := titles.expiry_in_name(table):
        table.notes.append(f"The expiry is taken to be {stamp.day}, from the file's name; see --expiry.")
    return stamp


def _by_month(text: str | None, listing: Listing | None) -> Stamp | None:
    """202302 is the month's third week, and 202302W1 its first."""
    match = re.fullmatch(r"(20\d\d)(0[1-9]|1[0-2])(?:W([1-5]))?", text or "")
    if not (match and listing and listing.convention):
        return None
    day = listing.convention.day_of(date(int(match[1]), int(match[2]), 1), int(match[3] or 3))
    return Stamp(day) if day else None


def note_outranked(table: Table, field: str) -> None:
    note = f"Where the {field} column and a contract's symbol disagree, the symbol is followed."
    if note not in table.notes:
        table.notes.append(note)
