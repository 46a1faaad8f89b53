"""The latest digests that a replica was asked for, by id. They are not replicated state."""

from txn.machine.state import RangeState
from txn.store.digest import Digest
from txn.v1.commands_pb2 import ComputeDigest, Done

_KEPT = 4


class Digests(dict[bytes, Digest]):
    def __init__(self, state: RangeState) -> None:
        self._state = state

    def compute(self, command: ComputeDigest) -> Done:
        state = self._state
        for id in list(self)[:-_KEPT]:
            del self[id]
        if command.id not in self:
            saved = state.save().SerializeToString(deterministic=True)
            locked = [key for holder in state.locks for key in holder.intents]
            self[command.id] = Digest(state.versions, state.span, state.clock, saved, locked)
        return Done()
