"""Each sink by itself, against what it talks to."""

import asyncio
import json
import re
import ssl
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import kvstore
from kvstore.net.authority import CLIENT, NODE, Authority
from kvstore.relays import delivery
from kvstore.relays.sinks import Event, open_sink
from tests.harness import brokers
from tests.harness.processes import eventually

pytestmark = pytest.mark.usefixtures("no_proxies")

PASSWORD, ENCODED = "p@ss/w:rd%41", "p%40ss%2Fw%3Ard%2541"
NATS_USERS = f"""
no_auth_user: tests
authorization {{
    users: [
        {{user: tests, password: tests}}
        {{user: "ann@shop", password: "{PASSWORD}"}}
        {{user: bob, password: bob, permissions: {{publish: "secret"}}}}
    ]
}}
"""


@pytest.fixture(scope="module")
def nats(tmp_path_factory):
    with ExitStack() as cleanup:
        yield brokers.make(brokers.Nats, tmp_path_factory.mktemp("nats"), cleanup, NATS_USERS)


@pytest.fixture(scope="module")
def shared_kafka(tmp_path_factory):
    with ExitStack() as cleanup:
        yield brokers.make(brokers.FrontedTansu, tmp_path_factory.mktemp("kafka"), cleanup)


@pytest.fixture
def kafka(shared_kafka):
    yield shared_kafka
    shared_kafka.front.reset()


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")
    authority = Authority(folder / "authority")
    authority.issue(folder / "server", NODE, 1, ["127.0.0.1"])
    authority.issue(folder / "client", CLIENT, 1)
    return folder


def serving(certs, verify_mode=ssl.CERT_NONE):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certs / "server/ca.crt")
    context.load_cert_chain(certs / "server/tls.crt", certs / "server/tls.key")
    context.verify_mode = verify_mode
    return context


def event(id="1", payload=b"hello", /, **headers):
    return Event(id, id.encode(), {"key": id, "payload": payload}, payload, headers)


def send(url, *events):
    """With no second try."""

    async def run():
        sink, left = open_sink(url), events
        try:
            while left:
                left = left[await sink.send(left) :]
        finally:
            await sink.close()

    asyncio.run(run())


def refused_by(url, *events):
    """Delivers them all. Returns the reasons of those that were too large, by index."""
    reasons = {}

    async def note(index, reason):
        reasons[index] = reason

    async def run():
        sink = open_sink(url)
        async with asyncio.timeout(20):
            await delivery.deliver(sink, events, SimpleNamespace(is_held=True), note)
        await sink.close()

    asyncio.run(run())
    return reasons


def test_two_relays_to_two_subjects_of_one_stream_each_deliver_all(cluster, db, nats, start):
    nats.prepare("twice")
    with db.transaction() as tx:
        for number in range(10):
            tx.publish("twice", str(number))
    for name in "ab":
        url = f"nats://{nats.address}/twice.{name}"
        start(cluster, "relay", "--topic", "twice", "--group", name, "--to", url)
    eventually(lambda: len(nats.messages("twice")) == 20)
    with db.subscribe("twice", "reader") as messages:
        ids = [next(messages).id for _ in range(10)]
    for subject in "twice.a", "twice.b":
        found = [m for m in nats.messages("twice") if m.subject == subject]
        assert [m.headers["Kvstore-Id"] for m in found] == ids


def test_a_stream_drops_a_repeat_only_on_the_same_subject(nats):
    nats.prepare("repeats")
    for name in "aba":
        send(f"nats://{nats.address}/repeats.{name}", event())
    assert [m.subject for m in nats.messages("repeats")] == ["repeats.a", "repeats.b"]


