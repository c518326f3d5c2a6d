import os
import subprocess

import pytest

from tailwatch.agent.demo.broker import embedded_broker, free_port
from tests.support.broker import Broker, Subscriber
from tests.support.proxy import Proxy
from tests.support.site import Site, serial

SECRET = "correct horse ä"
DYING_NETWORK_THREAD = """
from tailwatch.agent.publish.link import Link
real, failed = Link._on_publish, []
def once(self, *given):
    if not failed:
        failed.append(True)
        raise RuntimeError("in a callback")
    real(self, *given)
Link._on_publish = once
"""


@pytest.fixture
def guarded(tmp_path, cleanup, mosquitto):
    """Makes a site whose agent must use a listener with these settings."""
    return lambda *lines: cleanup.enter_context(Site(tmp_path, cleanup.enter_context(Broker(tmp_path, lines))))


def start_with_an_alarm(site, mqtt, **environment):
    site.configure(serial(device := site.device()), mqtt={"port": site.broker.guarded_port} | mqtt)
    site.start(device, **environment)
    device.send([500])
    site.until(lambda: "raised major anomaly" in site.log())


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("ca", "stranger", "broker", "client"):
        line = f"openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name} -days 2"
        line += f" -keyout {name}.key -out {name}.pem"
        if name in ("broker", "client"):
            line += " -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false"
        subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def encrypted(guarded, keys):
    files = (f"cafile {keys}/ca.pem", f"certfile {keys}/broker.pem", f"keyfile {keys}/broker.key")
    return guarded(*files, "require_certificate true", "allow_anonymous true")


@pytest.fixture
def with_login(guarded, tmp_path):
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "passwords", "gw", SECRET], check=True)
    return guarded(f"password_file {tmp_path}/passwords")


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_tls_with_a_client_certificate(encrypted, keys, protocol):
    files = {"ca_file": keys / "ca.pem", "cert_file": keys / "client.pem", "key_file": keys / "client.key"}
    start_with_an_alarm(encrypted, files | {"protocol": protocol})
    encrypted.event(kind="anomaly")
    assert encrypted.until(lambda: encrypted.room.latest("health")["mqtt"]["protocol"]) == protocol
    encrypted.stop()


@pytest.mark.parametrize(
    ("ca", "host", "message"),
    [("stranger", "127.0.0.1", "not trusted"), ("ca", "localhost", "not trusted"), ("ca", "127.0.0.1", "cert_file")],
    ids=["unknown authority", "wrong name", "no client certificate"],
)
def test_tls_refusals_are_explained(encrypted, keys, ca, host, message):
    start_with_an_alarm(encrypted, {"ca_file": keys / f"{ca}.pem", "host": host})
    encrypted.until(lambda: message in encrypted.log())
    assert not encrypted.room.messages


@pytest.mark.parametrize(("protocol", "key"), [("3.1.1", "password_file"), ("5", "password_credential")])
def test_a_refused_login_is_reported_and_loses_nothing(with_login, protocol, key):
    site, secret = with_login, with_login.folder / "secret"
    secret.write_text("wrong guess\n")
    mqtt = {"username": "gw", key: "secret", "protocol": protocol}
    start_with_an_alarm(site, mqtt, CREDENTIALS_DIRECTORY=str(site.folder))
    site.until(lambda: "raised the broker refused the login" in site.log())
    secret.write_bytes(f"{SECRET}\r\n".encode("utf-8-sig"))
    site.event(kind="anomaly")
    site.event(kind="system", cause="refused", state="cleared")
    said = site.log() + "".join(message.payload.decode() for message in site.room.messages)
    assert "correct horse" not in said and "wrong guess" not in said


def test_a_denied_publish_is_reported_kept_and_holds_up_no_other_topic(guarded, tmp_path):
    rules = tmp_path / "rules"
    rules.write_text("topic readwrite tailwatch/#\ntopic deny tailwatch/gw/alarm/tank\n")
    site = guarded("allow_anonymous true", f"acl_file {rules}")
    tank, well = site.device("tank"), site.device("well")
    site.configure(serial(tank), serial(well), mqtt={"port": site.broker.guarded_port})
    site.start(tank, well, prelude="from tailwatch.agent.publish import publisher\npublisher._RETRY_DENIED_S = 0.3")
    tank.send([500, 1, 2, 3] * 30)
    assert "alarm/tank (Not authorized)" in site.event(cause="denied", state="raised")["message"]
    well.send([500])
    site.event(source="well", kind="anomaly")
    site.until(lambda: site.room.latest("health")["outbox"]["depth"] == 60)

    rules.write_text("topic readwrite tailwatch/#\n")
    site.broker.process.send_signal(1)
    site.event(cause="denied", state="cleared")
    site.until(lambda: len(site.room.find(source="tank")) == 60)
    order = [event["seq"] for event in site.room.events if event["source"] == "tank"]
    assert order == sorted(order)


def test_an_overdue_acknowledgement_forces_a_reconnect(site, cleanup):
    cleanup.callback((proxy := Proxy(site.broker.port)).close)
    site.configure(serial(device := site.device()), mqtt={"port": proxy.port, "ack_timeout_s": 1, "keepalive_s": 600})
    site.start(device)
    site.until(lambda: site.room.latest("status") == "online")
    proxy.swallow()
    device.send([500])
    site.event(kind="anomaly")
    assert "no acknowledgement within 1 s" in site.log()
    site.until(lambda: site.room.latest("status") == "online")


def test_auto_falls_back_for_a_broker_that_ignores_version_5(site, cleanup):
    cleanup.enter_context(embedded_broker(port := free_port()))
    cleanup.callback((room := Subscriber(port, lasting=False)).close)
    site.configure(serial(site.device()), mqtt={"port": port, "protocol": "auto", "ack_timeout_s": 1})
    site.start()
    site.until(lambda: room.latest("status") == "online")
    assert "with MQTT 3.1.1" in site.log()


def test_a_dead_network_thread_is_replaced(site):
    site.configure(serial(device := site.device()), mqtt={"ack_timeout_s": 1})
    site.start(device, prelude=DYING_NETWORK_THREAD)
    site.until(lambda: "in a callback" in site.log())
    device.send([500])
    site.event(kind="anomaly")


def test_reconnecting_leaks_no_sockets(site, cleanup):
    def open_files():
        return len(os.listdir(f"/proc/{site.agent.pid}/fd"))

    cleanup.callback((proxy := Proxy(free_port())).close)  # hangs up on everyone
    site.configure(serial(site.device()), mqtt={"port": proxy.port})
    site.start(
        prelude="import gc; gc.disable()\nfrom tailwatch.agent.publish import session\nsession._LONGEST_WAIT_S = 0"
    )
    site.until(lambda: proxy.connections > 50)
    assert open_files() < 30


def test_a_full_outbox_reports_what_it_dropped(site, mosquitto):
    site.broker.stop()
    site.configure(serial(device := site.device()), outbox_mb=0.1)
    site.start(device)
    device.send([500, 1, 2, 3] * 500)
    site.until(lambda: "the outbox is full" in site.log())
    site.broker.start()
    cleared = site.event(cause="outbox_full", state="cleared")
    assert f"{cleared['seq'] - len(site.room.find()):,} events were dropped" in cleared["message"]
    site.event(cause="outbox_full", state="raised")
