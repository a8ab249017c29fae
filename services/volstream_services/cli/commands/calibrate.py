"""volstream calibrate"""

from typing import Annotated

import typer

from volstream.messages.keys import LIVE_MODEL
from volstream_services.cli.service_options import Bootstrap, ConfigFile, MetricsPort

Model = Annotated[
    str | None, typer.Option(metavar="M", help="Each model has a group of its own.", show_default=LIVE_MODEL)
]
Skip = Annotated[
    bool | None,
    typer.Option("--skip/--no-skip", help="When behind, fit only the newest snapshot.", show_default="skip"),
]


def register(app: typer.Typer) -> None:
    app.command()(calibrate)


def calibrate(
    model: Model = None,
    skip: Skip = None,
    bootstrap: Bootstrap = None,
    metrics_port: MetricsPort = None,
    config: ConfigFile = None,
) -> None:
    """Fit snapshots as they come, and publish checked surfaces and alerts."""
    from volstream_services.calibrator.role import calibrator_role
    from volstream_services.calibrator.settings import CalibratorSettings
    from volstream_services.calibrator.stage import CalibratorStage
    from volstream_services.runtime.runner.run import run_stage
    from volstream_services.runtime.service import running
    from volstream_services.runtime.settings import load_settings

    settings = load_settings(config, bootstrap=bootstrap, metrics_port=metrics_port, skip=skip)
    stage = CalibratorStage(settings.section("calibrate", CalibratorSettings, model=model))
    with running(settings, "calibrate", model=stage.settings.model) as service:
        run_stage(service, calibrator_role(stage, settings.economy))
