"""Short ways to spell writes, and the steps of a commit."""

from bisect import bisect_right
from itertools import count

from txn.bundles import bundle_of
from txn.plan import anchor_of, cut_write
from txn.spans import Span
from txn.store.outcomes import NONCE_BYTES, identity, identity_of
from txn.v1.commands_pb2 import Decide, Forget, Probe, Resolve, Settle, Txn
from txn.v1.data_pb2 import Bundle, Failure, Op, Outcome, Reads, Write

PUT, DELETE, ADD, READ = Bundle.PUT, Bundle.DELETE, Bundle.ADD, Bundle.READ

_nonces = count(1)


def new_id(issued_at=0):
    """Each is above those before it."""
    return identity(issued_at, next(_nonces).to_bytes(NONCE_BYTES))


def put(key, value=b"v", **fields):
    return Op(key=key, put=value, **fields)


def delete(key):
    return Op(key=key, delete=Op.Delete())


def get(key):
    return Op(key=key, get=Op.Get())


def add(key, amount=1, minimum=None):
    return Op(key=key, add=Op.Add(amount=str(amount), minimum=minimum))


def check(key, **expected):
    return Op(key=key, check=Op.Check(**expected))


def delete_range(start, end):
    return Op(key=start, delete_range=Op.DeleteRange(end=end))


def read(version, *keys_and_spans):
    keys = [key for key in keys_and_spans if isinstance(key, bytes)]
    spans = [span.message() for span in keys_and_spans if isinstance(span, Span)]
    return Reads(version=version, keys=keys, spans=spans)


def write(*ops, **fields):
    return Write(ops=ops, nonce=new_id()[-NONCE_BYTES:], **fields)


def row(action, key, value=b"", read_at=0):
    return key, value, action, read_at


def bundle(*members):
    """Each member is a list of rows."""
    rows = [(n, *row) for n, member in enumerate(members) for row in member]
    return write(bundle=bundle_of(rows, len(members)))


def single_keys(*rows):
    keys, values, actions, _ = zip(*rows, strict=True)
    return write(bundle=Bundle(keys=keys, values=values, actions=actions))


def external(phase, *ops, gid=b"e1"):
    return write(get(gid), *ops, phase=phase)


def withdrawal(request):
    failure = Failure(code=Failure.WITHDRAWN)
    return Settle(request=identity_of(request), anchor=anchor_of(request), failure=failure)


def values(answer):
    """What an outcome or a vote gives back, by the position of the op."""
    return {result.op: result.value for result in answer.results}


def cut_at(*keys):
    """The `range_of` of ranges that meet at these keys."""
    bounds = [b"", *keys, b"\xff"]
    return lambda key: Span(*bounds[bisect_right(bounds, key) - 1 :][:2])


class Attempt:
    """The commands of one attempt at a commit, for a test to deliver in any order."""

    def __init__(self, request, cuts=(b"n",), began=0, age=0):
        is_external = request.phase == Write.PREPARE
        self.id = new_id(began)
        self.txn = Txn(id=self.id, anchor=anchor_of(request), age=age, is_external=is_external)
        self._range_of = cut_at(*cuts)
        self.prepares = cut_write(request, self.txn, identity_of(request), self._range_of)

    def prepare(self, key=b"a"):
        """The one for the range that owned `key` when the attempt began. Likewise below."""
        return next(p for p in self.prepares if self._range_of(key).holds(p.participant.key))

    def probe(self, key=b"a"):
        return Probe(txn_id=self.id, key=self.prepare(key).participant.key)

    def resolve(self, version, key=b"a", within=None, versions=()):
        span = Span.of(self.prepare(key).participant.span)
        span = span.clip(within or span)
        return Resolve(txn_id=self.id, span=span.message(), version=version, versions=versions)

    def decide(self, version, **outcome):
        return Decide(txn=self.txn, outcome=Outcome(version=version, **outcome))

    def forget(self):
        return Forget(txn_ids=[self.id])