def test_nats_gets_headers_as_they_are_unless_they_would_break_or_steer_it(nats):
    nats.prepare("headers")
    plain = {"Content-Type": "text/plain; charset=utf-8", "a+b": "100% Анна", "empty": ""}
    odd = {"two words": " a\r\nb: c", "Nats-Msg-Id": "mine", "Kvstore-Id": "mine"}
    odd["Nats-Expected-Stream"] = "another"
    send(f"nats://{nats.address}/headers", event(**plain, **odd))
    (message,) = nats.messages("headers")
    assert message.headers == {
        **plain,
        "two%20words": "%20a%0D%0Ab: c",
        "Kvstore-User-Nats-Msg-Id": "mine",
        "Kvstore-User-Nats-Expected-Stream": "another",
        "Kvstore-User-Kvstore-Id": "mine",
        "Nats-Msg-Id": "1:headers",
        "Kvstore-Id": "1",
        "Kvstore-Key": "1",
    }


def test_a_nats_user_and_password_are_percent_decoded(nats):
    nats.prepare("login")
    send(f"nats://ann%40shop:{ENCODED}@{nats.address}/login", event())
    with pytest.raises(Exception, match="Authorization Violation"):
        send(f"nats://ann%40shop:wrong@{nats.address}/login", event("2"))
    assert len(nats.messages("login")) == 1


def test_a_nats_token_is_the_user_or_the_password_alone(tmp_path, cleanup):
    nats = brokers.Nats(tmp_path, f'authorization {{token: "{PASSWORD}"}}')
    cleanup.callback(nats.kill)
    nats.start()
    for login in ENCODED, f":{ENCODED}":
        with pytest.raises(OSError, match="no stream takes that subject"):
            send(f"nats://{login}@{nats.address}/events", event())


@pytest.mark.parametrize(
    ("stream", "limits", "most", "words"),
    [
        ("payload", {}, 1 << 20, "max_payload is 1048576 bytes"),
        ("message", {"max_msg_size": 1000}, 1000, "max_msg_size is 1000 bytes"),
        ("storage", {"max_bytes": 1000}, 959, "max_bytes of 1000 leaves room for 959"),
    ],
)
def test_nats_takes_an_event_up_to_the_last_byte_of_each_limit(nats, stream, limits, most, words):
    nats.prepare(stream, **limits)
    headers = f"NATS/1.0\r\nNats-Msg-Id: 1:{stream}\r\nKvstore-Id: 1\r\nKvstore-Key: 1\r\n\r\n"
    fitting = b"x" * (most - len(headers))
    url = f"nats://{nats.address}/{stream}"
    ((index, reason),) = refused_by(url, event("1", fitting), event("2", fitting + b"x")).items()
    assert index == 1 and f"key '2' is {most + 1} bytes" in reason and words in reason
    assert [message.data for message in nats.messages(stream)] == [fitting]


def test_nats_refuses_long_headers_and_a_limit_that_the_user_may_not_read_still_counts(
    nats, monkeypatch
):
    monkeypatch.setattr("kvstore.relays.sinks.jetstream._LOOKUP_SECONDS", 0.1)
    nats.prepare("secret", max_msg_size=100_000)
    events = event("1", long="x" * 70_000), event("2", b"x" * 100_000), event("3")
    reasons = refused_by(f"nats://bob:bob@{nats.address}/secret", *events)
    assert re.search(r"headers take 700\d\d bytes, of at most 65535", reasons[0])
    assert "max_msg_size, which could not be read" in reasons[1]
    assert [message.data for message in nats.messages("secret")] == [b"hello"]


def test_kafka_keeps_a_users_id_header(kafka):
    kafka.create_topic("ids")
    send(f"kafka://{kafka.address}/ids", event("1", id="order-17"), event("2"))
    assert {record.key: list(record.headers) for record in kafka.records("ids")} == {
        b"1": [("id", b"order-17"), ("kvstore-id", b"1")],
        b"2": [("id", b"2"), ("kvstore-id", b"2")],
    }


def test_an_event_is_not_too_large_for_kafka_merely_because_its_batch_is(kafka):
    kafka.create_topic("batches")
    kafka.front.most_bytes, kafka.front.tells_limit = 1000, False
    events = [event(str(number), b"x" * (2000 if number == 4 else 600)) for number in range(8)]
    reasons = refused_by(f"kafka://{kafka.address}/batches", *events)
    assert list(reasons) == [4] and "max.message.bytes, which could not be read" in reasons[4]
    assert {int(record.key) for record in kafka.records("batches")} == {0, 1, 2, 3, 5, 6, 7}


