import asyncio
import base64
import json
import re
import shutil
import ssl
import time
from datetime import UTC, datetime
from http.client import HTTPSConnection
from types import SimpleNamespace

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

import kvstore
from kvstore import PermissionDenied, xa
from kvstore.client import arguments
from kvstore.daemon.web.pages import HEALTH, Pages
from kvstore.net.ports import free_addresses
from kvstore.relays.cdc import Feed
from kvstore.relays.sinks import open_sink
from kvstore.saga import Choreography, FinalFailure, Saga, Worker, diagnosis, operations
from kvstore.v1 import admin_pb2, kv_pb2, peer_pb2
from kvstore.v1.admin_pb2 import ChangeUserRequest, Right
from tests.harness import unary
from tests.harness.processes import Cluster, eventually, kvctl
from txn.v1.data_pb2 import Failure, Op, Span, Write

REFUSALS = grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED
MODULES = kv_pb2, admin_pb2, peer_pb2, reflection_pb2
METHODS = [m for f in MODULES for s in f.DESCRIPTOR.services_by_name.values() for m in s.methods]
SECRET_WRITE = Write(ops=[Op(key=b"secret", put=b"1")], issued_at=1, nonce=bytes(16))
ABOUT_A_SECRET = {
    "Get": kv_pb2.GetRequest(keys=[b"secret"]),
    "Turn": kv_pb2.TurnRequest(keys=[b"secret"]),
    "Commit": SECRET_WRITE,
    "Resolve": SECRET_WRITE,
}


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("secure"), http=True, certs="certs")
    try:
        cluster.start(cluster.ids)
        cluster.connect().put("secret", "x")
        cluster.nobody = cluster.add_user("nobody")
        cluster.other = cluster.add_user("other", "admin prefix other/")
        cluster.viewer = cluster.add_user("viewer", "read cluster")
        yield cluster
    finally:
        cluster.close()


def call(cluster, method, folder, token=""):
    """The status of the call's first response, and that response."""
    own = arguments.credentials(cluster.config.certs / folder if folder else "", token)
    request = ABOUT_A_SECRET.get(method.name, kv_pb2.BeginRequest()).SerializeToString()
    with unary.channel(cluster.address(1), own.certificates) as channel:
        route = channel.stream_stream(f"/{method.containing_service.full_name}/{method.name}")
        try:
            return grpc.StatusCode.OK, next(route(iter([request]), 5, own.metadata))
        except grpc.RpcError as error:
            return error.code(), None


def fetch(cluster, path, authorization=None):
    tls = ssl.create_default_context(cafile=cluster.config.certs / "client/ca.crt")
    connection = HTTPSConnection(cluster.config.node(1).http, context=tls, timeout=10)
    connection.request(
        "GET", path, headers={"Authorization": authorization} if authorization else {}
    )
    with connection.getresponse() as response:
        return response.status, response.read()


def connect_aio(cluster, token):
    return kvstore.aio.connect(
        cluster.endpoints, certs=cluster.config.certs / "client", token=token
    )


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.full_name)
def test_every_rpc_is_refused_without_credentials_and_without_the_right(secure, method):
    assert call(secure, method, None)[0] is grpc.StatusCode.UNAVAILABLE
    for token in "", "other:guessed", secure.nobody:
        assert call(secure, method, "client", token)[0] in REFUSALS
    status, _ = call(secure, method, "client", secure.other)
    needs_just_any_right = method.name in ("Begin", "Batch", "ServerReflectionInfo")
    assert status is (grpc.StatusCode.OK if needs_just_any_right else REFUSALS[1])
    if method.containing_service.name == "Peer":
        assert call(secure, method, "admin")[0] in REFUSALS


