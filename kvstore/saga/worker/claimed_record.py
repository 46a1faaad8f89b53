"""Reads and writes one saga's record for the worker that has claimed it.

Every write checks the claim and the record's version. So a worker that has been replaced can record
nothing, and one that does not know what became of a write can find out by reading.
"""

import asyncio
import json
import logging
from collections.abc import Callable
from contextlib import suppress

from kvstore.client import records
from kvstore.client.transactions.outbox import Tags
from kvstore.client.transactions.transaction import Transaction
from kvstore.errors import TRANSIENT, ConditionFailed, Unavailable
from kvstore.saga.claims import Claim, queue_of, ticket
from kvstore.saga.definition import Saga
from kvstore.saga.record import DEAD_TOPIC, RECORDS, Record, State, add_writes, lock_key
from kvstore.saga.transitions import Transitions
from kvstore.saga.worker.resources import Resources
from txn.v1.data_pb2 import Op

_PAUSE_SECONDS = 0.2

log = logging.getLogger(__name__)

Edit = Callable[[Transitions], object]


class ClaimLost(Exception):
    """The saga is no longer this worker's to run."""


class ClaimedRecord:
    record: Record
    """As it was last read or written."""

    def __init__(self, resources: Resources, saga: Saga, claim: Claim, owner: str) -> None:
        self._resources, self._store = resources, resources.db.records
        self.saga, self.claim, self._owner = saga, claim, owner
        self._key, self._version = RECORDS + claim.name, 0
        self.now = self._store.session.cluster_time
        self.is_released = self._has_warned = False

    @property
    def is_owned(self) -> bool:
        """Whether the last transition was written under this claim."""
        return self.record.owner == self._owner

    def transitions(self, record: Record | None = None) -> Transitions:
        return Transitions(self.saga, record or self.record, self.now(), self._store.session.random)

    async def load(self) -> None:
        while True:
            try:
                entry = await self._store.entry(self._key)
                break
            except Unavailable:
                await asyncio.sleep(_PAUSE_SECONDS)
        if entry is None:
            raise ClaimLost
        record = Record.of(entry)
        if self._version and record.owner not in (self._owner, self.record.owner):
            raise ClaimLost
        self.record, self._version = record, entry.version

    async def save(self, edit: Edit | None = None, *, has_waited: bool = False) -> None:
        """Writes the edit once, however many tries that takes."""
        writes = self.record.turn
        while self.record.turn == writes and not await self.write(edit, has_waited=has_waited):
            await self.load()

    async def write(
        self, edit: Edit | None, tx: Transaction | None = None, *, has_waited: bool = False
    ) -> bool:
        """One try. False if the record must be loaded again to know where it stands.

        The same write begins the next attempt, if that need not wait or `has_waited` already.
        """
        transitions = self.transitions(record := self.record.copy())
        if edit:
            edit(transitions)
        transitions.settle()
        if self._can_begin(transitions, has_waited):
            transitions.begin()
        record.owner, record.turn = self._owner, record.turn + 1

        tx = tx or self._resources.db.transaction()
        self._add_to(tx, record)
        try:
            self._version = await tx.commit()
        except ConditionFailed as failure:
            if failure.record == self.claim.slot:
                self.is_released = True
                raise ClaimLost from None
            if failure.record != self._key and failure.record not in map(lock_key, record.locks):
                raise
            return False
        except TRANSIENT as error:
            if not self._has_warned:
                log.warning("%s saga %r waits for the store: %s", record.type, record.id, error)
            self._has_warned = True
            await asyncio.sleep(_PAUSE_SECONDS)
            return False
        self.record, self.is_released, self._has_warned = record, record.has_ended, False
        return True

    async def note(self, what: str, detail: str, step: str = "") -> None:
        """Adds to the timeline why the saga is not moving, unless that is its last line already."""
        noted, before = self.record.copy(), self.record.timeline[-1:]
        noted.note(self.now(), what, step, detail=detail)
        if noted.is_at_rest or (before and before[0][1:] == noted.timeline[-1][1:]):
            return
        with suppress(*TRANSIENT, ConditionFailed):
            unchanged = records.at_version(self._key, self._version)
            put = records.put(self._key, noted.encode())
            outcome = await self._store.write(unchanged, self.claim.check(), put)
            self.record, self._version = noted, outcome.version

    async def requeue(self, shape: str | None = None) -> None:
        """Exchanges the claim for a ticket at the end of a queue."""
        queue = queue_of(self.saga.name, shape)
        await self.release(ticket(queue, self.claim.name, Tags(self._store.session.random)))

    async def release(self, *ops: Op) -> None:
        """Deletes the claim, and writes `ops` with that, unless the claim has gone already."""
        while True:
            try:
                with suppress(ConditionFailed):
                    deletion = records.delete(self.claim.slot)
                    await self._store.write(self.claim.check(), deletion, *ops)
                self.is_released = True
                return
            except TRANSIENT:
                await asyncio.sleep(_PAUSE_SECONDS)

    def _can_begin(self, transitions: Transitions, has_waited: bool) -> bool:
        old, new = self.record, transitions.record
        if new.is_at_rest or new.is_in_flight or new.needs_locks:
            return False
        if has_waited and (new.state, new.position) == (old.state, old.position):
            return True
        circuit = self._resources.circuit_of(transitions.action)
        return new.retry_at <= self.now() and circuit.is_closed

    def _add_to(self, tx: Transaction, record: Record) -> None:
        """Adds the record, what changes with it, and the checks that fence them."""
        requirements = tx.attempt.requirements
        requirements[self._key] = Op.Check(version=self._version), "the saga has changed"
        requirements[self.claim.slot] = Op.Check(version=self.claim.version), "the claim has gone"
        ops = [records.put(self._key, record.encode(), record.retention_ns * record.has_ended)]
        holds = record.has_locks and not record.has_ended
        for key in map(lock_key, record.locks) if holds != self.record.has_locks else ():
            if holds:
                requirements[key] = Op.Check(version=0), "another saga holds it"
            ops.append(records.put(key, self.claim.name) if holds else records.delete(key))
        if record.has_ended:
            ops.append(records.delete(self.claim.slot))
        elif record.state is State.STUCK:
            notice = {"type": record.type, "id": record.id, "error": record.error}
            tx.publish(DEAD_TOPIC, json.dumps(notice), key=record.id)
        add_writes(tx, *ops)
