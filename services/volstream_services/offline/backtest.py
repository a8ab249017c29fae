"""The pipeline's own stages, driven from files with no broker."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from volstream.market.quotes import Update
from volstream.market.reference import Reference
from volstream.messages.codec import UnreadableRecord
from volstream.messages.retirement import is_retirement
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.feed.records import replay_records
from volstream_services.offline.backtest_summary import BacktestSummary
from volstream_services.offline.surface_files import drafting, file_error
from volstream_services.runtime.stage import Stage, Step, Topic
from volstream_services.snapshot.stage import SnapshotStage

FILE_NAMES = {topic: f"{topic}.jsonl" for topic in (Topic.SURFACES, Topic.ALERTS, Topic.FILTER)}
STATUS_NAME = "status.jsonl"


class Stages(NamedTuple):
    snapshot: SnapshotStage
    calibrator: CalibratorStage
    reference: Reference | None = None


def run_backtest(updates: Iterable[Update], stages: Stages, folder: Path) -> BacktestSummary:
    """Only each underlying's state is kept in memory. Earlier results stand until these are whole."""
    summary = BacktestSummary(stages.calibrator.settings.model)
    files: dict[Topic, BinaryIO] = {}
    try:
        with drafting() as draft_of, ExitStack() as stack:
            for underlying, step in drive(updates, stages):
                # Opened late, so that an unreadable input leaves the results of an earlier run alone.
                if not files:
                    files = {
                        topic: stack.enter_context(draft_of(folder / name).open("wb"))
                        for topic, name in FILE_NAMES.items()
                    }
                if (
                    step.problem
                    and Topic.STATUS not in files
                    and any(each.topic is Topic.STATUS for each in step.outputs)
                ):
                    files[Topic.STATUS] = stack.enter_context(draft_of(folder / STATUS_NAME).open("wb"))
                summary.add(underlying, step)
                for output in step.outputs:
                    if output.topic in files:
                        files[output.topic].write(output.value + b"\n")
        if files and Topic.STATUS not in files:
            (folder / STATUS_NAME).unlink(missing_ok=True)
    except OSError as error:
        raise file_error(Path(error.filename or folder), error) from None
    return summary


def drive(updates: Iterable[Update], stages: Stages) -> Iterator[tuple[str, Step[Any]]]:
    """Every step of both stages, with its underlying. A replay marks its own cuts, the last one too."""
    books: dict[str, Any] = {}
    fits: dict[str, Any] = {}
    source = Topic.CHANGES if stages.snapshot.economy else Topic.SNAPSHOTS
    for underlying, record in replay_records(updates):
        booked = _step(stages.snapshot, books, underlying, record, stages.reference)
        yield underlying, booked
        for output in (each for each in booked.outputs if each.topic is source):
            if is_retirement(output.value):
                fits.pop(underlying, None)
                continue
            yield underlying, _step(stages.calibrator, fits, underlying, output.value)


def _step(
    stage: Stage[Any], states: dict[str, Any], underlying: str, record: bytes, *joined: Reference | None
) -> Step[Any]:
    if underlying not in states:
        states[underlying] = stage.start(underlying)
    try:
        step = stage.step(states[underlying], record, datetime.now(UTC), *joined)
    except UnreadableRecord as error:
        return Step(states[underlying], rejections={error.reason: 1}, problem=str(error))
    states[underlying] = step.state
    return step
