"""Checks a reading of a table against its own quotes, and chooses among the units that it may be in.

Calls fall and puts rise with the strike, parity holds, no option is worth more than what it delivers, strikes
lie around the underlying's price, a stated vol roughly gives the price, and a stated delta its slope. Dead
and stale rows break each of these here and there, so a check fails only if nearly all of its cases do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.market.clock import MICROS_PER_YEAR
from volstream.market.files.spool import NO_TIME, Rows

_FEWEST_CASES = 4
_REJECTED, _ACCEPTED = 0.8, 0.25  # shares of a check's cases that fail
_LEAST_DISCOUNT, _MOST_DISCOUNT = 0.4, 1.25
_CLEARLY_BETTER = 0.04  # in the log of a ratio that should be 1
_SCALES = (10, 100, 1_000, 10_000)
_MOST_ROWS = 4_000


class Units(NamedTuple):
    """What a file's prices and strikes are divided by, and whether its prices are in the coin."""

    price: float = 1
    strike: float = 1
    in_coin: bool = False

    @property
    def option(self) -> str:
        if self.strike != 1:
            return f"--strike-unit {self.strike:g}"
        return "--price-unit coin" if self.in_coin else f"--price-unit {self.price:g}"


class Verdict(NamedTuple):
    units: Units
    fault: str | None = None  # why the reading that was expected does not fit
    choices: tuple[Units, ...] | None = None  # those that fit, if the quotes do not settle on one


class _Check(NamedTuple):
    fault: str
    failed: BoolArray
    is_decisive: bool = True  # no stale spot, vol or quote could explain its failure

    def exceeds(self, share: float, fewest: int = 1) -> bool:
        return len(self.failed) >= fewest and bool(self.failed.mean() > share)


