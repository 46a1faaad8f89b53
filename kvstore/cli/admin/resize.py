"""Commands that change a cluster. Each returns when its change is complete."""

import sys
import time
from collections.abc import Iterable

import click

from kvstore.cli.session import Command, Session, escapes_option
from kvstore.text import format_size, quote
from kvstore.v1.admin_pb2 import Progress

_NODE_ID = click.IntRange(1, 2**31 - 1)
_QUIET_SECONDS = 2.0


@click.command(cls=Command)
@click.argument("key")
@click.option("--to", type=_NODE_ID, required=True, metavar="N", help="The new leader.")
@escapes_option
def transfer(session: Session, key: str, to: int) -> None:
    """Make a node the leader of a key's range."""
    session.admin.transfer(session.data(key), to)
    session.report(f"node {to} leads the range of {quote(session.data(key))}", leader=to)


@click.command(cls=Command)
@click.argument("key")
@escapes_option
def split(session: Session, key: str) -> None:
    """Make a range begin at a key. The boundary stays until you merge it."""
    session.admin.split(data := session.data(key))
    session.report(f"a range begins at {quote(data)}", key=data, boundary=True)


@click.command(cls=Command)
@click.argument("key")
@escapes_option
def merge(session: Session, key: str) -> None:
    """Join the range that begins at a key to the one before it."""
    _follow(session.admin.merge(data := session.data(key)))
    session.report(f"no range begins at {quote(data)}", key=data, boundary=False)


@click.group()
def node() -> None:
    """Add, drain and remove nodes."""


@node.command(cls=Command)
@click.option("--id", type=_NODE_ID, required=True, metavar="N", help="One never used before.")
@click.option("--address", required=True, metavar="HOST:PORT", help="What others will dial.")
@click.option("--zone", default="", metavar="NAME", help="Replicas are spread over zones.")
def add(session: Session, id: int, address: str, zone: str) -> None:
    """Let a node join, or call off its draining."""
    admin = session.admin
    _follow(admin.add_node(id, address, zone))
    is_up = any(node.id == id and node.up for node in admin.status().nodes)
    advice = "" if is_up else f"; start it with `kvctl serve --config FILE --id {id} --join`"
    session.report(f"added node {id}{advice}", id=id, up=is_up)


@node.command(cls=Command)
@click.argument("id", type=_NODE_ID, metavar="N")
def drain(session: Session, id: int) -> None:
    """Move all replicas off a node, and give it no more."""
    _follow(session.admin.drain_node(id))
    session.report(f"node {id} has no replicas", id=id, drained=True)


@node.command(cls=Command)
@click.argument("id", type=_NODE_ID, metavar="N")
def remove(session: Session, id: int) -> None:
    """Drain a node, alive or dead, and take it out for good. If it is running, it stops."""
    _follow(session.admin.remove_node(id))
    session.report(f"removed node {id}", id=id, removed=True)


def _follow(change: Iterable[Progress]) -> None:
    """Report on standard error, once the change has proved to be a long one."""
    shown, shown_at = "", time.monotonic()
    for progress in change:
        line = (
            f"replicas left to move: {progress.replicas_left} ({format_size(progress.bytes_left)})"
        )
        if line != shown and time.monotonic() - shown_at > _QUIET_SECONDS:
            if not shown:
                print("This goes on in the cluster even if you stop waiting.", file=sys.stderr)
            print(line, file=sys.stderr)
            shown, shown_at = line, time.monotonic()
