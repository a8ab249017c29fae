"""Headless Chromium on the running pipeline, and on a report."""

import itertools
from dataclasses import replace
from datetime import timedelta
from urllib.parse import urlencode

import numpy as np
import pytest

from tests.support.chains import NOW, flat, make_chain, with_quotes
from tests.support.dashboard import Dashboard
from tests.support.pipeline import Pipeline
from tests.support.surfaces import alert_json, status_json
from tests.support.waiting import wait_until
from volstream.market.clock import to_micros
from volstream.market.files.plain import write_chain
from volstream.market.quotes import Terms, Update
from volstream_services.cli.app import build_app
from volstream_services.feed.records import replay_records
from volstream_services.runtime.stage import Topic

MARKUP = "<img src=x onerror=alert(1)>"
CHARTS = ("smile", "surface", "local-vol", "density", "term", "filter")

_seconds = itertools.count(0, 5)


def chain_at(vol, wrong=()):
    """`wrong` are (days, shift) of a call a little above the forward."""
    chain = make_chain(flat(vol), strikes=101, time=NOW + timedelta(seconds=next(_seconds)))
    quotes, shifts = chain.quotes, np.zeros(len(chain))
    for days, shift in wrong:
        own = quotes.expiry == to_micros(NOW + timedelta(days=days))
        shifts[np.flatnonzero(own & quotes.is_call & (quotes.strike > 105))[0]] = shift
    return with_quotes(chain, bid=quotes.bid + shifts, ask=quotes.ask + shifts)


@pytest.fixture(scope="module")
def dashboard(broker, tmp_path_factory):
    with Pipeline(broker.bootstrap, tmp_path_factory.mktemp("browser")) as pipeline:
        pipeline.start("snapshot"), pipeline.start("calibrate")
        yield Dashboard(pipeline, dashboard__refresh_seconds=0.1, dashboard__stale_seconds=3)


def send(dashboard, name, vol, wrong=(), simulated=False):
    chain = chain_at(vol, wrong)
    update = Update(name, chain.time, chain.quotes, chain.spot, Terms(simulated=simulated), full_picture=True)
    dashboard.pipeline.send_all(Topic.QUOTES, list(replay_records([update])))


def visit(page, dashboard, name):
    page.goto(f"{dashboard.url}/#{urlencode({'underlying': name})}")


def shows(page, selector, text):
    page.locator(selector).filter(has_text=text).first.wait_for()


def drawn(page, charts=CHARTS):
    for name in charts:
        page.locator(f"#{name} .plot").locator(".trace path, .hm image").first.wait_for(state="attached")


def plotted(page, chart, what):
    return page.locator(f"#{chart} .plot").evaluate(f"(plot) => plot.{what}")


def wait_for_vol(page, vol):
    """In the smile, its bars, the map and the term structure."""
    middles = [
        ("smile", "data?.find((trace) => trace.name === 'Fit').y[150]"),
        ("smile", "data?.find((trace) => trace.name === 'Bid–ask').y[120]"),  # noqa: RUF001
        ("surface", "data?.[0].z[1][24]"),
        ("term", "data?.[0].y[1]"),
    ]
    wait_until(
        lambda: all(abs((plotted(page, *each) or 0) - 100 * vol) < 1 for each in middles), f"a vol of {vol}"
    )


def test_charts_draw_follow_the_quotes_keep_the_zoom_and_recover_after_a_restart(page, dashboard):
    visit(page, dashboard, "A")
    shows(page, "#nothing", "No surface of A yet")
    send(dashboard, "A", 0.2)
    drawn(page)
    wait_for_vol(page, 0.2)

    page.locator("#expiries tbody tr").nth(2).click()
    shows(page, "#density .note", "01 Jun 26")
    whole, box = (
        plotted(page, "smile", "layout.xaxis.range"),
        page.locator("#smile .nsewdrag").first.bounding_box(),
    )
    page.mouse.move(box["x"] + 200, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 400, box["y"] + 100, steps=3)
    page.mouse.up()
    page.locator("#smile .reset").wait_for()
    zoomed = plotted(page, "smile", "layout.xaxis.range")
    assert whole[0] < zoomed[0] < zoomed[1] < whole[1]

    send(dashboard, "A", 0.26)
    wait_for_vol(page, 0.26)
    assert not page.problems

    dashboard.process.kill()
    shows(page, "#badges", "DISCONNECTED")
    send(dashboard, "A", 0.32)
    dashboard.start()
    wait_for_vol(page, 0.32)
    wait_until(lambda: len(plotted(page, "filter", "data[0].x")) == 3, "the filter's history")
    assert plotted(page, "smile", "layout.xaxis.range") == zoomed and "01 Jun 26" in page.inner_text(
        "#density .note"
    )
    assert "DISCONNECTED" not in page.inner_text("#badges")
    page.click("#smile .reset")
    wait_until(lambda: plotted(page, "smile", "layout.xaxis.range")[0] < zoomed[0] - 5, "the whole smile")
    # The browser itself reports each connection that was refused while the service was down.
    page.problems[:] = [each for each in page.problems if "WebSocket connection to" not in each]


