"""Whether a surface as a whole can be relied on, and so whether quotes can be called rich or cheap."""

from collections import Counter

from volstream.calibration.report import FitReport
from volstream.calibration.score import MIN_TRUSTED_SHARE_INSIDE


def is_trusted(report: FitReport) -> bool:
    fits_well = report.share_inside >= MIN_TRUSTED_SHARE_INSIDE
    return report.arbitrage_free and fits_well and any(expiry.trusted for expiry in report.expiries)


def not_checked(report: FitReport | None) -> str | None:
    """Where rich and cheap quotes were not looked for, and why. The report is None if the fit failed."""
    start = "rich and cheap were not checked"
    if report is None:
        return f"{start}: the fit failed"
    if not report.arbitrage_free:
        return f"{start}: the surface has arbitrage"
    reasons = Counter(each.distrust or "untrusted" for each in report.expiries if not each.trusted)
    why = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in reasons.most_common())
    if reasons.total() == len(report.expiries):
        return f"{start}: no expiry is trusted ({why})"
    if not is_trusted(report):
        return f"{start}: the surface is inside only {report.share_inside:.0%} of the spreads"
    return f"{start} in {reasons.total()} of {len(report.expiries)} expiries ({why})" if reasons else None
