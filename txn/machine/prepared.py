"""What a prepared transaction holds in one range."""

from dataclasses import dataclass, field

from txn.locks import Footprint, Holder
from txn.spans import Span
from txn.v1.commands_pb2 import PreparedPart, Txn, Vote
from txn.v1.data_pb2 import Entry, Reads


@dataclass(eq=False, slots=True)
class Part(Holder):
    anchor: bytes
    vote: Vote
    """Given again to whoever asks."""
    intents: dict[bytes, bytes | None]
    member_of: dict[bytes, int]
    """For each intent of a bundle."""
    expiries: dict[bytes, int] = field(default_factory=dict)
    is_external: bool = False

    @property
    def prepared_at(self) -> int:
        return self.vote.prepared_at

    @property
    def txn(self) -> Txn:
        return Txn(id=self.id, anchor=self.anchor, age=self.age, is_external=self.is_external)

    def save(self) -> PreparedPart:
        spans = [span.message() for span in self.footprint.read_spans]
        return PreparedPart(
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
    def load(saved: PreparedPart) -> "Part":
        intents = {e.key: e.value if e.HasField("value") else None for e in saved.intents}
        footprint = Footprint(intents, saved.reads.keys[:], [*map(Span.of, saved.reads.spans)])
        txn, span = saved.txn, Span.of(saved.span)
        member_of = dict(zip(intents, saved.members, strict=False))
        expiries = {e.key: e.expires_at for e in saved.intents if e.expires_at}
        return Part(
            txn.id,
            txn.age,
            footprint,
            span,
            txn.anchor,
            saved.vote,
            intents,
            member_of,
            expiries,
            txn.is_external,
        )
