"""The token, and surfaces that must not be served."""

from datetime import UTC, datetime, timedelta

import pytest
from websockets.exceptions import InvalidStatus

from tests.support.dashboard import Dashboard, Viewer
from tests.support.surfaces import alert_json, surface_json
from tests.support.waiting import wait_until
from volstream_services.runtime.stage import Topic

TOKEN = "a-token-for-this-test"
BEARER = {"authorization": f"Bearer {TOKEN}"}


def test_token_guards_page_socket_and_api_and_a_stopped_model_gives_way(pipeline, browser):
    long_ago = (datetime.now(UTC) - timedelta(minutes=5)).isoformat()
    surfaces = [("A", surface_json("A", made_at=long_ago)), ("A@bs", surface_json("A", model="bs"))]
    pipeline.send_all(Topic.SURFACES, surfaces)
    pipeline.send(Topic.ALERTS, "A", alert_json("frozen", underlying="A"))
    dashboard = Dashboard(pipeline, dashboard__token=TOKEN)
    dashboard.process.wait_ready()

    for headers in ({}, {"authorization": "Bearer wrong"}, {"authorization": "Basic !"}, {"cookie": "a=b"}):
        for path in ("/", "/api/surfaces", "/static/page.js"):
            refusal = dashboard.get(path, headers)
            assert (refusal.status_code, refusal.cookies) == (401, {})
        with pytest.raises(InvalidStatus):
            dashboard.socket(additional_headers=headers)
    cookie = dashboard.get("/", BEARER).headers["set-cookie"].partition(";")[0]
    with dashboard.socket(additional_headers={"cookie": cookie}) as socket:
        assert "link" in Viewer(socket).take()
    assert TOKEN not in cookie + dashboard.process.log()

    assert dashboard.get("/api/surfaces/A", BEARER).json()["model"] == "bs"
    assert dashboard.get("/api/surfaces/A", BEARER, model="lvg").status_code == 503
    assert dashboard.get("/api/alerts", BEARER).json() == []

    with browser.new_context(http_credentials={"username": "", "password": TOKEN}) as context:
        page, frames = context.new_page(), []
        page.on("websocket", lambda socket: socket.on("framereceived", lambda frame: frames.append(frame)))
        page.goto(dashboard.url)
        wait_until(lambda: page.wait_for_timeout(50) or frames, "the page's socket to open")
