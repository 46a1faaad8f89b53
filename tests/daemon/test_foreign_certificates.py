"""Certificates that `kvctl certs init` has not made."""

import codecs
import shutil
from ipaddress import ip_network

import pytest
from cryptography import x509

import kvstore
from kvstore import config
from kvstore.client import arguments
from kvstore.client.admin import Admin
from kvstore.net.authority import ADMIN, NODE, expiry_of
from kvstore.net.credentials import Certificates
from tests.harness.certificates import CLIENT, SERVER, authority, issue, write
from tests.harness.processes import Cluster, kvctl

ROOT = authority("root", key="Ed25519")
MIDDLE = authority("middle", ROOT, key="P-521", days=(-1, 10))
ONLY_ENCIPHERS = x509.KeyUsage(False, False, True, *[False] * 6)
ONLY_LOOPBACK = x509.NameConstraints([x509.IPAddress(ip_network("127.0.0.0/8"))], None)


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    """Each node's folder is laid out in another of the usual ways."""
    cluster = Cluster(tmp_path_factory.mktemp("foreign"), certs="certs")
    cluster.config_path.write_text(
        cluster.config_path.read_text().replace("127.0.0.1", "LOCALHOST")
    )
    cluster.config = config.load(cluster.config_path)
    cluster.endpoints = [*map(cluster.address, cluster.ids)]
    certs, hosts = cluster.config.certs, [x509.DNSName("LocalHost")]
    shutil.rmtree(certs)
    write(certs / "node-1", [ROOT], [issue(NODE, MIDDLE, hosts=hosts), MIDDLE])
    write(certs / "node-2", [MIDDLE], [issue(NODE, MIDDLE, "RSA-2048", hosts=hosts), MIDDLE])
    write(certs / "node-3", [ROOT, MIDDLE], [issue(NODE, MIDDLE, "P-384", (), hosts), MIDDLE, ROOT])
    write(certs / "admin", [ROOT], [issue(ADMIN, MIDDLE, uses=[CLIENT]), MIDDLE])
    for path in (certs / "node-3").iterdir():
        path.write_bytes(codecs.BOM_UTF8 + path.read_bytes().replace(b"\n", b"\r\n"))
    try:
        cluster.start(cluster.ids)
        yield cluster
    finally:
        cluster.close()


def test_a_cluster_forms_with_an_intermediate_authority_and_a_host_in_capitals(foreign):
    for id in foreign.ids:
        assert foreign.connect(id).add("visits", 1) == id


def test_a_chain_expires_with_its_first_certificate_to_do_so(tmp_path):
    own = Certificates.load(write(tmp_path, [ROOT], [issue(NODE, MIDDLE), MIDDLE]))
    assert expiry_of(own) == MIDDLE.certificate.not_valid_after_utc


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": "Ed25519"}, "key of type Ed25519"),
        ({"uses": [SERVER]}, "lacks the extended key usage clientAuth"),
    ],
)
def test_a_client_is_told_why_no_node_takes_its_certificate(foreign, tmp_path, options, cause):
    certs = write(tmp_path, [ROOT], [issue(ADMIN, ROOT, **options)])
    admin = Admin(foreign.endpoints, 1, arguments.credentials(certs, ""))
    with pytest.raises(kvstore.Unavailable, match=cause):
        admin.status()
    if "key" not in options:  # only grpcio minds the key's type, and it does not serve this call
        with (
            kvstore.connect(foreign.endpoints, certs=certs, timeout=1) as db,
            pytest.raises(kvstore.Unavailable, match=cause),
        ):
            db.get("visits")


def test_a_node_does_not_start_with_a_certificate_that_cannot_work(new_cluster):
    cluster = new_cluster(start=False, certs="certs")
    write(cluster.config.certs_of(1), [ROOT], [issue(NODE, ROOT, uses=[SERVER])])
    done = kvctl("serve", "--config", cluster.config_path, "--id", 1)
    assert done.returncode == 2 and "lacks the extended key usage clientAuth" in done.err
    assert not cluster.config.data_dir.exists()


def test_a_lone_node_calls_nobody_and_so_can_do_without_client_auth(new_cluster, tmp_path):
    cluster = new_cluster(1, start=False, certs="certs")
    write(cluster.config.certs_of(1), [ROOT], [issue(NODE, ROOT, uses=[SERVER])])
    cluster.spawn(1)
    certs = write(tmp_path, [ROOT], [issue(ADMIN, ROOT)])
    with kvstore.connect(cluster.endpoints, certs=certs, timeout=30) as db:
        assert db.add("visits", 1) == 1


def under(**options):
    middle = authority("middle", ROOT, **options)
    return [issue(NODE, middle), middle]


@pytest.mark.parametrize(
    ("chain", "cause"),
    [
        ([issue(NODE, ROOT, "Ed25519")], "key of type Ed25519, and gRPC takes only RSA, P-256"),
        ([issue(NODE, ROOT, "P-521")], "key of type P-521"),
        ([issue(NODE, ROOT, uses=[CLIENT])], "lacks the extended key usage serverAuth"),
        ([issue(NODE, ROOT, extensions=[ONLY_ENCIPHERS])], "lacks the key usage digitalSignature"),
        ([issue(NODE, ROOT, days=(1, 2))], "is not valid before"),
        ([issue(NODE, ROOT, days=(-2, -1))], "expired on"),
        ([issue(NODE, ROOT, hosts=[x509.DNSName("127.0.0.1")])], "does not name 127.0.0.1"),
        ([issue(NODE, MIDDLE)], "lacks the intermediate certificates"),
        ([issue(NODE, authority("root"))], "was not issued by the ca.crt"),
        (under(days=(-2, -1)), "not valid: certificate has expired"),
        (under(key="Ed448"), "issuer 'CN=middle' with a key of type Ed448"),
        (under(extensions=[ONLY_LOOPBACK]), "name constraints on IP addresses"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_fault_of_a_nodes_certificate_is_named(tmp_path, chain, cause):
    from kvstore.daemon.tls import fault_of_node

    own = Certificates.load(write(tmp_path, [ROOT], chain))
    assert cause in fault_of_node(own, "127.0.0.1")


def test_a_folder_that_cannot_be_loaded_is_refused_by_cause(tmp_path):
    leaf = issue(ADMIN, MIDDLE)
    for chain, cause in [
        ([issue(ADMIN, ROOT, "RSA-1024")], "RSA needs 2,048 bits"),
        ([leaf._replace(certificate=MIDDLE.certificate), leaf], "not the key of the first"),
    ]:
        with pytest.raises(kvstore.InvalidRequest, match=cause):
            kvstore.connect(certs=write(tmp_path, [ROOT], chain))
