"""What a prepared transaction holds in one range."""

from dataclasses import dataclass, field

from txn.locks import Footprint, Holder
from txn.spans import Span
from txn.store.mvcc import Values
from txn.v1.commands_pb2 import PreparedTxnState, Txn, Vote
from txn.v1.data_pb2 import Entry, Reads


@dataclass(eq=False, slots=True)
class PreparedTxn(Holder):
    anchor: bytes
    is_external: bool
    vote: Vote
    """Given again to whoever asks."""
    intents: Values = field(default_factory=dict)
    member_of: dict[bytes, int] = field(default_factory=dict)
    """For each intent of a bundle."""
    expiries: dict[bytes, int] = field(default_factory=dict)

    @staticmethod
    def of(txn: Txn, span: Span, vote: Vote) -> "PreparedTxn":
        return PreparedTxn(txn.id, txn.age, Footprint(), span, txn.anchor, txn.is_external, vote)

    @property
    def prepared_at(self) -> int:
        return self.vote.prepared_at

    @property
    def txn(self) -> Txn:
        return Txn(id=self.id, anchor=self.anchor, age=self.age, is_external=self.is_external)

    def save(self) -> PreparedTxnState:
        spans = [span.message() for span in self.footprint.read_spans]
        return PreparedTxnState(
            txn=self.txn,
            span=self.span.message(),
            vote=self.vote,
            intents=[
                Entry(key=key, value=value, expires_at=self.expiries.get(key))
                for key, value in self.intents.items()
            ],
            reads=Reads(keys=list(self.footprint.reads), spans=spans),
            members=[self.member_of[key] for key in self.intents] if self.member_of else [],
        )

    @staticmethod
    def load(saved: PreparedTxnState) -> "PreparedTxn":
        loaded = PreparedTxn.of(saved.txn, Span.of(saved.span), saved.vote)
        loaded.intents = {e.key: e.value if e.HasField("value") else None for e in saved.intents}
        loaded.member_of = dict(zip(loaded.intents, saved.members, strict=False))
        loaded.expiries = {e.key: e.expires_at for e in saved.intents if e.expires_at}
        read_spans = [*map(Span.of, saved.reads.spans)]
        loaded.footprint = Footprint(loaded.intents, saved.reads.keys[:], read_spans)
        return loaded