@dataclass(frozen=True, slots=True)
class Evidence:
    """Some quotes, sorted by chain, expiry and strike, with the put first."""

    series: np.ndarray  # a number for each expiry of each underlying
    strike: FloatArray
    is_call: BoolArray
    bid: FloatArray
    ask: FloatArray
    level: FloatArray  # the forward or the spot
    deviation: FloatArray  # the stated vol, as a fraction, times the root of the years
    delta: FloatArray  # the size of the stated one, as a fraction

    @classmethod
    def of(cls, rows: Rows, vols: FloatArray, deltas: FloatArray) -> "Evidence":
        """Each contract's last quote stands for it, which is near enough even in a file of ticks."""
        order = np.flatnonzero(rows["ask"] > 0)
        if len(order) > _MOST_ROWS:  # whole series, from all over the batch
            series = rows["expiry"][order] // 3_600_000_000 + 7 * rows["underlying"][order]
            found, sizes = np.unique(series, return_counts=True)
            step = min(len(order) // _MOST_ROWS + 1, len(sizes))
            order = order[np.isin(series, found[step // 2 :: step])][: 4 * _MOST_ROWS]
        keys = np.array([rows[name][order] for name in ("is_call", "strike", "expiry", "underlying")], float)
        ranks = np.lexsort(keys)
        is_last = np.diff(keys[:, ranks], append=np.nan).any(axis=0)
        order, keys = order[ranks[is_last]], keys[:, ranks[is_last]]
        rows, vols = rows.take(order), vols[order]
        deltas = np.abs(deltas[order])
        deltas = deltas / 100 if np.count_nonzero(deltas > 2) > np.count_nonzero(deltas > 0) / 2 else deltas
        vols = vols / 100 if np.count_nonzero(vols > 5) > np.count_nonzero(vols > 0) / 2 else vols
        years = np.where(rows["time"] == NO_TIME, np.nan, (rows["expiry"] - rows["time"]) / MICROS_PER_YEAR)
        return cls(
            series=np.cumsum(np.diff(keys[2:], prepend=np.nan).any(axis=0)),
            strike=rows["strike"],
            is_call=rows["is_call"],
            bid=np.nan_to_num(rows["bid"]),
            ask=rows["ask"],
            level=np.where(rows["forward"] > 0, rows["forward"], rows["spot"]),
            deviation=vols * np.sqrt(years),
            delta=deltas,
        )

    def judge(self, expected: Units, scales: str, is_open: bool) -> Verdict:
        """`scales` names what may be in another unit: any of price, strike and coin.

        If `is_open`, nothing but the quotes tells whether prices are in the coin.
        """
        other = Units(in_coin=not expected.in_coin)
        faults = [each for each in self._checks(expected) if each.exceeds(_REJECTED, _FEWEST_CASES)]
        if "coin" in scales and not faults and self._doubts(expected) and not self._doubts(other):
            return Verdict(other, self._doubts(expected)[0].fault)
        if not faults:
            return self._closer(expected, other) if is_open else Verdict(expected)
        rivals = [other] if "coin" in scales else []
        rivals += [Units(price=scale) for scale in _SCALES if "price" in scales]
        rivals += [Units(strike=scale) for scale in _SCALES if "strike" in scales]
        fitting = tuple(each for each in rivals if not self._doubts(each))
        if len(fitting) == 1:
            return Verdict(fitting[0], faults[0].fault)
        is_refused = fitting or any(each.is_decisive for each in faults)
        return Verdict(expected, faults[0].fault, fitting if is_refused else None)

    def _doubts(self, units: Units) -> list[_Check]:
        return [each for each in self._checks(units) if each.exceeds(_ACCEPTED)]

    def _closer(self, expected: Units, other: Units) -> Verdict:
        """With a coin near one dollar both readings pass, and only the closer fit can tell them apart."""
        if self._doubts(other) or not (self.level > 0).any():
            return Verdict(expected)
        if abs(np.log(np.nanmedian(self.level))) < _CLEARLY_BETTER:
            return Verdict(expected)  # they are the same
        for ratios in (self._discounts, self._against_vols):
            own, its = ratios(expected), ratios(other)
            if len(own) > 1:
                gain = abs(np.log(np.median(own))) - abs(np.log(np.median(its)))
                if abs(gain) > _CLEARLY_BETTER:
                    return Verdict(other, "the quotes fit less well") if gain > 0 else Verdict(expected)
        return Verdict(expected, "the prices may be in the coin or in dollars", (expected, other))

    def _in(self, units: Units) -> tuple[FloatArray, FloatArray, FloatArray]:
        strike = self.strike / units.strike
        factor = np.where(self.level > 0, self.level, strike) if units.in_coin else 1 / units.price
        return strike, self.bid * factor, self.ask * factor

    def _checks(self, units: Units) -> Iterator[_Check]:
        strike, bid, ask = self._in(units)
        least, most = self._parity(units)
        if not units.in_coin or (self.level > 0).any():
            fault = "calls less puts do not fall in step with the strike, as parity requires"
            yield _Check(fault, (most < _LEAST_DISCOUNT) | (least > _MOST_DISCOUNT), False)
            yield _Check(fault, (most < _LEAST_DISCOUNT / 4) | (least > _MOST_DISCOUNT * 4))
        for is_call, fault in ((True, "calls rise with the strike"), (False, "puts fall with the strike")):
            own = np.flatnonzero(self.is_call == is_call)
            rises, falls = self.bid[own[1:]] > self.ask[own[:-1]], self.ask[own[1:]] < self.bid[own[:-1]]
            is_clear = (np.diff(self.series[own]) == 0) & (rises | falls)
            if is_call or not units.in_coin:
                yield _Check(fault, (rises if is_call else falls)[is_clear])
        yield _Check("puts are bid above their strikes", (bid > 1.05 * strike)[~self.is_call & (bid > 0)])
        level, calls = self.level, self.is_call & (bid > 0)
        if units.in_coin:
            yield _Check("calls cost more than one coin", self.ask[self.is_call] > 1)
        yield _Check("calls are bid above the underlying", (bid > 1.05 * level)[calls & (level > 0)], False)
        is_far = np.abs(np.log(strike / level)[level > 0]) > np.log(4)
        is_far &= is_far.mean() > 0.95 if len(is_far) else True
        yield _Check("the strikes do not lie around the underlying's price", is_far, False)
        payoff = np.where(self.is_call, level - strike, strike - level)
        is_deep = payoff > 0.05 * level
        yield _Check("options are offered far below their payoff", (ask < 0.3 * payoff)[is_deep], False)
        is_deep = payoff > 0.15 * level
        yield _Check("options are bid far above their payoff", (bid > 9 * payoff)[is_deep], False)
        misfit = np.abs(np.log(self._against_vols(units)))
        yield _Check("the prices do not agree with the stated vols", misfit > np.log(4), False)
        if not units.in_coin:  # a coin's deltas may have the premium taken out
            yield _Check("the prices do not agree with the stated deltas", self._against_deltas(units), False)

    def _against_deltas(self, units: Units) -> BoolArray:
        """Deep in the money, a price's slope in strike is near its delta. Whether each is far from it."""
        strike, bid, ask = self._in(units)
        failed = []
        for is_call in (True, False):
            own = np.flatnonzero(
                (self.is_call == is_call) & (self.delta > 0.7) & (self.delta <= 1) & (bid > 0)
            )
            dear, cheap = (own[:-1], own[1:]) if is_call else (own[1:], own[:-1])
            usual = self.delta[cheap] * np.abs(strike[dear] - strike[cheap])
            is_off = (bid[dear] - ask[cheap] > 4 * usual) | (ask[dear] - bid[cheap] < usual / 4)
            failed.append(is_off[self.series[dear] == self.series[cheap]])
        return np.concatenate(failed)

    def _parity(self, units: Units) -> tuple[FloatArray, FloatArray]:
        """The least and the most discount factor that each two strikes of an expiry allow."""
        strike, bid, ask = self._in(units)
        puts = np.flatnonzero((np.diff(self.series) == 0) & (np.diff(self.strike) == 0))
        puts = puts[(bid[puts] > 0) | (bid[puts + 1] > 0)]
        low, high, series = bid[puts + 1] - ask[puts], ask[puts + 1] - bid[puts], self.series[puts]
        # Each strike is set against one half-way along its expiry, so that spreads are small beside the gap.
        starts, ends = np.searchsorted(series, series), np.searchsorted(series, series, "right")
        first = np.arange(len(puts))
        second = first + np.maximum((ends - starts) // 2, 1)
        first, second = first[second < ends], second[second < ends]
        gap = strike[puts[second]] - strike[puts[first]]
        return (low[first] - high[second]) / gap, (high[first] - low[second]) / gap

    def _discounts(self, units: Units) -> FloatArray:
        return np.maximum(np.mean(self._parity(units), axis=0), 1e-12)

    def _against_vols(self, units: Units) -> FloatArray:
        """Mids over the prices that the stated vols give, near the money."""
        strike, bid, ask = self._in(units)
        moneyness = np.log(self.level / strike)
        near = (np.abs(moneyness) < self.deviation) & (self.deviation > 0.005) & (bid > 0)
        sign, deviation = np.where(self.is_call[near], 1, -1), self.deviation[near]
        upper = moneyness[near] / deviation + deviation / 2
        values = self.level[near] * _normal(sign * upper) - strike[near] * _normal(sign * (upper - deviation))
        ratios: FloatArray = (bid + ask)[near] / 2 / np.abs(values)
        return ratios


def _normal(x: FloatArray) -> FloatArray:
    """To four places, which is plenty here and spares every reading the import of scipy."""
    return (1 + np.tanh(0.7978845608 * (x + 0.044715 * x**3))) / 2
