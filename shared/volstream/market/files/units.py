"""Brings a table's prices and strikes to the strike's currency, for one unit of the underlying."""

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, FloatArray
from volstream.errors import InputError
from volstream.market.clock import MICROS_PER_SECOND
from volstream.market.files.cells import CellReader
from volstream.market.files.draft import Draft
from volstream.market.files.formats import PLAIN
from volstream.market.files.layout import Layout
from volstream.market.files.listings import Listing
from volstream.market.files.options import ReadOptions
from volstream.market.files.readings import Evidence, Units
from volstream.market.files.spool import Rows
from volstream.market.files.table import Table
from volstream.market.reasons import Reason

_ENOUGH_ROWS = 12  # with fewer, the next batch is judged too
_MINUTE = 60 * MICROS_PER_SECOND
_NEAR_THE_MONEY = 0.05  # the most that a call and its put differ by, in coins


class UnitReader:
    """A table has one unit, but each coin has its own, and so does each root of options on futures."""

    def __init__(self, table: Table, layout: Layout, cells: CellReader, options: ReadOptions) -> None:
        self._table, self._layout, self._cells, self._options = table, layout, cells, options
        self._settled: dict[tuple[str, int], Units] = {}
        self._forwards: dict[tuple[int, int], float] = {}  # the latest that parity gave
        is_spelt = layout.scheme is not None and "?P<strike>" in layout.scheme.pattern
        self._scales = "price" if is_spelt else "price strike"
        if layout.scheme and not is_spelt and not layout.has("strike"):
            self._scales = "strike"

    def convert(self, drafts: list[Draft]) -> list[BoolArray]:
        """Returns, for each side, which rows were in the coin."""
        groups: dict[tuple[str, int], tuple[Listing, list[BoolArray]]] = {}
        for side, draft in enumerate(drafts):
            names = [(each.root if each.has_own_unit else "") if each else None for each in draft.listings]
            told = _told_by_symbol(draft)
            for name in dict.fromkeys(each for each in names if each is not None):
                listing = draft.listings[names.index(name)]
                own = np.array([each == name for each in names])[draft.listing_of] & draft.sieve.kept
                for word in (-1, 0, 1):
                    if listing and (rows := own & (told == word)).any():
                        blank = [np.zeros_like(own) for _ in drafts]
                        groups.setdefault((name, word), (listing, blank))[1][side] = rows
        in_coin = [np.zeros(len(draft.rows), np.bool_) for draft in drafts]
        for key, (listing, masks) in groups.items():
            units = self._settled.get(key) or self._settle(key, listing, drafts, masks)
            for draft, mask, coins in zip(drafts, masks, in_coin, strict=True):
                coins |= mask & units.in_coin
                for name, unit in (("bid", units.price), ("ask", units.price), ("strike", units.strike)):
                    if unit != 1:
                        draft.rows[name][mask] /= unit
        if any(each.any() for each in in_coin):
            self._from_coin(drafts, in_coin)
        return in_coin

    def _settle(
        self, key: tuple[str, int], listing: Listing, drafts: list[Draft], masks: list[BoolArray]
    ) -> Units:
        options, (name, told) = self._options, key
        told = 0 if self._layout.format.is_linear else told
        is_coin = listing.is_coin and self._layout.format is not PLAIN
        is_guess = told < 0 and listing.assumed is not None and is_coin
        is_usual = bool(is_coin and listing.convention and listing.convention.price_currency == "coin")
        is_open = is_guess and is_usual
        expected = Units(in_coin=is_coin and (told == 1 or (told < 0 and is_usual and not is_guess)))
        if options.price_unit or options.strike_unit:
            price = options.price_unit
            in_coin = expected.in_coin if price is None else price == "coin"
            return Units(
                1 if price in (None, "coin") else float(price or 1), options.strike_unit or 1, in_coin
            )
        if self._layout.format is PLAIN:
            return expected
        pairs = list(zip(drafts, masks, strict=True))
        rows = np.concatenate([draft.rows.compress(mask) for draft, mask in pairs])
        vols, deltas = (
            np.concatenate([self._stated(draft, name)[mask] for draft, mask in pairs])
            for name in ("vol", "delta")
        )
        scales = f"{self._scales} coin" if is_coin else self._scales
        units, fault, choices = Evidence.of(rows, vols, deltas).judge(expected, scales, is_open)
        whose = f" of {name}" if name else ""
        if choices:
            advice = " or ".join(each.option for each in choices)
            raise InputError(f"{self._table.name}: as the quotes{whose} stand, {fault}; give {advice}")
        if choices is not None:
            raise InputError(
                f"{self._table.name}: as the quotes{whose} were read, {fault}. If a column was mistaken, "
                "name the right one with --column FIELD=HEADER; --price-unit 1 takes the quotes as they stand"
            )
        if fault and units == expected:
            self._note(f"Warning: {fault}; --column spot=HEADER or --price-unit corrects the reading.")
        elif fault:
            self._note(f"The quotes{whose} are read as with {units.option}, since otherwise {fault}.")
        if np.count_nonzero(rows["ask"] > 0) >= _ENOUGH_ROWS or fault:
            self._settled[key] = units
        return units

    def _note(self, text: str) -> None:
        if text not in self._table.notes:
            self._table.notes.append(text)

    def _stated(self, draft: Draft, field: str) -> FloatArray:
        if field not in draft.cells:
            return np.full(len(draft.rows), np.nan)
        return self._cells.numbers(draft.cells[field])[0]

    def _from_coin(self, drafts: list[Draft], in_coin: list[BoolArray]) -> None:
        """The coin price times the forward is the undiscounted price."""
        rates = [
            np.where(each.rows["forward"] > 0, each.rows["forward"], each.rows["spot"]) for each in drafts
        ]
        if not any(self._layout.has(name) for name in ("forward", "spot")):
            rows = np.concatenate([draft.rows[mask] for draft, mask in zip(drafts, in_coin, strict=True)])
            implied = np.split(self._implied_forwards(rows), np.cumsum([mask.sum() for mask in in_coin])[:-1])
            for rate, mask, forwards in zip(rates, in_coin, implied, strict=True):
                rate[mask] = forwards
            self._note("The file gives no forward, so coin prices are converted at that which parity gives.")
        problem = "the prices are in coin, and the row has no forward; name it with --column forward=HEADER"
        for draft, mask, rate in zip(drafts, in_coin, rates, strict=True):
            draft.sieve.drop(mask & np.isnan(rate), Reason.UNREADABLE_ROW, problem)
            for side in ("bid", "ask"):
                draft.rows[side][mask] *= rate[mask]

    def _implied_forwards(self, rows: Rows) -> FloatArray:
        """In coins, a call less its put is 1 - strike / forward. Each minute has the median of its pairs."""
        series, mid = ["underlying", "expiry"], pl.col("mid")
        columns = {name: rows[name].copy() for name in (*series, "time", "strike", "is_call")}
        frame = pl.DataFrame(columns | {"mid": (rows["bid"] + rows["ask"]) / 2}, nan_to_null=True)
        call, put = (
            pl.when(pl.col("is_call") == side).then(mid).forward_fill().over(*series, "strike")
            for side in (True, False)
        )
        gap, minute = pl.col("gap"), [*series, "minute"]
        is_near = gap.abs() <= pl.max_horizontal(gap.abs().min().over(minute), _NEAR_THE_MONEY)
        frame = (
            frame.with_row_index()
            .sort("time", maintain_order=True)
            .with_columns(gap=call - put, minute=pl.col("time") // _MINUTE)
            .with_columns(forward=pl.when(is_near & (gap < 1)).then(pl.col("strike") / (1 - gap)))
            .with_columns(pl.col("forward").median().over(minute))
            .with_columns(pl.col("forward").forward_fill().backward_fill().over(series))
        )
        for underlying, expiry, forward in frame.group_by(series).agg(pl.col("forward").last()).iter_rows():
            if forward:
                self._forwards[underlying, expiry] = forward
        forwards = frame.sort("index")["forward"].to_numpy(writable=True)
        for row in np.flatnonzero(np.isnan(forwards)).tolist():
            forwards[row] = self._forwards.get((rows["underlying"][row], rows["expiry"][row]), np.nan)
        return forwards


def _told_by_symbol(draft: Draft) -> np.ndarray:
    """For each row 1 if its symbol says that prices are in the coin, 0 if it says not, and otherwise -1."""
    told = np.full(len(draft.rows), -1)
    for word, group in enumerate(("linear", "coin")):
        if group in draft.symbol:
            told[draft.symbol[group].is_not_null().to_numpy()] = word
    return told
