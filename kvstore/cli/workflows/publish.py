"""`kvctl publish`. In the shell it joins the open transaction."""

import click

from kvstore.cli.session import Command, Session, escapes_option


@click.command(cls=Command)
@click.argument("topic")
@click.argument("payload")
@click.option("--key", help="Sinks keep the order of messages that share a key.")
@escapes_option
def publish(session: Session, topic: str, payload: str, key: str | None) -> None:
    """Put a message on a topic."""
    tx = session.transaction or session.db.transaction()
    tx.publish(session.data(topic), session.data(payload), key=session.optional_data(key))
    if session.transaction is None:
        session.report_version(tx.commit())
