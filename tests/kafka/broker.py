"""The broker that tests use, as fixtures, and the hooks that say which one it was.

In order of choice: the brokers in STREAM_LNET_TEST_BROKERS; Apache Kafka from deploy/kafka; the stand-in noida-db.
With STREAM_LNET_REQUIRE_KAFKA=1 the stand-in is an error.
"""

import os
import shutil
import socket
import subprocess
import time
import uuid
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

import pytest
import trustme

from benchmarks.grants import AUTHORIZER
from deploy.kafka.broker import HOST, LocalKafka, Unavailable, fetch_jars, free_port

USER, PASSWORD = "ada", "correct-horse-battery"
SECURE_LISTENERS = {"TLS": "SSL", "MUTUAL": "SSL", "LOGIN": "SASL_PLAINTEXT", "TLSLOGIN": "SASL_SSL"}
SECURE_LISTENERS["BRIEF"] = "SASL_PLAINTEXT"  # which ends a login after a few seconds, or when its token expires


@dataclass(frozen=True)
class Cluster:
    address: str
    name: str
    stand_in: bool = False
    local: LocalKafka | None = None  # if the tests started it, and so may restart it
    authority: trustme.CA | None = None
    listeners: dict[str, str] = field(default_factory=dict)  # the address of each of SECURE_LISTENERS


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    if named := os.environ.get("STREAM_LNET_TEST_BROKERS"):
        yield Cluster(named, f"the brokers in STREAM_LNET_TEST_BROKERS, {named}")
        return
    folder = tmp_path_factory.mktemp("kafka")
    try:
        apache = _start_apache_kafka(folder)
    except Unavailable as cause:
        if os.environ.get("STREAM_LNET_REQUIRE_KAFKA"):
            pytest.fail(f"STREAM_LNET_REQUIRE_KAFKA is set. {cause}", pytrace=False)
        with _stand_in(folder) as address:
            yield Cluster(address, f"the stand-in noida-db, NOT Apache Kafka ({cause})", stand_in=True)
        return
    yield apache
    apache.local.stop(kill=True)


@pytest.fixture(scope="session")
def brokers(cluster):
    """The bootstrap address."""
    return cluster.address


@pytest.fixture
def topic():
    """A name that no other test uses, on this run or an earlier one."""
    return f"test-{uuid.uuid4().hex[:12]}"


def pytest_runtest_call(item):
    if used := getattr(item, "funcargs", {}).get("cluster"):
        item.user_properties.append(("broker", used.name))  # reports carry this out of parallel workers


def pytest_terminal_summary(terminalreporter):
    reports = (report for group in terminalreporter.stats.values() for report in group)
    properties = (pair for report in reports for pair in getattr(report, "user_properties", ()))
    for name in {value for key, value in properties if key == "broker"}:
        terminalreporter.write_line(f"Kafka tests ran against {name}.")


def _start_apache_kafka(folder: Path) -> Cluster:
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "authority.pem")
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(folder / "broker.pem")
    _as_pkcs8(folder / "broker.pem")
    ports = {name: free_port() for name in SECURE_LISTENERS}
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": (folder / "broker.pem").as_posix(),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": (folder / "authority.pem").as_posix(),
        "listener.name.mutual.ssl.client.auth": "required",
        "listener.name.login.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256",
        "listener.name.tlslogin.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "log.cleaner.backoff.ms": "200",  # so that a test can watch compaction
        **AUTHORIZER,
        "super.users": f"User:ANONYMOUS;User:{USER}",
        "ssl.principal.mapping.rules": f"RULE:^.*$/{USER}/",
        "listener.name.brief.sasl.enabled.mechanisms": "SCRAM-SHA-256,OAUTHBEARER",
        "listener.name.brief.scram-sha-256.connections.max.reauth.ms": "4000",
        "listener.name.brief.oauthbearer.connections.max.reauth.ms": "600000",
    }
    modules = "org.apache.kafka.common.security"
    for prefix in ("listener.name.login", "listener.name.tlslogin"):
        plain = f'{modules}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
        properties[f"{prefix}.plain.sasl.jaas.config"] = plain
        for bits in (256, 512):
            properties[f"{prefix}.scram-sha-{bits}.sasl.jaas.config"] = f"{modules}.scram.ScramLoginModule required;"
    properties["listener.name.brief.scram-sha-256.sasl.jaas.config"] = f"{modules}.scram.ScramLoginModule required;"
    properties["listener.name.brief.oauthbearer.sasl.jaas.config"] = (
        f'{modules}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";'
    )
    if has_policy := bool(shutil.which("javac")):
        source = Path(__file__).with_name("ManagedPolicy.java")
        subprocess.run(["javac", "-cp", fetch_jars() / "*", "-d", folder / "classes", source], check=True)
        properties["create.topic.policy.class.name"] = "ManagedPolicy"
    local = LocalKafka(
        folder,
        listeners={name: (protocol, ports[name]) for name, protocol in SECURE_LISTENERS.items()},
        properties=properties,
        scram_users=[f"SCRAM-SHA-{bits}=[name={USER},password={PASSWORD}]" for bits in (256, 512)],
        classes=folder / "classes" if has_policy else None,
    )
    local.start()
    listeners = {name: f"{HOST}:{port}" for name, port in ports.items()}
    return Cluster(local.address, "Apache Kafka from deploy/kafka", False, local, authority, listeners)


def _as_pkcs8(path: Path) -> None:
    """Java reads private keys in this form only."""
    from cryptography.hazmat.primitives import serialization as forms

    pem = path.read_bytes()
    key = forms.load_pem_private_key(pem, None)
    private = key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption())
    path.write_bytes(private + pem[pem.index(b"-----BEGIN CERTIFICATE") :])


@contextmanager
def _stand_in(folder: Path):
    port = free_port()
    binary = files("noida_db") / "noida-db"  # not the launcher on the PATH, which would keep signals from it
    command = [binary, "start", "--only", "kafka", "--host", HOST, "--kafka-port", str(port), "--data-dir", folder]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while not _listening(port):
                assert process.poll() is None, "the stand-in did not start"
                time.sleep(0.05)
            yield f"{HOST}:{port}"
        finally:
            process.kill()


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
