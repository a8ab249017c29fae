"""A surface after an instant move of spot and vol.

Under sticky strike each strike keeps its implied vol as the spot moves. Under sticky moneyness each ratio of
strike to forward does. The vol shift is then added to every implied vol.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.market.curve import ForwardCurve
from volstream.numerics.black import black_time_values
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.exercise import risky_spots, usable_deviations
from volstream.surface.shape import Shape
from volstream.surface.surface import Surface

Sticky = Literal["strike", "moneyness"]


@dataclass(frozen=True, slots=True, eq=False)
class _Shifted(Shape):
    BY_CALENDAR = True

    base: Shape
    vol_shift: float
    # The vol of a strike is read where that strike lay on `before`, when it is priced on `after`.
    before: ForwardCurve
    after: ForwardCurve

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        source = moneyness * (self.after.forward(years) / self.before.forward(years))
        deviations = usable_deviations(implied_deviations(self.base.time_value(years, source), source))
        return black_time_values(moneyness, usable_deviations(deviations + self.vol_shift * math.sqrt(years)))

    def to_parameters(self) -> dict[str, Any]:
        raise InputError("a scenario cannot be saved: save its surface, and the shifts")

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        raise InputError("a scenario has no parameters of its own")


def shifted(surface: Surface, spot_shift: float, vol_shift: float, sticky: Sticky) -> Surface:
    """`spot_shift` is relative, and `vol_shift` absolute. The result may hold arbitrage."""
    if sticky not in ("strike", "moneyness"):
        raise InputError(f'sticky {sticky!r} is neither "strike" nor "moneyness"')
    if not -1 < spot_shift <= 10:
        raise InputError(f"spot shift {spot_shift:g} must be above -1 and at most 10: -0.05 is a fall of 5 %")
    if not -3 <= vol_shift <= 3:
        raise InputError(f"vol shift {vol_shift:g} must be within 3 either way: 0.05 is five points")
    if not spot_shift and not vol_shift:
        return surface
    carry = surface.carry and replace(surface.carry, spot=surface.carry.spot * (1 + spot_shift))
    curve = replace(surface.curve, forwards=surface.curve.forwards * _forward_ratios(surface, spot_shift))
    curve = curve.following(carry, surface.terms.separate_futures)
    moved = replace(surface, curve=curve, spot=surface.spot and surface.spot * (1 + spot_shift), carry=carry)
    if not vol_shift and sticky == "moneyness":
        return moved
    shape = _Shifted(surface.calendar_shape, vol_shift, surface.curve if sticky == "strike" else curve, curve)
    return replace(moved, shape=shape)


def _forward_ratios(surface: Surface, spot_shift: float) -> FloatArray | float:
    """Cash dividends stay as they are, so a forward that comes after them moves by more than the spot."""
    if not ((surface.terms.american or surface.carry) and surface.terms.dividends):
        return 1 + spot_shift
    markets = surface.early_exercise.markets(surface.curve)
    return risky_spots(markets._replace(spots=markets.spots * (1 + spot_shift))) / risky_spots(markets)
