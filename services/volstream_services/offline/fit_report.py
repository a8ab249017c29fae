"""What `volstream fit` prints."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from volstream.alerts.alert import Alert
from volstream.calibration.fit import Fit
from volstream_services.offline.tables import say, say_heading, say_note, show_table

_MOST_ALERTS = 10
_MOST_PARAMETERS = 16


def as_json(fit: Fit, alerts: Sequence[Alert]) -> str:
    """A message of the surfaces topic without its wall times, and with the notes and alerts."""
    from volstream.messages.surfaces import surface_message

    chain = fit.snapshot.chain
    report = surface_message(fit, chain.time).model_dump(mode="json", exclude={"made_at", "quoted_at"})
    report |= {"contracts": len(chain), "notes": [*chain.notes, *fit.report.notes]}
    return json.dumps(report | {"alerts": [alert.model_dump(mode="json") for alert in alerts]})


def show(fit: Fit, alerts: Sequence[Alert]) -> None:
    say_heading(fit.snapshot.chain, f"model {fit.surface.model}")
    for note in fit.report.notes:
        say_note(note)
    headers = ("expiry (UTC)", "days", "forward", "discount", "ATM vol", "quotes", "inside", "trusted")
    show_table(headers, _expiry_rows(fit), words=(0, 7))
    if alerts:
        rows = ((alert.kind, f"{alert.edge:.4g}", alert.detail) for alert in alerts[:_MOST_ALERTS])
        show_table(("alert", "edge", "trade"), rows, words=(0, 2))
    say()
    for name, value in (*_summary(fit), ("alerts", _alert_counts(alerts))):
        say(f"{name:<14}{value}")


def _expiry_rows(fit: Fit) -> Iterator[tuple[str, ...]]:
    surface, curve = fit.surface, fit.surface.curve
    columns = (fit.report.expiries, curve.years, curve.forwards, curve.discounts)
    for quality, years, forward, discount in zip(*columns, strict=True):
        yield (
            f"{quality.expiry:%Y-%m-%d %H:%M}",
            f"{365 * years:.1f}",
            f"{forward:.2f}" if forward >= 10 else f"{forward:.5g}",
            f"{discount:.4f}",
            f"{float(surface.implied_vol(quality.expiry, forward)):.2%}",
            f"{quality.quotes:,}",
            "-" if quality.share_inside is None else f"{quality.share_inside:.1%}",
            "yes" if quality.distrust is None else f"no: {_words(quality.distrust)}",
        )


def _summary(fit: Fit) -> Iterator[tuple[str, str]]:
    report, chain = fit.report, fit.snapshot.chain
    style = "American" if chain.terms.american else "European"
    trusted = sum(expiry.trusted for expiry in report.expiries)
    yield "contracts", f"{len(chain):,} {style}; {trusted} of {len(report.expiries)} expiries trusted"
    left_out = ", ".join(f"{count:,} {_words(reason)}" for reason, count in report.rejections.items())
    yield "left out", left_out or "none"
    yield "share inside", f"{report.share_inside:.2%} of {report.quotes:,} out-of-the-money quotes"
    yield "error to mids", f"RMSE {report.price_rmse:.4g}, APE {report.average_percentage_error:.3g}%"
    found = ", ".join(f"{kind} {worst:.2g}" for kind, worst in report.arbitrage)
    yield (
        "arbitrage",
        "none in the surface" if report.arbitrage_free else f"IN THE SURFACE: {found} of the forward",
    )
    start = "from the prior" if report.warm else "cold"
    ending = "converged" if report.converged else "not converged"
    yield "fit", f"{start}, {report.parameter_count:,} parameters, {report.iterations} iterations, {ending}"
    if report.entropy is not None and fit.surface.entropy_weight is not None:
        yield "prior", f"relative entropy {report.entropy:.3g}, at weight {fit.surface.entropy_weight:.3g}"
    if parameters := _few_parameters(fit.surface.shape.to_parameters()):
        yield "parameters", parameters


def _few_parameters(parameters: dict[str, Any]) -> str | None:
    if len(parameters) > _MOST_PARAMETERS or not all(isinstance(v, int | float) for v in parameters.values()):
        return None
    return ", ".join(f"{name} {value:.5g}" for name, value in parameters.items())


def _alert_counts(alerts: Sequence[Alert]) -> str:
    counts = ", ".join(f"{count:,} {kind}" for kind, count in sorted(Counter(a.kind for a in alerts).items()))
    rest = f" (the largest {_MOST_ALERTS} are above; --json lists all)" if len(alerts) > _MOST_ALERTS else ""
    return f"{counts}, before fees{rest}" if alerts else "none"


def _words(label: str) -> str:
    return label.replace("_", " ")
