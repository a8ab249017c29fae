"""The filter's readings through the day, in bounded memory."""

from array import array

import numpy as np

from volstream.arrays import FloatArray
from volstream.messages.filter import FilterMessage

COLUMNS = ("time", "variance", "variance_low", "variance_high", "implied_variance")
MOST_READINGS = 1000
_DAY_SECONDS = 86_400
_FEWEST_READINGS = 200  # a slow feed keeps this many, however far back they go


class Trail:
    def __init__(self) -> None:
        self._values = array("d")
        self.latest: FilterMessage | None = None

    def add(self, reading: FilterMessage) -> None:
        if self.latest and reading.time < self.latest.time:  # the topic, or the session, is being replayed
            self._values = array("d")
        self.latest = reading
        numbers = (getattr(reading, name) for name in COLUMNS[1:])
        self._values.extend(
            [reading.time.timestamp(), *(np.nan if each is None else each for each in numbers)]
        )
        if len(self._values) > MOST_READINGS * len(COLUMNS):
            self._values = array("d", _thinned(self.table()).tobytes())

    def table(self) -> FloatArray:
        """A row for each reading, and time in seconds."""
        return np.array(self._values).reshape(-1, len(COLUMNS))


def _thinned(table: FloatArray) -> FloatArray:
    """The last reading in each of equal spans of time."""
    table = table[
        min(np.searchsorted(table[:, 0], table[-1, 0] - _DAY_SECONDS), len(table) - _FEWEST_READINGS) :
    ]
    times = table[:, 0]
    # A power of two, so that the spans of one thinning nest in those of the next.
    span = 2.0 ** np.ceil(np.log2(max(times[-1] - times[0], 1e-3) / (0.75 * MOST_READINGS)))
    return table[np.diff(times // span, append=np.inf) > 0]
