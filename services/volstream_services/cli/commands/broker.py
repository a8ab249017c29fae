"""volstream broker"""

from pathlib import Path
from typing import Annotated

import typer

from volstream_services.cli.file_options import show_note


def register(app: typer.Typer) -> None:
    app.command()(broker)


def broker(
    port: Annotated[int, typer.Option(min=1, max=65_535, metavar="N", help="Port on 127.0.0.1.")] = 9092,
    data: Annotated[Path, typer.Option(metavar="DIR", help="Where topics are kept.")] = Path("kafka-data"),
) -> None:
    """Run one node of Apache Kafka on loopback, with no Docker."""
    from volstream_services.runtime.broker.artifacts import KAFKA_VERSION, kafka_jars
    from volstream_services.runtime.broker.node import Node, claim
    from volstream_services.runtime.processes import stop_on_signals

    node = Node(port, data)
    with claim(data):
        kafka_jars(say=show_note)
        with stop_on_signals() as stop:
            try:
                node.start()
                if node.wait_ready(stop):
                    print(f"Apache Kafka {KAFKA_VERSION} is ready at {node.bootstrap}", flush=True)
                while not stop.wait(0.5):
                    if not node.alive:
                        raise node.failure()
            finally:
                node.stop()
