"""Alert settings for the commands that have no calibrator."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from volstream.alerts.settings import AlertSettings

AlertConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="Settings, as TOML, for the fees and filters of alerts."),
]


def alert_settings(config: Path | None) -> "AlertSettings":
    """Those of `[calibrate.alerts]`. A short command is spared the loading of settings that nobody gave."""
    from volstream.alerts.settings import AlertSettings

    if not config and not any(
        name.upper().startswith(("VOLSTREAM_CALIBRATE", "VOLSTREAM_CONFIG")) for name in os.environ
    ):
        return AlertSettings()
    from volstream_services.calibrator.settings import CalibratorSettings
    from volstream_services.runtime.settings import load_settings

    return load_settings(config).section("calibrate", CalibratorSettings).alerts
