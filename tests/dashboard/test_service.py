import socket
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import psutil
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.chains import NOW, jittered, make_chain
from tests.support.dashboard import Dashboard, Viewer
from tests.support.pipeline import Pipeline
from tests.support.surfaces import alert_json, small_fit, status_json, surface_json
from tests.support.waiting import wait_until
from volstream.calibration.prepare import take_snapshot
from volstream.messages.snapshots import encode_snapshot
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.dashboard import snapshots
from volstream_services.runtime.processes import LOOPBACK, free_port
from volstream_services.runtime.stage import Topic

ODD_NAME = "BTC/USD é"


@pytest.fixture(scope="module")
def dashboard(broker, tmp_path_factory):
    with Pipeline(broker.bootstrap, tmp_path_factory.mktemp("dashboard")) as pipeline:
        pipeline.send_all(Topic.SURFACES, [(name, surface_json(name)) for name in ("TEST", ODD_NAME)])
        alerts = [alert_json("a"), alert_json("b", edge=2), alert_json("c"), alert_json("c", "close")]
        pipeline.send_all(Topic.ALERTS, [("TEST", each) for each in alerts])
        dashboard = Dashboard(pipeline, dashboard__refresh_seconds=0.05, dashboard__max_connections=22)
        dashboard.process.wait_ready()
        yield dashboard
        assert "Traceback" not in dashboard.process.log()


def test_api_gives_the_surface_its_prices_and_the_open_alerts(dashboard):
    surface = small_fit().surface
    expiry = surface.expiries[1]
    assert dashboard.get(f"/api/surfaces/{quote(ODD_NAME)}").json()["underlying"] == ODD_NAME
    assert {"TEST", ODD_NAME} <= {each["underlying"] for each in dashboard.get("/api/surfaces").json()}
    instant = expiry.isoformat()
    for when in (instant, instant.replace("+", " "), instant.replace("+00:00", "z"), expiry.date()):
        reply = dashboard.get("/api/prices/TEST", expiry=when, strike=[95, 1e7], right="P").json()
        near, far = reply["options"]
        assert near["price"] == surface.price(expiry, 95, "P") and far["vol"] is None
        assert near["delta"] == surface.greeks(expiry, 95, "P").delta
        assert (near["extrapolated"], far["extrapolated"]) == (False, True)
        assert (reply["trusted"], reply["distrust"], reply["quote_age_seconds"]) == (True, None, 0)
    beyond = dashboard.get("/api/prices/TEST", expiry="2040-01-01T00:00Z", strike=100).json()
    assert (beyond["trusted"], beyond["distrust"]) == (False, "beyond_last_expiry")
    assert [each["id"] for each in dashboard.get("/api/alerts", underlying="TEST").json()] == ["b", "a"]
    described = dashboard.get("/openapi.json").json()["paths"]
    assert set(described) == {
        "/api/surfaces",
        "/api/surfaces/{underlying}",
        "/api/prices/{underlying}",
        "/api/alerts",
    }
    assert dashboard.get("/docs").status_code == 404


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ({"model": "svi"}, 404, "no such surface"),
        ({"max_age_seconds": 60}, 503, "the limit is 60 s"),
        ({"expiry": "2020-01-01T00:00Z"}, 422, "not after"),
        ({"expiry": "0001-01-01T00:00+10:00"}, 422, "50 years"),
        ({"expiry": "9999-01-01T00:00Z"}, 422, "50 years"),
        ({"expiry": "2026-06-01T12:00"}, 422, "no time zone"),
        ({"expiry": "2026-06-07"}, 422, "no listed expiry"),
        ({"expiry": "soon"}, 422, "neither"),
        ({"strike": "nan"}, 422, "strike"),
        ({"strike": [1] * 501}, 422, "at most 500"),
        ({"right": "X"}, 422, "right"),
    ],
)
def test_api_refuses_with_the_cause(dashboard, query, status, cause):
    reply = dashboard.get("/api/prices/TEST", **{"expiry": "2026-04-01", "strike": 100} | query)
    assert reply.status_code == status and cause in reply.text


def test_other_sites_cannot_use_a_browser_to_reach_it(dashboard):
    assert "script-src 'self';" in dashboard.get("/").headers["content-security-policy"]
    assert dashboard.get("/api/surfaces", {"host": "elsewhere.example"}).status_code == 421
    with pytest.raises(InvalidStatus, match="403"), dashboard.socket(origin="http://elsewhere.example"):
        pass


