"""Options that every service takes. None means that the variable, the file or the default decides."""

from pathlib import Path
from typing import Annotated

import typer

Bootstrap = Annotated[
    str | None,
    typer.Option("--bootstrap", metavar="HOST:PORT", help="Kafka's address.", show_default="127.0.0.1:9092"),
]
MetricsPort = Annotated[
    int | None,
    typer.Option(
        "--metrics-port", metavar="N", help="Port of /metrics, /health and /ready.", show_default="any"
    ),
]
ConfigFile = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="Settings, as TOML.")]