def test_every_kind_of_request_on_the_batch_stream_is_refused_without_the_right(secure):
    reads = {"version": 1, "keys": [b"secret"]}
    contents = {
        "get": {"keys": [b"secret"]},
        "get_each": {"keys": [b"other/1", b"secret"]},
        "scan": {"span": Span(start=b"other/")},
        "watch": {"span": Span(start=b"other/", end=b"other0\0")},
        "history": {"key": b"secret"},
        "recheck": {"reads": reads},
        "commit": SECRET_WRITE,
        "resolve": SECRET_WRITE,
        "prepared": {},
        "turn": {"keys": [b"secret"]},
    }
    kinds = {field.name for field in kv_pb2.Request.DESCRIPTOR.oneofs_by_name["kind"].fields}
    assert kinds == {*contents, "begin"}
    requests = [kv_pb2.Request(**{kind: content}) for kind, content in contents.items()]
    requests += [kv_pb2.Request(space=space, scan={}) for space in (b"\0", b"e", b"f", b"q", b"s")]
    mine = Op(key=b"other/1", put=b"1")
    writes = [
        Write(ops=[mine], reads=reads),
        Write(ops=[mine], reads={"version": 1, "spans": [Span(start=b"other/")]}),
        Write(ops=[mine, Op(key=b"secret", check=Op.Check(value=b"x"))]),
        Write(ops=[Op(key=b"other/", delete_range={})]),
        Write(ops=[Op(key=b"uother/", delete_range={"end": b"v"})], prefixed=True),
        Write(bundle={"keys": [b"other/1", b"secret"], "values": [b""] * 2, "actions": [0, 0]}),
        Write(ops=[mine], restoring=True),
    ]
    requests += [kv_pb2.Request(commit=write) for write in writes]
    own = arguments.credentials(secure.config.certs / "client", secure.other)
    for address in secure.endpoints:  # two of the three would forward
        with unary.channel(address, own.certificates) as channel:
            batch, answers = kv_pb2.BatchRequest(requests=requests).SerializeToString(), []
            outgoing = (time.sleep(seconds) or batch for seconds in (0, 2))
            for data in channel.stream_stream("/kvstore.v1.KV/Batch")(outgoing, 5, own.metadata):
                answers += kv_pb2.BatchResponse.FromString(data).responses
                if len(answers) >= len(requests):
                    break
        assert [a.failure.code for a in answers] == [Failure.PERMISSION_DENIED] * len(requests)


def test_every_http_route_needs_a_token_with_the_right_except_health(secure):
    routes = Pages(SimpleNamespace(id=1, tasks=None), secure.config, None).routes
    assert "/metrics" in routes
    for path in routes:
        assert fetch(secure, path)[0] == fetch(secure, path, "Bearer viewer:guessed")[0] == 401
        assert fetch(secure, path, f"Bearer {secure.other}")[0] == 403
        assert fetch(secure, path, f"Bearer {secure.viewer}")[0] == 200
    for pair in secure.viewer, f"anything:{secure.viewer}":
        assert fetch(secure, "/", "Basic " + base64.b64encode(pair.encode()).decode())[0] == 200
    assert fetch(secure, HEALTH) == (200, b"ok\n")


def test_health_is_open_and_reflection_describes_the_api(secure):
    own = arguments.credentials(secure.config.certs / "client", "")
    with unary.channel(secure.address(2), own.certificates) as c:
        health, request = health_pb2_grpc.HealthStub(c), health_pb2.HealthCheckRequest()
        assert health.Check(request).status == next(health.Watch(request)).status == 1
    own = arguments.credentials(secure.admin_certs, "")
    with unary.channel(secure.address(2), own.certificates) as channel:
        described = ProtoReflectionDescriptorDatabase(channel)
        assert "kvstore.v1.KV" in described.get_services()
        assert described.FindFileContainingSymbol("kvstore.v1.Admin").service[0].method


