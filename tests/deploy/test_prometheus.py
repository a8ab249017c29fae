"""The alert rules and the dashboards' queries, on real Prometheus."""

import json
import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from datetime import date, timedelta

import httpx
import pytest
import yaml

from tests.support.data import ROOT
from tests.support.quotes import record
from tests.support.reference import curve
from tests.support.waiting import wait_until
from volstream.market.reasons import Reason
from volstream_services.runtime.processes import LOOPBACK, free_port, spawn, stop_all
from volstream_services.runtime.stage import Topic

FOLDER = ROOT / "deploy/prometheus"
RULES = {
    rule["alert"]: rule for rule in yaml.safe_load((FOLDER / "rules.yml").read_text())["groups"][0]["rules"]
}
DASHBOARDS = [json.loads(path.read_text()) for path in (ROOT / "deploy/grafana/dashboards").glob("*.json")]


def program(name):
    if not shutil.which(name):
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"{name} is missing: apt-get install prometheus")
    return name


def promtool(*arguments, text=None):
    command = [program("promtool"), *arguments]
    done = subprocess.run(command, cwd=FOLDER, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_configuration_is_valid_and_the_rules_pass_their_tests():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "rules.test.yml")


def test_every_rule_has_a_test_in_which_it_fires_and_a_line_of_runbook():
    tests = yaml.safe_load((FOLDER / "rules.test.yml").read_text())["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if case["exp_alerts"]}
    manual = (ROOT / "docs/deployment.md").read_text()

    assert fired == RULES.keys()
    for name, rule in RULES.items():
        assert re.search(f"`{name}`.*{re.escape(rule['annotations']['runbook'])}", manual)


@contextmanager
def prometheus(folder, services):
    """With the shipped configuration, but for where the targets are and how often it looks."""
    configuration = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
    configuration["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    configuration["rule_files"] = [str(FOLDER / name) for name in configuration["rule_files"]]
    (job,) = configuration["scrape_configs"]
    del job["dns_sd_configs"]
    job["static_configs"] = [{"targets": [f"{LOOPBACK}:{service.port}" for service in services]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(configuration))
    address = f"{LOOPBACK}:{free_port()}"
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/series"]
    server = spawn(
        [program("prometheus"), *flags, f"--web.listen-address={address}"], folder / "prometheus.log"
    )
    try:
        wait_until(
            lambda: "Server is ready" in (folder / "prometheus.log").read_text(), "Prometheus to start"
        )
        with httpx.Client(base_url=f"http://{address}/api/v1/", trust_env=False, timeout=60) as client:
            yield lambda route, **query: client.get(route, params=query).raise_for_status().json()["data"]
    finally:
        stop_all([server], grace_seconds=0)


def as_grafana_sends(query):
    return re.sub(r"\$(underlying|model)", ".*", query.replace("$__rate_interval", "5m"))


def test_every_rule_and_every_panel_works_on_the_running_pipeline(pipeline, receiver, tmp_path):
    program("prometheus")
    pipeline.send(Topic.REFERENCE, *curve(date.today() - timedelta(days=2), 0.04))
    feed = pipeline.start("feed", "simulate", "--expiries", 5, "--strikes", 25)
    services = [feed, pipeline.start("snapshot"), pipeline.start("calibrate")]
    services.append(pipeline.start("notify", notify__desk__url=receiver.url).wait_ready())
    pipeline.read(Topic.SURFACES, at_least=1)
    for service in services:
        promtool("check", "metrics", text=service.get("/metrics")[1])

    with prometheus(tmp_path, services) as ask:

        def has_values(query):
            return any(each["value"][1] != "NaN" for each in ask("query", query=query)["result"])

        def firing():
            return {
                each["labels"]["alertname"] for each in ask("alerts")["alerts"] if each["state"] == "firing"
            }

        wait_until(lambda: has_values("count(volstream_ready) == 4"), "every service to be scraped")
        pipeline.send(Topic.QUOTES, "SIM", b"not JSON")
        pipeline.send_all(
            Topic.QUOTES, [("SIM", record(0, (100, "C", 1, 2), underlying="SIM"))]
        )  # long out of date
        wait_until(lambda: "VolstreamDeadLetters" in firing(), "the dead letter to raise its alert")

        for panel in (panel for dashboard in DASHBOARDS for panel in dashboard["panels"]):
            for query in (as_grafana_sends(target["expr"]) for target in panel["targets"]):
                wait_until(lambda query=query: has_values(query), f"values from {query}")
        for variable in (each for dashboard in DASHBOARDS for each in dashboard["templating"]["list"]):
            metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
            assert ask(f"label/{label}/values", **{"match[]": metric}) in (["SIM"], ["lvg"])

        # A rule on a misspelt metric is healthy too, and silent for ever.
        assert {rule["name"]: rule["health"] for rule in ask("rules")["groups"][0]["rules"]} == dict.fromkeys(
            RULES, "ok"
        )
        selectors = {
            each for rule in RULES.values() for each in re.findall(r"volstream_\w+(?:\{.*?\})?", rule["expr"])
        }
        # These have series only for what has happened of late, so it is their reasons that are checked.
        for each in [each for each in selectors if "_recent_" in each]:
            selectors ^= {each}
            selectors.add(each.partition("{")[0])
            for pattern in each.split('"')[1].split("|"):
                assert any(re.fullmatch(pattern, reason.label) for reason in Reason)
        assert {each for each in selectors if not has_values(each)} == {
            "volstream_venue_connected"
        }  # Deribit's
        assert firing() == {"VolstreamDeadLetters"}
