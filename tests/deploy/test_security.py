"""TLS, passwords, and the broker settings that are shipped, on real Mosquitto."""

import os
import re
import shutil
import ssl
import subprocess

import pytest

from navwatch.cli.commands import alarms, check
from navwatch_protocol import Publisher
from tests import streams
from tests.servers import Client, Mosquitto, Service, wait_for
from tests.shared_files import ROOT
from tests.streams import cli

DEPLOY = ROOT / "deploy/mosquitto"


@pytest.fixture
def secrets(need, tmp_path):
    need("mosquitto_passwd")

    def script(*arguments):
        command = ["sh", DEPLOY / "secrets.sh", *arguments]
        return subprocess.check_output(
            command, env=os.environ | {"SECRETS": str(tmp_path / "secrets")}, text=True
        ).strip()

    script("init")
    return script


@pytest.fixture
def shipped(secrets, tmp_path):
    text = (DEPLOY / "mosquitto.conf").read_text().replace("listener 1883\n", "")
    shutil.copytree(DEPLOY, tmp_path / "broker")
    for inside, here in (("config", tmp_path / "broker"), ("secrets", tmp_path / "secrets/broker"), ("data", tmp_path)):
        text = text.replace(f"/mosquitto/{inside}", str(here))
    with Mosquitto(tmp_path / "broker", text) as broker:
        yield broker


def test_secrets_are_made_once_and_kept_private(secrets, tmp_path):
    first = secrets("show", "operator")
    assert len({first, secrets("add", "tug"), secrets("show", "grafana"), secrets("show", "navwatch")}) == 4
    secrets("init")
    assert secrets("show", "operator") == first
    assert first not in (tmp_path / "secrets/broker/passwords").read_text()
    assert {path.stat().st_mode & 0o077 for path in (tmp_path / "secrets").glob("*/*")} == {0}


def test_an_earlier_deployments_secrets_are_kept_and_gain_the_new_ones(secrets, tmp_path):
    root = tmp_path / "secrets"
    shutil.rmtree(root / "bridge")
    for path in ("users/bridge", "service/operator"):
        (root / path).unlink()
    before = {path: path.read_text() for path in (root / "users").iterdir()}
    secrets("init")
    assert {path: path.read_text() for path in before} == before
    assert (root / "service/operator").read_text() == before[root / "users/operator"]
    assert (root / "bridge/bridge").read_text() == secrets("show", "bridge")


def test_the_acl_lets_each_write_only_what_is_theirs(secrets, shipped):
    allowed = {
        "sins": {"sins/model", "sins/epoch", "sins/leaving"},
        "navwatch": {"sins/alarm/gyro", "sins/incident", "sins/status", "navwatch/online", "navwatch/claim"},
        "operator": {"sins/command"},
        "viewer": set(),
    }
    allowed["bridge"] = {f"{name}/{kind}" for name in [*allowed, "any"] for kind in ("model", "epoch", "leaving")}
    # The shipped ACL lets nobody read every topic, so a user is added who does.
    with (shipped.folder / "acl").open("a") as acl:
        acl.write("user aircraft\ntopic readwrite #\n")
    shipped.kill()
    shipped.start()
    with Client(shipped.port, "#", login=("aircraft", secrets("show", "aircraft"))) as listener:
        for user in allowed:
            with Client(shipped.port, login=(user, secrets("show", user))) as client:
                for topic in set().union(*allowed.values()):
                    client.publish(f"navwatch/{topic}", user.encode())
        listener.publish("end", b"")
        wait_for(lambda: listener.payloads("end"))
    heard = {(message.payload.decode(), message.topic.removeprefix("navwatch/")) for message in listener.messages[:-1]}
    assert heard == {(user, topic) for user, topics in allowed.items() for topic in topics}


def test_a_node_an_operator_and_the_service_work_under_the_acl(secrets, shipped, tmp_path, monkeypatch):
    password, url = secrets("show", "navwatch"), f"mqtt://127.0.0.1:{shipped.port}"
    broker = {"url": url.replace("//", f"//navwatch:{password}@")}
    with (
        Service(tmp_path / "service", shipped.port, broker=broker, log={"level": "debug"}) as service,
        Client(shipped.port, "navwatch/sins/#", login=("sins", secrets("show", "sins"))) as node,
        Client(shipped.port, "navwatch/+/incident", login=("bridge", secrets("show", "bridge"))) as bridge,
    ):
        node.send("sins", streams.MODEL, streams.epochs(260, disturb=streams.noisy(200)))
        node.publish("navwatch/sins/leaving", {})
        assert node.alarm(subject="aid")["active"]
        assert node.incident(vehicle="sins")["active"]
        assert bridge.incident(vehicle="sins")["active"]
        wait_for(lambda: node.status("sins").get("off"))

        assert "set NAVWATCH_BROKER_USERNAME" in cli("alarms", "--url", url).stderr
        listed = cli("alarms", "--config", service.config)
        assert ("ACTIVE, unacknowledged  sins/aid" in listed.stdout, listed.stderr) == (True, "")
        with monkeypatch.context() as hurried:
            hurried.setattr(alarms, "CONFIRM_TIMEOUT", 0.1)
            assert "log in as an operator" in cli("alarms", "ack", "sins", "aid", "--config", service.config).stderr
        recipe = re.search(
            r"compose exec ((?:-e \S+\s+)+)", (ROOT / "docs/operations.md").read_text().replace("\\\n", "")
        )
        for name, value in re.findall(r"-e (\w+)=(\S+)", recipe[1]):
            monkeypatch.setenv(name, value.replace("/secrets", str(tmp_path / "secrets/service")))
        monkeypatch.setattr(alarms, "CONFIRM_TIMEOUT", 60)
        assert (
            "ACKNOWLEDGED by ann"
            in cli("alarms", "ack", "sins", "aid", "--by", "ann", "--config", service.config).stdout
        )

        shipped.kill()
        wait_for(lambda: "broker_down" in service.log())
        assert password not in service.log()


