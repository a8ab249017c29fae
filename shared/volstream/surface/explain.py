"""The profit between two surfaces, split by its causes.

Delta and gamma are the opening Greeks times the spot's move. Time, carry, the level of vol and the smile are
then changed one after another, each by a full revaluation, so vega and skew hold vanna and volga. The
residual is what the opening delta and gamma miss of the spot's move, by its size and as time passes.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.market.clock import rfc3339
from volstream.market.contracts import intrinsic_value
from volstream.market.files.wording import listed, quoted
from volstream.numerics.black import black_time_values
from volstream.surface.exercise import usable_deviations
from volstream.surface.portfolio import dividends_received, position_rows, prices_of, spot_of
from volstream.surface.position_files import as_positions
from volstream.surface.positions import Lot, Portfolio, Position, Surfaces, by_underlying
from volstream.surface.scenario import Scenario, aged
from volstream.surface.surface import Surface

if TYPE_CHECKING:
    import polars as pl

CAUSES = ("delta", "gamma", "theta", "vega", "skew", "carry")


def explain(before: Surfaces, after: Surfaces, positions: Iterable[Position] | Any) -> "pl.DataFrame":
    """A row for each position: profit = delta + gamma + theta + vega + skew + carry + residual.

    One that cannot be priced on both surfaces has nulls, and its cause in `error`.
    """
    return explain_rows(Portfolio.of(before, as_positions(positions)), after)


def explain_rows(book: Portfolio, surfaces_after: Surfaces) -> "pl.DataFrame":
    later = by_underlying(surfaces_after, book.options)
    pairs = [(book.surfaces[name], later[name]) for name in book.surfaces if name in later]
    if not pairs:
        raise InputError(f"the surfaces before are of {listed(book.surfaces)}, and after of {listed(later)}")
    if all(after.time < before.time for before, after in pairs):
        raise InputError(_out_of_order(*pairs[0]))
    names = ("value_before", "value_after", "profit", *CAUSES, "residual")
    columns = {name: np.full(len(book.holdings), np.nan) for name in names}
    for lot in book.lots:
        name = str(book.holdings[lot.rows[0]].underlying)
        try:
            if name not in later:
                raise InputError(f"there is no later surface of {quoted(name)}")
            for column, values in _explained(lot, later[name]).items():
                columns[column][lot.rows] = values + 0.0  # no negative zero
            for surface in (lot.surface, later[name]):
                book.weigh_trust(lot, surface)
        except InputError as error:
            book.refuse(lot, str(error))
    return position_rows(book, columns, "residual")


def _explained(lot: Lot, after: Surface) -> dict[str, FloatArray]:
    if after.time < lot.surface.time:
        raise InputError(_out_of_order(lot.surface, after))
    if lot.expiry and lot.expiry <= after.time:
        raise InputError(f"it expired at {rfc3339(lot.expiry)}, and no surface holds its settlement price")
    opening, closing = prices_of(lot, lot.surface), prices_of(lot, after)
    profit = (closing - opening) * lot.quantities + dividends_received(lot, after)
    if lot.expiry is None:
        causes = dict.fromkeys(CAUSES, 0 * profit) | {"delta": profit}
    else:
        causes = {name: each * lot.quantities for name, each in _causes(lot, after, opening, closing).items()}
    values = {"value_before": opening * lot.quantities, "value_after": closing * lot.quantities}
    return values | causes | {"profit": profit, "residual": profit - sum(causes.values())}


def _causes(lot: Lot, after: Surface, opening: FloatArray, closing: FloatArray) -> dict[str, FloatArray]:
    """For one unit of each option."""
    assert lot.expiry
    expiry, still = lot.expiry, aged(lot.surface, after.time)
    move = spot_of(lot, after) - spot_of(lot, still)  # a dividend that goes ex is no move
    moved = Scenario(move / spot_of(lot, still)).applied(still)
    greeks = lot.surface.greeks(expiry, lot.strikes, lot.calls, lot.exercise)
    vols, forward = still.implied_vol(expiry, lot.strikes), after.forward(expiry)
    level = np.nan_to_num(after.implied_vol(expiry, forward) - still.implied_vol(expiry, forward))
    new_spot, new_carry = _at_vols(lot, moved, vols), _at_vols(lot, after, vols)
    new_level = _at_vols(lot, after, vols + level)
    return {
        "delta": greeks.delta * move,
        "gamma": 0.5 * greeks.gamma * move**2,
        "theta": prices_of(lot, still) - opening,
        "vega": new_level - new_carry,
        "skew": closing - new_level,
        "carry": new_carry - new_spot,
    }


def _at_vols(lot: Lot, surface: Surface, vols: FloatArray) -> FloatArray:
    """Prices on the surface's carry, at other vols than its own."""
    assert lot.expiry
    years, strikes, exercise = surface.years(lot.expiry), lot.strikes, surface.early_exercise
    forward, discount = surface.curve.at(years)
    time_values = black_time_values(strikes / forward, usable_deviations(vols * math.sqrt(years)))
    european = discount * (forward * time_values + intrinsic_value(forward, strikes, lot.calls))
    if lot.exercise != "american":
        return european
    american = european + exercise.premium(years, strikes, time_values, lot.calls)
    return np.maximum(american, exercise.payoff(forward, strikes, lot.calls))


def _out_of_order(before: Surface, after: Surface) -> str:
    return (
        f"the surface before, of {rfc3339(before.time)}, is later than that after, of {rfc3339(after.time)}"
    )
