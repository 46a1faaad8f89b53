"""Starting, reading, cancelling, retrying and resolving. None needs the saga's definition."""

from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from kvstore.client import records
from kvstore.client.asynchronous import Client
from kvstore.client.transactions.outbox import Tags
from kvstore.client.transactions.transaction import Transaction
from kvstore.errors import ConditionFailed, InvalidRequest
from kvstore.protocol.keyspace import SYSTEM
from kvstore.saga import claims
from kvstore.saga.record import (
    CANCELLATIONS,
    IRREVERSIBLE,
    RECORDS,
    Record,
    State,
    add_writes,
    name_of,
    type_prefix,
)
from txn.clock import SECOND
from txn.v1.data_pb2 import Op

_CANCELLATION_NS = 60 * SECOND


class NoSuchSaga(ConditionFailed):
    def __init__(self, type: str, id: str) -> None:
        super().__init__(f"there is no {type!r} saga {id!r}; it may be past its retention")
        self._saga = type, id

    def __reduce__(self) -> tuple[object, ...]:
        return NoSuchSaga, self._saga, vars(self)


async def start(db: Client | Transaction, record: Record) -> bool:
    put = records.put(record.key, record.encode())
    if isinstance(db, Transaction):
        if await Transaction(db.attempt, SYSTEM).get(record.key[1:]) is not None:
            return False
        add_writes(db, put, _ticket(record, db.attempt.tags))
        return True
    if not isinstance(db, Client):
        raise InvalidRequest("sagas take the asyncio client; from the blocking one, use its `run`")
    try:
        ticket = _ticket(record, Tags(db.records.session.random))
        await db.records.write(records.at_version(record.key, 0), put, ticket)
    except ConditionFailed:
        return False
    return True


async def get(db: Client, type: str, id: str) -> Record | None:
    entry = await db.records.entry(RECORDS + name_of(type, id))
    return Record.of(entry) if entry else None


async def find(db: Client, type: str | None = None, id: str | None = None) -> AsyncIterator[Record]:
    """The stored sagas by type and then by id, or only those with this type or id."""
    if id is None:
        prefix = RECORDS if type is None else RECORDS + type_prefix(type)
        async for entry in db.records.scan(records.under(prefix)):
            yield Record.of(entry)
    else:
        for candidate in await _types(db) if type is None else [type]:
            if record := await get(db, candidate, id):
                yield record


async def _types(db: Client) -> list[str]:
    types, start = [], b""
    while found := (await db.records.page(records.under(RECORDS, start), 1))[0]:
        types.append(Record.of(found[0]).type)
        start = types[-1].encode() + b"\1"
    return types


async def cancel(db: Client, type: str, id: str) -> Record:
    def edit(record: Record, now: int) -> list[Op]:
        if record.state in (State.COMPENSATING, State.COMPENSATED):
            return []
        if record.state is not State.RUNNING:
            raise ConditionFailed(f"saga {id!r} is {record.state}, so it cannot be cancelled")
        is_at_pivot = record.is_touched and record.outline[record.position].endswith(IRREVERSIBLE)
        if record.is_past_return or is_at_pivot:
            raise ConditionFailed(f"saga {id!r} has reached an irreversible step, and goes on")
        if not record.is_cancelled:
            record.is_cancelled = True
            record.note(now, "cancelled")
        return [records.put(CANCELLATIONS + name_of(type, id), b"", _CANCELLATION_NS)]

    return await _change(db, type, id, edit)


async def retry(db: Client, type: str, id: str) -> Record:
    """Gives a new set of attempts to the step or compensation at which a saga is stuck."""
    return await _change(db, type, id, lambda record, now: _unstick(db, record, now, "retried", ""))


async def resolve(db: Client, type: str, id: str, note: str = "") -> Record:
    """Records that the call at which a saga is stuck was done by hand. The saga then goes on."""

    def edit(record: Record, now: int) -> list[Op]:
        ops = _unstick(db, record, now, "resolved", note)
        if record.state is State.RUNNING:
            record.results[record.step_name] = None
            record.is_past_return = True
        record.move(+1 if record.state is State.RUNNING else -1)
        return ops

    return await _change(db, type, id, edit)


def _unstick(db: Client, record: Record, now: int, what: str, note: str) -> list[Op]:
    if record.state is not State.STUCK or record.stuck_while is None:
        raise ConditionFailed(
            f"saga {record.id!r} is {record.state}; only a stuck one can be {what}"
        )
    record.state, record.stuck_while = record.stuck_while, None
    record.failures = record.interruptions = 0
    record.owner = ""
    record.note(now, what, record.step_name, detail=note)
    return [_ticket(record, Tags(db.records.session.random))]


async def _change(
    db: Client, type: str, id: str, edit: Callable[[Record, int], list[Op]]
) -> Record:
    """`edit` returns the writes that go with the record's, or none to leave it as it is."""
    store, key = db.records, RECORDS + name_of(type, id)
    while entry := await store.entry(key):
        record = Record.of(entry)
        if not (ops := edit(record, store.session.cluster_time())):
            return record
        with suppress(ConditionFailed):
            await store.write(
                records.at_version(key, entry.version), records.put(key, record.encode()), *ops
            )
            return record
    raise NoSuchSaga(type, id)


def _ticket(record: Record, tags: Tags) -> Op:
    return claims.ticket(claims.queue_of(record.type), name_of(record.type, record.id), tags)
