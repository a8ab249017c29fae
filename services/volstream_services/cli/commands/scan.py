"""`volstream scan`"""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from volstream.errors import FitError, InputError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.alert_options import AlertConfig, alert_settings
from volstream_services.cli.file_options import progress_bar, reads_files, show_note
from volstream_services.cli.model_options import MethodOptions, method_options
from volstream_services.cli.reference_options import DividendYield, Rate, ReferenceFiles, Spot, load_reference

MOST_WORKERS = 256


@reads_files
def scan(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Option quotes, in any known format.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="TABLE", help="Where the table goes: a .parquet or .csv file.")
    ],
    reading: ReadOptions,
    surfaces: Annotated[
        Path | None, typer.Option(metavar="FILE.jsonl", help="Where to save the surfaces, one to a line.")
    ] = None,
    prior: Annotated[
        Path | None, typer.Option(metavar="FILE.jsonl", help="Earlier surfaces, to start from and stay near.")
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=MOST_WORKERS, help="Processes that fit.", show_default="one for each core"
        ),
    ] = None,
    model: Annotated[
        str | None, typer.Option(metavar="M", help="The model to fit.", show_default="the priors', or lvg")
    ] = None,
    option: MethodOptions = None,
    reference: ReferenceFiles = None,
    rate: Rate = None,
    dividend_yield: DividendYield = None,
    spot: Spot = None,
    config: AlertConfig = None,
) -> None:
    """Fit every underlying of some files, and write a row for each: quality, carry, vols and alerts."""
    from volstream.market.files.chains import read_chains
    from volstream.market.files.wording import listed
    from volstream_services.calibrator.settings import CalibratorSettings
    from volstream_services.calibrator.stage import CalibratorStage
    from volstream_services.offline.scan import priors, summary
    from volstream_services.offline.scan.fitting import Fitter, Task, fit_all
    from volstream_services.offline.scan.table import FORMATS, table_of
    from volstream_services.offline.scan.workers import usable_cores
    from volstream_services.offline.surface_files import write_files

    started, options = time.monotonic(), method_options(option)
    if out.suffix.lower() not in FORMATS:
        raise InputError(f"--out {out} should end in {' or '.join(FORMATS)}")
    _check_outputs(out, surfaces, [*files, prior, config, reading.conventions, *(reference or ())])
    given, alerts = load_reference(reference, rate, dividend_yield, reading), alert_settings(config)
    priors_model = priors.first_model(prior) if prior else "lvg"
    model = model or priors_model
    calibrator = CalibratorStage(CalibratorSettings(model=model, options=options))
    if options:
        calibrator.check_options()

    with progress_bar() as progress:
        chains = list(read_chains(files, options=reading, progress=progress))
        times = {chain.underlying: chain.time for chain in chains}
        if len(chains) > 1 and (reading.dividends or spot is not None):
            flag = "--dividend" if reading.dividends else "--spot"
            raise InputError(
                f"{flag} is for one underlying, and there are several ({listed(sorted(times))}): "
                "choose one with --underlying"
            )
        starts = priors.read_priors(prior, model, times, show_note) if prior else {}
        tasks = [Task(chain, starts.get(chain.underlying)) for chain in chains]
        fitter = Fitter(model, options, surfaces is not None, given, spot, alerts)
        outcomes = fit_all(fitter, tasks, workers or usable_cores(), progress)

    table = table_of([outcome.row for outcome in outcomes])
    contents = {out.resolve(): [FORMATS[out.suffix.lower()](table)]}
    if surfaces:
        contents[surfaces.resolve() if surfaces.is_file() else surfaces] = [each.surface for each in outcomes]
    write_files(contents)
    summary.show(table, time.monotonic() - started)
    if not table["error"].has_nulls():
        raise FitError(f"no underlying could be fitted: {out} has the causes")


def _check_outputs(out: Path, surfaces: Path | None, inputs: Sequence[Path | None]) -> None:
    from volstream_services.offline.surface_files import check_writable, refuse_to_overwrite

    for output in filter(None, (out, surfaces)):
        check_writable(output)
        refuse_to_overwrite(output, filter(None, inputs), "an input of this scan")
    if surfaces and surfaces.resolve() == out.resolve():
        raise InputError(f"{out} is both --out and --surfaces: give each a file of its own")


def register(app: typer.Typer) -> None:
    app.command()(scan)
