"""What a chain of only calls, or only puts, says of the carry.

Deep in the money a price is nearly forward less strike. How nearly depends on the smile, so a plain one is
fitted to each expiry, and only what no such smile could explain counts as evidence.
"""

from itertools import pairwise

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.carry.model import Model
from volstream.calibration.carry.posterior import Rows, quote_rows, student_weights
from volstream.calibration.carry.premiums import Premiums
from volstream.market.contracts import intrinsic_value
from volstream.market.quotes import Quotes
from volstream.numerics.black import black_time_values, black_vega
from volstream.numerics.implied_vol import implied_deviations

_FEWEST_QUOTES, _MOST_QUOTES = 8, 24
_SMILE_ERRORS = np.array([3.0, 0.3, 0.1, 0.03, 0.01])  # of the log vol's terms in deviations from the money
_SMILE_TURNS = 4
_SCATTER, _VOL_NOISE, _LEAST_NOISE = 0.6, 0.003, 2e-5
_REACH = 3.0
_BUMP = 1e-5


class Singles:
    def __init__(
        self, quotes: Quotes, starts: IntArray, usable: BoolArray, american: bool, share_dead: float
    ) -> None:
        self._share_dead = share_dead
        rows = np.flatnonzero(usable & (quotes.bid <= quotes.ask))
        runs = [
            each
            for each in np.split(rows, np.searchsorted(rows, starts[1:-1]))
            if len(each) >= _FEWEST_QUOTES
        ]
        kept = [
            run[np.unique(np.linspace(0, len(run) - 1, _MOST_QUOTES).round().astype(np.int64))]
            for run in runs
        ]
        rows = np.concatenate([rows[:0], *kept])
        self.expiries = np.searchsorted(starts, rows, "right") - 1
        self._runs = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, kept)]).tolist())]
        self._strikes, self._calls = quotes.strike[rows], quotes.is_call[rows]
        self._mids = 0.5 * (quotes.bid + quotes.ask)[rows]
        self._noise = _SCATTER * 0.5 * (quotes.ask - quotes.bid)[rows] + _LEAST_NOISE * self._strikes
        self._pricer = Premiums(self.expiries, self._strikes, self._calls) if american else None
        self._premiums = np.zeros(len(rows))

    def rows(self, model: Model, unknowns: FloatArray) -> Rows:
        values, own = model.values(unknowns), self.expiries
        forwards, discounts = values.forwards[own], values.discounts[own]
        deviations, terms, shifts = self._smiles(forwards, discounts)
        european = discounts * self._prices(forwards, deviations)
        exposure = (discounts * self._prices(forwards * (1 + _BUMP), deviations) - european) / _BUMP
        slopes = model.forward_slopes(unknowns, values)[own] * exposure[:, None]
        slopes[np.arange(len(own)), model.rate_at.start + own] -= model.years[own] * european
        if self._pricer:
            self._premiums, moves = self._pricer.with_slopes(model, unknowns, deviations)
            slopes += moves
        vegas = discounts * forwards * deviations * black_vega(self._strikes / forwards, deviations)
        noise = np.hypot(self._noise, _VOL_NOISE * vegas)
        residuals = self._mids - self._premiums - european
        table = np.column_stack([residuals + vegas * shifts, slopes])
        for run in self._runs:
            scale = np.sqrt(student_weights(residuals[run], noise[run]))[:, None]
            basis, sizes, _ = np.linalg.svd(
                scale * vegas[run, None] * terms[run] * _SMILE_ERRORS, full_matrices=False
            )
            table[run] -= basis * (1 - 1 / np.hypot(1, sizes)) @ (basis.T @ (scale * table[run])) / scale
        return quote_rows(table[:, 0], table[:, 1:], noise, own, model.spot, self._share_dead)

    def _prices(self, forwards: FloatArray, deviations: FloatArray, run: slice = slice(None)) -> FloatArray:
        strikes = self._strikes[run]
        time_values = forwards * black_time_values(strikes / forwards, deviations)
        return time_values + intrinsic_value(forwards, strikes, self._calls[run])

    def _smiles(
        self, forwards: FloatArray, discounts: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each quote's deviation, the terms of its log, and how far that is from a flat smile's."""
        moneyness, prices = self._strikes / forwards, (self._mids - self._premiums) / discounts
        own = implied_deviations(
            (prices - intrinsic_value(forwards, self._strikes, self._calls)) / forwards, moneyness
        )
        deviations, terms, shifts = (
            np.empty(len(own)),
            np.empty((len(own), len(_SMILE_ERRORS))),
            np.empty(len(own)),
        )
        for run in self._runs:
            logs = np.log(moneyness[run])
            near = own[run][np.argsort(np.abs(logs))]
            level = float(np.median([*near[near > 0][:3]] or [0.1]))
            terms[run] = np.vander(
                _REACH * np.arcsinh(logs / (_REACH * level)), len(_SMILE_ERRORS), increasing=True
            )
            shifts[run] = np.log(np.where(own[run] > 0, own[run], level) / level)
            for turn in range(_SMILE_TURNS):
                deviations[run] = level * np.exp(shifts[run])
                vegas = forwards[run] * deviations[run] * black_vega(moneyness[run], deviations[run])
                misses = prices[run] - self._prices(forwards[run], deviations[run], run)
                weights = student_weights(
                    misses, np.hypot(self._noise[run], (_VOL_NOISE if turn else 0.1) * vegas)
                )
                design = vegas[:, None] * terms[run]
                curvature = design.T * weights @ design + np.diag(_SMILE_ERRORS**-2)
                found = np.linalg.solve(curvature, design.T * weights @ (misses + vegas * shifts[run]))
                shifts[run] = np.clip(terms[run] @ found, -2, 2)
            deviations[run] = level * np.exp(shifts[run])
        return deviations, terms, shifts
