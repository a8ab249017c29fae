"""volstream snapshot"""

import typer

from volstream_services.cli.service_options import Bootstrap, ConfigFile, MetricsPort


def register(app: typer.Typer) -> None:
    app.command()(snapshot)


def snapshot(
    bootstrap: Bootstrap = None, metrics_port: MetricsPort = None, config: ConfigFile = None
) -> None:
    """Keep each underlying's book from the quotes topic, and publish snapshots with its reference data."""
    from volstream_services.runtime.runner.run import run_stage
    from volstream_services.runtime.service import running
    from volstream_services.runtime.settings import load_settings
    from volstream_services.snapshot.role import snapshot_role
    from volstream_services.snapshot.settings import SnapshotSettings
    from volstream_services.snapshot.stage import SnapshotStage

    settings = load_settings(config, bootstrap=bootstrap, metrics_port=metrics_port)
    stage = SnapshotStage(settings.section("snapshot", SnapshotSettings), settings.economy)
    with running(settings, "snapshot") as service:
        run_stage(service, snapshot_role(stage))