def test_bad_records_are_counted_and_a_bad_surface_harms_only_its_own_page(dashboard):
    pipeline, bad = dashboard.pipeline, [b"\xff", b"", b"[" * 9999, {"version": 2}]
    for topic in (Topic.SURFACES, Topic.ALERTS, Topic.FILTER, Topic.STATUS):
        pipeline.send_all(topic, [("TEST", each) for each in bad])
    pipeline.send(Topic.SURFACES, "TEST", surface_json(made_at="0001-01-01T00:00:00+10:00"))
    pipeline.send(Topic.SURFACES, "BROKEN", surface_json("BROKEN", parameters={}))
    pipeline.send(
        Topic.STATUS, "FAILS", status_json("FAILS", ok=False, cause="no forward", surface_time=None)
    )
    with dashboard.socket() as one, dashboard.socket() as other:
        parts = Viewer(one, underlying="TEST").until(
            lambda parts: parts["link"]["unreadable"] == 17 and "smile" in parts
        )
        assert parts["smile"]["atm_vol"] == pytest.approx(0.2, abs=0.005) and parts["smile"]["quotes"] is None
        assert Viewer(other, underlying="BROKEN").until(lambda parts: "smile" in parts)["smile"]["problem"]
        other.send("nonsense")
        with pytest.raises(ConnectionClosed, match="1008"):
            list(other)
    assert dashboard.process.value("volstream_rejections_total") == 17
    assert dashboard.get("/api/prices/BROKEN", expiry="2026-04-01", strike=100).status_code == 503
    wait_until(lambda: "no forward" in dashboard.get("/api/surfaces/FAILS").text, "the failure's cause")


def test_twenty_connections_with_one_stalled_all_keep_up_and_nothing_piles_up(dashboard):
    def publish(spots):
        for spot in spots:
            dashboard.pipeline.send(Topic.SURFACES, "BUSY", surface_json("BUSY", spot=spot))
            for viewer in viewers:
                viewer.until(lambda parts, spot=spot: spot_in(parts) == spot and "overview" in parts)

    def spot_in(parts):
        return parts.get("health", {}).get("surface", {}).get("spot")

    with ExitStack() as stack:
        stalled, *viewers = (
            Viewer(stack.enter_context(dashboard.socket()), underlying="BUSY") for _ in range(20)
        )
        download = stack.enter_context(closing(socket.create_connection((LOOPBACK, dashboard.port))))
        download.sendall(b"GET /plotly.min.js HTTP/1.1\r\nHost: localhost\r\n\r\n")
        publish(range(1, 6))
        before = psutil.Process(dashboard.process.pid).memory_info().rss
        publish(range(6, 31))
        assert psutil.Process(dashboard.process.pid).memory_info().rss - before < 8e6
        # The stalled page has one old frame waiting. The next is the newest.
        assert spot_in(stalled.take()) is None
        assert spot_in(stalled.take()) == 30

        extra = [stack.enter_context(dashboard.socket()) for _ in range(3)]
        with pytest.raises(ConnectionClosed, match="1013"):
            extra[-1].recv(60)
    wait_until(
        lambda: dashboard.process.value("volstream_dashboard_connections") == 0, "the sockets to be freed"
    )


def test_snapshot_of_a_surface_is_found_behind_later_ones_and_a_busy_neighbours(pipeline, monkeypatch):
    pipeline.configure(partitions=1)
    chains = [jittered(make_chain(), 0.5, seed, seconds=seed) for seed in range(40)]
    records = [encode_snapshot(take_snapshot(each), NOW) for each in chains]
    pipeline.send_all(
        Topic.SNAPSHOTS, [pair for each in records for pair in (("TEST", each), ("TEST", b"x"), ("B", each))]
    )
    made_at = datetime.now(UTC)
    later = round(1000 * made_at.timestamp()) + 600_000
    pipeline.send_all(Topic.SNAPSHOTS, [("B", records[0])] * 100, timestamp_ms=later)
    monkeypatch.setattr(snapshots, "MAX_SEARCH_BYTES", 30 * len(records[0]))
    finder = snapshots.SnapshotFinder(pipeline.settings)

    def find(seconds, made_at=made_at):
        return finder.find(
            SurfaceMessage(**surface_json(time=NOW + timedelta(seconds=seconds), made_at=made_at))
        )

    for index in (39, 38, 17, 0):
        assert find(index).chain.quotes.ask.tolist() == chains[index].quotes.ask.tolist()
    assert find(17, made_at - timedelta(seconds=200)).chain.time == chains[17].time
    assert find(17.5) is None


def test_with_no_broker_it_serves_says_why_and_stops_cleanly(tmp_path):
    with Pipeline(f"{LOOPBACK}:{free_port()}", tmp_path) as pipeline:
        dashboard = Dashboard(pipeline)
        with dashboard.socket() as page:
            link = Viewer(page).until(lambda parts: parts["link"]["state"] == "away")["link"]
        assert "cannot connect to Kafka" in link["problem"] and dashboard.get("/").status_code == 200
        assert {dashboard.get(path).status_code for path in ("/api/alerts", "/api/surfaces/A")} == {503}
        assert dashboard.process.get("/ready")[0] == 503
        taken = pipeline.run("dashboard", "--port", dashboard.port)
        assert taken.returncode == 1 and "already in use" in taken.stderr
        assert dashboard.process.stop() == 0
