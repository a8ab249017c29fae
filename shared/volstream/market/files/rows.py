"""A table's batches to rows of quotes, each with its underlying, contract and time."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date
from typing import TypeVar

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, IntArray
from volstream.errors import InputError
from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.conventions import Conventions
from volstream.market.files import prices, titles
from volstream.market.files.cells import CellReader, Distinct
from volstream.market.files.drops import Drops, Sieve
from volstream.market.files.formats import CBOE_DOWNLOAD, NSE_TABLE, OPTION_METRICS, PLAIN
from volstream.market.files.instants import Instants, option_stamp
from volstream.market.files.layout import Side, find_layout, is_clock, missing_column
from volstream.market.files.listings import Listing, Listings, Tally, UnusableError, canonical_name
from volstream.market.files.options import ReadOptions
from volstream.market.files.spool import NO_TIME, ROW, Rows
from volstream.market.files.stamps import Stamp
from volstream.market.files.synonyms import AMERICAN, FLAGS, RIGHTS, key_of
from volstream.market.files.table import Table
from volstream.market.files.wording import quoted
from volstream.market.reasons import Reason

MOST_UNDERLYINGS = 10_000
_WEEK = 7 * 86_400 * MICROS_PER_SECOND

Value = TypeVar("Value")
Cells = dict[str, pl.Series]


class RowReader:
    """Reads one table. `names` numbers the underlyings, and is shared between tables."""

    def __init__(
        self, table: Table, options: ReadOptions, conventions: Conventions, names: dict[str, int]
    ) -> None:
        self.table, self.layout = table, find_layout(table, options.columns)
        self.cells, self.instants = CellReader(table, options), Instants(self.layout.format, options)
        self.drops = Drops()
        self.tallies: dict[str, Tally] = {}
        self.passed_over: set[str] = set()  # the underlyings that were not asked for
        self.last_trade: int = NO_TIME
        self.traded: list[np.ndarray] = []  # of NSE's table: strike, is call, last price and vol
        self._listings = Listings(table, self.layout, options, conventions)
        self._names, self._conventions = names, conventions
        self._wanted = canonical_name(options.underlying, conventions) if options.underlying else None
        is_download = self.layout.format is CBOE_DOWNLOAD
        self._title_time = titles.cboe_time(table) if is_download else None
        self._title_spot = titles.cboe_spot(table) if is_download else None
        self._expiry = titles.expiry_in_name(table)
        if options.expiry:
            self._expiry = option_stamp(options.expiry, "--expiry", options.day_order)
        if not (self.layout.has("expiry") or self.layout.scheme):
            if not self._expiry:
                raise missing_column(table, "expiry", ", or give the date with --expiry")
            table.notes.append(
                f"The expiry, {self._expiry.day}, is from {'--expiry' if options.expiry else 'the file name'}."
            )
        self._strike_unit = 0 if self.layout.format is OPTION_METRICS else 1
        self._swapped: bool | None = None

    @property
    def states_time(self) -> bool:
        return self.layout.has("time") or self.layout.has("date") or self._title_time is not None

    def __iter__(self) -> Iterator[Rows]:
        sides = self.layout.sides
        for batch in self.table.batches(sorted({at for side in sides for at in side.columns.values()})):
            if batch.broken:
                self.drops.add(Reason.UNREADABLE_ROW, len(batch.broken), *batch.broken[0])
            if not len(batch.lines):
                continue
            cells = [{field: batch.cells[at] for field, at in side.columns.items()} for side in sides]
            numeric = (each[field] for each in cells for field in prices.NUMERIC if field in each)
            self.cells.settle_decimal(numeric, batch.lines)
            with np.errstate(all="ignore"):
                parts = [self._read(side, each, batch.lines) for side, each in zip(sides, cells, strict=True)]
                self._check_sides(parts)
            if len(rows := np.concatenate(parts)):
                yield rows

    def _read(self, side: Side, cells: Cells, lines: IntArray) -> Rows:
        rows, sieve = np.zeros(len(lines), ROW), Sieve(lines, self.drops)
        symbol = self.layout.scheme.split(cells["symbol"]) if self.layout.scheme else {}
        if len(self.layout.sides) > 1:  # a strike may be listed on one side only
            own = [cells[field].is_not_null() for field in ("symbol", "bid", "ask") if field in cells]
            sieve.kept &= np.any([each.to_numpy() for each in own], axis=0)
        words = {name: Distinct.of(cells[name]) for name in _WORDS if name in cells}
        listings, codes = self._find_listings(cells, symbol, words, sieve)
        self._read_contracts(side, cells, symbol, words, rows, sieve)
        dates = self._dates(cells, symbol, lines)
        self._read_expiries(dates, words, listings, codes, rows, sieve)
        self._read_times(dates, listings, codes, rows, sieve)
        prices.drop_impossible(rows, sieve)
        if "venue" in symbol:
            _drop_other_venues(cells["symbol"], symbol["venue"], sieve)
        if self.layout.format is NSE_TABLE and {"last", "vol"} <= cells.keys():
            last, vol = (self.cells.numbers(cells[name])[0] for name in ("last", "vol"))
            self.traded.append(np.c_[rows["strike"], rows["is_call"], last, vol / 100][sieve.kept])
        self._tally(words, listings, codes, rows, sieve)
        return rows[sieve.kept]

    def _find_listings(
        self, cells: Cells, symbol: Cells, words: dict[str, Distinct], sieve: Sieve
    ) -> tuple[list[Listing | None], IntArray]:
        count = len(sieve.kept)
        nothing = Distinct([None], np.zeros(count, np.int64))
        roots = Distinct.of(symbol["root"]) if symbol else words.get("root", nothing)
        stated = (
            nothing if symbol and self.layout.format.market == "deribit" else words.get("underlying", nothing)
        )
        if symbol and stated is nothing:
            problem = "is not an option's symbol"
            sieve.drop(
                roots.codes == 0,
                Reason.UNREADABLE_ROW,
                lambda row: _fault("symbol", cells["symbol"][row], problem),
            )
        is_european = words.get("exercise", nothing).look_up(AMERICAN) == 0

        def find(root: int, name: int, european: int) -> Listing:
            return self._listings.find(roots.values[root], stated.values[name], bool(european))

        listings, codes = _resolve([roots.codes, stated.codes, is_european], find, sieve)
        if self._wanted:
            names = [canonical_name(each.underlying, self._conventions) if each else "" for each in listings]
            self.passed_over |= set(names) - {"", self._wanted}
            sieve.kept &= np.array([name == self._wanted for name in names])[codes]
        return listings, codes

    def _read_contracts(
        self, side: Side, cells: Cells, symbol: Cells, words: dict[str, Distinct], rows: Rows, sieve: Sieve
    ) -> None:
        prices.read_numbers(cells, self.cells, rows, sieve)
        if self._title_spot:
            rows["spot"] = self._title_spot
        rights = np.full(len(rows), -1 if side.is_call is None else side.is_call, np.int64)
        for column in (Distinct.of(symbol["right"]) if "right" in symbol else None, words.get("right")):
            if column:
                rights = np.where((found := column.look_up(RIGHTS)) < 0, rights, found)
        source = cells.get("right", cells.get("symbol", cells["bid"]))
        sieve.drop(
            rights < 0, Reason.UNREADABLE_ROW, lambda row: _fault("right", source[row], "is neither C nor P")
        )
        rows["is_call"] = rights == 1
        if not self._strike_unit and sieve.kept.any():
            self._strike_unit = 1000 if prices.strikes_are_in_thousandths(rows[sieve.kept]) else 1
            self.table.notes.extend(
                ["Strikes are in thousandths, and were divided by 1000."] * (self._strike_unit > 1)
            )
        rows["strike"] /= self._strike_unit or 1
        if "strike" in symbol and self.layout.scheme:
            spelt = symbol["strike"].to_numpy() / self.layout.scheme.strike_unit
            rows["strike"] = np.where(
                np.isnan(rows["strike"]) | (rows["strike"] == 1000 * spelt), spelt, rows["strike"]
            )
        for name, is_bad, reason, problem in (
            (
                "exercise",
                lambda word: word not in AMERICAN,
                Reason.UNREADABLE_ROW,
                "is neither european nor american",
            ),
            (
                "adjusted",
                lambda word: FLAGS.get(word, True),
                Reason.ADJUSTED_CONTRACT,
                "marks a non-standard contract",
            ),
            ("state", lambda word: word != "open", Reason.NOT_TRADING, "is not open"),
        ):
            if name in words:
                bad = np.array([bool(word and is_bad(word.lower())) for word in words[name].values])
                sieve.drop(
                    bad[words[name].codes], reason, lambda row: _fault(name, cells[name][row], problem)
                )  # noqa: B023

    def _dates(self, cells: Cells, symbol: Cells, lines: IntArray) -> dict[str, Distinct]:
        columns = {name: cells[name] for name in ("expiry", "time", "quoted_at") if name in cells}
        if "date" in cells:
            if "time" not in cells:
                columns["time"] = cells["date"]
            elif any(map(is_clock, cells["time"].cast(pl.String).drop_nulls().head(5))):
                days = cells["date"].cast(pl.String).str.replace(r"[ T]00:00.*", "")
                columns["time"] = days + " " + cells["time"]
        if "last_trade" in cells and not self.states_time:
            columns["last_trade"] = cells["last_trade"]
        dates = {name: Distinct.of(column) for name, column in columns.items()}
        spelt = {"symbol": Distinct.of(symbol["day"])} if symbol else {}
        usual = (
            self._order_by_symbol(dates.get("expiry"), spelt.get("symbol")) or self.layout.format.day_order
        )
        self.cells.settle_day_order(list(dates.values()), lines, usual)
        return dates | spelt

    def _order_by_symbol(self, stated: Distinct | None, spelt: Distinct | None) -> str | None:
        if stated and spelt and self.layout.scheme and not self.cells.day_order:
            for row in np.unique(stated.codes, return_index=True)[1]:
                text, token = stated.values[stated.codes[row]], spelt.values[spelt.codes[row]]
                day = self.layout.scheme.day_or_none(token) if token else None
                if text and day and day.day != day.month:
                    leading = text.lstrip("0")
                    for order, number in (("day-first", day.day), ("month-first", day.month)):
                        if leading.startswith(tuple(f"{number}{mark}" for mark in "/.- ")):
                            return order
        return None

    def _read_expiries(
        self,
        dates: dict[str, Distinct],
        words: dict[str, Distinct],
        listings: list[Listing | None],
        codes: IntArray,
        rows: Rows,
        sieve: Sieve,
    ) -> None:
        nothing = Distinct([None], np.zeros(len(rows), np.int64))
        stated, spelt = dates.get("expiry", nothing), dates.get("symbol", nothing)
        stamps = (
            self.cells.stamps(stated) if "expiry" in dates else [None if self.layout.scheme else self._expiry]
        )
        days: Sequence[date | None] = (
            spelt.each(self.layout.scheme.day_or_none) if self.layout.scheme else [None]
        )

        def settle(code: int, text: int, token: int, morning: int) -> int:
            listing, day = listings[code], days[token]
            stamp = stamps[text] or (Stamp(day) if day else None)
            if stamp is None or listing is None:
                fault = _fault("expiry", stated.values[text] or spelt.values[token], "is not a date")
                raise UnusableError(Reason.UNREADABLE_ROW, fault)
            if day and listing.convention and not self.layout.format.exchange_time:
                stamp = Stamp(stamp.day)  # beside a symbol, a time of day is a scraper's guess
            instant = self.instants.expiry(stamp, listing, bool(morning - 1) if morning else None)
            if self.instants.is_date_only(stamp):
                self._tally_of(listing).by_convention.add(listing.root)
            return to_micros(instant)

        mornings = words.get("morning", nothing).look_up(FLAGS) + 1
        rows["expiry"] = _instants([codes, stated.codes, spelt.codes, mornings], settle, sieve)

    def _read_times(
        self,
        dates: dict[str, Distinct],
        listings: list[Listing | None],
        codes: IntArray,
        rows: Rows,
        sieve: Sieve,
    ) -> None:
        form, time_column = self.layout.format, self.layout.sides[0].columns.get("time")
        in_utc = form.times_in_utc or (
            time_column is not None and "utc" in key_of(self.table.headers[time_column])
        )

        def read(column: Distinct, stamps: Sequence[Stamp | None], sieve: Sieve) -> IntArray:
            def instant(code: int, text: int) -> int:
                listing, stamp = listings[code], stamps[text]
                if stamp is None or listing is None:
                    raise UnusableError(
                        Reason.UNREADABLE_ROW, _fault("time", column.values[text], "is not a date or a time")
                    )
                delay = form.delay * bool(stamp.clock)
                return to_micros(self.instants.quote_time(stamp, listing, in_utc) - delay)

            return _instants([codes, column.codes], instant, sieve)

        def read_quietly(name: str) -> IntArray:
            aside = Sieve(codes, Drops())
            aside.kept &= sieve.kept
            return read(dates[name], self.cells.stamps(dates[name]), aside)

        rows["time"] = NO_TIME
        if "time" in dates:
            rows["time"] = read(dates["time"], self.cells.stamps(dates["time"]), sieve)
        elif self._title_time:
            rows["time"] = read(Distinct([None], np.zeros_like(codes)), [self._title_time], sieve)
        elif "last_trade" in dates:
            trades = read_quietly("last_trade")
            self.last_trade = int(trades[trades < rows["expiry"] + _WEEK].max(initial=self.last_trade))
        rows["quoted_at"] = rows["time"]
        if "quoted_at" in dates:
            rows["quoted_at"] = np.where((own := read_quietly("quoted_at")) == NO_TIME, rows["time"], own)
        # Left in, one mistyped year would carry the book's clock past every expiry.
        sieve.drop(
            rows["time"] > rows["expiry"] + _WEEK,
            Reason.EXPIRED,
            lambda _: "the quote is later than its expiry",
        )

    def _tally(
        self,
        words: dict[str, Distinct],
        listings: list[Listing | None],
        codes: IntArray,
        rows: Rows,
        sieve: Sieve,
    ) -> None:
        is_plain = self.layout.format is PLAIN
        rules = [each.convention if each else None for each in listings]
        in_coin = np.array([bool(each and each.price_currency == "coin" and not is_plain) for each in rules])[
            codes
        ]
        converted = prices.convert_from_coin(rows, in_coin & sieve.kept, sieve)
        holds: dict[str, BoolArray] = {"rows": sieve.kept, "coin": in_coin & bool(converted)}
        for term, column, meanings, usual in (
            (
                "american",
                "exercise",
                AMERICAN,
                [bool(each and each.exercise == "american" and not is_plain) for each in rules],
            ),
            (
                "separate_futures",
                "separate_futures",
                FLAGS,
                [bool(each and each.separate_futures) for each in rules],
            ),
            ("simulated", "simulated", FLAGS, [bool(each and each.simulated) for each in rules]),
        ):
            said = words[column].look_up(meanings) if column in words else np.full(len(rows), -1)
            holds[term] = np.where(said < 0, np.array(usual)[codes], said == 1)
        counts = {
            term: np.bincount(codes[held & sieve.kept], minlength=len(listings))
            for term, held in holds.items()
        }
        numbers = np.zeros(len(listings), np.int32)
        for code, listing in enumerate(listings):
            if listing and counts["rows"][code]:
                self._tally_of(listing).votes.update(
                    {term: int(count[code]) for term, count in counts.items()}
                )
                numbers[code] = self._names.setdefault(listing.underlying, len(self._names))
        if len(self._names) > MOST_UNDERLYINGS:
            raise InputError(
                f"{self.table.name}: more than the limit of {MOST_UNDERLYINGS:,} underlyings; give --underlying"
            )
        rows["underlying"] = numbers[codes]

    def _tally_of(self, listing: Listing) -> Tally:
        tally = self.tallies.setdefault(listing.underlying, Tally())
        tally.listings.setdefault(listing.root, listing)
        return tally

    def _check_sides(self, parts: list[Rows]) -> None:
        """Where only their order tells the calls from the puts, the prices have the last word."""
        if len(parts) < 2 or self.layout.scheme:
            return
        if self._swapped is None:
            self._swapped = (
                prices.slope(parts[0]) > len(parts[0]) / 4 and prices.slope(parts[1]) < -len(parts[1]) / 4
            )
            self.table.notes.extend(["The prices show that the puts come first."] * self._swapped)
        for rows in parts:
            rows["is_call"] ^= self._swapped


_WORDS = (
    "root",
    "underlying",
    "right",
    "exercise",
    "morning",
    "adjusted",
    "state",
    "simulated",
    "separate_futures",
)


def _fault(field: str, value: object, problem: str) -> str:
    return f"the {field} is missing" if value is None else f"{field} {quoted(value)} {problem}"


def _resolve(
    keys: Sequence[np.ndarray], function: Callable[..., Value], sieve: Sieve
) -> tuple[list[Value | None], IntArray]:
    """Calls the function once for each combination of keys among the kept rows, and drops those it refuses."""
    combined = np.zeros(len(sieve.kept), np.int64)
    for key in keys:
        combined = combined * (int(key.max()) + 1) + key
    _, firsts, codes = np.unique(np.where(sieve.kept, combined, -1), return_index=True, return_inverse=True)
    values: list[Value | None] = []
    refusals: dict[int, UnusableError] = {}
    for is_kept, *arguments in zip(
        sieve.kept[firsts].tolist(), *(key[firsts].tolist() for key in keys), strict=True
    ):
        try:
            values.append(function(*arguments) if is_kept else None)
        except UnusableError as error:
            refusals[len(values)] = error.with_traceback(None)
            values.append(None)
    for reason in {error.reason for error in refusals.values()}:
        refused = [code for code, error in refusals.items() if error.reason is reason]
        sieve.drop(np.isin(codes, refused), reason, lambda row: str(refusals[codes[row]]))
    return values, codes


def _instants(keys: Sequence[np.ndarray], function: Callable[..., int], sieve: Sieve) -> IntArray:
    values, codes = _resolve(keys, function, sieve)
    return np.array([NO_TIME if value is None else value for value in values], np.int64)[codes]


def _drop_other_venues(symbols: pl.Series, venues: pl.Series, sieve: Sieve) -> None:
    """Cboe's oldest layout lists a contract for all exchanges together and for each one. E is Cboe's own."""
    rank = np.where(venues.is_null().to_numpy(), 0, np.where(venues.eq_missing("E").to_numpy(), 1, 2))
    contracts = Distinct.of(symbols.str.replace(r"-\w+\)$", ")")).codes
    order = np.lexsort((rank, ~sieve.kept, contracts))
    repeated = np.zeros(len(order), np.bool_)
    repeated[order[1:]] = np.diff(contracts[order]) == 0
    sieve.drop(repeated, Reason.DUPLICATE, lambda _: "the contract is also listed for another exchange")
