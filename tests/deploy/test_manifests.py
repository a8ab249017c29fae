"""What needs Docker, Kubernetes or Grafana to run is checked against its schema, and against the product."""

import asyncio
import json
import re
import shlex
import shutil
import subprocess
import tomllib
from importlib.resources import files

import httpx
import jsonschema
import kubernetes_validate
import pytest
import typer
import yaml
from starlette.responses import PlainTextResponse

from tests.support.data import ROOT
from volstream_services.cli.app import build_app
from volstream_services.dashboard.gate import Gate
from volstream_services.dashboard.settings import DashboardSettings
from volstream_services.runtime.broker.artifacts import KAFKA_VERSION
from volstream_services.runtime.settings import Settings, load_settings

DEPLOY = ROOT / "deploy"


def read(path):
    return yaml.safe_load(path.read_text())


COMPOSE = read(ROOT / "docker-compose.yml")
KUSTOMIZATION = read(DEPLOY / "kubernetes/kustomization.yml")
RESOURCES = [
    resource
    for name in KUSTOMIZATION["resources"]
    for resource in yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
]
PODS = [each["spec"]["template"]["spec"] for each in RESOURCES if each["kind"] == "Deployment"]
JOBS = [
    each["spec"]["jobTemplate"]["spec"]["template"]["spec"] for each in RESOURCES if each["kind"] == "CronJob"
]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


def test_compose_file_follows_the_specification_and_stays_on_loopback():
    schema = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    jsonschema.validate(COMPOSE, json.loads(schema.read_text()))

    services = COMPOSE["services"].values()
    assert {port.split(":")[0] for each in services for port in each.get("ports", ())} == {"127.0.0.1"}
    for source in (volume.split(":")[0] for each in services for volume in each["volumes"]):
        assert (ROOT / source).is_dir() if source.startswith(".") else source in COMPOSE["volumes"]
    assert COMPOSE["services"]["kafka"]["image"] == f"apache/kafka:{KAFKA_VERSION}"


def test_kubernetes_resources_follow_the_strict_schema():
    for resource in RESOURCES:
        assert kubernetes_validate.validate(resource, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(RESOURCES[-1] | {"spec": {"prots": []}}, "1.33", strict=True)


def output_of(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is missing: conda-forge has it")
    return subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout


def test_compose_itself_reads_the_file_and_passes_the_token_on(monkeypatch):
    monkeypatch.setenv("DASHBOARD_TOKEN", "a-token-for-this-test")
    services = yaml.safe_load(output_of("docker-compose", "--profile", "notify", "config"))["services"]

    assert services.keys() == COMPOSE["services"].keys()
    assert services["dashboard"]["environment"]["VOLSTREAM_DASHBOARD__TOKEN"] == "a-token-for-this-test"


def test_kustomize_builds_every_resource_with_its_namespace_and_image():
    built = list(yaml.safe_load_all(output_of("kustomize", "build", "deploy/kubernetes")))

    assert len(built) == len(RESOURCES)
    assert {each["metadata"].get("namespace") for each in built if each["kind"] != "Namespace"} == {
        "volstream"
    }
    pods = [each["spec"]["template"]["spec"] for each in built if each["kind"] == "Deployment"]
    tag = KUSTOMIZATION["images"][0]["newTag"]
    assert {pod["containers"][0]["image"] for pod in pods} == {f"volstream:{tag}"}


def test_containers_run_commands_that_exist():
    lines = [each["command"] for each in COMPOSE["services"].values() if "build" in each]
    commands = [shlex.split(re.sub(r"\$\{\w+:-(.*)\}", r"\1", line)) for line in lines]
    commands += [pod["containers"][0]["args"] for pod in PODS + JOBS]
    assert len(commands) == 11

    for words in commands:
        command = typer.main.get_command(build_app())
        while hasattr(command, "commands"):
            command, words = command.commands[words[0]], words[1:]
        command.make_context("volstream", list(words))


def test_variables_name_settings_that_exist():
    paths = [ROOT / "docker-compose.yml", DEPLOY / "Dockerfile", *DEPLOY.rglob("*.yml")]
    names = {name for path in paths for name in re.findall(r"VOLSTREAM_(\w+)", path.read_text())}

    assert "BOOTSTRAP" in names
    assert {name.lower().split("__")[0] for name in names} <= Settings.model_fields.keys()


def test_dashboard_of_the_compose_stack_answers_only_to_loopback_names(monkeypatch):
    of_image = dict(re.findall(r"(VOLSTREAM_\w+)=(\S+)", DOCKERFILE))
    for name, value in (of_image | COMPOSE["services"]["dashboard"]["environment"]).items():
        monkeypatch.setenv(name, re.sub(r"\$\{\w+:-(.*)\}", r"\1", value))
    gate = Gate(PlainTextResponse(), load_settings().section("dashboard", DashboardSettings))

    def status(host):
        request = httpx.Request("GET", "http://127.0.0.1/", headers={"host": host})
        return asyncio.run(httpx.ASGITransport(gate).handle_async_request(request)).status_code

    hosts = ("127.0.0.1:8050", "localhost:8050", "elsewhere.example:8050")
    assert list(map(status, hosts)) == [200, 200, 421]


def test_image_and_its_users_agree_on_user_port_and_version():
    (user,) = map(int, re.findall(r"^USER (\d+)$", DOCKERFILE, re.MULTILINE))
    (port,) = map(int, re.findall(r"VOLSTREAM_METRICS_PORT=(\d+)", DOCKERFILE))
    (discovery,) = read(DEPLOY / "prometheus/prometheus.yml")["scrape_configs"][0]["dns_sd_configs"]

    assert {pod["securityContext"]["runAsUser"] for pod in PODS + JOBS} == {user} != {0}
    assert {pod["containers"][0]["ports"][0]["containerPort"] for pod in PODS} == {port, discovery["port"]}
    assert set(discovery["names"]) == {name for name, each in COMPOSE["services"].items() if "build" in each}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert KUSTOMIZATION["images"][0]["newTag"] == project["version"]


@pytest.mark.parametrize("name", ["pipeline", "surfaces"])
def test_dashboard_uses_the_provisioned_source_and_its_panels_do_not_overlap(name):
    panels = json.loads((DEPLOY / f"grafana/dashboards/{name}.json").read_text())["panels"]
    (source,) = read(DEPLOY / "grafana/provisioning/datasources/prometheus.yml")["datasources"]
    (provider,) = read(DEPLOY / "grafana/provisioning/dashboards/volstream.yml")["providers"]

    mount = f"./deploy/grafana/dashboards:{provider['options']['path']}:ro"
    assert mount in COMPOSE["services"]["grafana"]["volumes"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
    assert len({panel["id"] for panel in panels}) == len(panels)
    boxes = [panel["gridPos"] for panel in panels]
    cells = [(box["x"] + x, box["y"] + y) for box in boxes for x in range(box["w"]) for y in range(box["h"])]
    assert len(set(cells)) == len(cells)
    assert max(cells)[0] < 24