def test_a_user_reaches_just_the_keys_of_their_prefixes(secure):
    db = secure.connect(token=secure.add_user("ann", "write prefix acct/", "read prefix price/"))
    secure.connect().put("price/pear", "4")
    db.transact(lambda tx: tx.put("acct/1", tx.get("price/pear")))
    assert [entry.value for entry in db.scan("acct/")] == [b"4"]
    with pytest.raises(PermissionDenied, match="ann lacks the right write --prefix 'price/pear'"):
        db.put("price/pear", "0")
    for attempt in (
        lambda: list(db.scan("acc")),
        lambda: db.get_many(["acct/1", "secret"]),
        lambda: db.transact(lambda tx: tx.get("secret")),
        lambda: db.transact(lambda tx: (tx.delete("acct/1"), tx.publish("orders", "x"))),
        lambda: next(db.watch("")),
        lambda: db.lock("leader").acquire(),
    ):
        with pytest.raises(PermissionDenied):
            attempt()
    assert db.delete_range("acct/") == 1


def test_a_refused_call_does_not_fail_those_that_travel_with_it(secure):
    async def main():
        async with connect_aio(secure, secure.other) as db:
            for attempt in (
                lambda key: db.put(key, "1"),
                db.get,
                lambda key: db.transact(lambda tx: tx.get(key)),
            ):
                calls = attempt("other/1"), attempt("others")
                allowed, refused = await asyncio.gather(*calls, return_exceptions=True)
                assert isinstance(allowed, int | bytes) and isinstance(refused, PermissionDenied)

    asyncio.run(main())


def test_idempotency_keys_are_each_users_own(secure):
    one, other = secure.connect(), secure.connect(token=secure.other)
    assert one.transact(lambda tx: "classified", idempotency_key="k") == "classified"
    assert other.transact(lambda tx: "mine", idempotency_key="k") == "mine"
    assert other.transact(lambda tx: "again", idempotency_key="k") == "mine"


def test_topics_locks_and_prepared_transactions_work_with_just_their_rights(secure):
    writer = secure.connect(token=secure.add_user("shop", "write topic ord*", "write xa shop-*"))
    rights = "read topic orders", "write lock jobs/*"
    reader = secure.connect(token=secure.add_user("billing", *rights))
    (tx := writer.transaction()).publish("orders", "17")
    tx.prepare("shop-1")
    with pytest.raises(PermissionDenied):
        reader.rollback_prepared("shop-1")
    writer.commit_prepared("shop-1")
    writer.transact(lambda tx: tx.publish("orders", "18"))
    with reader.lock("jobs/1") as lock, reader.subscribe("orders", "g", max_attempts=1) as orders:
        next(orders).nack()
        message = next(orders)
        reader.transact(lambda tx: (tx.fence(lock), tx.ack(message)))
    with secure.connect().subscribe("orders.dead", "g") as dead:
        assert (message.payload, next(dead).payload) == (b"18", b"17")
    for attempt in (
        lambda: next(reader.subscribe("orders2", "g")),
        lambda: reader.transact(lambda tx: tx.publish("orders", "forged")),
        lambda: reader.lock("jobs").acquire(),
        lambda: xa.recover(writer),
        writer.prepared,
    ):
        with pytest.raises(PermissionDenied):
            attempt()
    assert xa.recover(secure.connect(token=secure.add_user("tm", "write xa *"))) == (0, 0)


