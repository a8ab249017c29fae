"""Arbitrage-free volatility surfaces from option quotes.

Names load on first use, so that importing the package does not import the numerics.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from volstream.alerts.find import find_mispricings
    from volstream.calibration.fit import Fit, fit
    from volstream.errors import VolstreamError
    from volstream.market.chain import Chain
    from volstream.market.files.read import read_chain
    from volstream.models.registry import model
    from volstream.numerics.implied_vol import implied_vol
    from volstream.surface.surface import Surface

__all__ = [
    "Chain",
    "Fit",
    "Surface",
    "VolstreamError",
    "find_mispricings",
    "fit",
    "implied_vol",
    "model",
    "read_chain",
]

_HOMES = {
    "Chain": "market.chain",
    "Fit": "calibration.fit",
    "Surface": "surface.surface",
    "VolstreamError": "errors",
    "find_mispricings": "alerts.find",
    "fit": "calibration.fit",
    "implied_vol": "numerics.implied_vol",
    "model": "models.registry",
    "read_chain": "market.files.read",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'volstream' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"volstream.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
