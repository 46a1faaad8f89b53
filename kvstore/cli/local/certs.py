"""Makes certificates."""

import click

from kvstore.cli.local.cluster import config_option, load_config
from kvstore.cli.session import Command, Session
from kvstore.errors import ConfigError
from kvstore.net.credentials import CERTIFICATE
from kvstore.net.ports import host_of


@click.group()
def certs() -> None:
    """Make the certificates for TLS."""


@certs.command(cls=Command)
@config_option
@click.option("--renew", is_flag=True, help="Replace those that exist, under the same authority.")
@click.option("--days", type=click.IntRange(1, 7000), default=825, show_default=True)
def init(session: Session, renew: bool, days: int) -> None:
    """Make an authority, and the certificates that are missing for the nodes and for clients."""
    from kvstore.net.authority import ADMIN, CLIENT, NODE, Authority

    config = load_config()
    if (folder := config.certs) is None:
        raise ConfigError('the configuration names no folder; put certs = "certs" in [cluster]')
    if not (folder / "authority").exists() and any(folder.glob(f"*/{CERTIFICATE}")):
        raise ConfigError(
            f"{folder} has certificates and not their authority; run this where that is kept"
        )
    try:
        authority = Authority(folder / "authority")
    except ValueError as error:
        raise ConfigError(str(error)) from None
    holders: list[tuple[str, str, list[str], str]] = [
        ("admin", ADMIN, [], "operators: it may do anything, and needs no token"),
        ("client", CLIENT, [], "all programs, each with a user's token"),
    ]
    for node in config.nodes:
        hosts = [host_of(address) for address in (node.address, node.http) if address]
        holders.append((f"node-{node.id}", NODE, hosts, f"node {node.id}, at {hosts[0]}"))
    folders = [(folder / "authority", authority.is_new, "nobody: keep it safe, and off the nodes")]
    for name, role, hosts, purpose in holders:
        if is_due := renew or not (folder / name / CERTIFICATE).exists():
            authority.issue(folder / name, role, days, hosts)
        folders.append((folder / name, is_due, purpose))
    documents = ({"folder": str(path), "made": made} for path, made, _ in folders)
    rows = ([path, "made" if made else "kept", purpose] for path, made, purpose in folders)
    session.report_list(documents, "FOLDER STATE FOR", rows)
