"""TLS and SASL, against a broker that insists on both."""

import subprocess

import pytest
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from tests.support.pipeline import Pipeline
from tests.support.reference import JOINING, dividends, dividends_in_force
from tests.support.toy import TOY, chained, digests
from tests.support.waiting import wait_until
from volstream_services.runtime.broker.node import Node
from volstream_services.runtime.processes import LOOPBACK, free_port
from volstream_services.runtime.stage import Topic

PASSWORD = "correct-horse-battery"
KEY_PASSWORD = "staple-on-the-key"


def make_certificate(folder, name, *key_options):
    key, certificate = folder / f"{name}.key", folder / f"{name}.pem"
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-days", "2", "-subj", f"/CN={name}"]
    command += ["-addext", f"subjectAltName=IP:{LOOPBACK}", "-keyout", key, "-out", certificate, *key_options]
    subprocess.run(command, check=True, capture_output=True)
    return key, certificate


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """The address of the guarded listener, and the settings that open it."""
    folder = tmp_path_factory.mktemp("secure")
    key, certificate = make_certificate(folder, "broker", "-nodes")
    client_key, client_certificate = make_certificate(folder, "client", "-passout", f"pass:{KEY_PASSWORD}")
    (folder / "keystore.pem").write_text(key.read_text() + certificate.read_text())
    inner, guarded, controller = (free_port() for _ in range(3))
    listeners = {"PLAINTEXT": inner, "SASL_SSL": guarded, "CONTROLLER": controller}
    login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_desk="{PASSWORD}";'
    properties = {
        "listeners": ",".join(f"{name}://{LOOPBACK}:{port}" for name, port in listeners.items()),
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login,
        "listener.name.sasl_ssl.ssl.client.auth": "required",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
        "super.users": "User:ANONYMOUS",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": client_certificate,
    }
    node = Node(inner, folder / "node", properties, controller_ports=[controller])
    node.start()
    try:
        node.wait_ready()
        yield {
            "bootstrap": f"{LOOPBACK}:{guarded}",
            "security_protocol": "SASL_SSL",
            "tls_ca_file": certificate,
            "tls_certificate_file": client_certificate,
            "tls_key_file": client_key,
            "tls_key_password": KEY_PASSWORD,
            "sasl_username": "desk",
            "sasl_password": PASSWORD,
        }
    finally:
        node.stop(grace_seconds=0)


def test_service_works_over_tls_and_sasl_and_shows_no_secret(secure, tmp_path):
    with Pipeline(folder=tmp_path, **secure) as pipeline:
        service = pipeline.start(command=TOY, log_level="debug")
        pipeline.send(Topic.QUOTES, "A", {"n": 1, "large": 3_000_000})
        pipeline.send(Topic.QUOTES, "A", {"n": 2, "fail": True})
        assert digests(pipeline.messages(Topic.SURFACES, 1), "A") == chained([1])
        pipeline.read(Topic.DEAD_LETTER, 1)
        shown = service.get("/metrics")[1] + service.log()
    assert "Traceback" in shown
    assert PASSWORD not in shown
    assert KEY_PASSWORD not in shown


@pytest.mark.parametrize("rights", [[], [ACLOperation.DESCRIBE]], ids=["none", "describe"])
def test_worker_with_no_right_to_the_reference_topic_runs_without_and_says_so_once(secure, tmp_path, rights):
    with Pipeline(folder=tmp_path, **secure) as pipeline:
        pipeline.send(Topic.REFERENCE, *dividends("A", 1.0))
        name = pipeline.settings.topic(Topic.REFERENCE)
        grants = [("User:other", ACLOperation.ALL), *(("User:desk", each) for each in rights)]
        topic = ResourcePattern(ResourceType.TOPIC, name)
        acls = [ACL(user, "*", right, ACLPermissionType.ALLOW, topic) for user, right in grants]
        assert not pipeline.admin.create_acls(acls)["failed"]
        wait_until(
            lambda: "READ" not in (pipeline.admin.describe_topics([name])[0]["authorized_operations"] or []),
            "the rights to be withdrawn",
        )
        worker = pipeline.start(command=JOINING)
        assert dividends_in_force(pipeline, "A") == []
        (line,) = worker.events("going on with no reference data")
        assert line["cause"] == f"no right to read {name}"
        assert worker.value("volstream_reconnects_total") == 0


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"sasl_password": "not-the-password"}, "authentication"),
        ({"tls_ca_file": ""}, "certificate verify failed"),
        ({"tls_key_password": "not-the-password"}, "wrong key password"),
    ],
)
def test_wrong_credentials_get_one_message_that_names_the_cause(secure, tmp_path, mistake, cause):
    with Pipeline(folder=tmp_path, **secure) as pipeline:
        result = pipeline.run("tail", "surfaces", startup_timeout_seconds=3, **mistake)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert cause in line.lower()
    assert "not-the-password" not in line
