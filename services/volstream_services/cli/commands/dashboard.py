"""volstream dashboard"""

from typing import Annotated

import typer

from volstream_services.cli.service_options import Bootstrap, ConfigFile, MetricsPort


def register(app: typer.Typer) -> None:
    app.command()(dashboard)


def dashboard(
    port: Annotated[
        int | None, typer.Option(metavar="N", help="0 takes any free one.", show_default="8050")
    ] = None,
    host: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Beyond loopback, set a token.", show_default="127.0.0.1"),
    ] = None,
    bootstrap: Bootstrap = None,
    metrics_port: MetricsPort = None,
    config: ConfigFile = None,
) -> None:
    """Serve a live page of surfaces, alerts and health, and an API for prices. Prints its address."""
    from volstream_services.dashboard.run import run_dashboard
    from volstream_services.dashboard.settings import DashboardSettings
    from volstream_services.runtime.settings import load_settings

    settings = load_settings(config, bootstrap=bootstrap, metrics_port=metrics_port)
    run_dashboard(settings, settings.section("dashboard", DashboardSettings, port=port, host=host))
