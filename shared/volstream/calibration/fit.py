"""Fitting any model to a chain, and what comes of it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.calibration.american import PREMIUM_ERROR
from volstream.calibration.carry.verdict import MAX_FORWARD_ERROR
from volstream.calibration.clock.estimate import estimate_clock
from volstream.calibration.clock.spans import place_events
from volstream.calibration.coverage import coverage_of
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.prior import prior_from
from volstream.calibration.problem import Guidance, Options, Solution, Targets, Uncertainty
from volstream.calibration.report import ExpiryQuality, FitReport
from volstream.calibration.row_errors import Bars, typical_misses
from volstream.calibration.score import Values, score, value_rows
from volstream.calibration.solve import solve
from volstream.calibration.targets import targets_of
from volstream.errors import FitError, InputError
from volstream.market.chain import Chain
from volstream.market.clock import from_micros, to_micros
from volstream.market.futures import futures_of
from volstream.market.market_clock import market_for
from volstream.market.parity import units_differ
from volstream.market.quotes import Terms
from volstream.market.reasons import Reason
from volstream.market.reference import Reference
from volstream.market.snapshot import Snapshot
from volstream.numerics.arguments import one_positive
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage
from volstream.surface.surface import Surface

# Below this share of contracts with a bid, the market was closed or the file is damaged.
_FEW_BIDS = 0.2
# Under 1 % of a real chain breaks the price bounds, and about half does when strikes or prices are rescaled.
_MANY_OUT_OF_BOUNDS = 0.25


@dataclass(frozen=True, eq=False)
class Fit:
    """The arrays have one value for each row of the chain."""

    surface: Surface
    report: FitReport
    snapshot: Snapshot
    targets: Targets
    solution: Solution

    @cached_property
    def values(self) -> Values:
        return value_rows(self.surface, self.snapshot)

    @property
    def fair_value(self) -> FloatArray:
        """In the quotes' own exercise style."""
        return self.values.fair

    @cached_property
    def error(self) -> FloatArray:
        """One standard error of each fair value, as a forecast of its mid. NaN on an unfitted expiry."""
        return self._by_row(self.bars)

    @cached_property
    def curve_error(self) -> FloatArray:
        """The part of `error` that the method itself reports. Alerts add what suits a suspect quote."""
        return self._by_row(self._curve_bars)

    @cached_property
    def leverage(self) -> FloatArray:
        """How much of a move in a row's own mid its fair value follows. Zero if the row was not fitted."""
        leverage = np.zeros(len(self.snapshot.chain))
        leverage[self.targets.rows] = self._uncertainty.leverage
        return leverage

    @cached_property
    def bars(self) -> Bars:
        fitted = self.values.time_values[self.targets.rows]
        return self._curve_bars.in_full(self.snapshot, self.targets, fitted, self._uncertainty.leverage)

    @cached_property
    def _curve_bars(self) -> Bars:
        return Bars.of_curve(self.snapshot, self.targets, self._uncertainty.errors)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        own = self.solution.uncertainty
        return typical_misses(self.surface.shape, self.targets) if own is None else own()

    def _by_row(self, bars: Bars) -> FloatArray:
        snapshot, quotes, values = self.snapshot, self.snapshot.chain.quotes, self.values
        error = bars.at(snapshot, snapshot.starts, quotes.strike, quotes.is_call, values.time_values)
        if values.premiums is None:
            return error
        # A fitted quote had the same premium taken out, so the doubt in it is only for the others.
        doubt = PREMIUM_ERROR * values.premiums
        doubt[self.targets.rows] = 0
        return np.hypot(error, doubt)


def fit(
    chain: Chain,
    model: str = "lvg",
    prior: Fit | Surface | None = None,
    *,
    reference: Reference | None = None,
    spot: float | None = None,
    **options: str | float,
) -> Fit:
    """Fit `model` to a chain, starting from and staying near `prior`, an earlier fit of the same model.

    `reference` comes from `read_reference`. A `spot` given here overrides the chain's.
    """
    return fit_snapshot(snapshot_of(chain, reference, spot, prior), model, prior, options=options)


def snapshot_of(
    chain: Chain,
    reference: Reference | None = None,
    spot: float | None = None,
    prior: Fit | Surface | None = None,
) -> Snapshot:
    """`take_snapshot`, from the arguments of `fit`."""
    if not isinstance(chain, Chain):
        raise InputError(f"fit takes a chain from read_chain or a Book, not a {type(chain).__name__}")
    if not isinstance(reference, Reference | None):
        raise InputError(f"reference must come from read_reference, and not be a {type(reference).__name__}")
    if spot is not None:
        chain = replace(chain, spot=one_positive(spot, "spot"))
    surface = prior.surface if isinstance(prior, Fit) else prior
    return take_snapshot(
        chain,
        reference=reference.select(chain.underlying, chain.time) if reference else None,
        prior=surface.carry if isinstance(surface, Surface) else None,
    )


