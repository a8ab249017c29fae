"""Static arbitrage in a table of prices, compared at equal strike over forward."""

import numpy as np
from pydantic import Field

from volstream.arrays import FloatArray
from volstream.compiled import kernel
from volstream.surface.document import Document
from volstream.surface.separate import SeparateExpiries
from volstream.surface.shape import Shape

TOLERANCE = 1e-10
_UNPRICED = 1.0


class Arbitrage(Document):
    """The worst violation of each kind, as a share of the forward."""

    butterfly: float
    vertical: float = Field(description="Includes a price outside its bounds; 1 if a price is not a number")
    calendar: float

    @property
    def worst(self) -> float:
        return max(self.butterfly, self.vertical, self.calendar)


def find_arbitrage(shape: Shape, years: FloatArray) -> Arbitrage:
    """Check a shape whose expiries are at `years`."""
    if isinstance(shape, SeparateExpiries):
        tables = [
            part.audit_table(np.array([own])) for own, part in zip(shape.years, shape.parts, strict=True)
        ]
    else:
        tables = [shape.audit_table(years)]
    butterfly, vertical, calendar = map(max, zip(*(_violations(*table) for table in tables), strict=True))
    return Arbitrage(butterfly=butterfly, vertical=vertical, calendar=calendar)


@kernel
def _violations(moneyness: FloatArray, time_values: FloatArray) -> tuple[float, float, float]:
    count = len(moneyness)
    # The worst at each point is kept apart, so that the loop over points vectorises.
    butterfly, vertical, calendar, total = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    left_share, payoff_bend, payoff_fall = np.zeros(count), np.zeros(count), np.zeros(count)
    for point in range(count - 1):
        payoff_fall[point] = min(moneyness[point + 1], 1.0) - min(moneyness[point], 1.0)
    for point in range(count - 2):
        share = (moneyness[point + 2] - moneyness[point + 1]) / (moneyness[point + 2] - moneyness[point])
        left_share[point] = share
        payoff_bend[point] = share * payoff_fall[point] - (1 - share) * payoff_fall[point + 1]
    for maturity in range(len(time_values)):
        values, earlier = time_values[maturity], time_values[max(maturity - 1, 0)]
        for point in range(count - 2):
            chord = values[point + 2] + left_share[point] * (values[point] - values[point + 2])
            butterfly[point] = max(butterfly[point], values[point + 1] - chord - payoff_bend[point])
        for point in range(count - 1):
            spread = values[point] - values[point + 1] + payoff_fall[point]
            excess = max(-spread, spread - (moneyness[point + 1] - moneyness[point]))
            vertical[point] = max(vertical[point], excess)
        for point in range(count):
            outside = max(-values[point], values[point] - min(moneyness[point], 1.0))
            vertical[point] = max(vertical[point], outside)
            calendar[point] = max(calendar[point], earlier[point] - values[point])
            total[point] += values[point]
    worst_butterfly = worst_vertical = worst_calendar = 0.0
    for point in range(count):
        if not abs(total[point]) < np.inf:
            return 0.0, _UNPRICED, 0.0
        worst_butterfly = max(worst_butterfly, butterfly[point])
        worst_vertical = max(worst_vertical, vertical[point])
        worst_calendar = max(worst_calendar, calendar[point])
    return worst_butterfly, worst_vertical, worst_calendar
