"""Arbitrage that can be traded at the bids and asks shown. It needs no model.

The discounts and forwards are only estimates, so each trade is valued at the worst that they could be.
Cash taken in earns nothing, and cash laid out is borrowed at the implied rate plus a margin.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from volstream.alerts import arbitrage_search as search
from volstream.alerts.alert import Candidates, Finding, Strategy
from volstream.alerts.tradable import Tradable
from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.snapshot import Snapshot

# An expiry is compared with several that follow it, as the next may be thin. In a large chain it seldom is.
_CALENDAR_REACH, _LARGE_CHAIN = 4, 10_000
_FORWARD_ERRORS = 3.0
# Premiums and payoffs settle some days after the trade and the expiry.
_SETTLEMENT_YEARS = 4 / 365

_Table = tuple[Strategy, tuple[FloatArray, IntArray]]


class Arbitrages:
    def __init__(self, snapshot: Snapshot, sides: Tradable) -> None:
        settings = sides.settings
        self._snapshot, self._sides, self._settings = snapshot, sides, settings
        self._quotes, self._terms, curve = snapshot.chain.quotes, snapshot.chain.terms, snapshot.curve
        margin = np.exp(settings.rate_margin * (curve.years + _SETTLEMENT_YEARS))
        # What one unit of cash at each expiry is worth today, if we owe it and if it is due to us.
        self._owed = np.maximum(curve.discounts * margin, 1.0)
        self._due = np.minimum(curve.discounts / margin, 1.0)
        self._covers: dict[int, tuple[FloatArray, FloatArray]] = {}

    def exist(self) -> bool:
        return any(len(edges) for _, (edges, _) in self._all_tables)

    def search(self, taken: BoolArray, barred: BoolArray | None = None) -> Candidates:
        """One wrong quote is in many arbitrages. Only the best is kept, and none on a `taken` side.

        A side that is `barred` is not there at all, so that a trade on it hides no other.
        """
        listed = self._all_tables
        if barred is not None:
            bids = np.where(barred[0], -np.inf, self._sides.proceeds)
            listed = list(self._tables(bids, np.where(barred[1], np.inf, self._sides.cost)))
        strategies, tables = zip(*listed, strict=True)
        edges, found = (np.concatenate(parts) for parts in zip(*tables, strict=True))
        owners = np.repeat(np.arange(len(tables)), [len(table[0]) for table in tables])
        order = self._sides.best_first(edges, found[:, 0])
        order = order[search.first_claims(order, found, taken)]
        priced = (
            self.price(strategies[owners[trade]], list(dict.fromkeys(found[trade].tolist())))
            for trade in order
        )
        return Candidates(priced, len(order))

    def price(self, strategy: Strategy, rows: Sequence[int]) -> Finding | None:
        """The trade on these rows, the sold ones first, if it makes a sure profit."""
        expiry, strikes = self._sides.expiry_of(rows[0]), [float(self._quotes.strike[row]) for row in rows]
        is_call = bool(self._quotes.is_call[rows[0]])
        if strategy == "vertical":
            worst = min((strikes[0] - strikes[1]) * (1 if is_call else -1), 0.0)
            legs = {rows[0]: -1.0, rows[1]: 1.0}
        elif strategy == "box":
            worst, legs = strikes[0] - strikes[1], dict(zip(rows, (-1.0, -1.0, 1.0, 1.0), strict=True))
        else:
            ratios, quantities = self._cover(self._sides.expiry_of(rows[1]) - expiry)
            strip = 2 * expiry + is_call
            mix = _mix(rows[1:], strikes[1:], strikes[0] * ratios[strip], is_call)
            if not mix:
                return None
            worst, legs = 0.0, {rows[0]: -1.0} | {row: float(quantities[strip] * mix[row]) for row in mix}
        paid = sum(each * self._sides.net_price(row, each) for row, each in legs.items())
        edge = float(worst * (self._due if worst > 0 else self._owed)[expiry] - paid)
        if edge < self._sides.smallest_edges[expiry]:
            return None
        return Finding(edge, "arbitrage", strategy, tuple(legs), tuple(legs.values()))

    @cached_property
    def _all_tables(self) -> list[_Table]:
        return list(self._tables(self._sides.proceeds, self._sides.cost))

    def _tables(self, proceeds: FloatArray, cost: FloatArray) -> Iterator[_Table]:
        starts, strike = self._snapshot.starts, self._quotes.strike
        strips = search.split_by_right(starts, self._quotes.is_call)
        yield "vertical", search.verticals(*strips, strike, proceeds, cost, self._owed)
        yield "box", search.boxes(starts, strike, proceeds, cost, self._due, True)
        if not self._terms.american:  # a sold American box can be called in one leg at a time
            yield "box", search.boxes(starts, strike, proceeds, cost, self._owed, False)
        hulls = search.ask_hulls(*strips, strike, cost)
        reach = 0 if self._terms.separate_futures else 1 if len(strike) > _LARGE_CHAIN else _CALENDAR_REACH
        for ahead in range(min(reach + 1, len(starts) - 1)):
            table = search.bids_above_hull(
                *strips, *hulls, strike, proceeds, cost, ahead, *self._cover(ahead)
            )
            yield "calendar" if ahead else "butterfly", table

    def _cover(self, ahead: int) -> tuple[FloatArray, FloatArray]:
        """By strip: the multiple of its strike, and the quantity, that cover an option from `ahead` on."""
        if ahead not in self._covers:
            curve, errors = self._snapshot.curve, self._snapshot.forward_errors
            near, far = slice(len(errors) - ahead), slice(ahead, None)
            if not ahead or self._terms.american:  # the cover can be exercised as soon as the sold leg is
                ratios = quantities = np.ones(2 * len(errors[far]))
            else:
                margin = self._settings.rate_margin * (curve.years[far] - curve.years[near])
                doubt = margin + _FORWARD_ERRORS * np.hypot(errors[near], errors[far])
                growth = curve.forwards[far] / curve.forwards[near]
                ratios = (growth[:, None] * np.exp(np.outer(doubt, [1, -1]))).ravel()
                quantities = (
                    np.repeat(np.exp(margin) * curve.discounts[near] / curve.discounts[far], 2) / ratios
                )
            self._covers[ahead] = ratios, quantities
        return self._covers[ahead]


def _mix(rows: Sequence[int], strikes: Sequence[float], wanted: float, is_call: bool) -> dict[int, float]:
    """Shares of one or two rising strikes that pay at least what the wanted strike would, if any do."""
    if strikes[0] < wanted < strikes[-1]:
        share = (strikes[-1] - wanted) / (strikes[-1] - strikes[0])
        return {rows[0]: share, rows[-1]: 1 - share}
    if is_call:
        return {rows[-1]: 1.0} if strikes[-1] <= wanted else {rows[0]: 1.0} if strikes[0] == wanted else {}
    return {rows[0]: 1.0} if strikes[0] >= wanted else {rows[-1]: 1.0} if strikes[-1] == wanted else {}
