"""volstream retire"""

from typing import Annotated

import typer

from volstream_services.cli.service_options import Bootstrap, ConfigFile


def register(app: typer.Typer) -> None:
    app.command()(retire)


def retire(
    underlying: Annotated[str, typer.Argument(metavar="UNDERLYING", help="As its quotes name it.")],
    model: Annotated[
        str | None, typer.Option(metavar="M", help="Only this model; the book stays.", show_default="all")
    ] = None,
    wait: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="For the services to obey.")] = 30,
    bootstrap: Bootstrap = None,
    config: ConfigFile = None,
) -> None:
    """Close an underlying's alerts and take back its surface. New quotes start it afresh."""
    from volstream_services import retiring
    from volstream_services.runtime.logs import configure_logs
    from volstream_services.runtime.settings import load_settings

    settings = load_settings(config, bootstrap=bootstrap)
    configure_logs(settings.log_level, service="retire")
    for line in retiring.retire(settings, underlying, model, wait):
        print(line, flush=True)
