"""The value and Greeks of options on one underlying, now and under scenarios."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.errors import InputError
from volstream.market.contracts import is_call
from volstream.numerics.arguments import numbers, one_number, one_positive
from volstream.surface.scenario import Sticky, shifted
from volstream.surface.surface import Surface

if TYPE_CHECKING:
    import polars as pl


class Position(NamedTuple):
    expiry: datetime
    strike: float
    right: str
    quantity: float = 1.0  # in units of the underlying: contracts times their multiplier. Below zero if short
    exercise: str | None = None  # by default, that of the quotes


@dataclass(frozen=True, slots=True)
class Risk:
    """In the units of `Greeks`. Delta and gamma follow the sticky rule that was asked for."""

    value: float
    delta: float
    gamma: float
    vega: float
    theta: float
    rho: float


class _Lot(NamedTuple):
    """Positions that are priced in one call."""

    expiry: datetime
    exercise: str | None
    strikes: FloatArray
    calls: BoolArray
    quantities: FloatArray


def portfolio_risk(
    surface: Surface,
    positions: Iterable[Position],
    spot_shift: float = 0.0,
    vol_shift: float = 0.0,
    sticky: Sticky = "strike",
) -> Risk:
    """Revalued in full after a relative move of the spot and an absolute move of every vol."""
    return _risk(shifted(surface, spot_shift, vol_shift, sticky), _lots(surface, positions), sticky)


def scenario_table(
    surface: Surface,
    positions: Iterable[Position],
    spot_shifts: Sequence[float] = (-0.1, -0.05, 0.0, 0.05, 0.1),
    vol_shifts: Sequence[float] = (-0.05, 0.0, 0.05),
    sticky: Sticky = "strike",
) -> "pl.DataFrame":
    """A row for each pair of shifts, with the fields of `Risk`, and `profit` against the value now."""
    import polars as pl

    lots, rows = _lots(surface, positions), []
    now = _risk(surface, lots, sticky).value
    for spot in numbers(spot_shifts, "spot shift").ravel().tolist():
        for vol in numbers(vol_shifts, "vol shift").ravel().tolist():
            risk = _risk(shifted(surface, spot, vol, sticky), lots, sticky)
            rows.append({"spot_shift": spot, "vol_shift": vol, "profit": risk.value - now} | asdict(risk))
    return pl.DataFrame(rows)


def _lots(surface: Surface, positions: Iterable[Position]) -> list[_Lot]:
    groups: dict[tuple[datetime, str | None], list[tuple[float, bool, float]]] = defaultdict(list)
    for number, given in enumerate(positions, 1):
        try:
            position = Position(*given)
            surface.years(position.expiry)
            groups[position.expiry, position.exercise].append(_row(position))
        except (InputError, TypeError) as error:
            raise InputError(f"position {number}: {error}") from None
    return [_Lot(*key, *map(np.array, zip(*rows, strict=True))) for key, rows in groups.items()]


def _row(position: Position) -> tuple[float, bool, float]:
    """The strike, whether it is a call, and the quantity."""
    quantity, call = one_number(position.quantity, "quantity"), is_call(position.right)
    if not math.isfinite(quantity):
        raise InputError(f"quantity {quantity} is not a finite number")
    if call.size != 1:
        raise InputError('right must be one "C" or "P": give each option a position of its own')
    return one_positive(position.strike, "strike"), bool(call.item()), quantity


def _risk(surface: Surface, lots: list[_Lot], sticky: Sticky) -> Risk:
    totals = np.zeros(6)
    for lot in lots:
        contracts = (lot.expiry, lot.strikes, lot.calls, lot.exercise)
        greeks = surface.greeks(*contracts)
        delta, gamma = greeks.delta, greeks.gamma
        if sticky == "moneyness":
            delta, gamma = greeks.smile_delta, gamma + _smile_gamma_gap(surface, lot)
        columns = (surface.price(*contracts), delta, gamma, greeks.vega, greeks.theta, greeks.rho)
        totals += np.array(columns) @ lot.quantities
    return Risk(*totals.tolist())


def _smile_gamma_gap(surface: Surface, lot: _Lot) -> FloatArray:
    """What a smile that moves with the forward adds to the gamma of a European option.

    Its value is homogeneous in spot and strike, so gamma is (strike / spot)^2 times the discounted density.
    """
    forward = surface.forward(lot.expiry)
    european = surface.greeks(lot.expiry, lot.strikes, lot.calls, "european")
    spot = forward if surface.terms.separate_futures else surface.risky_spot(lot.expiry)
    curvature = surface.discount(lot.expiry) * surface.density(lot.expiry, lot.strikes)
    return (lot.strikes / spot) ** 2 * curvature - european.gamma
