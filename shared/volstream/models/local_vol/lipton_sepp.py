"""Dupire's equation with a local variance that is constant on tiles of time and log-strike.

The density jumps at the edge of each tile. Lipton and Sepp; chapter 3 of Itkin's book.
"""

from types import MappingProxyType

from volstream.models.local_vol.clocks import CALENDAR
from volstream.models.local_vol.shape import DiffusionModel
from volstream.models.local_vol.variance import Form


class LiptonSepp(DiffusionModel):
    NAME = "lipton-sepp"
    FORMS = MappingProxyType({"tiles": Form.TILES})
    CLOCK = CALENDAR
