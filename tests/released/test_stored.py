"""What users stored with a release opens whole, and gives the same values."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest

import volstream
from tests.released import values
from tests.released.services import upgrade
from tests.released.values import RELEASES, differences, go_on, read_json
from volstream.messages.codec import decode
from volstream.messages.snapshots import decode_snapshot
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.runtime.runner.bookmark import Bookmark
from volstream_services.runtime.stage import Topic
from volstream_services.snapshot.stage import SnapshotStage


def frozen(*patterns):
    paths = [path for folder in RELEASES for each in patterns for path in sorted(folder.glob(each))]
    return pytest.mark.parametrize("path", paths, ids=lambda path: "/".join(path.parts[-3:]))


def american_tolerances(spot):
    """Release 0.1.0 priced early exercise on a tree, and these allow for its error: 5 % in gamma."""
    shares = {"price": 1e-4 * spot, "vega": 5e-3 * spot, "theta": 2e-3 * spot, "rho": 5e-3 * spot}
    return shares | {"delta": 0.01, "smile_delta": 0.01, "gamma": 1 / spot}


def assert_near_truth(forwards, truth):
    np.testing.assert_allclose(forwards, truth["forwards"], rtol=3e-4)


@frozen("surfaces/*.json", "topics/surfaces.record")
def test_stored_surface_gives_its_forwards_prices_vols_and_greeks(path):
    surface = volstream.Surface.from_json(path.read_bytes())
    for expiry, was in read_json(path.with_suffix(".values")).items():
        now = values.surface_values(surface, datetime.fromisoformat(expiry), was["strikes"])
        assert differences(was["european"], now["european"], rel=1e-8, abs=1e-11, place=expiry) == []
        for name, numbers in was.get("american", {}).items():
            tolerance = american_tolerances(surface.spot)[name]
            assert differences(numbers, now["american"][name], abs=tolerance, place=f"{expiry} {name}") == []


@frozen("surfaces/*.json")
def test_stored_surface_loses_nothing_when_saved_again(path):
    saved = volstream.Surface.from_json(path.read_bytes()).to_json()
    assert differences(read_json(path), json.loads(saved), rel=1e-12) == []


def test_every_model_of_a_release_has_a_frozen_surface(release):
    models = {name.split()[1] for name in read_json(release / "api.json") if name.startswith("model ")}
    assert {read_json(path)["model"] for path in release.glob("surfaces/*.json")} == models
    assert len(models) >= 20


def test_oldest_stored_surface_gives_its_prices():
    stored = read_json(RELEASES[0] / "earliest-surface.json")
    surface = volstream.Surface.from_json(stored["surface"])
    for days, prices in stored["puts_by_days"].items():
        puts = surface.price(surface.time + timedelta(days=int(days)), [85, 97, 100, 104, 118], "P")
        np.testing.assert_allclose(puts, prices, rtol=1e-10)


@frozen("topics/*.record")
def test_stored_record_gives_every_field(path):
    topic = path.stem.removesuffix("-american")
    was = read_json(path if topic in values.JSON_TOPICS else path.with_suffix(".values"))
    assert differences(was, values.record_values(topic, path.read_bytes())) == []


@frozen("topics/snapshots*.record")
def test_stored_snapshot_is_fitted_inside_its_quotes(path):
    stage = CalibratorStage()
    outputs = dict(go_on(stage, stage.save(stage.start("SIM")), [path.read_bytes()]))
    assert json.loads(outputs["surfaces"])["quality"]["share_inside"] > 0.9


@frozen("snapshot-stage/*.values")
def test_snapshot_stage_goes_on_from_waiting_records_half_a_picture_and_a_held_record(path):
    checkpoint, record = path.with_name("checkpoint.record"), path.with_suffix(".record")
    ((topic, published),) = go_on(SnapshotStage(), checkpoint.read_bytes(), [record.read_bytes()])
    snapshot, was = decode_snapshot(published)[0], read_json(path)
    assert topic == "snapshots"
    assert differences(was["book"], values.book_values(snapshot.chain)) == []
    assert_near_truth(snapshot.curve.forwards, was)


def test_calibrator_goes_on_with_its_prior_its_filter_and_its_open_alerts(release):
    checkpoint = (release / "topics/state.record").read_bytes()
    was_open = {alert["id"] for alert in json.loads(checkpoint)["alerts"]["open"]}
    records = [(release / f"calibrator/{name}.record").read_bytes() for name in ("still-mispriced", "healed")]
    outputs = go_on(CalibratorStage(), checkpoint, records)
    surfaces, readings, alerts = (
        [json.loads(record) for topic, record in outputs if topic == name]
        for name in ("surfaces", "filter", "alerts")
    )

    assert [each["quality"]["warm"] for each in surfaces] == [True, True]
    assert readings[0]["log_return"]  # a filter that starts cold has no return
    changes = {(each["id"], each["time"]) for each in alerts if each["state"] != "update"}
    assert changes == {(name, surfaces[1]["time"]) for name in was_open} != set()
    surface, truth = volstream.Surface.from_json(surfaces[1]), read_json(release / "calibrator/healed.values")
    assert_near_truth([surface.forward(each) for each in surface.expiries], truth)
    vols = [surface.implied_vol(*pair) for pair in zip(surface.expiries, truth["forwards"], strict=True)]
    np.testing.assert_allclose(vols, truth["vols"], atol=0.003)


@frozen("bookmarks/version-*.record")
def test_bookmark_gives_its_offsets(path):
    bookmark, was = decode(Bookmark, path.read_bytes()), read_json(path.with_suffix(".values"))
    assert {name: getattr(bookmark, name) for name in was} == was


def test_conventions_file_gives_the_same_instants_and_terms(release):
    folder = release / "conventions"
    chains = values.chains_under(folder / "roots.toml", folder / "quotes.csv")
    assert differences(read_json(folder / "quotes.values")["chains"], chains) == []


def test_services_resume_from_a_broker_as_the_release_left_it_and_keep_its_metrics(release, pipeline):
    series = upgrade(pipeline, release)

    assert set((release / "metrics.txt").read_text().splitlines()) - series == set()
    for service in pipeline.processes:
        assert service.value("volstream_rejections_total", reason="damaged_checkpoint") == 0
    assert pipeline.read(Topic.DEAD_LETTER) == []
    _, published, _ = pipeline.read(Topic.SNAPSHOTS)
    asks = read_json(release / "snapshot-stage/witness.values")["book"]["quotes"]["ask"]
    assert decode_snapshot(published.value)[0].chain.quotes.ask.tolist() == [*asks[:-1], asks[-1] + 1]
    was_open = {alert["id"] for alert in read_json(release / "topics/state.record")["alerts"]["open"]}
    assert was_open <= {each["id"] for each in pipeline.messages(Topic.ALERTS) if each["state"] == "close"}


def test_comparison_names_what_is_lost_or_altered_and_allows_what_is_added():
    was = {"a": [1.0, None], "b": {"c": "x"}, "d": None}
    assert differences(was, {"a": [1.0, None], "b": {"c": "x", "new": 1}, "d": None}) == []
    found = differences(was, {"a": [1.001, 0.0], "b": {"c": "y"}}, rel=1e-4)
    assert [each.partition(":")[0] for each in found] == [".a[0]", ".a[1]", ".b.c", ".d"]
