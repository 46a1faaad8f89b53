"""Transactions that are prepared in this store, and decided by a coordinator outside it."""

from kvstore.client import arguments
from kvstore.client.transport.session import Session
from kvstore.errors import ConditionFailed, InvalidRequest
from kvstore.protocol.keyspace import EXTERNAL
from kvstore.text import quote
from kvstore.v1.kv_pb2 import PreparedRequest, PreparedResponse, Request
from txn.v1.data_pb2 import Op, Write


def anchor(gid: str) -> Op:
    if not isinstance(gid, str):
        raise InvalidRequest(f"a global id must be a str, not {type(gid).__name__}")
    return Op(key=EXTERNAL + arguments.name(gid, "global id"), get=Op.Get())


async def listing(session: Session, timeout: float | None) -> list[PreparedResponse.Transaction]:
    request = Request(space=EXTERNAL, prepared=PreparedRequest())
    return (await session.read(b"", request, timeout)).prepared.transactions[:]


async def decide(session: Session, gid: str, phase: Write.Phase, timeout: float | None) -> int:
    request = Request(commit=Write(ops=[anchor(gid)], prefixed=True, phase=phase))
    try:
        return (await session.commit(request, timeout)).version
    except ConditionFailed as failure:
        raise ConditionFailed(f"{quote(gid.encode())}: {failure}") from None
