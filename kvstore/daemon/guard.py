"""Who is at the other end of a gRPC call. Without TLS nobody can tell, and all are trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from grpc import StatusCode

from kvstore.net.authority import ADMIN, NODE
from kvstore.protocol.rights import denied
from kvstore.server import audit_log
from kvstore.server.cluster.users import Unauthenticated
from kvstore.server.node import Node
from kvstore.server.requests.permissions import Caller, trusted
from txn.errors import Refused, unavailable
from txn.v1.data_pb2 import Failure

Context = Any
"""grpc.aio.ServicerContext."""


class CallInfo(NamedTuple):
    role: str
    """The common name in the caller's certificate, which TLS has verified."""
    authorization: str | None
    origin: str


class Guard:
    def __init__(self, node: Node, has_tls: bool, origin_of: Callable[[str], str]) -> None:
        self._node = node
        self._has_tls = has_tls
        self._origin_of = origin_of

    def check_peer(self, call: CallInfo) -> None:
        if self._has_tls and call.role != NODE:
            refusal = denied("only a node's certificate may do this")
            audit_log.denied(refusal, origin=call.origin)
            raise refusal

    def check_client(self, call: CallInfo) -> Caller:
        """A token counts even beside a certificate that would need none."""
        token = None
        if self._has_tls:
            token = call.authorization and call.authorization.partition(" ")[2].strip()
            if token is None and call.role not in (NODE, ADMIN):
                message = "this cluster needs a token (KVSTORE_TOKEN), or the admin's certificate"
                audit_log.denied(Unauthenticated(message), origin=call.origin)
                raise Unauthenticated(message)
        self.check_serving()
        users = self._node.parts.admin.users
        caller = trusted if token is None else users.caller(token, call.origin)
        caller()
        return caller

    def check_serving(self) -> None:
        if not self._node.is_open:
            raise unavailable(f"node {self._node.id} is starting or stopping")

    def info_of(self, context: Context) -> CallInfo:
        if not self._has_tls:
            return CallInfo("", None, "")
        role = b"/".join(context.auth_context().get("x509_common_name", ()))
        authorization = dict(context.invocation_metadata() or ()).get("authorization")
        return CallInfo(
            role.decode(errors="replace"), authorization, self._origin_of(context.peer())
        )

    async def admit_client(self, context: Context) -> Caller:
        try:
            return self.check_client(self.info_of(context))
        except Refused as refusal:
            await refuse(context, refusal)


def status_of(refusal: Refused) -> StatusCode:
    if refusal.failure.code == Failure.UNAVAILABLE:
        return StatusCode.UNAVAILABLE
    is_unknown = isinstance(refusal, Unauthenticated)
    return StatusCode.UNAUTHENTICATED if is_unknown else StatusCode.PERMISSION_DENIED


async def refuse(context: Context, refusal: Refused) -> NoReturn:
    raise await context.abort(status_of(refusal), str(refusal))
