"""volstream notify"""

from typing import Annotated

import typer

from volstream_services.cli.service_options import Bootstrap, ConfigFile, MetricsPort


def register(app: typer.Typer) -> None:
    app.command()(notify)


def notify(
    webhook: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Serve only this webhook; may be repeated.", show_default="all"),
    ] = None,
    test: Annotated[
        bool, typer.Option("--test", help="Post one sample alert to each webhook, and exit. Needs no Kafka.")
    ] = False,
    bootstrap: Bootstrap = None,
    metrics_port: MetricsPort = None,
    config: ConfigFile = None,
) -> None:
    """Post alerts to webhooks, as JSON or for Slack.

    An address is a secret, so it has no flag: set VOLSTREAM_NOTIFY__NAME__URL, or put it in the settings.
    """
    from volstream_services.notify.run import post_samples, run_notify
    from volstream_services.notify.settings import webhooks_of
    from volstream_services.runtime.settings import load_settings

    settings = load_settings(config, bootstrap=bootstrap, metrics_port=metrics_port)
    webhooks = webhooks_of(settings, webhook)
    if not test:
        return run_notify(settings, webhooks)
    results = set()
    for name, answer in post_samples(webhooks):
        print(f"{name}: {answer.result} ({answer.cause})")
        results.add(answer.result)
    raise typer.Exit(0 if results == {"delivered"} else 1)
