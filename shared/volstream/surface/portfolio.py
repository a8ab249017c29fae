"""The value and Greeks of a book: position by position, in total, and under scenarios."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from datetime import UTC
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.market.contracts import intrinsic_value
from volstream.numerics.arguments import numbers
from volstream.surface.exercise import usable_deviations
from volstream.surface.position_files import as_positions
from volstream.surface.positions import Holding, Lot, Portfolio, Position, Surfaces
from volstream.surface.scenario import Scenario, Sticky, call_deltas
from volstream.surface.stickiness import held_share
from volstream.surface.surface import Surface

if TYPE_CHECKING:
    import polars as pl

__all__ = ["Position", "Risk", "portfolio_risk", "risk_table", "scenario_table"]

MOST_SCENARIOS = 100_000
_GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "theta_to_close")
_TENOR_DAYS = {"7d": 7, "30d": 30, "90d": 90, "180d": 180, "1y": 365, "2y": 730}
_CALL_DELTAS = {"10c": 0.1, "25c": 0.25, "atm": 0.5, "25p": 0.75, "10p": 0.9}
_VERDICTS = 4  # the last fields of a holding
_BUCKETS = tuple(f"vega_{name}" for name in (*_TENOR_DAYS, *reversed(_CALL_DELTAS)))
_NUMBERS = ("spot", "vol", "price", "value", "cash_delta", *_GREEKS, *_BUCKETS)


@dataclass(frozen=True, slots=True)
class Risk:
    """In the units of `Greeks`. Delta and gamma follow the sticky rule that was asked for."""

    value: float
    delta: float
    gamma: float
    vega: float
    theta: float
    rho: float


def risk_table(surfaces: Surfaces, positions: Iterable[Position] | Any, **scenario: Any) -> "pl.DataFrame":
    """A row for each position, in order. One that cannot be priced has nulls, and its cause in `error`.

    With a `scenario`, in the words of `portfolio_risk`, the numbers are those after it, with a `profit`.
    """
    return risk_rows(Portfolio.of(surfaces, as_positions(positions)), Scenario(**scenario))


def risk_rows(book: Portfolio, scenario: Scenario) -> "pl.DataFrame":
    names = (
        (*_NUMBERS, "profit") if scenario != Scenario(sticky=scenario.sticky, ssr=scenario.ssr) else _NUMBERS
    )
    columns = {name: np.full(len(book.holdings), np.nan) for name in names}
    after: dict[Surface, Surface] = {}
    for lot in book.lots:
        if lot.surface not in after:
            after[lot.surface] = scenario.applied(lot.surface)
        values = _measures(lot, after[lot.surface], scenario)
        values |= _vega_buckets(lot, after[lot.surface], values)
        if "profit" in names:
            values["profit"] = _profit(lot, after[lot.surface], values["value"])
        book.weigh_trust(lot, lot.surface)
        for name, column in columns.items():
            column[lot.rows] = values[name]
    return position_rows(book, columns, "value")


def position_rows(book: Portfolio, columns: Mapping[str, FloatArray], needed: str) -> "pl.DataFrame":
    """The contracts, then `columns`, then trust and `error`, which a row gets if `needed` is no number."""
    import polars as pl

    for holding, value in zip(book.holdings, columns[needed].tolist(), strict=True):
        if not (holding.error or math.isfinite(value)):
            holding.error = "the surface gives no price for it"
    kinds: dict[str, Any] = {"expiry": pl.Datetime("us", "UTC"), "strike": pl.Float64, "quantity": pl.Float64}
    kinds |= dict.fromkeys(("trusted", "extrapolated"), pl.Boolean)
    series = []
    for name in (each.name for each in fields(Holding)):
        values, kind = [getattr(each, name) for each in book.holdings], kinds.get(name, pl.String)
        given = [each for each in values if each is not None]
        if name == "id" and given and all(type(each) is int and abs(each) < 2**63 for each in given):
            kind = pl.Int64
        elif kind == pl.String:
            values = [None if each is None else str(each) for each in values]
        elif name == "expiry":
            values = [each and each.astimezone(UTC) for each in values]
        series.append(pl.Series(name, values, kind))
    numeric = (pl.Series(name, values, nan_to_null=True) for name, values in columns.items())
    return pl.DataFrame([*series[:-_VERDICTS], *numeric, *series[-_VERDICTS:]])


def portfolio_risk(
    surface: Surface,
    positions: Iterable[Position],
    spot_shift: float = 0.0,
    vol_shift: float = 0.0,
    sticky: Sticky = "strike",
    *,
    days: float = 0.0,
    skew_shift: float = 0.0,
    term_shift: float = 0.0,
    rate_shift: float = 0.0,
    ssr: float | None = None,
) -> Risk:
    """The total on one underlying, revalued in full after a `Scenario`. A bad position is an error."""
    scenario = Scenario(spot_shift, vol_shift, days, skew_shift, term_shift, rate_shift, sticky, ssr)
    if not isinstance(surface, Surface):
        raise InputError("portfolio_risk takes one Surface: use risk_table for a book across underlyings")
    return _total(_whole_book(surface, positions).lots, scenario.applied(surface), scenario)


def scenario_table(
    surface: Surfaces,
    positions: Iterable[Position],
    spot_shifts: Sequence[float] = (-0.1, -0.05, 0.0, 0.05, 0.1),
    vol_shifts: Sequence[float] = (-0.05, 0.0, 0.05),
    sticky: Sticky = "strike",
    *,
    days: Sequence[float] | None = None,
    skew_shifts: Sequence[float] | None = None,
    term_shifts: Sequence[float] | None = None,
    rate_shifts: Sequence[float] | None = None,
    ssr: float | None = None,
    strict: bool = True,
) -> "pl.DataFrame":
    """A row for each combination of shifts, with the fields of `Risk`, and `profit` against the value now.

    With several surfaces there is such a row for each `underlying`. Unless `strict`, positions that cannot be
    priced are no error, and `left_out` counts those of the whole book.
    """
    import polars as pl

    book = _whole_book(surface, positions) if strict else Portfolio.of(surface, as_positions(positions))
    given = {"spot_shift": spot_shifts, "vol_shift": vol_shifts, "days": days, "skew_shift": skew_shifts}
    axes = {
        name: numbers(shifts, name.replace("_", " ")).ravel().tolist()
        for name, shifts in (given | {"term_shift": term_shifts, "rate_shift": rate_shifts}).items()
        if shifts is not None
    }
    if (count := math.prod(map(len, axes.values()))) > MOST_SCENARIOS:
        raise InputError(f"the shifts make {count:,} scenarios, and the limit is {MOST_SCENARIOS:,}")
    grid = [dict(zip(axes, shifts, strict=True)) for shifts in product(*axes.values())]
    scenarios, rows = [Scenario(**shifts, sticky=sticky, ssr=ssr) for shifts in grid], []
    left_out = {} if strict else {"left_out": sum(bool(each.error) for each in book.holdings)}
    for name, own in book.surfaces.items():
        lots = [lot for lot in book.lots if book.holdings[lot.rows[0]].underlying == name]
        if not lots and len(book.surfaces) > 1:
            continue
        label = {} if isinstance(surface, Surface) else {"underlying": name}
        now = _total(lots, own, Scenario()).value
        for shifts, scenario in zip(grid, scenarios, strict=True):
            risk = _total(lots, after := scenario.applied(own), scenario)
            profit = risk.value - now + sum(float(dividends_received(lot, after).sum()) for lot in lots)
            rows.append(label | shifts | {"profit": profit} | asdict(risk) | left_out)
    return pl.DataFrame(rows)


def _whole_book(surfaces: Surfaces, positions: Iterable[Position]) -> Portfolio:
    book = Portfolio.of(surfaces, as_positions(positions))
    for number, holding in enumerate(book.holdings, 1):
        if holding.error:
            raise InputError(f"position {number}: {holding.error}")
    return book


def _total(lots: list[Lot], after: Surface, scenario: Scenario) -> Risk:
    measures = [_measures(lot, after, scenario) for lot in lots]
    return Risk(*(sum((float(each[x.name].sum()) for each in measures), 0.0) for x in fields(Risk)))


def spot_of(lot: Lot, surface: Surface) -> float:
    """What the lot's delta is to."""
    return (
        surface.forward(lot.expiry) if lot.expiry and surface.terms.separate_futures else surface.implied_spot
    )


