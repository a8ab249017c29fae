"""Arbitrage-free volatility surfaces from option quotes.

Names load on first use, so that importing the package does not import the numerics.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from volstream.alerts.find import find_mispricings
    from volstream.alerts.settings import AlertSettings
    from volstream.alerts.trust import not_checked
    from volstream.calibration.compare import compare
    from volstream.calibration.fit import Fit, fit, fit_snapshot
    from volstream.calibration.hermite.rivals import fit_gatheral_wang, fit_one_sabr
    from volstream.calibration.prepare import take_snapshot
    from volstream.calibration.vix import vix
    from volstream.errors import VolstreamError
    from volstream.filtering.tracker import Tracker
    from volstream.market.chain import Chain
    from volstream.market.files.chains import read_chains
    from volstream.market.files.options import ReadOptions
    from volstream.market.files.read import read_chain
    from volstream.market.reference import Reference
    from volstream.market.reference.read import read_reference
    from volstream.models.hermite.payoffs import capped, importance_price, multinomial_price, quadrature_price
    from volstream.models.registry import model
    from volstream.numerics.early_exercise.prices import american_implied_vol, american_price
    from volstream.numerics.implied_vol import implied_vol
    from volstream.surface.desk import desk_metrics
    from volstream.surface.explain import explain
    from volstream.surface.frames import surface_frame
    from volstream.surface.interpolation import interpolate_puts
    from volstream.surface.paths import simulate_paths
    from volstream.surface.portfolio import Position, portfolio_risk, risk_table, scenario_table
    from volstream.surface.position_files import read_positions
    from volstream.surface.quantlib import to_quantlib
    from volstream.surface.surface import Surface
    from volstream.surface.variance_swap import variance_swap, variance_swap_curve

__all__ = [
    "AlertSettings",
    "Chain",
    "Fit",
    "Position",
    "ReadOptions",
    "Reference",
    "Surface",
    "Tracker",
    "VolstreamError",
    "american_implied_vol",
    "american_price",
    "capped",
    "compare",
    "desk_metrics",
    "explain",
    "find_mispricings",
    "fit",
    "fit_gatheral_wang",
    "fit_one_sabr",
    "fit_snapshot",
    "implied_vol",
    "importance_price",
    "interpolate_puts",
    "model",
    "multinomial_price",
    "not_checked",
    "portfolio_risk",
    "quadrature_price",
    "read_chain",
    "read_chains",
    "read_positions",
    "read_reference",
    "risk_table",
    "scenario_table",
    "simulate_paths",
    "surface_frame",
    "take_snapshot",
    "to_quantlib",
    "variance_swap",
    "variance_swap_curve",
    "vix",
]

_HOMES = {
    "AlertSettings": "alerts.settings",
    "compare": "calibration.compare",
    "fit_snapshot": "calibration.fit",
    "fit_gatheral_wang": "calibration.hermite.rivals",
    "fit_one_sabr": "calibration.hermite.rivals",
    "take_snapshot": "calibration.prepare",
    "Tracker": "filtering.tracker",
    "ReadOptions": "market.files.options",
    "capped": "models.hermite.payoffs",
    "importance_price": "models.hermite.payoffs",
    "multinomial_price": "models.hermite.payoffs",
    "quadrature_price": "models.hermite.payoffs",
    "interpolate_puts": "surface.interpolation",
    "Chain": "market.chain",
    "Fit": "calibration.fit",
    "Surface": "surface.surface",
    "VolstreamError": "errors",
    "find_mispricings": "alerts.find",
    "not_checked": "alerts.trust",
    "fit": "calibration.fit",
    "american_implied_vol": "numerics.early_exercise.prices",
    "american_price": "numerics.early_exercise.prices",
    "implied_vol": "numerics.implied_vol",
    "model": "models.registry",
    "read_chain": "market.files.read",
    "read_chains": "market.files.chains",
    "Reference": "market.reference",
    "read_reference": "market.reference.read",
    "Position": "surface.portfolio",
    "portfolio_risk": "surface.portfolio",
    "scenario_table": "surface.portfolio",
    "variance_swap": "surface.variance_swap",
    "variance_swap_curve": "surface.variance_swap",
    "surface_frame": "surface.frames",
    "to_quantlib": "surface.quantlib",
    "desk_metrics": "surface.desk",
    "explain": "surface.explain",
    "read_positions": "surface.position_files",
    "risk_table": "surface.portfolio",
    "simulate_paths": "surface.paths",
    "vix": "calibration.vix",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'volstream' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"volstream.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