def test_a_saga_shows_the_right_that_its_worker_lacks(secure, caplog, monkeypatch):
    monkeypatch.setattr("kvstore.saga.worker.run._BLOCKED_SECONDS", 0.05)
    token, saga = secure.add_user("packer", "write saga pack"), Saga("pack")
    viewer = secure.add_user("clerk", "read saga pack")

    @saga.step(attempts=1, transactional=True)
    async def book(ctx):
        if ctx.input:
            ctx.tx.put(ctx.input, "")

    async def show():
        command = "--json", "saga", "show", "locking", "--type", "pack"
        return json.loads((await asyncio.to_thread(secure.kvctl, *command)).out)

    async def main():
        async with connect_aio(secure, token) as db, asyncio.timeout(40):
            working = asyncio.create_task(Worker(db, [saga]).run())
            await saga.start(db, "locking", locks=["shelf"])
            while caplog.text.count("cannot go on here") < 3:
                await asyncio.sleep(0.05)
            shown = await show()
            assert "packer lacks the right write --lock 'shelf'" in shown["waiting"]
            assert [moment["what"] for moment in shown["timeline"]] == ["blocked"]
            async with connect_aio(secure, viewer) as limited:
                reason = await diagnosis.waits_for(limited, await saga.get(limited, "locking"))
            assert reason.startswith(shown["waiting"]) and "cannot be seen" in reason

            await saga.start(db, "writing", "secret")
            assert "lacks the right write --prefix" in (await saga.wait(db, "writing")).error

            right = Right(level="WRITE", kind="LOCK", name=b"shelf")
            change = ChangeUserRequest(name="packer", grant=right)
            await asyncio.to_thread(lambda: secure.admin().change_user(change))
            assert (await saga.wait(db, "locking")).state == "completed"
            working.cancel()
            with pytest.raises(PermissionDenied):
                await Worker(db, [Saga("other")]).run()
            assert "a saga worker has stopped: user packer lacks" in caplog.text

    asyncio.run(main())


def test_sagas_and_feeds_work_with_just_their_rights(secure, tmp_path):
    rights = "write saga order", "write lock stock/*", "write feed f", "read prefix other/"
    token = secure.add_user("worker", *rights, "write topic flow")
    order, payroll, dance = Saga("order"), Saga("payroll"), Choreography("dance")

    @order.step(attempts=1)
    async def charge(ctx):
        if ctx.input:
            raise FinalFailure

    @charge.compensation(attempts=1)
    async def refund(ctx):
        raise OSError

    @payroll.step
    async def pay(ctx): ...

    async def main():
        async with connect_aio(secure, token) as db, asyncio.timeout(20):
            handled = asyncio.Event()

            @dance.on("flow")
            async def react(reaction):
                handled.set()

            async def begin(tx):
                dance.begin(tx, "1", "flow")

            sink = open_sink(f"file:{tmp_path / 'feed'}")
            works = Worker(db, [order]).run(), Feed(db, "f").run(b"other/", sink), dance.run(db)
            tasks = [*map(asyncio.create_task, works)]
            for id, fails, state in ("1", False, "completed"), ("2", True, "stuck"):
                await order.start(db, id, fails, locks=[f"stock/{id}"])
                assert (await order.wait(db, id)).state == state
            await db.transact(begin)
            await handled.wait()
            assert len([record async for record in operations.find(db, "order")]) == 2
            for attempt in (
                payroll.start(db, "1"),
                anext(operations.find(db)),
                anext(operations.find(db, "order2")),
                Worker(db, [payroll]).run(),
                Feed(db, "g").run(b"other/", sink),
            ):
                with pytest.raises(PermissionDenied):
                    await attempt
            assert all(task.cancel() for task in tasks)
            await asyncio.wait(tasks)

    secure.connect().put("other/2", "v")
    asyncio.run(main())
    assert "other/2" in (tmp_path / "feed").read_text()


def test_revoking_takes_effect_on_open_streams_at_every_node(secure):
    token = secure.add_user("bob", "read prefix news/", "read prefix weather/")
    clients = [secure.connect(id, token=token) for id in secure.ids]
    watches = [db.watch("news/") for db in clients]
    own = arguments.credentials(secure.config.certs / "client", token)
    with unary.channel(secure.address(3), own.certificates) as channel:
        request = kv_pb2.WatchRequest(span=Span(start=b"news/", end=b"news0")).SerializeToString()
        plain = channel.unary_stream("/kvstore.v1.KV/Watch")(request, 10, own.metadata)
        next(plain)
        assert secure.kvctl("user", "revoke", "bob", "--prefix", "news/").returncode == 0
        secure.connect().put("news/1", "not for bob")
        with pytest.raises(grpc.RpcError) as ending:
            for page in plain:
                assert b"not for bob" not in page
        assert ending.value.code() is grpc.StatusCode.PERMISSION_DENIED
    for watch, db in zip(watches, clients, strict=True):
        with pytest.raises(PermissionDenied):
            next(watch)
        assert db.get("weather/") is None
    secure.admin().change_user(ChangeUserRequest(name="bob", remove={}))
    for db in clients:
        with pytest.raises(PermissionDenied, match="revoked"):
            db.get("weather/")