@pytest.mark.parametrize(
    ("user", "right", "code", "words"),
    [
        ("navwatch", True, 0, "incident was published and came back"),
        ("viewer", True, 2, "ACL"),
        ("navwatch", False, 2, "Not authorized"),
        ("", False, 2, "Not authorized"),
    ],
)
def test_check_proves_that_alarms_may_be_published(secrets, shipped, monkeypatch, user, right, code, words):
    monkeypatch.setattr(check, "PATIENCE", 0.5 if code else 60)
    if user:
        monkeypatch.setenv("NAVWATCH_BROKER_USERNAME", user)
        monkeypatch.setenv("NAVWATCH_BROKER_PASSWORD", secrets("show", user) if right else "wrong")
    result = cli("check", "--url", f"mqtt://127.0.0.1:{shipped.port}")
    assert (result.exit_code, words in result.output) == (code, True)


def test_check_finds_an_acl_that_leaves_out_incidents(need, tmp_path, monkeypatch):
    need("mosquitto")
    monkeypatch.setattr(check, "PATIENCE", 0.5)
    (tmp_path / "acl").write_text("topic readwrite navwatch/+/alarm/+\n")
    with Mosquitto(tmp_path / "broker", f"{Mosquitto.OPEN}acl_file {tmp_path}/acl\n") as broker:
        # With so little patience, a slow broker can make it blame the alarm instead.
        tries = (cli("check", "--url", f"mqtt://127.0.0.1:{broker.port}") for _ in range(30))
        result = next(each for each in tries if "test alarm on" not in each.stderr)
    assert (result.exit_code, "write and read navwatch/+/incident" in result.stderr) == (2, True)


def test_mutual_tls_is_verified_both_ways(need, tmp_path):
    need("mosquitto")

    def certificate(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", f"{name}.key"]
        command = [need("openssl"), "req", "-x509", *key, "-out", f"{name}.crt", "-subj", f"/CN={name}", *options]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    for authority in ("ca", "other"):
        certificate(authority, "-addext", "keyUsage=keyCertSign")
    for name in ("server", "client"):
        certificate(name, "-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")
    tls = f"cafile {tmp_path}/ca.crt\ncertfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key\n"
    with Mosquitto(tmp_path / "broker", f"{tls}require_certificate true\nuse_identity_as_username true\n") as broker:
        files = {"ca_file": "../ca.crt", "cert_file": "../client.crt", "key_file": "../client.key"}
        good = files | {"url": f"mqtts://127.0.0.1:{broker.port}", "keepalive": 2}
        with Service(tmp_path / "service", broker.port, broker=good) as service:
            assert service.metric("broker_connected") == 1
        for settings, words in (
            (good | {"ca_file": "../other.crt"}, "certificate verify failed"),
            (good | {"url": f"mqtts://localhost:{broker.port}"}, "mismatch"),
            ({key: good[key] for key in ("url", "ca_file", "keepalive")}, "the broker at"),
            (files, "not encrypted"),
        ):
            result = cli("check", "--config", Service(tmp_path / "check", broker.port, broker=settings).config)
            assert (result.exit_code, words in result.stderr) == (2, True)


def test_the_documented_certificates_pass_strict_checks_and_others_get_advice(need, tmp_path, monkeypatch, caplog):
    need("mosquitto")
    need("openssl")
    default = ssl.create_default_context

    def strict(**options):
        """As it is from Python 3.13."""
        context = default(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    section = (ROOT / "docs/deployment.md").read_text().partition("## TLS")[2]
    recipe, mending = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[:2]
    old = "cp ca.crt good.crt; openssl req -x509 -key ca.key -out ca.crt -subj /CN=navwatch-ca -extensions v3_ca"
    subprocess.run(["sh", "-ec", recipe.replace("broker.example", "localhost") + old], cwd=tmp_path, check=True)
    tls = f"{Mosquitto.OPEN}certfile {tmp_path}/broker.crt\nkeyfile {tmp_path}/broker.key\n"
    with Mosquitto(tmp_path / "broker", tls) as broker:
        url = f"mqtts://localhost:{broker.port}"

        def checked(authority):
            monkeypatch.setenv("NAVWATCH_BROKER_CA_FILE", str(tmp_path / authority))
            return cli("check", "--url", url)

        assert checked("good.crt").exit_code == 0
        assert "-addext keyUsage=critical,keyCertSign,cRLSign" in checked("ca.crt").stderr
        publisher = Publisher("n", streams.MODEL, url, tls=strict(cafile=tmp_path / "ca.crt"))
        wait_for(lambda: "-addext keyUsage" in caplog.text)
        with pytest.raises(TimeoutError, match="key usage extension"):
            publisher.close(0)
        subprocess.run(["sh", "-ec", mending], cwd=tmp_path, check=True)
        assert checked("ca.crt").exit_code == 0
