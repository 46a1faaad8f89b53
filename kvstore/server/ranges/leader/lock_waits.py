"""Requests that wait at the leader until a transaction releases its locks.

Waiting is ordered by age (wait-die). A prepare may hold locks elsewhere, so it waits only for
younger transactions and yields to older ones; no cycle can form. A command that waits claims its
keys, and younger prepares yield to the claim as they would to a lock, so it cannot starve.
"""

from collections.abc import Callable

from google.protobuf.message import Message

from kvstore.server.peers.router import NotLeader
from kvstore.server.ranges.leader.proposals import bundle_size
from kvstore.tasks import Signal
from kvstore.text import quote
from txn.context import RequestContext
from txn.errors import Blocked, unavailable
from txn.locks import Footprint, Holder, LockTable
from txn.machine.range_machine import RangeMachine
from txn.store.outcomes import identity_of
from txn.v1.commands_pb2 import Prepare
from txn.v1.data_pb2 import Write


class LockWaits:
    def __init__(self, machine: RangeMachine, wake: Callable[[], None]) -> None:
        self._machine = machine
        self._wake = wake
        self._ended = False
        self._claims: LockTable[Holder] = LockTable()
        self.awaited: dict[bytes, Signal] = {}
        """By the id of each holder that somebody waits for."""

    def check(self, command: Message, footprint: Footprint) -> None:
        """Raise Blocked now for a command that would only find that out in the log."""
        if not (self._machine.locks.holders or self._claims.holders):
            return
        if isinstance(command, Write) and not bundle_size(command):
            self._machine.check_locks(footprint)
        elif isinstance(command, Prepare) and command.txn.id not in self._machine.locks.holders:
            for claim in self._claims.conflicts(footprint):
                if must_yield(command, blocked := Blocked(claim.id, claim.age)):
                    raise blocked
            if not bundle_size(command):
                self._machine.check_locks(footprint)

    def claim(self, command: Message, footprint: Footprint) -> Holder | None:
        if isinstance(command, Write):
            id, age = identity_of(command), command.age or command.issued_at
        elif isinstance(command, Prepare):
            id, age = command.txn.id, command.txn.age
        else:
            return None
        claim = Holder(id, age, footprint, self._machine.span)
        self._claims.acquire(claim)
        return claim

    def drop(self, claim: Holder) -> None:
        self._claims.release(claim.id)
        self.on_released(claim.id)

    async def await_release(self, holder: bytes, ctx: RequestContext) -> None:
        while not self._ended and (
            holder in self._machine.locks.holders or holder in self._claims.holders
        ):
            if ctx.seconds_left <= 0:
                raise unavailable(f"{self._name_of(holder)} holds a lock")
            self._wake()  # the command that would release it may still be queued
            await self.awaited.setdefault(holder, Signal()).wait(ctx.seconds_left + 0.001)
        if self._ended:
            raise NotLeader

    def on_released(self, holder: bytes) -> None:
        if release := self.awaited.pop(holder, None):
            release.notify()

    def end(self) -> None:
        self._ended = True
        for release in self.awaited.values():
            release.notify()

    def _name_of(self, holder: bytes) -> str:
        """If the holder itself waits for an XA transaction, that one is named instead."""
        holders = list(self._machine.locks.holders.get(holder, ()))
        for claim in self._claims.holders.get(holder, ()):
            holders += self._machine.locks.conflicts(claim.footprint)
        for txn in holders:
            if txn.is_external:
                return f"the prepared transaction {quote(txn.anchor[1:])} (see `kvctl xa list`)"
        return f"transaction {holder.hex()}"


def must_yield(prepare: Prepare, to: Blocked) -> bool:
    """Whether the one in its way is older."""
    return (to.age, to.holder) < (prepare.txn.age, prepare.txn.id)
