"""backup and restore."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kvstore import errors
from kvstore.cli import output, progress
from kvstore.cli.session import Command, Session, parse_moment
from kvstore.client import arguments
from kvstore.text import format_size, format_time, quote

if TYPE_CHECKING:
    from kvstore.backup.archive import Archive

_folder = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))


@click.command(cls=Command)
@_folder
def backup(session: Session, folder: Path) -> None:
    """Copy everything into a folder, or add the changes to the copy that is there."""
    from kvstore.backup.archive import Archive
    from kvstore.backup.take import take

    session.admin.users()  # fails early, and clearly, without the right
    cluster = session.admin.status().cluster_id.hex()
    with Archive.extending(folder, cluster) as archive, progress.bar("Backing up") as advance:
        layer, gid = session.run(lambda db: take(db.records.session, archive, advance))
    if gid:
        output.warn(
            f"the backup ends at {format_time(layer.version)}, before transaction {quote(gid)}, "
            "which is still prepared; see `kvctl xa list`"
        )
    what = "changes" if len(archive.layers) > 1 else "keys and records"
    session.report(
        f"backed up {layer.rows:,} {what} ({format_size(layer.size)}) at version {layer.version}",
        version=str(layer.version),
        earliest=str(layer.earliest),
        rows=layer.rows,
        size=layer.size,
        held_back_by=gid or None,
    )


@click.command(cls=Command)
@_folder
@click.option("--at", type=parse_moment, metavar="WHEN", help="A version or a time, not the last.")
@click.option("--check", is_flag=True, help="Only verify the backup, and list what it covers.")
def restore(session: Session, folder: Path, at: int | datetime | None, check: bool) -> None:
    """Rebuild a backup's data in an empty cluster."""
    from kvstore.backup.archive import Archive
    from kvstore.backup.restore import source_of, write_state

    archive = Archive.open(folder)
    archive.check_covers(version := arguments.moment(at) or archive.version)
    if check:
        _list_layers(session, archive)
        return
    admin, source, counts = session.admin, source_of(archive, version), list[int]()
    admin.begin_restore(source, archive.version)
    with progress.bar("Restoring", archive.layers[0].rows) as advance:

        def on_rows(count: int) -> None:
            counts.append(count)
            advance(count)

        try:
            users = session.run(
                lambda db: write_state(db.records.session, archive, version, on_rows)
            )
            first = admin.end_restore(source, users)
        except errors.Error as error:
            cause = str(error).partition("; ")[0]
            raise errors.OutcomeUnknown(
                f"{cause}; the restore may be unfinished, so run it again"
            ) from None
    session.report(
        f"restored the state of {format_time(version)}, at version {version}",
        rows=sum(counts),
        users=len(users),
        as_of=str(version),
        version=str(first),
    )


def _list_layers(session: Session, archive: "Archive") -> None:
    documents = (
        {"file": x.file, "earliest": str(x.earliest), "version": str(x.version), "rows": x.rows}
        for x in archive.layers
    )
    rows = ([x.file, x.rows, format_size(x.size), x] for x in archive.layers)
    session.report_list(documents, "FILE ROWS SIZE COVERS", rows)
