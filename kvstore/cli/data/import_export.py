"""import and export."""

import codecs
import io
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TextIO

import click

from kvstore import errors
from kvstore.cli import output, progress
from kvstore.cli.session import Command, Session, escapes_option, parse_moment
from kvstore.client import arguments
from kvstore.client.reads import ScanCursor
from kvstore.files import replacing
from kvstore.protocol import scan_pages

_FORMATS = ["jsonl", "csv", "tsv"]


def _parse_encoding(name: str) -> str:
    try:
        b"x".decode(name, "replace")
    except LookupError:
        raise ValueError(f"{name!r} is no encoding; try cp1252, latin-1 or utf-16") from None
    return codecs.lookup(name).name


@click.command("import", cls=Command)
@click.argument("file", type=click.Path(path_type=Path, allow_dash=True))
@click.option(
    "--format",
    type=click.Choice([*_FORMATS, "etcd", "consul"]),
    help="If its content leaves doubt.",
)
@click.option("--encoding", type=_parse_encoding, metavar="NAME", help="If it is not Unicode.")
@click.option("--key-column", default="key", metavar="NAME", show_default=True)
@click.option("--value-column", default="value", metavar="NAME", show_default=True)
@click.option("--newlines", type=click.Choice(["keep", "lf"]), help="For CRLF inside cells.")
@click.option("--check", is_flag=True, help="Only read the file.")
def import_file(
    session: Session,
    file: Path,
    format: str | None,
    encoding: str | None,
    key_column: str,
    value_column: str,
    newlines: str | None,
    check: bool,
) -> None:
    """Put the keys of a file: JSON Lines, CSV, TSV, or from etcd or Consul. `-` is stdin."""
    from kvstore.exchange.bulk_load import Row, load
    from kvstore.exchange.delimited import Layout
    from kvstore.exchange.external_sort import last_by_key
    from kvstore.exchange.reader import read

    layout, total = Layout(key_column, value_column, newlines), 0

    def checked_rows() -> Iterator[Row]:
        nonlocal total
        source = sys.stdin.buffer if str(file) == "-" else file.open("rb")
        try:
            with source, progress.bar("Reading") as advance:
                for total, row in enumerate(read(source, format, encoding, layout, output.warn), 1):
                    yield row
                    if total % 1000 == 0:
                        advance(1000)
        except ValueError as error:
            raise errors.InvalidRequest(f"{file}: {error}; nothing was written") from None

    with last_by_key(checked_rows()) as rows:
        if check:
            session.report(f"{file} holds {total:,} keys", keys=total)
            return
        with progress.bar("Importing", total) as advance:
            session.run(
                lambda db: _explained(load(db.records.session, map(Row._make, rows), advance))
            )
    session.report(f"imported {total:,} keys", keys=total)


async def _explained(loading: Awaitable[None]) -> None:
    try:
        await loading
    except errors.Error as error:
        cause = str(error).partition("; ")[0]
        raise type(error)(f"{cause}; some keys may be in, and importing again is safe") from None


@click.command(cls=Command)
@click.argument("prefix", default="")
@click.option("--start", metavar="KEY", help="The first key.")
@click.option("--end", metavar="KEY", help="The first key that is left out.")
@click.option("--at", type=parse_moment, metavar="WHEN", help="A version or a time, not now.")
@click.option(
    "--format", type=click.Choice(_FORMATS), help="[default: by the file's name, or jsonl]"
)
@click.option("--output", "-o", "path", type=click.Path(path_type=Path), metavar="FILE")
@escapes_option
def export(
    session: Session,
    prefix: str,
    start: str | None,
    end: str | None,
    at: int | datetime | None,
    format: str | None,
    path: Path | None,
) -> None:
    """Write keys and values from one snapshot, to standard output or a file."""
    from kvstore.exchange import delimited, documents

    span = arguments.span(*map(session.optional_data, (prefix, start, end)))
    cursor, count = ScanCursor(span, None, False, arguments.moment(at)), 0
    path = None if str(path) == "-" else path
    format = format or (path.suffix.lower()[1:] if path else "")

    def entries(advance: Callable[[int], None]) -> Iterator[scan_pages.Row]:
        nonlocal count
        while not cursor.is_done:
            page = session.db.run(lambda db: cursor.fetch(db.records.session, None))
            cursor.advance(page, [])
            yield from scan_pages.rows_of(page)
            count += scan_pages.size_of(page)
            advance(scan_pages.size_of(page))

    shown = path is not None or not sys.stdout.isatty()
    with _text_output(path) as file, progress.bar("Exporting", shown=shown) as advance:
        if format in ("csv", "tsv"):
            delimited.write(entries(advance), file, "," if format == "csv" else "\t")
        else:
            documents.write(entries(advance), file)
    if path is not None:
        text = f"exported {count:,} keys as of version {cursor.at}"
        session.report(text, keys=count, version=str(cursor.at))


@contextmanager
def _text_output(path: Path | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
    elif path.exists() and not path.is_file():  # a device or a pipe must not be replaced
        with path.open("w", encoding="utf-8", newline="") as device:
            yield device
    else:
        mode = path.stat().st_mode & 0o777 if path.exists() else 0o666
        with replacing(path.resolve(), mode) as file:
            yield (text := io.TextIOWrapper(file, "utf-8", newline=""))
            text.detach()
