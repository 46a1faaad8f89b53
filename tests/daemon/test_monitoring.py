import re
import shutil
import socket
from contextlib import suppress

import pytest

from kvstore import Conflict
from kvstore.client import records
from kvstore.saga import Saga
from kvstore.v1.records_pb2 import FeedPosition
from tests.harness.browser import chromium
from tests.harness.pages import get, samples_at
from tests.harness.processes import ROOT, Cluster, eventually

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """With a conflict behind it, a saga, a feed that is behind, and a prepared transaction."""
    cluster = Cluster(tmp_path_factory.mktemp("busy"), http=True, splits=[MARKUP, "p"])
    try:
        cluster.start(cluster.ids)
        db, order = cluster.connect(), Saga("order")
        order.step(lambda ctx: None, name="charge")
        db.run(lambda inner: order.start(inner, "17"))
        position = FeedPosition(prefix=MARKUP.encode(), version=db.put("ann", "1") - 60 * 10**9)
        db.run(
            lambda inner: inner.records.write(records.put(b"faudit", position.SerializeToString()))
        )
        with pytest.raises(Conflict), db.transaction() as tx:
            tx.put("ann", tx.get("ann"))
            db.put("ann", "2")
        (tx := db.transaction()).put("zoe", "1")
        tx.prepare(MARKUP)
        yield cluster
    finally:
        cluster.close()


def samples(cluster):
    return [sample for id in cluster.ids for sample in samples_at(cluster, id)]


def test_metrics_tell_what_has_happened(busy):
    def values(name, **labels):
        named = (s for s in samples(busy) if s.name == f"kvstore_{name}")
        return [s.value for s in named if labels.items() <= s.labels.items()]

    assert sum(values("conflicts_total")) == 1
    assert sum(values("call_seconds_count", kind="commit")) == 6
    assert sum(values("elections_total")) >= sum(values("leaders")) == 4
    assert min(values("sync_seconds_sum")) > 0 and max(values("oldest_lock_seconds")) > 0
    assert values("sagas", type="order", state="running") == [1] * 3
    assert [60 < lag < 120 for lag in values("feed_lag_seconds", feed="audit")] == [True] * 3
    assert [abs(offset) < 0.25 for offset in values("clock_offset_seconds")] == [True] * 9


def test_the_manual_names_just_the_metrics_that_there_are(busy):
    served = {re.sub("_(bucket|sum|count)$", "", s.name) for s in samples(busy)}
    listed = set(re.findall(r"kvstore_\w+", (ROOT / "docs/monitoring.md").read_text()))
    listed = {name.removesuffix("_bucket") for name in listed}
    only_with_tls = "kvstore_certificate_expiry_timestamp_seconds"
    assert listed == {name for name in served if name.startswith("kvstore")} | {only_with_tls}


def test_bad_http_requests_do_no_harm(busy):
    host, _, port = busy.config.node(1).http.partition(":")
    for request in b"", b"\r\n\r\n", b"\x16\x03\xff" * 9999, b"POST / HTTP/1.1\r\n\r\n":
        with socket.create_connection((host, int(port))) as raw, suppress(ConnectionError):
            raw.sendall(request)
    assert get(busy, 1, "/../../cluster.toml")[0] == 404
    assert get(busy, 1, "/", Host="rebound.example")[0] == 403
    assert get(busy, 1, "/healthz") == (200, "ok\n") and "Traceback" not in busy.log(1)


@pytest.mark.skipif(
    not shutil.which("chromedriver"), reason="Chromium and its driver are not installed"
)
def test_the_dashboard_shows_the_cluster_and_a_killed_node(busy, tmp_path):
    def text(id):
        return browser.execute_script("return document.getElementById(arguments[0]).innerText", id)

    db = busy.connect()
    with chromium(tmp_path) as browser:
        browser.get(busy.dashboard(1))
        eventually(lambda: text("verdict") == "All is well.")
        eventually(lambda: db.put("ann", "3") and re.search("writes [1-9]", text("throughput")))
        eventually(lambda: "order\t1" in text("sagas") and "audit" in text("feeds"))
        assert all(MARKUP in text(part) for part in ("ranges", "prepared", "feeds"))
        assert browser.execute_script("return document.images.length") == 0

        busy.kill([3])
        eventually(lambda: "Node 3 is down." in text("verdict"))
        assert re.search(r"^3\t.*\tdown\t", text("nodes"), re.M)
        assert browser.get_log("browser") == []
        busy.start([3])
