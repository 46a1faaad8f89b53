import json
import os
import subprocess

import pytest

from kvstore import Put
from kvstore.cli import output
from kvstore.cli.local.processes import LocalCluster, write_config
from kvstore.cli.shell import words
from kvstore.net.ports import free_addresses
from tests.harness.processes import KVCTL, kvctl

NASTY = b"\x1b[2J\x00\xff'\\\n\xc2\x9b\xe2\x80\xae"


def test_data_commands(cluster):
    script = """
    put ann 100          # a comment
    put "max power" 'it is "quoted"'
    add ann -30 --minimum 0
    get ann
    scan
    del --prefix m
    """
    assert cluster.kvctl(stdin=script).out.splitlines()[2:] == [
        "70",
        "70",
        "KEY        VALUE",
        "ann        70",
        'max power  it is "quoted"',
        "deleted 1 key",
    ]


def test_json_has_versions_as_strings(cluster, db):
    version = json.loads(cluster.kvctl("--json", "put", "json", "v").out)["version"]
    assert version == str(db.entry("json").version)
    entry = {"key": "json", "value": "v", "version": version}
    assert json.loads(cluster.kvctl("get", "json", "--json").out) == entry
    assert json.loads(cluster.kvctl("--json", "scan").out) == [entry]
    assert json.loads(cluster.kvctl("--json", "history", "json").out) == [entry]
    assert json.loads(cluster.kvctl("--json", "scan", "none").out) == []


@pytest.mark.parametrize(
    ("args", "status", "message"),
    [
        (["get", "missing"], 1, "key 'missing' was not found"),
        (["put", "text", "v", "--if-version", "0"], 1, "already exists"),
        (["add", "text", "1"], 2, "not an integer"),
        (["put", "k" * 1025, "v"], 2, "1,024 bytes"),
        (["put", "k", "--fiel"], 2, "--file"),
        (["get", "k", "--at", "yesterday"], 2, "is not a version"),
        (["transfer", "k", "--to", "9"], 2, "choose from 1, 2, 3"),
    ],
    ids=range(7),
)
def test_errors_are_one_line_and_have_their_status(cluster, db, args, status, message):
    db.put("text", "abc")
    done = cluster.kvctl(*args)
    assert (done.returncode, done.out, done.err.count("\n")) == (status, "", 1)
    assert message in done.err


@pytest.mark.parametrize("command", [["get", "k"], ["status"]])
def test_no_reachable_node(command):
    (address,) = free_addresses(1)
    done = kvctl("--endpoints", address, "--timeout", "300ms", *command)
    assert done.returncode == 3
    assert done.err.splitlines() == [
        f"Error: no node answered at {address}.",
        "Start a local cluster with `kvctl cluster start`, or pass --endpoints.",
    ]


def test_binary_has_a_way_in_and_out_and_never_reaches_the_terminal(cluster, db):
    cluster.kvctl("put", "--escapes", r"\xff\x00", "--file", "-", stdin=NASTY)
    assert db.get(b"\xff\x00") == NASTY
    assert cluster.kvctl("get", "--escapes", r"\xff\x00", "--raw").stdout == NASTY
    shown = cluster.kvctl(stdin=r"scan" "\n" r"get $'\xff\x00'" "\n" r"history $'\xff\x00'").out
    assert shown.replace("\n", "").isprintable() and shown.count(r"\x1b[2J") == 3
    assert json.loads(cluster.kvctl("--json", "scan").out)[0]["key"] == {"base64": "/wA="}


@pytest.mark.parametrize("data", [NASTY, b"$'x'", bytes(range(256))], ids=range(3))
def test_what_is_shown_can_be_typed_back(data):
    assert [os.fsencode(word) for word in words.split(output.show(data))] == [data]


def test_proxy_variables_do_not_apply(cluster):
    proxy = f"http://{free_addresses(1)[0]}"
    env = {"http_proxy": proxy, "grpc_proxy": proxy, "no_proxy": ""}
    assert cluster.kvctl("add", "n", 1, env=env).out == "1\n"


def test_text_stays_text(cluster, db):
    cluster.kvctl("put", "--", "-k", r"C:\new $HOME")
    assert db.get("-k") == rb"C:\new $HOME"
    assert cluster.kvctl("get", "--", "-k").out == "C:\\new $HOME\n"


def test_text_comes_out_the_same_in_an_ascii_locale(cluster, db):
    db.put("k", "é")
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert cluster.kvctl("get", "k", env=env).out == "é\n"


def test_a_script_stops_at_its_first_error_and_rolls_back(cluster, db):
    done = cluster.kvctl(stdin="put a 1\nbegin\nput b 1\nget missing\ncommit\nput c 1\n")
    assert (done.returncode, done.err) == (1, "Error: line 4: key 'missing' was not found\n")
    assert [entry.key for entry in db.scan()] == [b"a"]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (b"begin\nput a 1\n", "ended before `commit`"),
        (b"put a 1\nput b 'open\n", "line 2: the quote in column 7 is never closed"),
        (b"put a 1\nput b caf\xe9\n", "line 2 is not UTF-8"),
    ],
)
def test_a_broken_script_writes_nothing(cluster, db, script, message):
    done = cluster.kvctl(stdin=script)
    assert done.returncode == 2 and message in done.err
    assert list(db.scan()) == []


def test_a_script_saved_on_windows(cluster, db):
    cluster.kvctl(stdin="begin\r\nput ann é\r\nput zoe 1\r\ncommit\r\n".encode("utf-16"))
    assert db.get_many(["ann", "zoe"]) == ["é".encode(), b"1"]