def fit_snapshot(
    snapshot: Snapshot,
    model: str = "lvg",
    prior: Fit | Surface | None = None,
    *,
    guidance: Guidance | None = None,
    options: Options | None = None,
    hidden: BoolArray | None = None,
) -> Fit:
    """Rows marked `hidden` are kept from the calibration, but still scored."""
    chain, targets = snapshot.chain, targets_of(snapshot)
    if hidden is not None:
        targets = targets.select(~hidden[targets.rows])
        if not len(targets):
            raise FitError(f"{chain.underlying}: every quote with a bid is hidden")
    earlier, guidance = prior.surface if isinstance(prior, Fit) else prior, guidance or Guidance()
    ssr = market_for(chain, snapshot.expiries).ssr if guidance.ssr is None else guidance.ssr
    start = None if earlier is None else prior_from(earlier, snapshot, model, guidance, ssr)
    futures = None
    if chain.terms.separate_futures:
        futures = futures_of(chain.terms.market, snapshot.curve.forwards)
        futures = futures[snapshot.expiries.searchsorted(targets.expiries)]
    solution = solve(model, targets, start, options or {}, chain.terms.separate_futures, futures)
    estimate = estimate_clock(snapshot, targets, earlier)
    events, pace_beyond = place_events(
        estimate, solution.shape, to_micros(chain.time), snapshot.expiries, snapshot.curve.years
    )
    surface = Surface(
        underlying=chain.underlying,
        time=chain.time,
        model=model,
        expiries=tuple(map(from_micros, snapshot.expiries.tolist())),
        curve=snapshot.curve,
        shape=solution.shape,
        spot=chain.spot,
        terms=_terms(snapshot),
        entropy_weight=solution.entropy_weight,
        carry=snapshot.carry,
        reference=snapshot.reference,
        clock=estimate.clock,
        events=events,
        pace_beyond=pace_beyond,
        ssr=ssr,
    )
    values = value_rows(surface, snapshot)
    report = _report(surface, values, snapshot, solution, start is not None, estimate.notes)
    object.__setattr__(surface, "coverage", coverage_of(snapshot, targets, report))  # it needs the report
    result = Fit(surface, report, snapshot, targets, solution)
    vars(result)["values"] = values  # the report has paid for them
    return result


def _terms(snapshot: Snapshot) -> Terms:
    """The chain's, with the dividends to come as the carry has them."""
    chain, carry = snapshot.chain, snapshot.carry
    if carry is None or not carry.dividends:
        return chain.terms
    past = (each for each in chain.terms.dividends if each.ex_time <= chain.time)
    return replace(chain.terms, dividends=(*past, *carry.dividends))


def _report(
    surface: Surface,
    values: Values,
    snapshot: Snapshot,
    solution: Solution,
    warm: bool,
    clock_notes: tuple[str, ...],
) -> FitReport:
    scored, carry = score(values.fair, snapshot), snapshot.carry
    arbitrage = find_arbitrage(surface.shape, snapshot.curve.years)
    count, rejections = int(scored.quotes.sum()), snapshot.rejections()
    distrust = scored.distrust(carry.doubtful if carry else snapshot.forward_errors > MAX_FORWARD_ERROR)
    is_quiet = np.logical_and.reduceat(snapshot.stale, snapshot.starts[:-1]).tolist()
    distrust = ["stale" if quiet else cause for quiet, cause in zip(is_quiet, distrust, strict=True)]
    counts = (scored.quotes, scored.inside, scored.all_quotes, scored.all_inside)
    return FitReport(
        quotes=count,
        share_inside=scored.inside.sum() / max(count, 1),
        share_all_inside=scored.all_inside.sum() / max(scored.all_quotes.sum(), 1),
        price_rmse=np.sqrt(scored.squared_error / max(count, 1)),
        average_percentage_error=100 * scored.absolute_error / (scored.mid or 1.0),
        arbitrage=arbitrage,
        arbitrage_free=arbitrage.worst <= TOLERANCE,
        converged=solution.converged,
        iterations=solution.iterations,
        parameter_count=solution.parameter_count,
        warm=warm,
        entropy=solution.entropy,
        rejections={reason.label: number for reason, number in sorted(rejections.items())},
        expiries=list(
            map(_quality, snapshot.expiries.tolist(), *(each.tolist() for each in counts), distrust)
        ),
        notes=[
            *_warnings(snapshot.chain, rejections, solution),
            *(carry.notes if carry else ()),
            *clock_notes,
            *solution.notes,
        ],
    )


@lru_cache(maxsize=4096)  # most are the same from one fit to the next, and validating one is slow
def _quality(
    expiry: int, quotes: int, inside: int, all_quotes: int, all_inside: int, distrust: str | None
) -> ExpiryQuality:
    return ExpiryQuality(
        expiry=from_micros(expiry),
        quotes=quotes,
        share_inside=inside / quotes if quotes else None,
        share_all_inside=all_inside / all_quotes if all_quotes else None,
        trusted=distrust is None,
        distrust=distrust,
    )


def _warnings(chain: Chain, rejections: dict[Reason, int], solution: Solution) -> list[str]:
    warnings = []
    bids = int(np.count_nonzero(chain.quotes.bid > 0))
    if bids < _FEW_BIDS * len(chain):
        warnings.append(f"warning: almost no bids: only {bids} of {len(chain)} contracts have one")
    impossible = rejections.get(Reason.BELOW_INTRINSIC, 0) + rejections.get(Reason.ABOVE_UPPER_BOUND, 0)
    if dead := rejections.get(Reason.DEAD, 0):
        warnings.append(
            f"{dead:,} of {len(chain):,} rows are dead: they are priced for another spot, and were left out"
        )
    quoted = len(chain) - rejections.get(Reason.NO_QUOTE, 0)
    many = _MANY_OUT_OF_BOUNDS * quoted
    if impossible > many or (impossible + dead > many and units_differ(chain.quotes)):
        warnings.append(
            f"warning: {impossible + dead} of {quoted} quotes are outside the bounds of an option's price: "
            "are prices and strikes in the same unit?"
        )
    if not solution.converged:
        warnings.append("warning: the fit did not converge")
    return warnings
