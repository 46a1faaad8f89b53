"""One range, with no Raft around it."""

import copy
from itertools import count
from random import Random

from kvstore.protocol import protos
from kvstore.storage import state
from tests.harness.fake_disk import FakeDisk
from txn import reads
from txn.locks import Footprint
from txn.machine import reshape
from txn.machine.range_machine import RangeMachine
from txn.plan import cut_write
from txn.spans import Span
from txn.v1.commands_pb2 import Batch, Command, MachineState, Resolve, Txn
from txn.v1.data_pb2 import Op, Write

WHOLE = Span(b"a", b"n")

_FIELDS = protos.fields_by_type(Command)


class Range:
    def __init__(self, span=WHOLE):
        self.store = state.StateStore(FakeDisk("", Random(0)).open("", state.TABLES))
        self.machine = RangeMachine(self.store.tables, MachineState(span=span.message()))
        self._nonces = count()

    def apply(self, stamp, *commands, **horizons):
        wrapped = [Command(**{_FIELDS[type(command)]: command}) for command in commands]
        return self.machine.apply(Batch(stamp=stamp, commands=wrapped, **horizons))

    def write(self, *ops, **fields):
        return Write(ops=ops, nonce=next(self._nonces).to_bytes(16), **fields)

    def put(self, stamp, key, value=b"v"):
        return self.apply(stamp, self.write(Op(key=key, put=value)))[0]

    def prepare(self, stamp, key):
        txn = Txn(id=bytes(24), anchor=b"elsewhere")
        (prepare,) = cut_write(self.write(Op(key=key, put=b"v")), txn, b"", lambda _: WHOLE)
        prepare.ClearField("record")
        prepare.participant.key = key
        self.apply(stamp, prepare)
        return Resolve(txn_id=txn.id, span=prepare.participant.span)

    def read(self, key, window):
        found, _ = reads.get(self.machine, [key], window)
        return found[0][2] if found else None

    def do(self, command, at=None):
        """The answer to an entry of one command, which by default takes the next timestamp."""
        return self.apply(at or self.machine.clock + 1, command)[0]

    def stored(self, key):
        """Its value, version and expiry, or None."""
        return self.machine.versions.current(key)

    def contents(self):
        keys = [key for key, _ in self.machine.versions.scan(self.machine.span)]
        return {key: row[0] for key in keys if (row := self.stored(key))}

    def locked(self):
        """Among the keys of one letter: those locked as written, and those locked as read."""
        locks, letters = self.machine.locks, "abcdefghijklmnopqrstuvwxyz"
        written = [c for c in letters if any(locks.conflicts(Footprint(reads=[c.encode()])))]
        held = [c for c in letters if any(locks.conflicts(Footprint(writes=[c.encode()])))]
        return "".join(written), "".join(c for c in held if c not in written)

    def restart(self):
        saved = MachineState.FromString(self.machine.save().SerializeToString())
        self.machine = RangeMachine(self.store.tables, saved)

    def split(self, key, left_size=0):
        """Keeps the left half and returns the right, which shares its tables as on a node."""
        left, right = reshape.split(self.machine.save(), key, left_size)
        self.machine.reload(left)
        other = copy.copy(self)
        other.machine = RangeMachine(self.store.tables, right)
        return other

    def freeze(self):
        state = self.machine.save()
        state.frozen = True
        self.machine.reload(state)

    def absorb(self, right):
        right.freeze()
        self.machine.reload(reshape.merge(self.machine.save(), right.machine.save()))