@pytest.mark.parametrize(
    ("mechanism", "has_tls", "options"),
    [
        ("PLAIN", True, "ssl.ca.location={certs}/client/ca.crt"),
        (
            "SCRAM-SHA-256",
            True,
            "ssl.ca.location={certs}/client/ca.crt&sasl.mechanism=SCRAM-SHA-256",
        ),
        ("SCRAM-SHA-512", False, "security.protocol=sasl_plaintext&sasl.mechanisms=scram-sha-512"),
    ],
)
def test_kafka_is_reached_with_sasl(kafka, certs, mechanism, has_tls, options):
    kafka.create_topic(mechanism)
    kafka.front.login, kafka.front.tls = (mechanism, "ann", PASSWORD), has_tls and serving(certs)
    place = f"{kafka.front.address}/{mechanism}?{options.format(certs=certs)}"
    send(f"kafka://ann:{ENCODED}@{place}", event())
    with pytest.raises(OSError, match="SaslAuthenticationFailed"):
        send(f"kafka://ann:wrong@{place}", event("2"))
    kafka.front.reset()
    assert [record.key for record in kafka.records(mechanism)] == [b"1"]


def test_kafka_is_reached_with_a_client_certificate_and_is_itself_verified(kafka, certs):
    kafka.create_topic("tls")
    kafka.front.tls = serving(certs, ssl.CERT_REQUIRED)
    url, own = f"kafka://{kafka.front.address}/tls", certs / "client"
    trust = f"ssl.ca.location={own}/ca.crt"
    pair = f"ssl.certificate.location={own}/tls.crt&ssl.key.location={own}/tls.key"
    send(f"{url}?{trust}&{pair}", event())
    for failing, cause in [
        (f"{url}?{pair}", "certificate verify failed"),
        (f"{url.replace('127.0.0.1', 'localhost')}?{trust}&{pair}", "Hostname mismatch"),
        (f"{url}?{trust}", "security.protocol=SSL, and this client"),
        (url, "security.protocol=PLAINTEXT"),
    ]:
        with pytest.raises(OSError, match=cause):
            send(failing, event("2"))
    kafka.front.reset()
    assert [record.key for record in kafka.records("tls")] == [b"1"]


NOON = "Tue, 01 Jan 2030 12:00:00 GMT"


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (429, {"Retry-After": "120"}, 120),
        (503, {"Retry-After": "Tue, 01 Jan 2030 12:01:30 GMT", "Date": NOON}, 90),
        (413, {"Retry-After": "30"}, 30),
        (503, {"Retry-After": "9" * 400}, 3600),
        (503, {"Retry-After": "Sun Nov  6 08:49:37 1994"}, 0.1),
        (503, {"Retry-After": "soon"}, 0.1),
    ],
)
def test_a_webhook_is_left_alone_for_as_long_as_it_asks(
    tmp_path, cleanup, monkeypatch, status, headers, seconds
):
    hook, pauses = brokers.make(brokers.Webhook, tmp_path, cleanup), []
    hook.status, hook.headers = status, headers

    async def sleep(seconds):
        pauses.append(seconds)
        hook.status = 200

    monkeypatch.setattr(delivery, "asyncio", SimpleNamespace(**vars(asyncio) | {"sleep": sleep}))
    assert refused_by(hook.url, event()) == {}
    assert (pauses, len(hook.events())) == ([seconds], 1)


