"""Says what a saga that is not at rest is waiting for.

Most of it can be read from the store. What only a worker knows, the worker notes in the timeline.
"""

from contextlib import suppress

from kvstore.client.asynchronous import Client
from kvstore.errors import PermissionDenied
from kvstore.saga import claims, locks, operations
from kvstore.saga.record import Record, State, name_of
from kvstore.text import format_time


async def waits_for(db: Client, record: Record) -> str | None:
    if record.is_at_rest:
        return None
    try:
        if not await claims.has_live_worker(db.records, record.type):
            return f"for a worker; none is running for {record.type!r} sagas"
    except PermissionDenied as denied:
        reason = await _reason(db, record)
        return f"{reason} (or for a worker, which cannot be seen because {denied})"
    return await _reason(db, record)


async def _reason(db: Client, record: Record) -> str:
    last = next((m for m in reversed(record.timeline) if m.what != "cancelled"), None)
    needs_locks = record.needs_locks and record.state is State.RUNNING
    if needs_locks and (holder := await _holder(db, record)):
        return holder
    if last and last.what == "refused":
        return f"for another worker; {last.detail}"
    if last and last.what == "blocked":
        return f"for a worker that can go on; the last one failed with {last.detail}"
    if not await claims.is_claimed(db.records, record.type, name_of(record.type, record.id)):
        return await _in_the_queue(db)
    if needs_locks:
        return "for its locks"
    if not 0 <= record.position < len(record.outline):
        return "for its worker to end it"
    if last and last.what == "paused":
        return f"for the breaker of {record.call_name}, which is open"
    attempt = f"attempt {record.failures + 1} of {record.call_name}"
    if record.is_in_flight:
        return f"for {attempt} to return"
    when = f" at {format_time(record.retry_at)}" if record.retry_at else ""
    return f"for {attempt} to begin{when}"


async def _holder(db: Client, record: Record) -> str | None:
    for resource in record.locks:
        with suppress(PermissionDenied):
            if holder := await locks.type_and_id_of_holder(db.records, resource):
                type, id = holder
                state = ""
                with suppress(PermissionDenied):
                    if other := await operations.get(db, type, id):
                        state = f"; that one is {other.state}"
                return f"for the lock {resource!r}, which the {type} saga {id!r} holds{state}"
    return None


async def _in_the_queue(db: Client) -> str:
    reason = "for a worker to take it from the queue; they may all be busy"
    with suppress(PermissionDenied):
        if gids := await db.prepared():
            reason += f", or held up by the prepared transaction {gids[0]!r}"
    return reason