def test_a_user_who_may_not_see_the_status_still_keeps_to_the_named_cluster(secure):
    id, other = secure.admin().status().cluster_id.hex(), {"KVSTORE_TOKEN": secure.other}
    refused = secure.kvctl("--cluster", "trial", "--timeout", 1, "split", "other/m", env=other)
    assert refused.returncode == 3 and "not to 'trial'" in refused.err
    assert b"other/m" not in [range.span.start for range in secure.admin().status().ranges]
    for command in "split", "merge":
        assert secure.kvctl("--cluster", id, command, "other/m", env=other).returncode == 0


def test_users_are_managed_with_kvctl_and_no_token_is_stored_or_logged(secure, tmp_path):
    script = "user add eve\nuser grant eve admin --prefix eve/\nuser token eve\nuser list --json\n"
    old, _, new, *listing = secure.kvctl(stdin=script).out.splitlines()
    eve = {"name": "eve", "rights": [{"level": "admin", "kind": "prefix", "name": "eve/"}]}
    assert eve in json.loads("".join(listing))
    (tmp_path / "token").write_text(new + "\r\n", encoding="utf-16")
    assert secure.kvctl("--token-file", tmp_path / "token", "split", "eve/m").returncode == 0
    refused = secure.kvctl("get", "eve/1", env={"KVSTORE_TOKEN": old})
    assert (refused.returncode, refused.err) == (
        3,
        "Error: the token is unknown, or has been revoked\n",
    )
    with pytest.raises(kvstore.ConditionFailed, match="no right on just 'eve'"):
        typo = Right(kind=Right.PREFIX, name=b"eve")
        secure.admin().change_user(ChangeUserRequest(name="eve", revoke=typo))

    secure.stop([2])
    secure.start([2])
    assert secure.connect(2, token=new).get("eve/1") is None
    for path in filter(lambda path: path.is_file(), secure.config.data_dir.rglob("*")):
        content = path.read_bytes()
        assert not [token for token in (old, new) if token.partition(":")[2].encode() in content]


def test_each_node_logs_the_changes_of_users_and_one_logs_who_asked(secure):
    boss = {"KVSTORE_TOKEN": secure.add_user("boss", "admin cluster")}
    script = "user add tom\nuser grant tom read --prefix $'a\\nb'\nuser token tom\n"
    script += "user revoke tom --prefix $'a\\nb'\nuser remove tom\n"
    assert secure.kvctl(stdin=script, env=boss).returncode == 0
    for id in secure.ids:
        assert re.findall(r": user 'tom' (.*)", secure.log(id)) == [
            "was added",
            r"gained the right read --prefix 'a\nb'",
            "has a new token",
            r"lost the right read --prefix 'a\nb'",
            "was removed",
        ]
    assert "user boss asks to change user 'tom' (remove)" in "".join(map(secure.log, secure.ids))
    assert secure.kvctl("user", "remove", "tom:hush").returncode == 2
    assert "hush" not in "".join(map(secure.log, secure.ids))