def prices_of(lot: Lot, surface: Surface) -> FloatArray:
    if lot.expiry is None:
        return np.full(len(lot.rows), surface.implied_spot)
    return surface.price(lot.expiry, lot.strikes, lot.calls, lot.exercise)


def dividends_received(lot: Lot, later: Surface) -> FloatArray:
    return lot.quantities * (0.0 if lot.expiry else lot.surface.dividends_before(later.time))


def _profit(lot: Lot, after: Surface, values: FloatArray) -> FloatArray:
    return values - lot.quantities * prices_of(lot, lot.surface) + dividends_received(lot, after)


def _measures(lot: Lot, surface: Surface, scenario: Scenario) -> dict[str, FloatArray]:
    """On the `surface` after the scenario. All but spot, vol and price are for the whole position."""
    ones = np.ones(len(lot.rows))
    greeks, vols = dict.fromkeys(_GREEKS, 0 * ones), np.nan * ones
    if lot.expiry is None:
        spot, prices, greeks["delta"] = surface.implied_spot, prices_of(lot, surface), ones
    elif lot.expiry <= surface.time:  # the spot moved first, and it was settled in cash
        at_expiry = Scenario(scenario.spot_shift).applied(lot.surface)
        spot = spot_of(lot, at_expiry)
        spot -= 0.0 if surface.terms.separate_futures else at_expiry.dividends_before(lot.expiry)
        prices = intrinsic_value(spot, lot.strikes, lot.calls)
    else:
        spot, prices = spot_of(lot, surface), prices_of(lot, surface)
        own = surface.greeks(lot.expiry, lot.strikes, lot.calls, lot.exercise)
        greeks, vols = {name: own[name] for name in _GREEKS}, surface.implied_vol(lot.expiry, lot.strikes)
        if scenario.stickiness != 1:
            greeks["delta"] = own.smile_delta if scenario.ssr is None else own.min_variance_delta
        if moving := 1 - held_share(scenario.stickiness):
            greeks["gamma"] = own.gamma + moving * _smile_gamma_gap(surface, lot)
    greeks |= {"value": prices, "cash_delta": greeks["delta"] * spot}
    held = {name: values * lot.quantities + 0.0 for name, values in greeks.items()}  # no negative zero
    return held | {"spot": spot * ones, "vol": vols, "price": prices}


