"""What `volstream fit` prints."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from volstream.alerts.alert import Alert
from volstream.alerts.settings import AlertSettings
from volstream.alerts.trust import not_checked
from volstream.alerts.wording import count_words, money_words
from volstream.calibration.fit import Fit
from volstream.market.files.wording import printable
from volstream.surface.surface import Surface
from volstream_services.offline.tables import say, say_heading, say_note, show_table

_MOST_ALERTS = 10
_MOST_PARAMETERS = 16
_MOST_DIVIDENDS = _MOST_EVENTS = 4


def as_json(fit: Fit, alerts: Sequence[Alert]) -> str:
    """A message of the surfaces topic without its wall times, and with the notes and alerts."""
    from volstream.messages.surfaces import surface_message

    chain = fit.snapshot.chain
    report = surface_message(fit, chain.time).model_dump(mode="json", exclude={"made_at", "quoted_at"})
    report |= {"contracts": len(chain), "notes": [*chain.notes, *fit.report.notes]}
    report["not_checked"] = not_checked(fit.report)
    return json.dumps(report | {"alerts": [alert.model_dump(mode="json") for alert in alerts]})


def show(fit: Fit, alerts: Sequence[Alert], settings: AlertSettings) -> None:
    say_heading(fit.snapshot.chain, f"model {fit.surface.model}")
    for note in fit.report.notes:
        say_note(note)
    carry = ("forward", "rate", "borrow", "dividends")
    vols = ("ATM vol", "ex-event") if fit.surface.events else ("ATM vol",)
    headers = ("expiry (UTC)", "days", *carry, *vols, "quotes", "inside", "all inside", "trusted")
    show_table(headers, _expiry_rows(fit), words=(0, len(headers) - 1))
    if alerts:
        rows = (_alert_row(alert) for alert in alerts[:_MOST_ALERTS])
        show_table(("alert", "edge", "profit", "trade"), rows, words=(0, 2, 3))
    say()
    for name, value in (
        *_carry(fit.surface),
        *_clock(fit.surface),
        *_summary(fit),
        *_alert_counts(fit, alerts, settings),
    ):
        say(f"{name:<14}{value}")


def _expiry_rows(fit: Fit) -> Iterator[tuple[str, ...]]:
    surface, curve = fit.surface, fit.surface.curve
    for quality, years, forward in zip(fit.report.expiries, curve.years, curve.forwards, strict=True):
        paid = surface.dividends_before(quality.expiry)
        yield (
            f"{quality.expiry:%Y-%m-%d %H:%M}",
            f"{365 * years:.1f}",
            f"{forward:.2f}" if forward >= 10 else f"{forward:.5g}",
            f"{surface.rate(quality.expiry):z.2%}",
            "-" if surface.terms.separate_futures else f"{surface.borrow(quality.expiry):z.2%}",
            f"{paid:.4g}" if paid else "-",
            f"{float(surface.implied_vol(quality.expiry, forward)):.2%}",
            *([f"{float(surface.ex_event_vol(quality.expiry, forward)):.2%}"] if surface.events else []),
            f"{quality.quotes:,}",
            *(
                "-" if each is None else f"{each:.1%}"
                for each in (quality.share_inside, quality.share_all_inside)
            ),
            "yes" if quality.distrust is None else f"no: {_words(quality.distrust)}",
        )


def _carry(surface: Surface) -> Iterator[tuple[str, str]]:
    if (carry := surface.carry) and not surface.terms.separate_futures:
        quoted = f"quoted {surface.spot:g}" if surface.spot else "none quoted"
        yield "spot", f"{carry.spot:.6g} implied, with an error of {carry.spot_error:.2g}; {quoted}"
        for place, each in enumerate(carry.dividends[:_MOST_DIVIDENDS]):
            error = f", with an error of {each.error:.2g}" if each.implied else ""
            yield (
                "" if place else "dividends",
                f"{each.ex_time:%Y-%m-%d}  {each.amount:.4g}  {each.source}{error}",
            )
        if len(carry.dividends) > _MOST_DIVIDENDS:
            yield "", f"and {len(carry.dividends) - _MOST_DIVIDENDS} more; --json lists all"
    yield "reference", surface.reference.describe() if surface.reference else "none given"


def _clock(surface: Surface) -> Iterator[tuple[str, str]]:
    yield "clock", surface.clock.describe()
    for place, each in enumerate(surface.events[:_MOST_EVENTS]):
        start, end = each.window
        when = (
            f"{start:%Y-%m-%d} to {end:%Y-%m-%d}, inferred"
            if each.inferred
            else f"{start:%Y-%m-%d %H:%M} UTC"
        )
        name = f"  {printable(each.name, 40)}" if each.name else ""
        yield (
            "" if place else "events",
            f"{when}{name}  implied move {each.move:.2%}, with an error of {each.error:.2%}",
        )
    if len(surface.events) > _MOST_EVENTS:
        yield "", f"and {len(surface.events) - _MOST_EVENTS} more; --json lists all"


def _summary(fit: Fit) -> Iterator[tuple[str, str]]:
    report, chain = fit.report, fit.snapshot.chain
    style = "American" if chain.terms.american else "European"
    trusted = sum(expiry.trusted for expiry in report.expiries)
    yield "contracts", f"{len(chain):,} {style}; {trusted} of {len(report.expiries)} expiries trusted"
    left_out = ", ".join(f"{count:,} {_words(reason)}" for reason, count in report.rejections.items())
    yield "left out", left_out or "none"
    yield "share inside", f"{report.share_inside:.2%} of {report.quotes:,} out-of-the-money quotes"
    yield "all inside", f"{report.share_all_inside:.2%} of two-sided quotes, in or out of the money"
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


def _alert_row(alert: Alert) -> tuple[str, ...]:
    kind = f"({alert.kind})" if alert.doubt else alert.kind
    return kind, f"{alert.edge:.4g}", "doubted" if alert.doubt else money_words(alert) or "-", alert.detail


def _alert_counts(fit: Fit, alerts: Sequence[Alert], settings: AlertSettings) -> Iterator[tuple[str, str]]:
    has_fees = any(each.has_fees for each in (settings, *settings.markets.values()))
    fees = "" if not alerts else ", after the fees set" if has_fees else ", before fees"
    yield "alerts", count_words(alerts) + fees
    if len(alerts) > _MOST_ALERTS:
        yield "", f"the first {_MOST_ALERTS} are above; --json lists all"
    if unchecked := not_checked(fit.report):
        yield "", unchecked


def _words(label: str) -> str:
    return label.replace("_", " ")
