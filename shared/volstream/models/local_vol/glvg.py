"""Geometric local variance gamma: a geometric diffusion on a gamma clock.

    c_j - (1/2) v_j(x) (T_j - T_{j-1}) x^2 c_j'' = c_{j-1}

Between knots, v_j is linear in log x or in x, or its root is linear in x. The wings are linear in log x.
Carr and Itkin; chapter 6 of Itkin's book.
"""

from types import MappingProxyType

from volstream.models.local_vol.clocks import GAMMA
from volstream.models.local_vol.shape import PiecewiseModel
from volstream.models.local_vol.variance import Form


class GeometricLVG(PiecewiseModel):
    NAME = "glvg"
    FORMS = MappingProxyType({"log-variance": Form.LOG_VARIANCE, "variance": Form.VARIANCE, "vol": Form.VOL})
    CLOCK = GAMMA
