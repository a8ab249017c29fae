"""Whether a surface as a whole can be relied on."""

from volstream.calibration.report import FitReport
from volstream.calibration.score import MIN_TRUSTED_SHARE_INSIDE


def is_trusted(report: FitReport) -> bool:
    fits_well = report.share_inside >= MIN_TRUSTED_SHARE_INSIDE
    return report.arbitrage_free and fits_well and any(expiry.trusted for expiry in report.expiries)
