"""Commands for sagas. They import the saga library when used."""

from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from kvstore import aio
from kvstore.cli import output
from kvstore.cli.session import Command, NotFound, Session
from kvstore.text import format_time, to_json

if TYPE_CHECKING:
    from kvstore.saga import Record

_STATES = ["running", "completed", "compensating", "compensated", "stuck"]
_type_option = click.option("--type", metavar="NAME", help="Only sagas of this type.")


@click.group()
def saga() -> None:
    """Look at sagas, and help those that are stuck."""


@saga.command("list", cls=Command)
@click.option("--state", type=click.Choice(_STATES))
@_type_option
@click.option("--limit", type=click.IntRange(min=0), metavar="N", help="At most N sagas.")
def list_sagas(session: Session, state: str | None, type: str | None, limit: int | None) -> None:
    """List sagas, by type and id."""
    wanted = (r for r in _records(session, type) if state in (None, r.state))
    found = map(_summary, islice(wanted, limit))
    rows = ([_cell(value) for value in summary.values()] for summary in found)
    session.report_list(found, "ID TYPE STATE STEP STARTED ENDED ERROR", rows)


@saga.command(cls=Command)
@click.argument("id")
@_type_option
def show(session: Session, id: str, type: str | None) -> None:
    """Show what a saga is waiting for, and its steps, attempts and errors in order of time."""
    from kvstore.saga import diagnosis

    record = _find_one(session, id, type)
    facts = {
        **_summary(record),
        "waiting": session.db.run(lambda db: diagnosis.waits_for(db, record)),
        "input": record.input,
        "results": record.results,
        "locks": record.locks,
    }
    timeline = [{**moment._asdict(), "at": format_time(moment.at)} for moment in record.timeline]
    if session.json:
        output.document({**facts, "timeline": timeline})
        return
    for name, value in facts.items():
        shown = to_json(value) if name in ("input", "results", "locks") else value
        print(f"{name + ':':9}{_cell(shown)}")
    print()
    rows = ([_cell(value) for value in moment.values()] for moment in timeline)
    output.table(["TIME", "WHAT", "STEP", "ATTEMPT", "DETAIL"], rows)


@saga.command(cls=Command)
@_type_option
def stats(session: Session, type: str | None) -> None:
    """Count sagas by type and state, with how long they took, or have taken so far."""
    now = session.db.snapshot().version
    durations: dict[tuple[str, str], list[float]] = defaultdict(list)
    for record in _records(session, type):
        seconds = max(0, (record.ended_at or now) - record.started_at) / 1e9
        durations[record.type, record.state].append(round(seconds, 3))
    found = [
        {
            "type": name,
            "state": state,
            "count": len(seconds),
            "p50_s": sorted(seconds)[len(seconds) // 2],
            "p99_s": sorted(seconds)[len(seconds) * 99 // 100],
            "max_s": max(seconds),
        }
        for (name, state), seconds in sorted(durations.items())
    ]
    rows = ([_cell(str(value)) for value in row.values()] for row in found)
    session.report_list(found, "TYPE STATE COUNT P50_S P99_S MAX_S", rows)


@saga.command(cls=Command)
@click.argument("id")
@_type_option
def retry(session: Session, id: str, type: str | None) -> None:
    """Give what a stuck saga failed at a new set of attempts."""
    from kvstore.saga import operations

    _change(session, id, type, operations.retry)


@saga.command(cls=Command)
@click.argument("id")
@_type_option
@click.option("--note", default="", help="For its timeline.")
def resolve(session: Session, id: str, type: str | None, note: str) -> None:
    """Say that what a stuck saga failed at has been done by hand. It goes on with the rest."""
    from kvstore.saga import operations

    _change(session, id, type, lambda db, type, id: operations.resolve(db, type, id, note))


@saga.command(cls=Command)
@click.argument("id")
@_type_option
def cancel(session: Session, id: str, type: str | None) -> None:
    """Have a running saga compensated."""
    from kvstore.saga import operations

    _change(session, id, type, operations.cancel)


@saga.command("flow", cls=Command)
@click.argument("id")
def show_flow(session: Session, id: str) -> None:
    """Show the events of a choreography that have one correlation id."""
    from kvstore.saga import flow

    events = session.db.run(lambda db: flow(db, id))
    if not events:
        raise NotFound(f"there is no flow {id!r}")
    documents = ({**event._asdict(), "version": str(event.version)} for event in events)
    rows = ([format_time(event.version), *map(_cell, event[1:])] for event in events)
    session.report_list(documents, "TIME WHAT TOPIC HANDLER DETAIL", rows)


def _records(session: Session, type: str | None, id: str | None = None) -> Iterator["Record"]:
    from kvstore.saga import operations

    scans: list[AsyncIterator[Record]] = []

    async def next_page(db: aio.Client) -> list["Record"]:
        scans[:] = scans or [operations.find(db, type, id)]
        page: list[Record] = []
        while len(page) < 1000 and (record := await anext(scans[0], None)):
            page.append(record)
        return page

    while page := session.db.run(next_page):
        yield from page


def _find_one(session: Session, id: str, type: str | None) -> "Record":
    found = list(_records(session, type, id))
    if not found:
        raise NotFound(f"there is no saga {id!r}; it may be past its retention")
    if len(found) > 1:
        raise click.UsageError(f"give --type, one of {', '.join(record.type for record in found)}")
    return found[0]


def _change(
    session: Session,
    id: str,
    type: str | None,
    operation: Callable[[aio.Client, str, str], Coroutine[Any, Any, "Record"]],
) -> None:
    found = _find_one(session, id, type)
    record = session.db.run(lambda db: operation(db, found.type, id))
    will_compensate = record.is_cancelled and record.state == "running"
    outlook = "will be compensated" if will_compensate else f"is {record.state}"
    session.report(f"saga {_cell(id)} {outlook}", **_summary(record))


def _summary(record: "Record") -> dict[str, Any]:
    has_step = not record.has_ended and 0 <= record.position < len(record.outline)
    return {
        "id": record.id,
        "type": record.type,
        "state": record.state,
        "step": record.outline[record.position] if has_step else None,
        "started": format_time(record.started_at),
        "ended": format_time(record.ended_at) if record.ended_at else None,
        "error": record.error,
    }


def _cell(value: object) -> str:
    return output.show(str(value).encode(errors="backslashreplace")) if value else "-"
