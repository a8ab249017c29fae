"""volstream calibrate"""

from typing import Annotated

import typer

from volstream.messages.keys import LIVE_MODEL, key_suffix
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
    from volstream.messages.snapshots import looks_like_snapshot
    from volstream_services.calibrator.settings import CalibratorSettings
    from volstream_services.calibrator.stage import CalibratorStage
    from volstream_services.runtime.runner.role import Role
    from volstream_services.runtime.runner.run import run_stage
    from volstream_services.runtime.service import running
    from volstream_services.runtime.settings import load_settings
    from volstream_services.runtime.stage import Topic

    settings = load_settings(config, bootstrap=bootstrap, metrics_port=metrics_port, skip=skip)
    stage = CalibratorStage(settings.section("calibrate", CalibratorSettings, model=model))
    model = stage.settings.model
    role = Role(
        stage,
        group=f"calibrate.{model}",
        source=Topic.SNAPSHOTS,
        product="surface",
        step_name="fit",
        chore=stage.chore,
        key_suffix=key_suffix(model),
        is_whole=looks_like_snapshot,
        warm_up=stage.warm_up,
    )
    with running(settings, "calibrate", model=model) as service:
        run_stage(service, role)
