"""volstream tail"""

from typing import Annotated

import typer

from volstream_services.cli.service_options import Bootstrap, ConfigFile

_TOPICS = "quotes, reference, snapshots, surfaces, alerts, filter, status, state or dead-letter."


def register(app: typer.Typer) -> None:
    app.command()(tail)


def tail(
    topic: Annotated[str, typer.Argument(metavar="TOPIC", help=_TOPICS)],
    last: Annotated[int, typer.Option(min=0, max=10_000, metavar="N", help="Start with the last N.")] = 10,
    from_start: Annotated[bool, typer.Option("--from-start", help="Start with all that is kept.")] = False,
    follow: Annotated[bool, typer.Option(help="Go on showing messages as they come.")] = True,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N messages.")] = None,
    bootstrap: Bootstrap = None,
    config: ConfigFile = None,
) -> None:
    """Show a topic's committed messages, one line of JSON each."""
    from itertools import islice

    from volstream_services.runtime.logs import configure_logs
    from volstream_services.runtime.processes import stop_on_signals
    from volstream_services.runtime.settings import load_settings
    from volstream_services.runtime.tail import find_topic, tail_lines

    settings = load_settings(config, bootstrap=bootstrap)
    configure_logs(settings.log_level, service="tail")
    with stop_on_signals(abandonable=True) as stop:
        lines = tail_lines(settings, find_topic(settings, topic), None if from_start else last, follow, stop)
        for line in islice(lines, count):
            print(line, flush=True)
