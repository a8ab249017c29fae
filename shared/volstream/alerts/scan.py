"""One snapshot, searched for new alerts and asked about old ones."""

import math
import sys
from bisect import bisect_left
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from volstream.alerts.alert import Alert, Candidates, Finding, Found, Leg, Outcome
from volstream.alerts.arbitrage import Arbitrages
from volstream.alerts.doubt import FAR_OFF, WORDS, Doubt, Sides, judge_sides
from volstream.alerts.rich_cheap import RichAndCheap
from volstream.alerts.settings import AlertSettings
from volstream.alerts.tradable import Tradable
from volstream.alerts.trust import is_trusted
from volstream.arrays import BoolArray, CodeArray, FloatArray
from volstream.calibration.fit import Fit
from volstream.market.clock import from_micros, to_micros
from volstream.market.snapshot import Snapshot
from volstream.numerics.implied_vol import implied_vol


class Scan:
    """With no fit, or one that is not trusted, nothing is rich or cheap.

    Most snapshots have no alert, so doubts and lots are worked out only once there is one.
    """

    def __init__(self, snapshot: Snapshot, fit: Fit | None, settings: AlertSettings) -> None:
        self.snapshot, self._quotes, self._fit = snapshot, snapshot.chain.quotes, fit
        self._sides = Tradable(snapshot, fit, settings)
        self._arbitrages = Arbitrages(snapshot, self._sides)
        self._values = RichAndCheap(fit, self._sides) if fit and is_trusted(fit.report) else None

    def search(self, known: Iterable[Finding], limit: int) -> Found:
        """The best `limit` findings, of which none is `known`. No side is in two undoubted arbitrages."""
        known, searches = list(known), []
        if self._arbitrages.exist():
            trades, barred = [each for each in known if each.strategy], self._doubts > 0
            if barred.any():
                taken = self._sides_of(each for each in trades if not any(map(barred.item, *_places(each))))
                searches.append(self._arbitrages.search(taken, barred))
                searches.append(self._arbitrages.search(taken | self._sides_of(trades)))
            else:
                searches.append(self._arbitrages.search(self._sides_of(trades)))
        if self._values and len(self._values.suspects):
            taken = self._sides_of(each for each in known if not each.strategy)
            assert self._fit
            quotes, value = self._quotes, self._fit.fair_value
            barred = (self._doubts > 0) | ~np.array([quotes.bid > value, quotes.ask < value])
            searches += [self._values.search(taken | barred), self._values.search(taken | ~barred)]
        parts = [self._best(each, limit) for each in searches]
        findings = sorted((each for part in parts for each in part.findings), key=lambda each: each.rank)
        return Found(findings[:limit], len(findings[limit:]) + sum(part.left_off for part in parts))

    def everything(self) -> list[Alert]:
        return [self.describe(finding) for finding in self.search((), sys.maxsize).findings]

    def review(self, alert: Alert) -> Finding | None:
        """An earlier alert at the present prices, if it still holds."""
        rows = self._rows_of(alert)
        if rows is None:
            return None
        if alert.strategy is not None:
            return self._judged(self._arbitrages.price(alert.strategy, rows))
        return self._judged(self._values.price(alert.kind, rows[0])) if self._values else None

    def is_overtaken(self, alert: Alert, now: Finding) -> bool:
        """Whether the surface has moved past the price at which a rich or cheap alert was published."""
        if now.strategy or now.doubt or self._fit is None:
            return False
        return bool(now.quantities[0] * (self._fit.fair_value[now.rows[0]] - alert.legs[0].price) <= 0)

    def outcome(self, alert: Alert) -> Outcome:
        """Why an alert, as it was when it opened, no longer holds."""
        if any(leg.expiry <= self.snapshot.chain.time for leg in alert.legs):
            return "expired"
        rows = self._rows_of(alert)
        if rows is None:
            return "quote_moved"
        legs = list(zip(rows, alert.legs, strict=True))
        if any(self.snapshot.stale[row] for row in rows):
            return "withdrawn"
        if any(math.isinf(self._sides.net_price(row, leg.quantity)) for row, leg in legs):
            return "quote_moved"
        is_unmoved = all(self._price(row, leg.quantity) == leg.price for row, leg in legs)
        if alert.strategy is not None:
            return "withdrawn" if is_unmoved else "quote_moved"
        row, leg = legs[0]
        if self._values is None or math.isnan(self._values.error[row]):
            return "withdrawn"
        # In vols, because a move of the underlying shifts both prices.
        quoted, fair = self._vols(row, leg.quantity, self._values.fair_value[row])
        if quoted is None or fair is None or alert.quoted_vol is None or alert.fair_vol is None:
            return "surface_moved" if is_unmoved else "quote_moved"
        by_quote, by_surface = quoted - alert.quoted_vol, alert.fair_vol - fair
        return "quote_moved" if leg.quantity * by_quote > leg.quantity * by_surface else "surface_moved"

    def describe(self, finding: Finding) -> Alert:
        legs, suspect = tuple(map(self._leg, finding.rows, finding.quantities)), self._suspect(finding)
        whole, multiplier = self._sides.in_lots(finding), self._sides.multiplier(finding.rows)
        profit = multiplier and max(multiplier * whole.edge * (1 if whole.size is None else whole.size), 0.0)
        on_surface = None
        if self._fit and suspect is not None:
            on_surface = _finite(float(self._fit.fair_value[finding.rows[suspect]]))
        detail, verdict = ", ".join(map(_words, legs, whole.lots)), {}
        if finding.strategy is not None or self._values is None:
            detail = f"{finding.strategy}: {detail}"
        else:
            row = finding.rows[0]
            fair_value = float(self._values.fair_value[row])
            quoted_vol, fair_vol = self._vols(row, finding.quantities[0], fair_value)
            verdict = {"fair_value": fair_value, "error": self._values.error[row]}
            verdict |= {"quoted_vol": quoted_vol, "fair_vol": fair_vol}
            detail += f"; worth {fair_value:.6g} by its neighbours, and {on_surface or 0:.6g} on the surface"
        if finding.doubt:
            culprit = "a leg" if suspect is None else f"the {legs[suspect].strike:.10g} {legs[suspect].right}"
            detail += f"; doubted: {culprit} {WORDS[Doubt[finding.doubt.upper()]]}"
        return Alert(
            kind=finding.kind,
            strategy=finding.strategy,
            edge=finding.edge,
            legs=legs,
            detail=detail,
            doubt=finding.doubt,
            suspect_leg=suspect,
            lots=whole.lots,
            size=whole.size,
            profit=profit,
            multiplier=multiplier,
            currency=self._sides.currency,
            surface_value=on_surface,
            vol_edge=self._vol_edge(finding, suspect),
            seen_at=self.snapshot.chain.time,
            **verdict,
        )

    @cached_property
    def _worth(self) -> FloatArray:
        if self._values:
            return self._values.fair_value
        return self._fit.fair_value if self._fit else np.full(len(self._quotes), np.nan)

    @cached_property
    def _judgement(self) -> Sides:
        return judge_sides(self.snapshot, self._sides, self._worth)

    @property
    def _doubts(self) -> CodeArray:
        return self._judgement.doubts

    def _sides_of(self, findings: Iterable[Finding]) -> BoolArray:
        sides = np.zeros((2, len(self._quotes)), bool)
        for finding in findings:
            for quantity, row in zip(finding.quantities, finding.rows, strict=True):
                sides[int(quantity > 0), row] = True
        return sides

    def _best(self, candidates: Candidates, limit: int) -> Found:
        """A doubt that shows only in the whole trade must not take the place of a finding that has none."""
        findings: list[Finding] = []
        seen = counted = 0
        while seen < candidates.total and counted < limit:
            seen += 1
            if finding := self._judged(next(candidates.findings)):
                findings.append(finding)
                counted += not finding.doubt or any(map(self._doubts.item, *_places(finding)))
        return Found(findings, candidates.total - seen)

    def _judged(self, finding: Finding | None) -> Finding | None:
        """With its doubt, or None if its edge in vol is too small."""
        if finding is None:
            return None
        least = self._sides.settings.min_vol_edge
        if least and (self._vol_edge(finding, self._suspect(finding)) or least) < least:
            return None
        doubt = self._doubt(finding)
        return finding._replace(doubt=doubt.label) if doubt else finding

    def _doubt(self, finding: Finding) -> Doubt:
        places = _places(finding)
        if doubt := max(map(self._doubts.item, *places)):
            return Doubt(doubt)
        # Where many quotes are wrong the values lean towards them, and no one leg looks far off.
        if finding.edge > FAR_OFF * self.snapshot.curve.forwards[self._sides.expiry_of(finding.rows[0])]:
            believed, suspect = self._judgement.believed[places], self._suspect(finding)
            if not (believed.all() if suspect is None else believed[suspect]):
                return Doubt.TOO_LARGE
        if self._sides.in_lots(finding).size == 0:
            return Doubt.NO_SIZE
        return Doubt.CONTRADICTED if self._is_contradicted(finding) else Doubt.NONE

    def _is_contradicted(self, finding: Finding) -> bool:
        """Whether the published surface sees no profit in it. One that has arbitrage cannot deny another."""
        if self._fit is None or not self._fit.report.arbitrage_free:
            return False
        value, legs = self._fit.fair_value, zip(finding.rows, finding.quantities, strict=True)
        return (
            not sum(quantity * (value.item(row) - self._price(row, quantity)) for row, quantity in legs) > 0
        )

    def _suspect(self, finding: Finding) -> int | None:
        """The leg that is most in doubt, and among equals the one that is furthest from its value."""
        if len(finding.rows) == 1:
            return 0
        doubts, scores = map(self._doubts.item, *_places(finding)), []
        for doubt, row, quantity in zip(doubts, finding.rows, finding.quantities, strict=True):
            values = (self._worth.item(row), self._fit.fair_value.item(row)) if self._fit else ()
            gains = (math.copysign(1, quantity) * (value - self._price(row, quantity)) for value in values)
            scores.append((doubt, sum(gain for gain in gains if gain > 0)))
        return scores.index(max(scores)) if any(max(scores)) else None

    def _vol_edge(self, finding: Finding, suspect: int | None) -> float | None:
        """How far the suspect's vol must move to take the edge away. The leg sold stands in for it."""
        row, quantity = finding.rows[suspect or 0], finding.quantities[suspect or 0]
        quoted, even = self._vols(row, quantity, self._price(row, quantity) + finding.edge / quantity)
        return None if quoted is None or even is None else abs(quoted - even)

    def _leg(self, row: int, quantity: float) -> Leg:
        quotes = self._quotes
        size = (quotes.ask_size if quantity > 0 else quotes.bid_size)[row]
        return Leg(
            expiry=from_micros(quotes.expiry[row]),
            strike=quotes.strike[row],
            right="C" if quotes.is_call[row] else "P",
            quantity=quantity,
            price=self._price(row, quantity),
            size=_finite(size),
            quoted_at=from_micros(quotes.quoted_at[row]),
        )

    def _price(self, row: int, quantity: float) -> float:
        return (self._quotes.ask if quantity > 0 else self._quotes.bid).item(row)

    def _vols(self, row: int, quantity: float, fair_value: float) -> tuple[float | None, float | None]:
        """Of the side to trade and of the fair value, both less that side's early-exercise premium."""
        snapshot, curve = self.snapshot, self.snapshot.curve
        expiry = self._sides.expiry_of(row)
        european = (snapshot.european_ask if quantity > 0 else snapshot.european_bid)[row]
        prices = np.array([european, european + fair_value - self._price(row, quantity)])
        contract = (self._quotes.strike[row], curve.years[expiry], self._quotes.is_call[row])
        quoted, fair = implied_vol(
            prices, curve.forwards[expiry], *contract, curve.discounts[expiry]
        ).tolist()
        return _finite(quoted), _finite(fair)

    def _rows_of(self, alert: Alert) -> list[int] | None:
        """None if a leg has left the chain."""
        (expiries, starts), quotes, rows = self._layout, self._quotes, []
        for leg in alert.legs:
            micros, is_call = to_micros(leg.expiry), leg.right == "C"
            expiry = bisect_left(expiries, micros)
            if expiry == len(expiries) or expiries[expiry] != micros:
                return None
            first, end = starts[expiry], starts[expiry + 1]
            row = first + int(quotes.strike[first:end].searchsorted(leg.strike))
            row += (
                row < end and quotes.is_call.item(row) < is_call
            )  # a strike's put comes just before its call
            if row == end or (quotes.strike.item(row), quotes.is_call.item(row)) != (leg.strike, is_call):
                return None
            rows.append(row)
        return rows

    @cached_property
    def _layout(self) -> tuple[list[int], list[int]]:
        return self.snapshot.expiries.tolist(), self.snapshot.starts.tolist()


def _places(finding: Finding) -> tuple[list[int], list[int]]:
    """Its sides, as an index into a table of bids over asks."""
    return [int(quantity > 0) for quantity in finding.quantities], list(finding.rows)


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _words(leg: Leg, lots: int) -> str:
    action = "buy" if leg.quantity > 0 else "sell"
    contract = f"{leg.expiry:%Y-%m-%d} {leg.strike:.10g} {leg.right}"
    return f"{action} {abs(lots)} of {contract} at {leg.price:.7g}"
