"""Commands that read and write keys. In the shell, most join the open transaction."""

import sys
from collections.abc import Iterable
from datetime import datetime
from itertools import chain, islice
from typing import Any

import click

from kvstore import Entry
from kvstore.cli import output
from kvstore.cli.session import (
    Command,
    NotFound,
    Session,
    escapes_option,
    parse_moment,
    parse_timeout,
)
from kvstore.text import format_time, quote
from txn import limits

_at_option = click.option(
    "--at",
    type=parse_moment,
    metavar="WHEN",
    help="Read the past: a version, an ISO time, or a time ago like -5m.",
)
_if_version_option = click.option(
    "--if-version", type=int, metavar="V", help="Only if the key is at version V; 0 means absent."
)
_idempotency_option = click.option(
    "--idempotency-key", metavar="K", help="A repeat with the same K changes nothing."
)
_start_option = click.option("--start", metavar="KEY", help="From this key on.")
_end_option = click.option("--end", metavar="KEY", help="Up to but not including this key.")


@click.command(cls=Command)
@click.argument("keys", nargs=-1, required=True, metavar="KEY...")
@_at_option
@click.option("--max-staleness", type=parse_timeout, metavar="T", help="Let any replica answer.")
@click.option("--raw", is_flag=True, help="Write the value's exact bytes, to a file or a pipe.")
@escapes_option
def get(
    session: Session,
    keys: tuple[str, ...],
    at: int | datetime | None,
    max_staleness: float | None,
    raw: bool,
) -> None:
    """Print a key's value, or the values of several from one snapshot."""
    session.forbid_in_transaction(at=at, max_staleness=max_staleness)
    wanted, tx = [session.data(key) for key in keys], session.transaction
    if raw and (len(wanted) > 1 or session.json or sys.stdout.isatty()):
        raise click.UsageError("--raw writes one value, without --json, to a file or a pipe")
    if max_staleness and len(wanted) > 1:
        raise click.UsageError("--max-staleness reads one key")
    entry = None
    if tx is not None:
        values = tx.get_many(wanted)
    elif len(wanted) > 1:
        values = session.db.get_many(wanted, at=at)
    else:
        entry = session.db.entry(wanted[0], at=at, max_staleness=max_staleness)
        values = [entry.value if entry else None]

    found = [entry or Entry(k, v, 0) for k, v in zip(wanted, values, strict=True) if v is not None]
    if len(wanted) > 1:
        _report_entries(session, found)
    elif (value := values[0]) is not None and raw:
        sys.stdout.flush()
        sys.stdout.buffer.write(value)
    elif value is not None:
        session.report(output.show(value, lines=True), **_entry_in_json(found[0]))
    if None in values:
        raise NotFound(f"key {quote(wanted[values.index(None)])} was not found")


@click.command(cls=Command)
@click.argument("key")
@click.argument("value", required=False)
@click.option("--file", metavar="FILE", help="Take the value from FILE; - is standard input.")
@click.option("--ttl", type=parse_timeout, metavar="T", help="Delete it after this long.")
@_if_version_option
@_idempotency_option
@escapes_option
def put(
    session: Session,
    /,
    key: str,
    value: str | None,
    file: str | None,
    ttl: float | None,
    **guards: Any,
) -> None:
    """Set a key's value."""
    session.forbid_in_transaction(**guards)
    if value is not None and file is None:
        data = session.data(value)
    elif file is not None and value is None:
        data = _read_value(session, file)
    else:
        raise click.UsageError("give either a VALUE or --file")
    if session.transaction is not None:
        session.transaction.put(session.data(key), data, ttl=ttl)
    else:
        session.report_version(session.db.put(session.data(key), data, ttl=ttl, **guards))


@click.command("del", cls=Command)
@click.argument("key", required=False)
@click.option("--prefix", metavar="PREFIX", help="All keys that begin with this.")
@_start_option
@_end_option
@_if_version_option
@_idempotency_option
@escapes_option
def delete(
    session: Session,
    /,
    key: str | None,
    if_version: int | None,
    idempotency_key: str | None,
    **span: str | None,
) -> None:
    """Delete a key, or atomically a span of keys."""
    session.forbid_in_transaction(if_version=if_version, idempotency_key=idempotency_key, **span)
    bounds = {name: session.data(bound) for name, bound in span.items() if bound is not None}
    if key is None and bounds and if_version is None and idempotency_key is None:
        prefix, start, end = (bounds.get(name) for name in ("prefix", "start", "end"))
        count = session.db.delete_range(prefix, start=start, end=end)
        session.report(f"deleted {count:,} key{'' if count == 1 else 's'}", deleted=count)
    elif key is None or bounds:
        raise click.UsageError("give either a KEY, or only a span with --prefix, --start or --end")
    elif session.transaction is not None:
        session.transaction.delete(session.data(key))
    else:
        version = session.db.delete(
            session.data(key), if_version=if_version, idempotency_key=idempotency_key
        )
        session.report_version(version)


