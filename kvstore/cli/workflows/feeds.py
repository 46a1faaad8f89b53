"""Commands that send changes or messages to a sink, until they are stopped."""

import asyncio
import logging
import os
import signal
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import click

import kvstore
from kvstore.cli.session import (
    Command,
    NotFound,
    OutputClosed,
    Session,
    escapes_option,
)
from kvstore.daemon import logs
from kvstore.text import quote
from kvstore.textfile import read_lines

if TYPE_CHECKING:
    from kvstore.relays.delivery import Oversize
    from kvstore.relays.sinks import Sink

T = TypeVar("T")

_to_option = click.option(
    "--to",
    metavar="URL",
    help="-, file:PATH, http(s)://..., kafka://HOST:PORT/TOPIC or nats://HOST:PORT/SUBJECT."
    "  [default: the URL in KVSTORE_SINK_URL]",
)
_password_option = click.option(
    "--password-file",
    metavar="FILE",
    help="Holds the sink's password or token.  [default: the one in KVSTORE_SINK_PASSWORD]",
)
_oversize_option = click.option(
    "--oversize",
    type=click.Choice(["stop", "dead-letter"]),
    default="stop",
    show_default=True,
    help="What becomes of an event that is too large for the sink.",
)


@click.command(cls=Command)
@click.argument("prefix", required=False)
@click.option("--name", metavar="N", help="The feed, whose position the store keeps.")
@_to_option
@_password_option
@click.option("--schemas", is_flag=True, help="Send records that Kafka Connect reads by default.")
@_oversize_option
@click.option("--list", "listing", is_flag=True, help="Only list the feeds.")
@click.option("--drop", is_flag=True, help="Only forget the feed, and let its old versions go.")
@escapes_option
def cdc(
    session: Session,
    prefix: str | None,
    name: str | None,
    to: str | None,
    password_file: str | None,
    schemas: bool,
    oversize: "Oversize",
    listing: bool,
    drop: bool,
) -> None:
    """Send a prefix's keys, and then its changes, to a sink."""
    from kvstore.relays.cdc import Feed

    given = prefix is not None, name is not None, to is not None, listing, drop
    if given == (False, False, False, True, False):
        _list_feeds(session)
    elif name is not None and given == (False, True, False, False, True):
        feed = session.data(name)
        existed = _run(session, lambda db: Feed(db, feed).drop(session.timeout + 5))
        if existed is None:
            raise click.Abort
        if not existed:
            raise NotFound(f"there is no feed {quote(feed)}")
        session.report(f"dropped feed {quote(feed)}", dropped=feed)
    elif name is not None and not (listing or drop):
        sink = _open_sink(to, password_file)
        feed, keys = session.data(name), session.data(prefix or "")
        _run(session, lambda db: Feed(db, feed, schemas=schemas, oversize=oversize).run(keys, sink))
    else:
        raise click.UsageError("give PREFIX --name N --to URL, or --list, or --name N --drop")


@click.command(cls=Command)
@click.option("--topic", required=True, metavar="T")
@_to_option
@_password_option
@click.option("--group", default="relay", show_default=True, help="Give each sink its own.")
@_oversize_option
def relay(
    session: Session,
    topic: str,
    to: str | None,
    password_file: str | None,
    group: str,
    oversize: "Oversize",
) -> None:
    """Forward a topic's messages to a sink."""
    from kvstore.relays.topic import relay as forward

    sink, names = _open_sink(to, password_file), (session.data(topic), session.data(group))
    _run(session, lambda db: forward(db, *names, sink, oversize=oversize))


def _open_sink(url: str | None, password_file: str | None) -> "Sink":
    from kvstore.relays.sinks import open_sink

    if url is None and not (url := os.environ.get("KVSTORE_SINK_URL", "").strip()):
        raise click.UsageError("name the sink with --to URL, or in KVSTORE_SINK_URL")
    if password_file is not None:
        return open_sink(url, _read_password(password_file))
    return open_sink(url, os.environ.get("KVSTORE_SINK_PASSWORD", "").rstrip("\r\n") or None)


def _read_password(path: str) -> str:
    """No message shows the path, which may be the password itself, given by mistake."""
    try:
        with click.open_file(path, "rb") as file:
            lines = [line for line in read_lines(file) if line.strip()]
    except OSError as error:
        raise click.UsageError(f"cannot read the --password-file: {error.strerror}") from None
    except ValueError as error:
        raise click.UsageError(f"cannot read the --password-file: {error}") from None
    if len(lines) != 1:
        raise click.UsageError("the --password-file must hold one line, with the password")
    return lines[0].strip()


def _list_feeds(session: Session) -> None:
    from kvstore.relays.cdc import feeds

    async def describe(db: kvstore.aio.Client) -> list[dict[str, object]]:
        now = (await db.snapshot()).version
        return [
            {
                "name": name,
                "prefix": position.prefix,
                "state": "snapshot" if position.HasField("snapshot_from") else "changes",
                "position": str(position.version),
                "behind_s": max(0, round((now - position.version) / 1e9)),
            }
            async for name, position in feeds(db)
        ]

    session.report_list(_run(session, describe) or [], "NAME PREFIX STATE POSITION BEHIND_S")


def _run(session: Session, work: Callable[[kvstore.aio.Client], Awaitable[T]]) -> T | None:
    """None if SIGTERM or SIGINT has ended the work, whose lock is then released at once."""
    from kvstore.relays.sinks.lines import ReaderGone

    async def main() -> T | None:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task is not None
        for number in signal.SIGTERM, signal.SIGINT:
            loop.add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            async with session.aio_client(session.timeout) as db:
                await db.snapshot()  # a cluster that is not there at the start is an error
                return await work(db)
        return None

    handler = logging.StreamHandler()
    handler.addFilter(logging.Filter("kvstore"))  # we report the brokers' errors in our own words
    handler.setFormatter(logs.Text())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    try:
        return asyncio.run(main())
    except ReaderGone:
        raise OutputClosed from None
