"""One snapshot, searched for new alerts and asked about old ones."""

import math
import sys
from collections.abc import Iterable

import numpy as np

from volstream.alerts.alert import Alert, Finding, Found, Leg, Outcome
from volstream.alerts.arbitrage import Arbitrages
from volstream.alerts.rich_cheap import RichAndCheap
from volstream.alerts.settings import AlertSettings
from volstream.alerts.tradable import Tradable
from volstream.alerts.trust import is_trusted
from volstream.calibration.fit import Fit
from volstream.market.clock import from_micros, to_micros
from volstream.market.snapshot import Snapshot
from volstream.numerics.implied_vol import implied_vol


class Scan:
    """With no fit, or one that is not trusted, nothing is rich or cheap."""

    def __init__(self, snapshot: Snapshot, fit: Fit | None, settings: AlertSettings) -> None:
        self.snapshot, self._quotes = snapshot, snapshot.chain.quotes
        self._sides = Tradable(snapshot, settings)
        self._arbitrages = Arbitrages(snapshot, self._sides, settings)
        self._values = RichAndCheap(fit, self._sides, settings) if fit and is_trusted(fit.report) else None

    def search(self, known: Iterable[Finding], limit: int) -> Found:
        """The best `limit` findings. No bid or ask is in two arbitrages, and none `known` comes again."""
        in_arbitrage, in_verdict = np.zeros((2, 2, len(self._quotes)), bool)
        for finding in known:
            for row, quantity in zip(finding.rows, finding.quantities, strict=True):
                (in_arbitrage if finding.strategy else in_verdict)[int(quantity > 0), row] = True
        trades = self._arbitrages.search(in_arbitrage, limit)
        verdicts = self._values.search(in_verdict, limit) if self._values else Found([], 0)
        findings = sorted(trades.findings + verdicts.findings, key=lambda each: -each.edge)
        return Found(findings[:limit], len(findings[limit:]) + trades.left_off + verdicts.left_off)

    def everything(self) -> list[Alert]:
        return [self.describe(finding) for finding in self.search((), sys.maxsize).findings]

    def review(self, alert: Alert) -> Finding | None:
        """An earlier alert at the present prices, if it still holds."""
        rows = self._rows_of(alert)
        if rows is None:
            return None
        if alert.strategy is not None:
            return self._arbitrages.price(alert.strategy, rows)
        return self._values.price(alert.kind, rows[0]) if self._values else None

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
        legs = tuple(map(self._leg, finding.rows, finding.quantities))
        trade = ", ".join(map(_words, legs))
        if finding.strategy is not None or self._values is None:
            detail = f"{finding.strategy}: {trade}"
            return Alert(
                kind="arbitrage", strategy=finding.strategy, edge=finding.edge, legs=legs, detail=detail
            )
        row = finding.rows[0]
        fair_value = float(self._values.fair_value[row])
        quoted_vol, fair_vol = self._vols(row, finding.quantities[0], fair_value)
        return Alert(
            kind=finding.kind,
            edge=finding.edge,
            legs=legs,
            fair_value=fair_value,
            error=self._values.error[row],
            quoted_vol=quoted_vol,
            fair_vol=fair_vol,
            detail=f"{trade}; worth {fair_value:.6g}",
        )

    def _leg(self, row: int, quantity: float) -> Leg:
        quotes = self._quotes
        size = (quotes.ask_size if quantity > 0 else quotes.bid_size)[row]
        return Leg(
            expiry=from_micros(quotes.expiry[row]),
            strike=quotes.strike[row],
            right="C" if quotes.is_call[row] else "P",
            quantity=quantity,
            price=self._price(row, quantity),
            size=size if math.isfinite(size) else None,
        )

    def _price(self, row: int, quantity: float) -> float:
        return float((self._quotes.ask if quantity > 0 else self._quotes.bid)[row])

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
        return (quoted if math.isfinite(quoted) else None), (fair if math.isfinite(fair) else None)

    def _rows_of(self, alert: Alert) -> list[int] | None:
        """None if a leg has left the chain."""
        snapshot, quotes, rows = self.snapshot, self._quotes, []
        for leg in alert.legs:
            micros, is_call = to_micros(leg.expiry), leg.right == "C"
            expiry = min(int(snapshot.expiries.searchsorted(micros)), len(snapshot.expiries) - 1)
            first, end = snapshot.starts[expiry : expiry + 2].tolist()
            # A strike's put comes just before its call.
            place = (
                quotes.strike[first:end].searchsorted(leg.strike, "right" if is_call else "left") - is_call
            )
            row = min(first + max(int(place), 0), end - 1)
            if (quotes.expiry[row], quotes.strike[row], quotes.is_call[row]) != (micros, leg.strike, is_call):
                return None
            rows.append(row)
        return rows


def _words(leg: Leg) -> str:
    action = "buy" if leg.quantity > 0 else "sell"
    contract = f"{leg.expiry:%Y-%m-%d} {leg.strike:.10g} {leg.right}"
    return f"{action} {abs(leg.quantity):.4g} of {contract} at {leg.price:.7g}"