@click.command(cls=Command)
@click.argument("key")
@click.argument("amount", type=int)
@click.option("--minimum", type=int, metavar="N", help="Fail if the sum would be below N.")
@_idempotency_option
@escapes_option
def add(session: Session, /, key: str, amount: int, minimum: int | None, **guards: Any) -> None:
    """Add to a number, and print the sum."""
    session.forbid_in_transaction(**guards)
    if session.transaction is not None:
        session.transaction.add(session.data(key), amount, minimum=minimum)
    else:
        total = session.db.add(session.data(key), amount, minimum=minimum, **guards)
        session.report(str(total), key=session.data(key), value=str(total))


@click.command(cls=Command)
@click.argument("prefix", default="")
@_start_option
@_end_option
@click.option("--limit", type=click.IntRange(min=0), metavar="N", help="At most N keys.")
@click.option("--reverse", is_flag=True, help="From the last key backwards.")
@_at_option
@escapes_option
def scan(
    session: Session,
    /,
    prefix: str,
    start: str | None,
    end: str | None,
    at: int | datetime | None,
    **order: Any,
) -> None:
    """List keys and values in order, from one snapshot."""
    session.forbid_in_transaction(at=at)
    options = {"start": session.optional_data(start), "end": session.optional_data(end), **order}
    if session.transaction is not None:
        entries = session.transaction.scan(session.data(prefix), **options)
    else:
        entries = session.db.scan(session.data(prefix), at=at, **options)
    _report_entries(session, entries)


@click.command(cls=Command)
@click.argument("key")
@escapes_option
def history(session: Session, key: str) -> None:
    """List a key's kept versions, newest first."""
    entries = session.db.history(session.data(key))
    if (newest := next(entries, None)) is None:
        raise NotFound(f"key {quote(session.data(key))} has no history")
    entries = chain([newest], entries)
    rows = (
        (e.version, format_time(e.version), "(deleted)" if e.value is None else e.value)
        for e in entries
    )
    session.report_list(map(_entry_in_json, entries), "VERSION TIME VALUE", rows)


@click.command(cls=Command)
@click.argument("prefix", default="")
@click.option("--after", type=parse_moment, metavar="WHEN", help="A version or a time, not now.")
@click.option("--limit", type=click.IntRange(min=0), metavar="N", help="Stop after N commits.")
@escapes_option
def watch(session: Session, prefix: str, after: int | datetime | None, limit: int | None) -> None:
    """Print each commit that changes keys with a prefix."""
    for commit in islice(session.db.watch(session.data(prefix), after=after), limit):
        if session.json:
            changes = [change._asdict() for change in commit.changes]
            output.document({"version": str(commit.version), "changes": changes})
        else:
            for key, _, new in commit.changes:
                if new is None:
                    print(f"{commit.version} del {output.show(key)}")
                else:
                    print(f"{commit.version} put {output.show(key)} {output.show(new)}")
        sys.stdout.flush()


def _report_entries(session: Session, entries: Iterable[Entry]) -> None:
    session.report_list(map(_entry_in_json, entries), "KEY VALUE", (entry[:2] for entry in entries))


def _entry_in_json(entry: Entry) -> dict[str, object]:
    # A version exceeds 2^53, which is all that many JSON readers can hold.
    version = str(entry.version) if entry.version else None
    fields: dict[str, object] = {"key": entry.key, "value": entry.value, "version": version}
    if entry.expires_at is not None:
        fields["expires_at"] = format_time(round(entry.expires_at.timestamp() * 1e9))
    return fields


def _read_value(session: Session, name: str) -> bytes:
    if name == "-" and session.in_shell:
        raise click.UsageError("standard input holds the commands, so --file needs a file's name")
    try:
        with click.open_file(name, "rb") as file:
            value: bytes = file.read(limits.VALUE_BYTES + 1)
    except OSError as error:
        raise click.UsageError(f"cannot read {name}: {error.strerror}") from None
    if len(value) > limits.VALUE_BYTES:
        limit = f"{limits.VALUE_BYTES // limits.MIB} MiB"
        raise click.UsageError(f"a value can be {limit} at most, and the file is bigger; split it")
    return value