def test_status_ranges_txns_and_transfer(cluster, db):
    db.atomic(Put("ann", ""), Put("zoe", ""))
    for node in 3, 2:
        assert cluster.kvctl("transfer", "max", "--to", node).returncode == 0
        ranges = json.loads(cluster.kvctl("--json", "ranges").out)
        expected = {"id": 2, "start": "h", "end": "p", "leader": node, "replicas": [1, 2, 3]}
        assert expected.items() <= ranges[1].items()
    assert [(r["start"], r["end"]) for r in ranges] == [("", "h"), ("h", "p"), ("p", None)]
    assert cluster.kvctl("status").out.count(" up ") == 3
    assert json.loads(cluster.kvctl("--json", "txns").out) == []


def test_a_local_clusters_life(new_cluster):
    cluster = new_cluster(start=False)

    def run(*args):
        done = kvctl("--json", "cluster", *args, cwd=cluster.config_path.parent)
        return done.returncode, [node["running"] for node in json.loads(done.out)]

    assert run("start") == run("start") == (0, [True] * 3)
    cluster.kvctl("put", "k", "v")
    assert run("kill", 2) == run("status") == (0, [True, False, True])
    assert run("restart", 2) == (0, [True] * 3)
    assert run("stop") == (0, [False] * 3)
    assert run("status")[0] == 3
    assert run("restart", 1) == (0, [True, False, False])
    assert run("restart", 3) == (0, [True, False, True])
    assert cluster.kvctl("get", "k").out == "v\n"

    (cluster.config.data_dir / "notes.txt").write_text("not the nodes'")
    assert kvctl("cluster", "destroy", "--config", cluster.config_path).returncode == 0
    assert os.listdir(cluster.config.data_dir) == ["notes.txt"]
    assert not any(map(LocalCluster(cluster.config_path).pid, cluster.ids))


@pytest.mark.parametrize("command", ["start", "stop", "destroy"])
def test_another_clusters_nodes_in_the_same_data_dir_are_left_alone(cluster, tmp_path, command):
    other = write_config(
        tmp_path / "other.toml", free_addresses(3), data_dir=str(cluster.config.data_dir)
    )
    done = kvctl("cluster", command, "--config", other)
    assert done.returncode == 2 and "belongs to another cluster" in done.err
    assert all(map(cluster.pid, cluster.ids))


def test_a_closed_pipe_is_not_mistaken_for_not_found(cluster, db):
    db.atomic(*(Put(f"k{n}", "v" * 1000) for n in range(500)))
    command = [*KVCTL, "--endpoints", cluster.address(1), "scan"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as scan:
        scan.stdout.close()
        assert (scan.stderr.read(), scan.wait()) == (b"", 141)


def test_the_demo_passes_and_leaves_nothing(tmp_path):
    done = kvctl("cluster", "demo", cwd=tmp_path, env={"TMPDIR": str(tmp_path)})
    assert done.returncode == 0, done.out + done.err
    assert "SIGKILL" in done.out and "OK: all 900 balances match" in done.out
    assert os.listdir(tmp_path) == []


def test_watch_ttl_and_idempotency_keys(cluster, db):
    start = db.put("other", "")
    script = "put ann $'\\x1b[2J' --ttl 100ms\n" + "add amy 1 --idempotency-key once\n" * 2
    assert cluster.kvctl(stdin=script).out.splitlines()[1:] == ["1", "1"]
    lines = cluster.kvctl("watch", "an", "--after", start, "--limit", 2).out.splitlines()
    assert [line.partition(" ")[2] for line in lines] == ["put ann $'\\x1b[2J'", "del ann"]
    commit = json.loads(cluster.kvctl("--json", "watch", "am", "--after", start, "--limit", 1).out)
    assert commit["changes"] == [{"key": "amy", "old": None, "new": "1"}]


def test_lock_runs_a_command_with_a_token_and_passes_its_status_on(cluster, db):
    done = cluster.kvctl("lock", "job", "--", "sh", "-c", "echo $KVSTORE_LOCK_TOKEN; exit 7")
    assert (done.returncode, done.err) == (7, "")
    with db.lock("job", timeout=5) as lock:
        assert lock.token > int(done.out)
        assert cluster.kvctl("lock", "job", "--wait", "0.2", "--", "true").returncode == 3
    missing = cluster.kvctl("lock", "job", "--", "no-such-command")
    assert missing.returncode == 2 and "no-such-command: No such file" in missing.err


def test_lock_stops_its_command_when_the_lock_is_lost(cluster):
    freeze_kvctl = "kill -STOP $PPID; sleep 1.5; kill -CONT $PPID; exec sleep 100"
    done = cluster.kvctl("lock", "lost", "--ttl", "1s", "--", "sh", "-c", freeze_kvctl)
    assert done.returncode == 1 and "lock 'lost' was lost" in done.err


def test_bench_measures_each_kind_of_call_and_leaves_nothing_behind(cluster, db):
    db.put("kvctl-bench/mine", "kept")
    done = cluster.kvctl("--json", "bench", "--seconds", "0.2", "--callers", 8, "--keys", 50)
    results = json.loads(done.out)
    assert [result["name"] for result in results] == ["put", "get", "add", "transfer"]
    assert all(result["calls"] >= 8 and result["p50_ms"] > 0 for result in results)
    assert [entry.key for entry in db.scan()] == [b"kvctl-bench/mine"]
