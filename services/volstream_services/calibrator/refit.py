"""A fit that may be published, or the reason why there is none."""

from typing import NamedTuple

from volstream.calibration.fit import Fit, fit_snapshot
from volstream.calibration.problem import Guidance
from volstream.errors import VolstreamError
from volstream.market.reasons import Reason
from volstream.market.snapshot import Snapshot
from volstream.models.registry import entry
from volstream.surface.surface import Surface
from volstream_services.calibrator.settings import CalibratorSettings


class Failure(NamedTuple):
    reason: Reason
    cause: str


def refit(
    snapshot: Snapshot, prior: Surface | None, guidance: Guidance | None, settings: CalibratorSettings
) -> Fit | Failure:
    """From the prior, and if that fails from nothing, so that one bad surface cannot spoil the rest."""
    result = _attempt(snapshot, prior, guidance, settings)
    if prior is not None and isinstance(result, Failure):
        return _attempt(snapshot, None, None, settings)
    return result


def describe_error(error: Exception) -> str:
    return str(error) if isinstance(error, VolstreamError) else f"{type(error).__name__}: {error}"


def _attempt(
    snapshot: Snapshot, prior: Surface | None, guidance: Guidance | None, settings: CalibratorSettings
) -> Fit | Failure:
    try:
        fit = fit_snapshot(snapshot, settings.model, prior, guidance=guidance, options=settings.options)
        _ = fit.error  # worked out on first use, and part of the message
    except Exception as error:  # whatever the numerics throw, the last good surface stands
        return Failure(Reason.FIT_FAILED, describe_error(error))
    found = fit.report.arbitrage
    if found.worst >= 1:
        return Failure(Reason.FIT_FAILED, "the fitted surface has prices that are not numbers")
    if fit.report.arbitrage_free or _flags_arbitrage(settings):
        return fit
    kind = max(dict(found), key=dict(found).__getitem__)
    return Failure(
        Reason.ARBITRAGE_IN_FIT, f"the fit has {kind} arbitrage of {found.worst:.2g} of the forward"
    )


def _flags_arbitrage(settings: CalibratorSettings) -> bool:
    if settings.on_arbitrage == "auto":
        # To hold back every such fit would leave a formula that admits arbitrage with no surface at all.
        return not entry(settings.model).arbitrage_free
    return settings.on_arbitrage == "flag"