def test_alerts_sort_lead_to_their_smile_and_close(page, dashboard):
    send(dashboard, "B", 0.2, wrong=[(91, 0.3), (365, 0.6)])
    visit(page, dashboard, "B")
    rows = page.locator("#alerts tbody tr")
    shows(page, "#alerts tbody tr:first-child", "02 Mar 27")
    page.click("[data-sort=expiry]")
    assert "01 Jun 26" in rows.first.inner_text()
    rows.filter(has_text="02 Mar 27").first.click()
    shows(page, "#density .note", "02 Mar 27")
    wait_until(lambda: plotted(page, "smile", "data.at(-1).x"), "the marks")
    assert any(105 < strike < 107 for strike in plotted(page, "smile", "data.at(-1).x"))
    send(dashboard, "B", 0.2)
    shows(page, "#alerts .absent", "No open alerts")


def test_doubted_alerts_come_last_and_unchecked_surfaces_say_so(page, dashboard):
    send(dashboard, "D", 0.2)
    seen = {"seen_at": "2026-03-02T14:59:07Z", "profit": 1250, "currency": "USD", "lots": [-1], "size": 5}
    alerts = [alert_json("a", "open", "D", 9, doubt="dead_quote"), alert_json("b", "open", "D", 1, **seen)]
    dashboard.pipeline.send_all(Topic.ALERTS, [("D", each) for each in alerts])
    visit(page, dashboard, "D")
    shows(page, "#alerts .note", "1, and 1 doubted")
    first, last = page.locator("#alerts tbody tr").all_inner_texts()
    assert "seen 14:59:07" in first and "1,250 USD" in first and "dead quote" in last
    thin = make_chain(flat(), (91,), [98, 100, 102])
    update = Update("THIN", thin.time, thin.quotes, thin.spot, full_picture=True)
    dashboard.pipeline.send_all(Topic.QUOTES, list(replay_records([update])))
    visit(page, dashboard, "THIN")
    shows(page, "#not-checked", "Rich and cheap were not checked: no expiry is trusted")


def test_markup_stays_text_and_simulated_stale_and_failing_surfaces_say_so_on_a_phone(page, dashboard):
    send(dashboard, MARKUP, 0.2, simulated=True)
    visit(page, dashboard, MARKUP)
    drawn(page)
    assert page.inner_text("#underlying") == MARKUP
    page.set_viewport_size({"width": 390, "height": 844})
    for badge in ("SIMULATED", "STALE"):
        shows(page, "#badges", badge)
    failure = status_json(MARKUP, ok=False, reason="fit_failed", cause=f"{MARKUP} has no forward", failures=4)
    dashboard.pipeline.send(Topic.STATUS, MARKUP, failure)
    shows(page, "#banners", f"{MARKUP} has no forward")
    dashboard.pipeline.send(
        Topic.STATUS, MARKUP, status_json(MARKUP, ok=False, reason="withdrawn", cause=MARKUP)
    )
    shows(page, "#badges", "WITHDRAWN")
    assert page.locator("img").count() == 0 and page.evaluate("document.documentElement.scrollWidth") == 390


def test_report_is_one_file_with_every_expiry(page, tmp_path):
    name, quotes, report = f"</script>{MARKUP}", tmp_path / "chain.csv", tmp_path / "report.html"
    with quotes.open("w", newline="") as file:
        write_chain(replace(chain_at(0.24, [(182, 0.5)]), underlying=name), file)
    build_app()(["fit", str(quotes), "--report", str(report)], standalone_mode=False)
    page.goto(report.as_uri())
    drawn(page, CHARTS[:-1])
    wait_for_vol(page, 0.24)
    assert (
        page.inner_text("#underlying").lower() == name.lower()
        and page.locator("#expiry-choice option").count() == 5
    )
    page.locator("#alerts tbody tr").first.click()
    shows(page, "#density .note", "31 Aug 26")

    # Two states that no file gives: the last minutes of an expiry, and a broker that is away.
    assert page.evaluate("import('volstream/format.js').then(({ tenor }) => tenor(0.01))") == "15min"
    feed = {"link": {"state": "away"}}
    page.evaluate("async (feed) => (await import('volstream/health.js')).showHealth(null, null, feed)", feed)
    assert page.inner_text("#badges") == "NO KAFKA" and page.locator("body.stale").count() == 1
