"""Who is at the other end of a gRPC call. Without TLS nobody can tell, and all are trusted."""

from typing import Any, NoReturn
from urllib.parse import unquote

from grpc import StatusCode

from kvstore.net.authority import ADMIN, NODE
from kvstore.protocol.rights import denied
from kvstore.server import audit_log
from kvstore.server.cluster.users import Unauthenticated
from kvstore.server.node import Node
from kvstore.server.requests.permissions import Caller, trusted
from txn.errors import Refused

Context = Any
"""grpc.aio.ServicerContext."""


class Guard:
    def __init__(self, node: Node, has_tls: bool) -> None:
        self._node = node
        self._has_tls = has_tls

    async def admit_peer(self, context: Context) -> None:
        if self._has_tls and _role(context) != NODE:
            refusal = denied("only a node's certificate may do this")
            audit_log.denied(refusal, origin=_origin(context))
            await refuse(context, refusal)

    async def admit_client(self, context: Context) -> Caller:
        """A token counts even beside a certificate that would need none."""
        token = None
        if self._has_tls:
            given = dict(context.invocation_metadata() or ()).get("authorization")
            token = given and given.partition(" ")[2].strip()
            if token is None and _role(context) not in (NODE, ADMIN):
                message = "this cluster needs a token (KVSTORE_TOKEN), or the admin's certificate"
                audit_log.denied(Unauthenticated(message), origin=_origin(context))
                await refuse(context, Unauthenticated(message))
        await self.check_serving(context)
        users = self._node.parts.admin.users
        caller = trusted if token is None else users.caller(token, _origin(context))
        try:
            caller()
        except Refused as refusal:
            await refuse(context, refusal)
        return caller

    async def check_serving(self, context: Context) -> None:
        if not self._node.is_open:
            message = f"node {self._node.id} is starting or stopping"
            await context.abort(StatusCode.UNAVAILABLE, message)


async def refuse(context: Context, refusal: Refused) -> NoReturn:
    is_unknown = isinstance(refusal, Unauthenticated)
    code = StatusCode.UNAUTHENTICATED if is_unknown else StatusCode.PERMISSION_DENIED
    raise await context.abort(code, str(refusal))


def _origin(context: Context) -> str:
    """The host in the likes of "ipv4:10.0.0.7:51234"."""
    return unquote(context.peer().partition(":")[2].rpartition(":")[0])


def _role(context: Context) -> str:
    return b"/".join(context.auth_context().get("x509_common_name", ())).decode(errors="replace")
