"""`volstream fit`"""

from pathlib import Path
from typing import Annotated

import typer

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.alert_options import AlertConfig, alert_settings
from volstream_services.cli.file_options import reads_files
from volstream_services.cli.model_options import MethodOptions, method_options
from volstream_services.cli.reference_options import DividendYield, Rate, ReferenceFiles, Spot, load_reference


@reads_files
def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Option quotes, in any known format.")],
    reading: ReadOptions,
    model: Annotated[
        str | None, typer.Option(metavar="M", help="The model to fit.", show_default="the prior's, or lvg")
    ] = None,
    prior: Annotated[
        Path | None,
        typer.Option(metavar="SURFACE.json", help="An earlier surface, to start from and stay near."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="SURFACE.json", help="Where to save the surface.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Where to save the pictures, as one page.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
    option: MethodOptions = None,
    reference: ReferenceFiles = None,
    rate: Rate = None,
    dividend_yield: DividendYield = None,
    spot: Spot = None,
    config: AlertConfig = None,
) -> None:
    """Fit a surface to the quotes in a file, and report its quality and any mispricings."""
    from volstream.alerts.find import find_mispricings
    from volstream.calibration.fit import fit_snapshot, snapshot_of
    from volstream.market.files.read import read_chain
    from volstream.models.registry import entry
    from volstream_services.offline import fit_report, surface_files

    options, start = method_options(option), surface_files.read_surface(prior) if prior else None
    model = model or (start.model if start else "lvg")
    entry(model)
    settings = alert_settings(config)
    for output in filter(None, (out, report)):
        surface_files.refuse_to_overwrite(output, [file, *(reference or ()), *filter(None, [config])])
    if report and report.resolve() in [each.resolve() for each in (out, prior) if each]:
        raise InputError(f"{report} is also the surface's file: choose another place for the report")
    given = load_reference(reference, rate, dividend_yield, reading)
    snapshot = snapshot_of(read_chain(file, options=reading), given, spot, start)
    fitted = fit_snapshot(snapshot, model, start, options=options)
    alerts = find_mispricings(snapshot.chain, fitted, settings)
    if out:
        surface_files.write_text(out, fitted.surface.to_json() + "\n")
    if report:
        from volstream_services.dashboard.report import report_page

        surface_files.write_text(report, report_page(fitted, alerts))
    if as_json:
        print(fit_report.as_json(fitted, alerts))
    else:
        fit_report.show(fitted, alerts, settings)


def register(app: typer.Typer) -> None:
    app.command()(fit)
