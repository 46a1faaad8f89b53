"""One range, with no Raft around it."""

from itertools import count
from random import Random

from kvstore.storage import state
from tests.harness.fake_disk import FakeDisk
from txn import reads
from txn.machine import RangeMachine
from txn.plan import cut_write
from txn.spans import Span
from txn.v1.commands_pb2 import Batch, Command, MachineState, Resolve, Txn
from txn.v1.data_pb2 import Op, Write

WHOLE = Span(b"a", b"n")


class Range:
    def __init__(self):
        self.store = state.StateStore(FakeDisk("", Random(0)).open("", state.TABLES))
        self.machine = RangeMachine(self.store.tables, MachineState(span=WHOLE.message()))
        self._nonces = count()

    def apply(self, stamp, *commands):
        wrapped = [Command(**{type(command).__name__.lower(): command}) for command in commands]
        return self.machine.apply(Batch(stamp=stamp, commands=wrapped))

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
