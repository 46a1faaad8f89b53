"""`kvctl lock`: runs a command while it holds a lock."""

import os
import signal
import subprocess
from contextlib import suppress

import click

from kvstore import ConditionFailed
from kvstore.cli.session import Command, Session, parse_timeout
from kvstore.text import quote

_GRACE_SECONDS = 2


@click.command(cls=Command)
@click.argument("name")
@click.argument("command", nargs=-1, required=True, metavar="-- CMD...")
@click.option(
    "--ttl",
    type=parse_timeout,
    default="10s",
    metavar="T",
    show_default=True,
    help="How long the lock outlives a holder that has died.",
)
@click.option("--wait", type=parse_timeout, metavar="T", help="Give up after waiting this long.")
def lock(
    session: Session, name: str, command: tuple[str, ...], ttl: float, wait: float | None
) -> None:
    """Run a command under a lock, with its fencing token in KVSTORE_LOCK_TOKEN.

    The exit status is the command's. If the lock is lost, the command is stopped.
    """
    with session.db.lock(session.data(name), ttl=ttl, timeout=wait) as held:
        environment = {**os.environ, "KVSTORE_LOCK_TOKEN": str(held.token)}
        with subprocess.Popen(command, env=environment) as child:
            # The lock must outlast the command, so these go to the command and we wait on.
            for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
                signal.signal(number, lambda number, _: child.send_signal(number))
            while child.poll() is None:
                if held.wait_lost(0.02):
                    _stop(child)
                    raise ConditionFailed(
                        f"lock {quote(session.data(name))} was lost, so the command was stopped"
                    )
    status = child.returncode
    raise click.exceptions.Exit(status if status >= 0 else 128 - status)


def _stop(child: "subprocess.Popen[bytes]") -> None:
    child.terminate()
    with suppress(subprocess.TimeoutExpired):
        child.wait(_GRACE_SECONDS)
    child.kill()
