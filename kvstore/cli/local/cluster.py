"""Commands that run nodes on this machine. They import the server only when they are used."""

import logging
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kvstore import NodeError, Unavailable, config
from kvstore.cli import exits
from kvstore.cli.session import Command, Session
from kvstore.client.cluster_pin import DEFAULT_ENDPOINTS

if TYPE_CHECKING:
    from kvstore.cli.local.processes import LocalCluster

_DEFAULT_CONFIG = Path("cluster.toml")
_DEFAULT_HTTP = ["127.0.0.1:7501", "127.0.0.1:7502", "127.0.0.1:7503"]


def _remember_config(ctx: click.Context, param: click.Parameter, path: Path | None) -> None:
    if path is not None:
        ctx.meta["config"] = path


config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    metavar="FILE",
    expose_value=False,
    callback=_remember_config,
    help=f"The cluster's configuration.  [default: {_DEFAULT_CONFIG}]",
)


def _given_config() -> Path | None:
    return click.get_current_context().meta.get("config")


def load_config() -> config.Config:
    return config.load(_given_config() or _DEFAULT_CONFIG)


def _local_cluster() -> "LocalCluster":
    from kvstore.cli.local.processes import LocalCluster

    local = LocalCluster(_given_config() or _DEFAULT_CONFIG)
    local.check_directories()
    return local


@click.command(cls=Command)
@config_option
@click.option("--id", type=int, required=True, metavar="N", help="Which of its nodes to be.")
@click.option("--join", is_flag=True, help="On a first start, join a cluster and found none.")
def serve(session: Session, id: int, join: bool) -> None:
    """Run one node in the foreground. With --json, it logs JSON Lines."""
    from kvstore.daemon import process

    settings = load_config()
    if session.json:
        settings = replace(settings, log_format="json")
    if id not in [node.id for node in settings.nodes] and (
        address := _address_of(id, settings, join)
    ):
        settings = replace(settings, nodes=(*settings.nodes, config.NodeConfig(id, address)))
    try:
        process.serve(settings, id, join=join)
    except NodeError as error:
        if settings.log_format != "json":
            raise
        logging.getLogger("kvstore").error("%s", error)
        raise click.exceptions.Exit(exits.BAD_INPUT) from None


def _address_of(id: int, settings: config.Config, join: bool) -> str | None:
    """For a node that the file does not list: from its last run, or else from the cluster."""
    from kvstore.cli.local.processes import admin_as_node, identity_in

    if identity := identity_in(settings.directory_of(id)):
        return identity.node.address
    if not join:
        return None
    admin = admin_as_node(settings, id, [node.address for node in settings.nodes], 5)
    for node in admin.status().nodes:
        if node.id == id:
            return node.address
    raise click.UsageError(f"the cluster has no node {id}; run `kvctl node add` first")


@click.group()
@config_option
def cluster() -> None:
    """Run a cluster on this machine."""


@cluster.command(cls=Command)
@config_option
def start(session: Session) -> None:
    """Start the nodes in the background, and wait until they serve."""
    from kvstore.cli.local.processes import write_config

    if _given_config() is None and not _DEFAULT_CONFIG.exists():
        write_config(
            _DEFAULT_CONFIG, DEFAULT_ENDPOINTS, _DEFAULT_HTTP, data_dir="data", splits=["h", "p"]
        )
        click.echo(f"Wrote {_DEFAULT_CONFIG} for three nodes, since there was none.", err=True)
    local = _local_cluster()
    local.start(local.ids)
    _show(session, local)
    if session.json:
        return
    if dashboard := next(filter(None, map(local.dashboard, local.ids)), None):
        print(f"Dashboard: {dashboard}")
    if local.endpoints != DEFAULT_ENDPOINTS:
        print(f"To use it: export KVSTORE_ENDPOINTS={','.join(local.endpoints)}")
    if local.config.certs is not None:
        print(f"To be its admin: export KVSTORE_CERTS={local.config.certs / 'admin'}")


@cluster.command(cls=Command)
@config_option
def stop(session: Session) -> None:
    """Stop the nodes. Their data stays."""
    local = _local_cluster()
    local.stop(local.ids)
    _show(session, local)


@cluster.command(cls=Command)
@config_option
def status(session: Session) -> None:
    """Show which nodes are running."""
    local = _local_cluster()
    _show(session, local)
    if not any(map(local.pid, local.ids)):
        raise Unavailable("no node is running; start them with `kvctl cluster start`")


@cluster.command(cls=Command)
@click.argument("node", type=int)
@config_option
def kill(session: Session, node: int) -> None:
    """End a node with SIGKILL, as a crash would."""
    local = _local_cluster()
    local.kill([node])
    _show(session, local)


@cluster.command(cls=Command)
@click.argument("node", type=int)
@config_option
def restart(session: Session, node: int) -> None:
    """Stop a node if it is running, and start it."""
    local = _local_cluster()
    local.stop([node])
    local.start([node])
    _show(session, local)


@cluster.command(cls=Command)
@config_option
@click.option("--yes", is_flag=True, help="Do not ask first, even on a terminal.")
def destroy(session: Session, yes: bool) -> None:
    """Stop the nodes and delete their data."""
    local = _local_cluster()
    folder = local.config.data_dir
    if not yes and sys.stdin.isatty():
        click.confirm(f"Delete the nodes' data in {folder}?", abort=True)
    local.destroy()
    session.report(f"deleted the nodes' data in {folder}", deleted=str(folder))


@cluster.command()
@config_option
def demo() -> None:
    """Run transfers on a throwaway cluster, kill a leader, and check every balance.

    --config lends it only the number of nodes and of replicas.
    """
    from kvstore.cli.local.demo import run

    model = config.load(path) if (path := _given_config()) else None
    nodes, replicas = (len(model.nodes), model.replicas) if model else (3, 3)
    if min(nodes, replicas) < 3:
        raise click.UsageError("the demo kills a node, so it needs three nodes and three replicas")
    if not run(nodes, replicas):
        raise click.exceptions.Exit(1)


def _show(session: Session, local: "LocalCluster") -> None:
    nodes = [(node.id, node.address, local.pid(node.id)) for node in local.config.nodes]
    documents = (
        {
            "id": id,
            "address": address,
            "running": pid is not None,
            "pid": pid,
            "dashboard": local.dashboard(id),
        }
        for id, address, pid in nodes
    )
    rows = (
        [id, address, "running" if pid else "stopped", pid or "-", local.log_path(id)]
        for id, address, pid in nodes
    )
    session.report_list(documents, "NODE ADDRESS STATE PID LOG", rows)
