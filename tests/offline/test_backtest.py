import json
import resource
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.support.chains import jittered, make_chain, with_quotes
from tests.support.mispricings import moved
from volstream.errors import InputError
from volstream.market.files.read import read_updates
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.offline.backtest import Stages, run_backtest
from volstream_services.snapshot.stage import SnapshotStage

CHAIN = make_chain()


def session(save, shifts=(0, 0.3, 0.3, 0)):
    chains = (moved(jittered(CHAIN, 0.1, step, 60 * step), 101, shift) for step, shift in enumerate(shifts))
    return [save(f"{step}.csv", chain) for step, chain in enumerate(chains)]


def messages(path):
    return [json.loads(line) | {"made_at": None} for line in Path(path).read_text().splitlines()]


def test_writes_the_topics_and_sums_up_the_alerts(run, save):
    files = [*session(save), save("other.csv", replace(CHAIN, underlying="OTHER"))]
    summary = json.loads(run("backtest", *files, "--out", "out", "--json").out)
    assert {name: each["surfaces"] for name, each in summary["underlyings"].items()} == {
        "OTHER": 1,
        "TEST": 4,
    }
    assert (
        summary["alerts"]["rich"].items()
        >= {"opened": 1, "median_life_seconds": 120, "quote_moved": 1}.items()
    )
    counts = {path.name: len(messages(path)) for path in Path("out").iterdir()}
    assert counts == {"surfaces.jsonl": 5, "filter.jsonl": 5, "alerts.jsonl": 4}


def test_gives_the_same_messages_again_in_any_order_of_files(run, save):
    files = session(save)
    assert "2 min" in run("backtest", *files, "--out", "one").out
    run("backtest", *reversed(files), "--out", "two")
    for name in ("surfaces", "alerts", "filter"):
        assert messages(f"one/{name}.jsonl") == messages(f"two/{name}.jsonl")


def test_takes_the_settings_of_the_services(run, save, monkeypatch):
    Path("desk.toml").write_text("[calibrate.alerts]\nfee = 0.5\n")
    monkeypatch.setenv("VOLSTREAM_CALIBRATE__MODEL", "ssvi")
    run("backtest", *session(save), "--out", "out", "--config", "desk.toml", "--no-filter")
    assert {each["model"] for each in messages("out/surfaces.jsonl")} == {"ssvi"}
    assert messages("out/alerts.jsonl") == messages("out/filter.jsonl") == []


def test_unreadable_file_or_bad_option_spares_earlier_results(run, save):
    files = session(save, [0])
    run("backtest", *files, "--out", "out")
    assert run("backtest", "missing.csv", "--out", "out").code == 1
    assert "no option" in run("backtest", *files, "--out", "out", "--model", "ssvi", "--option", "a=1").err
    assert len(messages("out/surfaces.jsonl")) == 1


def test_full_disk_spares_earlier_results(run, save):
    files = session(save)
    run("backtest", *files, "--out", "out")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    updates = list(read_updates(files))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[Path("out/surfaces.jsonl")]) // 2, limits[1]))
    try:
        with pytest.raises(InputError, match="too large"):
            run_backtest(updates, Stages(SnapshotStage(), CalibratorStage()), Path("out"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_files_that_give_no_surface_are_an_error(run, save):
    path = save("asks.csv", with_quotes(CHAIN, bid=np.full(len(CHAIN), np.nan)))
    result = run("backtest", path, "--out", "out")
    assert result.code == 1 and "nothing to fit" in result.err