def test_denials_are_logged_within_bounds_and_as_plain_text(secure):
    flooder, quiet = (
        secure.connect(token=secure.add_user(name, "read prefix own/")) for name in ("fay", "quin")
    )
    for db, key in [*((flooder, f"\x1b[2J\n%s{n}") for n in range(300)), (quiet, "secret")]:
        with pytest.raises(PermissionDenied):
            db.get(key)
    log = "".join(map(secure.log, secure.ids))
    lines = [line for line in log.splitlines() if "user fay lacks" in line]
    assert 10 <= len(lines) <= 120 and r"read --prefix '\x1b[2J\n%s0'" in "".join(lines)
    assert "\x1b" not in log and "denied a call: user quin lacks the right read --prefix" in log


def test_a_bad_token_is_logged_with_its_origin_and_none_of_its_text(new_cluster, monkeypatch):
    monkeypatch.setenv("TZ", "XXX-5")
    began, cluster = datetime.now(UTC), new_cluster(nodes=1, certs="certs")
    with pytest.raises(PermissionDenied):
        cluster.connect(token="hush:hush").get("k")
    (line, *_) = (line for line in cluster.log(1).splitlines() if "denied" in line)
    assert "from 127.0.0.1: the token is unknown" in line and "hush" not in cluster.log(1)
    assert began < datetime.fromisoformat(line.split()[0]) < datetime.now(UTC)


@pytest.mark.parametrize(
    "args", [["--token-file", "ann:hush", "get", "k"], ["get", "k", "--token-file=ann:hush"]]
)
def test_a_token_in_place_of_its_file_is_not_echoed(args):
    done = kvctl(*args)
    assert done.returncode == 2 and "--token-file" in done.err and "hush" not in done.err


def test_a_client_is_told_what_is_wrong_with_its_certificates(secure, cluster, tmp_path):
    foreign = Cluster(tmp_path / "foreign", certs="certs").admin_certs
    mixed = shutil.copytree(foreign, tmp_path / "mixed")
    shutil.copy(secure.admin_certs / "ca.crt", mixed)
    for endpoint, certs, complaint in [
        (secure.address(1), "", "KVSTORE_CERTS"),
        (secure.address(1), foreign, "not accepted here"),
        (secure.address(1), mixed, "not trust this certificate"),
        (cluster.address(1), foreign, "not use TLS"),
    ]:
        with (
            kvstore.connect(endpoint, certs=certs, timeout=0.5) as db,
            pytest.raises(kvstore.Unavailable, match=complaint),
        ):
            db.get("secret")
    with pytest.raises(kvstore.InvalidRequest, match="only sent over TLS"):
        kvstore.connect(token=secure.other)
    with pytest.raises(kvstore.InvalidRequest, match=r"cannot read .*ca.crt"):
        kvstore.connect(certs=tmp_path)


@pytest.mark.parametrize("setting", ["listen", "http"])
def test_a_node_does_not_listen_beyond_loopback_without_tls(tmp_path, setting):
    address, other = free_addresses(2)
    beyond = other.replace("127.0.0.1", "0.0.0.0")
    (tmp_path / "cluster.toml").write_text(
        f'[[node]]\nid=1\naddress="{address}"\n{setting}="{beyond}"'
    )
    done = kvctl("serve", "--id", 1, cwd=tmp_path)
    assert done.returncode == 2 and "insecure = true" in done.err and "certs init" in done.err


def test_a_node_does_not_start_with_a_clients_certificate(new_cluster):
    cluster = new_cluster(nodes=1, start=False, certs="certs", log_format="json")
    shutil.copytree(cluster.admin_certs, cluster.config.certs_of(1), dirs_exist_ok=True)
    done = kvctl("serve", "--config", cluster.config_path, "--id", 1)
    assert done.returncode == 2 and "is not a node's" in json.loads(done.err)["message"]

    assert kvctl("certs", "init", "--renew", "--config", cluster.config_path).returncode == 0
    cluster.start([1])
    eventually(lambda: "serving" in cluster.log(1))
    assert {json.loads(line)["node"] for line in cluster.log(1).splitlines()} == {1}
