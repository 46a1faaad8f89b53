"""Who is calling. Users are part of the metadata, so each node has them all and asks no other."""

import hmac

from kvstore.protocol import protos
from kvstore.protocol.rights import USER_NAME, Rights, denied, hash_of
from kvstore.protocol.validation import invalid
from kvstore.server import audit_log
from kvstore.server.peers.metadata_store import MetadataStore
from kvstore.server.peers.nodes import Nodes
from kvstore.server.requests.permissions import Caller
from kvstore.text import quote
from kvstore.v1.admin_pb2 import (
    ChangeUserRequest,
    ChangeUserResponse,
    Right,
    User,
    UserList,
    UsersRequest,
)
from kvstore.v1.stored_pb2 import ClusterMetadata
from txn import limits
from txn.context import RequestContext
from txn.errors import Refused
from txn.v1.data_pb2 import Failure

_HASH_BYTES = 32


class Unauthenticated(Refused):
    def __init__(self, message: str) -> None:
        super().__init__(Failure.PERMISSION_DENIED, message)


class Users:
    def __init__(self, nodes: Nodes, metadata_store: MetadataStore) -> None:
        self._nodes = nodes
        self._metadata_store = metadata_store
        self._edition = 0
        self._rights: dict[str, Rights] = {}

    def caller(self, token: str, origin: str = "") -> Caller:
        """`origin` is the caller's address, for the log."""
        name, presented = token.partition(":")[0], hash_of(token)

        def rights() -> Rights:
            found = self._current().get(name)
            refusal: Refused
            if found is None or not hmac.compare_digest(found.user.token_hash, presented):
                refusal = Unauthenticated("the token is unknown, or has been revoked")
                audit_log.denied(refusal, origin=origin)  # what passes for a name may be a secret
            elif not found.user.rights:
                refusal = denied(f"user {name} has no rights; see `kvctl user grant`")
                audit_log.denied(refusal, name, origin)
            else:
                return found
            raise refusal

        return rights

    async def list(self, request: UsersRequest, ctx: RequestContext) -> UserList:
        metadata = await self._metadata_store.read(ctx)
        return UserList(users=[User(name=user.name, rights=user.rights) for user in metadata.users])

    async def change(self, request: ChangeUserRequest, ctx: RequestContext) -> ChangeUserResponse:
        _check(request)
        await self._metadata_store.change(lambda metadata: _apply(request, metadata), ctx)
        return ChangeUserResponse(unreached=await self._metadata_store.await_propagation(ctx))

    def _current(self) -> dict[str, Rights]:
        """A user who has not changed keeps the same object."""
        if (metadata := self._nodes.metadata).edition != self._edition:
            old, self._edition, self._rights = self._rights, metadata.edition, {}
            for user in metadata.users:
                is_same = user.name in old and old[user.name].user == user
                self._rights[user.name] = old[user.name] if is_same else Rights(protos.copy(user))
        return self._rights


def put_user(metadata: ClusterMetadata, name: str, user: User | None) -> None:
    """Replace or remove the user of that name."""
    users = [protos.copy(other) for other in metadata.users if other.name != name]
    del metadata.users[:]
    metadata.users.extend(sorted([*users, user] if user else users, key=lambda user: user.name))
    if user and metadata.ByteSize() > limits.MIB:
        raise invalid("all users and their rights can take 1 MiB at most")


def _check(request: ChangeUserRequest) -> None:
    if not USER_NAME.fullmatch(request.name):
        raise invalid("a user's name is a letter or digit, and up to 63 more of those or of _.@-")
    match protos.content(request):
        case None:
            raise invalid("the request names no change")
        case bytes(token_hash) if len(token_hash) != _HASH_BYTES:
            raise invalid("a token's hash is its SHA-256")
        case Right() as right:
            has_level = Right.READ <= right.level <= Right.ADMIN or request.HasField("revoke")
            if not (has_level and Right.CLUSTER <= right.kind <= Right.XA):
                raise invalid("a right needs a level and a kind")
            if len(right.name) > limits.KEY_BYTES:
                raise invalid(f"a right's name can be {limits.KEY_BYTES:,} bytes long at most")
            if right.kind != Right.PREFIX and bool(right.name) == (right.kind == Right.CLUSTER):
                raise invalid("a right needs a name, or * for all; only the cluster has none")


def _apply(request: ChangeUserRequest, metadata: ClusterMetadata) -> None:
    name, kind = request.name, request.WhichOneof("kind")
    user = next((protos.copy(user) for user in metadata.users if user.name == name), None)
    if kind == "add":
        if user and user.token_hash != request.add:
            raise Refused(Failure.CONDITION_FAILED, f"there is a user {name} already")
        user = user or User(name=name, token_hash=request.add)
    elif user is None:
        raise Refused(Failure.CONDITION_FAILED, f"there is no user {name}")
    elif kind == "replace_token":
        user.token_hash = request.replace_token
    elif kind in ("grant", "revoke"):
        right = protos.content(request)
        others = [r for r in user.rights if (r.kind, r.name) != (right.kind, right.name)]
        if kind == "revoke" and len(others) == len(user.rights):
            message = f"user {name} has no right on just {quote(right.name)}; see `kvctl user list`"
            raise Refused(Failure.CONDITION_FAILED, message)
        user = User(name=name, token_hash=user.token_hash, rights=others)
        user.rights.extend([right] if kind == "grant" else [])
    put_user(metadata, name, None if kind == "remove" else user)
