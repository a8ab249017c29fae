"""Dupire's equation with a local variance that is piecewise linear in log-strike, wings included.

The density is continuous. Itkin and Lipton; chapter 3 of Itkin's book.
"""

from types import MappingProxyType

from volstream.models.local_vol.clocks import CALENDAR
from volstream.models.local_vol.shape import DiffusionModel
from volstream.models.local_vol.variance import Form


class ItkinLipton(DiffusionModel):
    NAME = "itkin-lipton"
    FORMS = MappingProxyType({"log-variance": Form.LOG_VARIANCE})
    CLOCK = CALENDAR