def _vega_buckets(lot: Lot, surface: Surface, measures: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
    """Vega is shared between the two nearest tenors, and again between the two nearest deltas."""
    if lot.expiry is None or lot.expiry <= surface.time:
        return dict.fromkeys(_BUCKETS, measures["vega"])
    years = surface.years(lot.expiry)
    deviations = usable_deviations(measures["vol"] * math.sqrt(years))
    deltas = call_deltas(lot.strikes / surface.forward(lot.expiry), deviations)
    places: list[tuple[Mapping[str, float], Any]] = [(_TENOR_DAYS, 365 * years), (_CALL_DELTAS, deltas)]
    return {
        f"vega_{name}": measures["vega"] * np.interp(place, list(pillars.values()), tent) + 0.0
        for pillars, place in places
        for name, tent in zip(pillars, np.eye(len(pillars)), strict=True)
    }


def _smile_gamma_gap(surface: Surface, lot: Lot) -> FloatArray:
    """What a smile that moves with the forward adds to the gamma of a European option.

    Its value is homogeneous in spot and strike, so gamma is (strike / spot)^2 times the discounted density.
    """
    assert lot.expiry
    forward = surface.forward(lot.expiry)
    european = surface.greeks(lot.expiry, lot.strikes, lot.calls, "european")
    spot = forward if surface.terms.separate_futures else surface.risky_spot(lot.expiry)
    curvature = surface.discount(lot.expiry) * surface.density(lot.expiry, lot.strikes)
    return (lot.strikes / spot) ** 2 * curvature - european.gamma
