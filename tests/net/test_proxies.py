"""Clients that reach a node only through a real nginx."""

import re
from types import SimpleNamespace

import pytest
from cryptography import x509

import kvstore
from kvstore import config
from kvstore.client.transport.connection import NoResponse
from kvstore.net.authority import ADMIN, CLIENT, NODE
from kvstore.net.ports import free_addresses
from kvstore.v1.kv_pb2 import Request
from tests.harness.certificates import LOOPBACK, authority, issue, write
from tests.harness.nginx import NGINX, nginx
from tests.harness.processes import ROOT, Cluster, eventually, kvctl

pytestmark = pytest.mark.skipif(NGINX is None, reason="nginx is not installed")

BIG = bytes(range(256)) * 8192


def documented(number, front, *backs):
    text = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/proxies.md").read_text(), re.S)[number]
    for id, back in enumerate(backs, 1):
        text = text.replace(f"db{id}.example:7401", back)
    return text.replace("proxy.example:7400", front)


def hide(cluster, front):
    """Have its node give out the proxy's address, or clients would go round the proxy."""
    back, path = cluster.address(1), cluster.config_path
    path.write_text(path.read_text().replace(f'"{back}"', f'"{front}"\nlisten = "{back}"'))
    cluster.config, cluster.endpoints = config.load(path), [front]
    return back


@pytest.fixture(scope="module")
def proxies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxies")
    cluster = Cluster(folder / "cluster", nodes=1)
    good, default, orphan, http_1, dead = free_addresses(5)
    back = hide(cluster, default)
    servers = documented(0, good, dead, back, dead) + "".join(
        f"server {{ listen {front}; location / {{ grpc_pass {to}; }} }}"
        for front, to in [(f"{default} http2", back), (f"{orphan} http2", dead), (http_1, back)]
    )
    with nginx(folder, servers, good):
        try:
            cluster.start([1])
            yield SimpleNamespace(
                good=good, default=default, orphan=orphan, http_1=http_1, log=folder / "error.log"
            )
        finally:
            cluster.close()


def test_the_documented_proxy_carries_big_values_watches_and_admin_calls(proxies):
    refusals = proxies.log.read_text().count("too large")
    with kvstore.connect(proxies.good) as db, db.watch("big/") as watch:
        for key in "big/1", "big/2", "big/3":
            db.put(key, BIG)
            assert db.get(key) == BIG and next(watch).changes[0].new == BIG
    assert kvctl("--endpoints", proxies.good, "verify").returncode == 0
    assert proxies.log.read_text().count("too large") == refusals


def test_the_status_of_a_proxy_without_its_node_is_named(proxies):
    status = r"nginx.* answered with HTTP status 502 \(Bad Gateway\)"
    with (
        kvstore.connect(proxies.orphan, timeout=0.5) as db,
        pytest.raises(kvstore.Unavailable, match=f"{status}; nothing was written"),
    ):
        db.put("k", "v")
    done = kvctl("--endpoints", proxies.orphan, "--timeout", "0.5", "status")
    assert done.returncode == 3 and re.search(status, done.err)


def test_a_proxy_without_http_2_is_named(proxies):
    with (
        kvstore.connect(proxies.http_1, timeout=0.5) as db,
        pytest.raises(kvstore.Unavailable, match="in HTTP/1 with status 400"),
    ):
        db.get("k")


def test_a_write_that_the_body_limit_cuts_short_is_known_not_to_be_applied(proxies):
    async def send_once(db):
        """With resending, the time may be up while a sending is under way, which leaves doubt."""
        session, request = db.records.session, Request(commit={"ops": [{"key": b"k", "put": BIG}]})
        await db.get("k")
        return await session.on_loop().pool.pick(b"").send(request, session.deadline(30))

    with kvstore.connect(proxies.default) as db:
        assert db.run(send_once) is NoResponse.NOT_SENT
        with pytest.raises(kvstore.Error, match=r"HTTP status 413.*client_max_body_size"):
            db.put("k", BIG, timeout=1)
        assert db.get("k") is None


def test_the_documented_proxy_with_tls_keeps_each_user_to_their_rights(new_cluster, tmp_path):
    cluster, root = new_cluster(nodes=1, start=False, name="n", certs="certs"), authority("root")
    certs, (front, dead) = cluster.config.certs, free_addresses(2)
    hosts = LOOPBACK, x509.DNSName("nodes.example")
    for folder, name in ("node-1", NODE), ("admin", ADMIN), ("client", CLIENT), ("proxy", "proxy"):
        write(certs / folder, [root], [issue(name, root, hosts=hosts)])
    cluster.start([1])
    token = cluster.add_user("ann", "write prefix ann/")
    cluster.stop([1])
    back = hide(cluster, front)
    cluster.spawn(1)
    servers = documented(1, front, dead, back, dead).replace("/etc/kvstore", str(certs))
    eventually(lambda: cluster.log(1).count("serving") == 2)
    with nginx(tmp_path, servers, front):
        db = cluster.connect(token=token)
        db.put("ann/big", BIG)
        assert db.get("ann/big") == BIG
        with pytest.raises(kvstore.PermissionDenied, match="lacks the right"):
            db.get("zoe")
        with pytest.raises(kvstore.PermissionDenied, match="needs a token"):
            cluster.connect().get("zoe")
