"""A table's batches to rows of quotes, each with its underlying, contract and time."""

import zlib
from collections.abc import Iterator

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.errors import InputError
from volstream.market.conventions import Conventions
from volstream.market.files import prices, roles, titles
from volstream.market.files.cells import CellReader, Distinct
from volstream.market.files.dates import DateReader, note_outranked
from volstream.market.files.draft import Draft
from volstream.market.files.drops import MOST_UNDERLYINGS, Drops, Sieve
from volstream.market.files.formats import CBOE_DOWNLOAD, NSE_TABLE, OPTION_METRICS, PLAIN, THINKORSWIM
from volstream.market.files.layout import Side, find_layout
from volstream.market.files.listings import Listing, Listings, canonical_name
from volstream.market.files.options import ReadOptions
from volstream.market.files.spool import ROW, Rows
from volstream.market.files.synonyms import AMERICAN, FLAGS, RIGHTS, STATES
from volstream.market.files.table import Batch, Table
from volstream.market.files.tally import Tally, count_votes, terms_of
from volstream.market.files.units import UnitReader
from volstream.market.reasons import Reason


class RowReader:
    """Reads one table. `numbers` numbers the underlyings, and is shared between tables."""

    def __init__(
        self, table: Table, options: ReadOptions, conventions: Conventions, numbers: dict[str, int]
    ) -> None:
        self.table, self.layout = table, find_layout(table, options)
        self.cells = CellReader(table, options)
        self._listings = Listings(table, self.layout, options, conventions)
        self.dates = DateReader(table, self.layout, self.cells, options)
        self._units = UnitReader(table, self.layout, self.cells, options)
        self._options = options
        self._standard_seen: set[str] = set()  # the underlyings of which some row has the usual multiplier
        self.drops = Drops()
        self.tallies: dict[str, Tally] = {}
        self.passed_over: set[str] = set()  # the underlyings that were not asked for
        self.is_wanted = False  # some row is of an underlying that was asked for
        self.traded: list[FloatArray] = []  # NSE's strikes, rights, last prices and vols
        self._numbers, self._conventions = numbers, conventions
        self._wanted = canonical_name(options.underlying, conventions) if options.underlying else None
        self._spot = titles.cboe_spot(table) if self.layout.format is CBOE_DOWNLOAD else None
        if self.layout.format is THINKORSWIM:
            self._spot = titles.thinkorswim_spot(table)
        self._strike_unit = None if self.layout.format is OPTION_METRICS and not options.strike_unit else 1
        names_sides = self.layout.scheme is not None and "right" in self.layout.scheme.fields
        self._swapped = None if len(self.layout.sides) == 2 and not names_sides else False

    def __iter__(self) -> Iterator[Rows]:
        is_first = True
        for batch in self.table.batches(
            sorted({at for side in self.layout.sides for at in side.columns.values()})
        ):
            if batch.broken:
                self.drops.add(Reason.UNREADABLE_ROW, len(batch.broken), *batch.broken[0])
            if not len(batch.lines):
                continue
            if is_first:
                self._settle_roles(batch)
                is_first = False
            with np.errstate(all="ignore"):
                rows = self._read_batch(batch)
            if len(rows):
                yield rows

    def _settle_roles(self, batch: Batch) -> None:
        cells = {field: batch.cells[at] for field, at in self.layout.sides[0].columns.items()}
        self._listings.futures = roles.shows_futures(self.table, self.layout, cells)
        is_named = {"time", "date"} & self._options.columns.keys()
        if not is_named and (layout := roles.with_last_trades(self.table, self.layout, cells)) != self.layout:
            self.layout, self.dates = layout, DateReader(self.table, layout, self.cells, self._options)

    def _read_batch(self, batch: Batch) -> Rows:
        sides = self.layout.sides
        cells = [{field: batch.cells[at] for field, at in side.columns.items()} for side in sides]
        numeric = (each[field] for each in cells for field in prices.NUMERIC if field in each)
        self.cells.settle_decimal(numeric, batch.lines)
        read = [self._read(side, each, batch.lines) for side, each in zip(sides, cells, strict=True)]
        drafts = [draft for draft, _ in read]
        self._check_sides(drafts)
        for (draft, by_convention), in_coin in zip(read, self._units.convert(drafts), strict=True):
            terms = terms_of(draft, american_by_root=self.layout.format is not PLAIN)
            count_votes(self.tallies, draft, terms | {"coin": in_coin, "by_convention": by_convention})
            self._number_underlyings(draft)
        return np.concatenate([draft.kept_rows() for draft in drafts])

    def _read(self, side: Side, cells: dict[str, pl.Series], lines: IntArray) -> tuple[Draft, BoolArray]:
        """With the rows whose expiry took its time of day from a convention."""
        symbol = self.layout.scheme.split(cells["symbol"]) if self.layout.scheme else {}
        draft = Draft(cells, symbol, np.zeros(len(lines), ROW), Sieve(lines, self.drops))
        if len(self.layout.sides) == 2 and symbol:  # a strike may be listed on one side only
            draft.sieve.kept &= (cells["symbol"].is_not_null() | cells["ask"].is_not_null()).to_numpy()
        self._find_listings(draft)
        prices.read_numbers(draft, self.cells, self._spot)
        _read_rights(draft, side.is_call, self.table)
        self._finish_strikes(draft)
        by_convention = self.dates.read(draft)
        prices.drop_impossible(draft)
        _drop_marked(draft)
        _drop_other_venues(draft)
        self._drop_other_sizes(draft)
        # Until the underlyings are numbered, this tells their series apart.
        series = [zlib.crc32(each.underlying.encode()) >> 8 if each else 0 for each in draft.listings]
        draft.rows["underlying"] = np.array(series)[draft.listing_of]
        rows, on_futures = draft.rows, draft.where(lambda rules: rules.market.startswith(("futures", "cme-")))
        if on_futures.any() and "forward" not in cells and self._listings.futures == "likely":
            rows["forward"][on_futures], rows["spot"][on_futures] = rows["spot"][on_futures], np.nan
        return draft, by_convention

    def _drop_other_sizes(self, draft: Draft) -> None:
        """An adjusted contract has another multiplier. Where none is usual, each expiry has its own."""
        if "multiplier" not in draft.cells:
            return
        sizes, kept = self.cells.numbers(draft.cells["multiplier"])[0], draft.sieve.kept
        names = np.array([each.underlying if each else "" for each in draft.listings])[draft.listing_of]
        usual = np.array([_usual_multiplier(each) for each in draft.listings])[draft.listing_of]
        self._standard_seen.update(np.unique(names[kept & (sizes == usual)]).tolist())
        frame = pl.DataFrame(
            {"name": names, "expiry": draft.rows["expiry"].copy(), "size": sizes}, nan_to_null=True
        )
        commonest = pl.col("size").drop_nulls().mode().min().over("name", "expiry")
        is_known = np.isin(names, list(self._standard_seen))
        usual = np.where(is_known, usual, frame.select(commonest).to_series().to_numpy())
        problem, reason = "is not the standard one", Reason.ADJUSTED_CONTRACT
        draft.sieve.drop_cells(
            (sizes > 0) & (sizes != usual), "multiplier", draft.cells["multiplier"], problem, reason
        )

    def _find_listings(self, draft: Draft) -> None:
        roots = draft.spelt("root") if draft.symbol else draft.column("root")
        stated = draft.column("underlying")
        if draft.symbol and self.layout.scheme and self.layout.scheme.market in ("deribit", "futures"):
            stated = Distinct.blank(len(draft.rows))  # what they call the underlying is the future
        width = len(stated.values)
        draft.sieve.name_codes = roots.codes * width + stated.codes
        draft.sieve.underlying_of = lambda code: self._listings.underlying_of(
            roots.values[code // width], stated.values[code % width]
        )
        if draft.symbol:
            is_nameless = (roots.codes == 0) & (stated.codes == 0)
            draft.sieve.drop_cells(is_nameless, "symbol", draft.cells["symbol"], "is not that of an option")
        if self._wanted:
            self._keep_wanted(draft, roots, stated)

        def find(root: int, name: int, is_european: bool) -> Listing:
            return self._listings.find(roots.values[root], stated.values[name], is_european)

        keys = [roots.codes, stated.codes, draft.column("exercise").look_up(AMERICAN) == 0]
        draft.listings, draft.listing_of = draft.sieve.resolve(keys, find)

    def _keep_wanted(self, draft: Draft, roots: Distinct, stated: Distinct) -> None:
        def is_wanted(root: int, name: int) -> bool:
            own, given = roots.values[root], stated.values[name]
            chosen = own if own and (self._conventions.find(own) or not given) else given
            underlying = canonical_name(chosen, self._conventions) if chosen else self._wanted
            if underlying != self._wanted and chosen and self._conventions.find_on_futures(chosen):
                underlying = self._listings.underlying_of(own, given) or underlying
            if underlying != self._wanted and len(self.passed_over) < MOST_UNDERLYINGS:
                self.passed_over.add(str(underlying))
            return underlying == self._wanted

        found, codes = draft.sieve.resolve([roots.codes, stated.codes], is_wanted)
        draft.sieve.kept &= np.array(found, np.bool_)[codes]
        self.is_wanted |= any(found)

    def _finish_strikes(self, draft: Draft) -> None:
        rows, kept = draft.rows, draft.sieve.kept
        if self._strike_unit is None and kept.any():
            self._strike_unit = 1000 if prices.strikes_are_in_thousandths(rows[kept]) else 1
            if self._strike_unit > 1:
                self.table.notes.append("Strikes are in thousandths, and were divided by 1000.")
        rows["strike"] /= self._strike_unit or 1
        if "strike" in draft.symbol and self.layout.scheme:
            spelt = draft.symbol["strike"].to_numpy() / self.layout.scheme.strike_unit
            ratio = np.log10(rows["strike"] / spelt)
            if (kept & (np.abs(ratio - ratio.round()) > 1e-4)).any():  # a power of ten is only another unit
                note_outranked(self.table, "strike")
            rows["strike"] = np.where(np.isnan(spelt), rows["strike"], spelt)
        elif "digits" in draft.symbol and "strike" not in draft.cells:
            rows["strike"] = draft.symbol["digits"].to_numpy()

    def _number_underlyings(self, draft: Draft) -> None:
        names = [
            each.underlying if each and each.underlying in self.tallies else None for each in draft.listings
        ]
        numbers = [self._numbers.setdefault(name, len(self._numbers)) if name else -1 for name in names]
        if len(self._numbers) > MOST_UNDERLYINGS:
            limit = f"more than the limit of {MOST_UNDERLYINGS:,} underlyings"
            raise InputError(f"{self.table.name} has {limit}; choose one with --underlying")
        draft.rows["underlying"] = np.array(numbers)[draft.listing_of]

    def _check_sides(self, drafts: list[Draft]) -> None:
        """Where only their order tells the calls from the puts, the prices have the last word."""
        if self._swapped is None:
            calls, puts = (prices.slope(draft.kept_rows()) for draft in drafts)
            self._swapped = calls - puts > 0.5 and calls > -0.1 and puts < 0.1
            if self._swapped:
                self.table.notes.append("The prices show that the puts come before the calls.")
        for draft in drafts:
            draft.rows["is_call"] ^= self._swapped
            if (
                self.layout.format is NSE_TABLE
                and not self.traded[2:]
                and {"last", "vol"} <= draft.cells.keys()
            ):
                last, vol = (self.cells.numbers(draft.cells[name])[0] for name in ("last", "vol"))
                self.traded.append(
                    np.c_[draft.rows["strike"], draft.rows["is_call"], last, vol / 100][draft.sieve.kept]
                )


def _usual_multiplier(listing: Listing | None) -> float:
    rules = listing.convention if listing else None
    return (rules and rules.multiplier) or (
        100.0 if rules is None or rules.market.startswith("us-") else np.nan
    )


def _read_rights(draft: Draft, is_call: bool | None, table: Table) -> None:
    stated, spelt = draft.column("right").look_up(RIGHTS), draft.spelt("right").look_up(RIGHTS)
    if ((stated + spelt == 1) & draft.sieve.kept).any():
        note_outranked(table, "right")
    rights = np.where(spelt >= 0, spelt, np.where(stated >= 0, stated, -1 if is_call is None else is_call))
    if is_call is None:
        draft.sieve.drop_cells(
            rights < 0,
            "right",
            draft.cells.get("right", draft.cells.get("symbol", draft.cells["bid"])),
            "is neither C nor P",
        )
    draft.rows["is_call"] = rights == 1


# A column, the words in it that let a row through, and what any other word means.
_MARKS = (
    ("exercise", set(AMERICAN), "is neither european nor american", Reason.UNREADABLE_ROW),
    ("adjusted", {word for word in FLAGS if not FLAGS[word]}, "is set", Reason.ADJUSTED_CONTRACT),
    ("state", {word for word in STATES if STATES[word]}, "is not open", Reason.NOT_TRADING),
)


def _drop_marked(draft: Draft) -> None:
    for name, words, problem, reason in _MARKS:
        if name in draft.cells:
            column = draft.column(name)
            is_marked = (column.look_up(dict.fromkeys(words, True)) < 0) & (column.codes > 0)
            draft.sieve.drop_cells(is_marked, name, draft.cells[name], problem, reason)


def _drop_other_venues(draft: Draft) -> None:
    """Cboe's oldest layout lists a contract for all exchanges together, and for each. E is Cboe's own."""
    if (venues := draft.symbol.get("venue")) is None:
        return
    rank = np.where(venues.is_null().to_numpy(), 0, np.where(venues.eq_missing("E").to_numpy(), 1, 2))
    contracts = Distinct.of(draft.cells["symbol"].str.replace(r"-\w+\)$", ")")).codes
    order = np.lexsort((rank, ~draft.sieve.kept, contracts))
    repeated = np.zeros(len(order), np.bool_)
    repeated[order[1:]] = np.diff(contracts[order]) == 0
    draft.sieve.drop(repeated, Reason.DUPLICATE, "the contract is listed once for each exchange")
