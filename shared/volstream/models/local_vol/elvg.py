"""Expanded local variance gamma: an arithmetic diffusion on a gamma clock, absorbed at zero.

    c_j - (1/2) v_j(x) (T_j - T_{j-1}) c_j'' = c_{j-1},        v_j piecewise linear in x

Carr and Itkin; chapter 5 of Itkin's book.
"""

from types import MappingProxyType

from volstream.models.local_vol.clocks import GAMMA
from volstream.models.local_vol.shape import PiecewiseModel
from volstream.models.local_vol.variance import Form


class ExpandedLVG(PiecewiseModel):
    NAME = "elvg"
    FORMS = MappingProxyType({"normal-variance": Form.NORMAL_VARIANCE})
    CLOCK = GAMMA
