"""`volstream backtest`"""

import json
from pathlib import Path
from typing import Annotated

import typer

from volstream.errors import FitError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import reads_files, replay
from volstream_services.cli.model_options import MethodOptions, method_options
from volstream_services.cli.reference_options import DividendYield, Rate, ReferenceFiles, load_reference
from volstream_services.cli.service_options import ConfigFile


@reads_files
def backtest(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Option quotes, in any known format.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where surfaces, alerts and filter .jsonl go.")],
    reading: ReadOptions,
    model: Annotated[
        str | None, typer.Option(metavar="M", help="The model to fit.", show_default="lvg")
    ] = None,
    option: MethodOptions = None,
    use_filter: Annotated[
        bool | None, typer.Option("--filter/--no-filter", help="Run the particle filter.", show_default="on")
    ] = None,
    reference: ReferenceFiles = None,
    rate: Rate = None,
    dividend_yield: DividendYield = None,
    config: ConfigFile = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    economy: Annotated[
        bool | None,
        typer.Option("--economy/--no-economy", help="Fit and publish only on a change.", show_default="off"),
    ] = None,
) -> None:
    """Run files through the pipeline's stages with no broker, and save what it would publish."""
    from volstream_services.calibrator.settings import CalibratorSettings
    from volstream_services.calibrator.stage import CalibratorStage
    from volstream_services.offline.backtest import FILE_NAMES, STATUS_NAME, Stages, run_backtest
    from volstream_services.offline.surface_files import make_folder, refuse_to_overwrite
    from volstream_services.runtime.settings import load_settings
    from volstream_services.snapshot.settings import SnapshotSettings
    from volstream_services.snapshot.stage import SnapshotStage

    settings, options = load_settings(config, economy=economy), method_options(option) or None
    calibrator = CalibratorStage(
        settings.section("calibrate", CalibratorSettings, model=model, options=options, use_filter=use_filter)
    )
    given = load_reference(reference, rate, dividend_yield, reading)
    stages = Stages(
        SnapshotStage(settings.section("snapshot", SnapshotSettings), settings.economy), calibrator, given
    )
    if calibrator.settings.options:
        calibrator.check_options()
    make_folder(out)
    for name in (*FILE_NAMES.values(), STATUS_NAME):
        refuse_to_overwrite(out / name, [*files, *(reference or ())])
    with replay(files, reading) as updates:
        summary = run_backtest(updates, stages, out)
    if not summary.surfaces:
        raise FitError(f"the files gave no surface: {(*summary.problems, 'they hold no live quotes')[0]}")
    if as_json:
        print(json.dumps(summary.figures()))
    else:
        summary.show()


def register(app: typer.Typer) -> None:
    app.command()(backtest)
