"""Commands for transactions that are prepared in the store, and wait for a decision."""

import click

from kvstore.cli.session import Command, Session
from kvstore.client.transactions import prepared
from kvstore.text import quote


@click.group()
def xa() -> None:
    """List and decide prepared transactions."""


@xa.command("list", cls=Command)
def list_prepared(session: Session) -> None:
    """List them, the oldest first."""
    found = [
        {"gid": txn.gid, "version": str(txn.version), "age_s": round(txn.age_ns / 1e9, 1)}
        for txn in session.db.run(lambda db: prepared.listing(db.records.session, None))
    ]
    session.report_list(found, "GID VERSION AGE_S")


@xa.command(cls=Command)
@click.argument("gid")
def commit(session: Session, gid: str) -> None:
    """Commit one. Make sure first that its coordinator has decided so."""
    session.report_version(session.db.commit_prepared(gid))


@xa.command(cls=Command)
@click.argument("gid")
def rollback(session: Session, gid: str) -> None:
    """Roll one back. Make sure first that its coordinator has not decided to commit."""
    session.db.rollback_prepared(gid)
    session.report(f"rolled back {quote(gid.encode())}", gid=gid, rolled_back=True)
