"""Every mispricing in one chain."""

from contextlib import suppress

from volstream.alerts.alert import Alert
from volstream.alerts.scan import Scan
from volstream.alerts.settings import AlertSettings
from volstream.calibration.fit import Fit, fit_snapshot
from volstream.calibration.prepare import take_snapshot
from volstream.errors import FitError, InputError
from volstream.market.chain import Chain


def find_mispricings(chain: Chain, fit: Fit, settings: AlertSettings | None = None) -> list[Alert]:
    """Arbitrage, and rich and cheap quotes, with the undoubted first and then the largest edge.

    If `fit` is of another chain, it serves as the prior of a new fit to this one. A move of the whole market
    is then not taken for a mispricing of every quote.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"find_mispricings needs the result of volstream.fit, not a {type(fit).__name__}")
    fitted, settings = fit.snapshot.chain, settings or AlertSettings()
    if chain.underlying != fitted.underlying:
        raise InputError(f"the fit is of {fitted.underlying!r}, but the chain is of {chain.underlying!r}")
    if _is_same(chain, fitted):
        scan = Scan(fit.snapshot, fit, settings)
    else:
        try:
            snapshot = take_snapshot(chain, reference=fit.snapshot.reference, prior=fit.snapshot.carry)
        except FitError:
            return []
        refit = None
        with suppress(FitError):
            refit = fit_snapshot(snapshot, fit.surface.model, fit if fitted.time <= chain.time else None)
        scan = Scan(snapshot, refit, settings)
    return scan.everything()


def _is_same(chain: Chain, other: Chain) -> bool:
    same_market = (chain.time, chain.spot, chain.terms) == (other.time, other.spot, other.terms)
    return chain is other or (same_market and chain.quotes.equals(other.quotes))