@pytest.mark.parametrize(
    ("variable", "has_tls", "no_proxy", "method"),
    [
        ("http_proxy", False, "example.com, 10.0.0.0/8, 127.0.0.1:1", "POST"),
        ("HTTPS_PROXY", True, "", "CONNECT"),
        ("ALL_PROXY", False, "", "POST"),
        ("https_proxy", False, "", None),
        ("http_proxy", False, "example.com,127.0.0.1", None),
        ("http_proxy", False, "127.0.0.0/8", None),
        ("https_proxy", True, "*", None),
    ],
)
def test_a_webhook_is_reached_through_the_proxy_that_the_environment_names(
    tmp_path, cleanup, monkeypatch, certs, variable, has_tls, no_proxy, method
):
    hook = brokers.make(brokers.Webhook, tmp_path, cleanup, has_tls and serving(certs))
    proxy = brokers.make(brokers.Proxy, tmp_path, cleanup)
    monkeypatch.setenv("SSL_CERT_FILE", str(certs / "client/ca.crt"))
    monkeypatch.setenv(variable, f"http://ann:s3cr%65t@{proxy.address}")
    monkeypatch.setenv("no_proxy", no_proxy)
    send(hook.url, event("1"), event("2"))
    assert [id for id, _, _ in hook.events()] == ["1", "2"]
    target = hook.url.split("/")[2] if has_tls else hook.url
    assert proxy.seen == ([(method, target, "Basic YW5uOnMzY3JldA==")] * 2 if method else [])
    assert "s3cr" not in open_sink(hook.url).name
    assert not has_tls or "Proxy-Authorization" not in hook.requests[0][1]


def test_a_proxy_of_another_kind_is_refused_and_not_bypassed(monkeypatch):
    monkeypatch.setenv("all_proxy", "socks5://ann:s3cret@127.0.0.1:1")
    with pytest.raises(kvstore.InvalidRequest, match="all_proxy must look like") as refusal:
        open_sink("http://127.0.0.1:1/")
    assert "s3cret" not in str(refusal.value)


def test_a_webhook_that_hangs_up_on_a_large_body_is_understood_over_tls(
    tmp_path, cleanup, monkeypatch, certs
):
    hook = brokers.make(brokers.Webhook, tmp_path, cleanup, serving(certs))
    hook.most_bytes = 1000
    monkeypatch.setenv("SSL_CERT_FILE", str(certs / "client/ca.crt"))
    assert list(refused_by(hook.url, event("1", b"x" * 12_000_000), event("2"))) == [0]
    assert [id for id, _, _ in hook.events()] == ["2"]


def test_a_line_of_json_has_its_letters_as_they_are_and_stays_one_line(tmp_path):
    text = "Анна\u2028\x85\x9b\x1b\n"
    send(f"file:{tmp_path}/out", event("1", text.encode()))
    (line,) = (tmp_path / "out").read_text(encoding="utf-8").splitlines()
    assert "Анна" in line and line.isprintable() and json.loads(line)["payload"] == text


def test_secrets_can_stay_off_the_command_line(cluster, db, nats, tmp_path, cleanup, start):
    nats.prepare("hidden")
    hook = brokers.make(brokers.Webhook, tmp_path, cleanup)
    (tmp_path / "password").write_text(f"{PASSWORD}\r\n", encoding="utf-8-sig")
    with db.transaction() as tx:
        tx.publish("hidden", "hello", key="k")
    relay = "relay", "--topic", "hidden", "--group"
    to_nats = "--to", f"nats://ann%40shop@{nats.address}/hidden"
    relays = [
        start(cluster, *relay, "a", *to_nats, "--password-file", tmp_path / "password"),
        start(cluster, *relay, "b", KVSTORE_SINK_URL=hook.url, KVSTORE_SINK_PASSWORD=PASSWORD),
    ]
    eventually(lambda: nats.messages("hidden") and hook.events())
    assert hook.requests[0][1]["Authorization"] == f"Bearer {PASSWORD}"
    assert not any(PASSWORD in relay.log() for relay in relays)


def test_a_password_given_in_place_of_its_file_is_not_echoed(cluster):
    done = cluster.kvctl("relay", "--topic", "t", "--to", "-", "--password-file", "s3cret")
    assert done.returncode == 2 and "cannot read the --password-file" in done.err
    assert "s3cret" not in done.err
