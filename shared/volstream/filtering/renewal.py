"""Renewing the filters' parameters from the options, now and then in event time.

Each renewal is one RMEMC fit to a few dozen quotes, with the one before it as prior. The vega rule sets
the prior's weight, as it needs no search. At most one model is renewed after any one surface.

A renewal costs as much as several surfaces. So a service only orders it, works it out when it has nothing
else to do, and takes it up at a later surface. An order holds all its inputs, so a replay gives the same.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import PositiveFloat, PositiveInt, model_validator

from volstream.calibration.fit import Fit
from volstream.calibration.problem import Options, Prior, Targets
from volstream.calibration.solve import solve
from volstream.calibration.thinning import SHORTEST_RUN, thin
from volstream.errors import VolstreamError
from volstream.filtering.dynamics import RegimeDynamics, VarianceDynamics
from volstream.filtering.observations import Level
from volstream.filtering.stored import Floats, Stored
from volstream.market.clock import MICROS_PER_SECOND, MICROS_PER_YEAR, to_micros
from volstream.models import registry

_EXPIRIES, _STRIKES = 4, 7
_OPTIONS: Options = {"expiries": _EXPIRIES, "strikes": _STRIKES, "rule": "vega"}
# Expiries of a few days are the dearest to price, and would set the rates that the filter uses for weeks.
_SHORTEST_YEARS, _FEWEST_EXPIRIES = 5 / 365, 3
_FIRST_WAIT_SECONDS = 60.0
_ORDER_MICROS = 5 * MICROS_PER_SECOND  # from an order until it is taken up
FIRST_HIGH_PROBABILITY = 0.1


class Source(Stored):
    """One model as last fitted to the options, or as first guessed."""

    model: str
    parameters: dict[str, float]
    fitted_micros: int | None = None
    tried_micros: int

    def due_micros(self, interval_seconds: float) -> float:
        wait = interval_seconds if self.fitted_micros else min(interval_seconds, _FIRST_WAIT_SECONDS)
        return self.tried_micros + wait * MICROS_PER_SECOND

    def is_due(self, micros: int, interval_seconds: float) -> bool:
        return interval_seconds > 0 and micros >= self.due_micros(interval_seconds)

    def renewed(self, targets: Targets, micros: int) -> Self:
        """Where the quotes cannot serve the model, the old parameters stand until the next try."""
        elapsed = (micros - (self.fitted_micros or self.tried_micros)) / MICROS_PER_YEAR
        try:
            prior = Prior(registry.model(self.model, **self.parameters), elapsed, None)
            solution = solve(self.model, targets, prior, _OPTIONS, separate_futures=False)
        except VolstreamError:
            return self.changed(tried_micros=micros)
        parameters = solution.shape.to_parameters()
        return self.changed(parameters=parameters, fitted_micros=micros, tried_micros=micros)


class FewQuotes(Stored):
    """`Targets` as they are stored."""

    years: Floats
    counts: tuple[PositiveInt, ...]
    table: Floats  # moneyness, bid, ask, half-spread and weight, one after the other

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.counts) != len(self.years) or len(self.table) != 5 * sum(self.counts):
            raise ValueError("the expiries do not divide up the quotes")
        return self

    @classmethod
    def of(cls, targets: Targets) -> Self:
        few = thin(_without_shortest(targets), _EXPIRIES, _STRIKES, SHORTEST_RUN)
        table = np.concatenate([few.moneyness, few.bid, few.ask, few.half_spread, few.weight])
        return cls(years=few.years, counts=tuple(np.diff(few.starts).tolist()), table=table)

    def targets(self, micros: int) -> Targets:
        expiries = micros + (self.years * MICROS_PER_YEAR).round().astype(np.int64)
        starts, (moneyness, bid, ask, spread, weight) = (
            np.cumsum([0, *self.counts]),
            self.table.reshape(5, -1),
        )
        return Targets(expiries, self.years, starts, moneyness, bid, ask, spread, weight, np.arange(len(bid)))


class Order(Stored):
    """A renewal that has yet to be taken up."""

    source: Source
    micros: int
    quotes: FewQuotes | None  # with none, only the level is renewed
    short_variance: PositiveFloat
    short_horizon: PositiveFloat

    @cached_property
    def result(self) -> Source:
        if self.quotes is None:
            return self.source.changed(tried_micros=self.micros)
        with np.errstate(all="ignore"):
            return self.source.renewed(self.quotes.targets(self.micros), self.micros)


def _without_shortest(targets: Targets) -> Targets:
    kept = targets.years >= _SHORTEST_YEARS
    return (
        targets.select(np.repeat(kept, np.diff(targets.starts)))
        if kept.sum() >= _FEWEST_EXPIRIES
        else targets
    )


class Parameters(Stored):
    vgsa: Source
    markov: Source
    variance: VarianceDynamics
    regimes: RegimeDynamics
    order: Order | None = None

    @classmethod
    def first(cls, short: Level, micros: int, head_start: float = 0.0) -> Self:
        """Typical values at this market's level, so that the first surface waits for no fit.

        `head_start` is the share of the first wait that counts as already over.
        """
        micros -= round(head_start * _FIRST_WAIT_SECONDS * MICROS_PER_SECOND)
        vol = min(math.sqrt(short.variance), 2.0)
        vgsa = {"sigma": vol, "nu": 0.05, "theta": -0.1, "kappa": 4.0, "eta": 1.0, "lambda": 2.5}
        markov = {"lambda01": 3.0, "lambda10": 12.0, "p": 1 - FIRST_HIGH_PROBABILITY}
        for state, multiple in enumerate((0.85, 1.7)):
            markov |= {f"sigma{state}": multiple * vol, f"nu{state}": 0.05, f"theta{state}": -0.1}
        return cls(
            vgsa=Source(model="vgsa", parameters=vgsa, tried_micros=micros),
            markov=Source(model="vg-markov", parameters=markov, tried_micros=micros),
            variance=VarianceDynamics.of(vgsa, short),
            regimes=RegimeDynamics.of(markov, short),
        )

    def resumed(self, last_micros: int, micros: int, interval_seconds: float, head_start: float) -> Self:
        """After a night, every underlying's renewals would be due at once. They wait as the first do.

        Those already near at the last surface do not, or surfaces a day apart would never have one.
        """
        first_wait = _FIRST_WAIT_SECONDS * MICROS_PER_SECOND
        due = min(each.due_micros(interval_seconds) for each in (self.vgsa, self.markov))
        if micros - last_micros < interval_seconds * MICROS_PER_SECOND or due <= last_micros + first_wait:
            return self
        delay = round(micros + (1 - head_start) * first_wait - due)
        vgsa, markov = (
            each.changed(tried_micros=each.tried_micros + delay) for each in (self.vgsa, self.markov)
        )
        return self.changed(vgsa=vgsa, markov=markov)

    def ordered(self, fit: Fit, short: Level, interval_seconds: float) -> Self:
        """With an order for the renewal that is most overdue, if any is due and none is waiting."""
        micros = to_micros(fit.surface.time)
        due = [each for each in (self.vgsa, self.markov) if each.is_due(micros, interval_seconds)]
        if self.order or not due:
            return self
        order = Order(
            source=min(due, key=lambda each: each.tried_micros),
            micros=micros,
            # Options on separate futures have no one process behind them.
            quotes=None if fit.surface.terms.separate_futures else FewQuotes.of(fit.targets),
            short_variance=short.variance,
            short_horizon=short.horizon,
        )
        return self.changed(order=order)

    def renewed(self, micros: int | None = None) -> Self:
        """With the order taken up: at once, or only if its time has come by `micros`."""
        if (order := self.order) is None or (micros is not None and micros < order.micros + _ORDER_MICROS):
            return self
        source, short = order.result, Level(variance=order.short_variance, horizon=order.short_horizon)
        if source.model == self.vgsa.model:
            return self.changed(
                order=None, vgsa=source, variance=VarianceDynamics.of(source.parameters, short)
            )
        return self.changed(order=None, markov=source, regimes=RegimeDynamics.of(source.parameters, short))

    @property
    def fitted_micros(self) -> int | None:
        return max(filter(None, (self.vgsa.fitted_micros, self.markov.fitted_micros)), default=None)
