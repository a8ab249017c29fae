import numpy as np
import pytest

from tests.support.chains import black_call
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage
from volstream.surface.separate import SeparateExpiries
from volstream.surface.shape import Shape

YEARS = np.array([0.25, 1.0])


class Smile(Shape):
    def __init__(self, vol):
        self.vol = vol

    def time_value(self, years, moneyness):
        return black_call(1.0, moneyness, years, self.vol(years, np.log(moneyness))) - np.maximum(
            1 - moneyness, 0
        )

    def to_parameters(self):
        raise NotImplementedError

    @classmethod
    def from_parameters(cls, parameters):
        raise NotImplementedError


def test_flat_vol_holds_none():
    assert find_arbitrage(Smile(lambda years, k: 0.2), YEARS).worst < TOLERANCE


@pytest.mark.parametrize(
    ("kind", "vol"),
    [
        ("butterfly", lambda years, k: 0.2 + 0.02 * np.exp(-((k / 0.02) ** 2))),
        ("vertical", lambda years, k: 0.2 + 2 * np.maximum(k, 0)),
        ("calendar", lambda years, k: 0.2 if years < 0.5 else 0.05),
        ("vertical", lambda years, k: np.where(k > 0.5, np.nan, 0.2)),
    ],
)
def test_each_kind_is_found(kind, vol):
    assert getattr(find_arbitrage(Smile(vol), YEARS), kind) > 1e-4


def test_separate_futures_need_no_calendar_order():
    shape = SeparateExpiries(tuple(YEARS), (Smile(lambda years, k: 0.9), Smile(lambda years, k: 0.1)))
    assert find_arbitrage(shape, YEARS).worst < TOLERANCE
