"""The cluster's side of a restore. The data comes as ordinary writes, marked `restoring`.

Meanwhile nothing else is served, so nobody sees half of it. Afterwards no version from before the
end can be read, so a transaction or watch from the old cluster fails instead of going on.
"""

from kvstore.protocol import keyspace
from kvstore.protocol.validation import invalid
from kvstore.server.cluster.users import put_user
from kvstore.server.peers.transport import Transport
from kvstore.server.requests.gateway import Gateway
from kvstore.text import format_time, quote
from kvstore.v1.admin_pb2 import (
    BeginRestoreRequest,
    BeginRestoreResponse,
    EndRestoreRequest,
    EndRestoreResponse,
)
from kvstore.v1.kv_pb2 import PreparedRequest, ScanRequest
from kvstore.v1.stored_pb2 import ClusterMetadata, Restoration
from txn.context import RequestContext
from txn.errors import Refused, unavailable
from txn.v1.data_pb2 import Failure

_LONGEST_SOURCE = 200


class Restore:
    def __init__(self, transport: Transport, gateway: Gateway) -> None:
        self._metadata_store = transport.metadata_store
        self._clock = transport.clock
        self._gateway = gateway

    async def begin(
        self, request: BeginRestoreRequest, ctx: RequestContext
    ) -> BeginRestoreResponse:
        if not 0 < len(request.source) <= _LONGEST_SOURCE:
            raise invalid(f"a restore's source is 1 to {_LONGEST_SOURCE} characters")
        # `upper_bound` alone would include a clock jump that versions have not followed yet.
        reachable = min(self._clock.upper_bound(), self._clock.now() + self._clock.max_offset_ns)
        if request.last_version > reachable:
            raise _refusal(
                f"the backup is from {format_time(request.last_version)}, which is the future by "
                "this cluster's clocks, so versions would go back; set the clocks right"
            )
        last = (await self._metadata_store.read(ctx)).restoration
        closed = last
        if not last.began or last.ended:
            # Check before closing as well as after, so that a cluster in use is never closed.
            if obstacle := await self._obstacle(ctx):
                is_repeat = last.source == request.source
                raise _refusal("that restore has finished already" if is_repeat else obstacle)
            closed = Restoration(source=request.source, began=self._clock.now())
            await self._replace(last, closed, ctx)
        elif last.source != request.source:
            raise _refusal(f"a restore of {last.source} is unfinished here; repeat that one")
        await self._metadata_store.await_propagation(ctx)
        if not closed.is_cleared:
            if obstacle := await self._obstacle(ctx):
                await self._replace(closed, last if last.ended else Restoration(), ctx)
                raise _refusal(obstacle)
            cleared = Restoration(source=closed.source, began=closed.began, is_cleared=True)
            await self._replace(closed, cleared, ctx)
            await self._metadata_store.await_propagation(ctx)
        # The old cluster's clocks may have been ahead of these, until its last moment.
        await self._clock.wait_until_past(max(request.last_version, self._clock.now()))
        return BeginRestoreResponse()

    async def end(self, request: EndRestoreRequest, ctx: RequestContext) -> EndRestoreResponse:
        version = await self._gateway.timestamps.fresh()

        def reopen(metadata: ClusterMetadata) -> None:
            if not metadata.restoration.is_cleared or metadata.restoration.source != request.source:
                raise _refusal("that restore has not begun here")
            if not metadata.restoration.ended:
                metadata.restoration.ended = version
                for user in request.users:
                    put_user(metadata, user.name, user)

        metadata = await self._metadata_store.change(reopen, ctx)
        await self._metadata_store.await_propagation(ctx)
        return EndRestoreResponse(version=metadata.restoration.ended)

    async def _replace(self, old: Restoration, new: Restoration, ctx: RequestContext) -> None:
        def edit(metadata: ClusterMetadata) -> None:
            if metadata.restoration != old:
                raise unavailable("another call is beginning a restore")
            metadata.restoration.CopyFrom(new)

        await self._metadata_store.change(edit, ctx)

    async def _obstacle(self, ctx: RequestContext) -> str | None:
        advice = "restore into a new cluster, before any program uses it"
        if (await self._gateway.run("prepared", PreparedRequest(), ctx)).transactions:
            return f"the cluster holds a prepared transaction; {advice}"
        for space in reversed(keyspace.CLIENT_SPACES):
            request: ScanRequest | None = ScanRequest(limit=1)
            while request is not None:
                page = await self._gateway.run("scan", request, ctx, space)
                for key in page.columns.keys:
                    what = f"{'key' if space == keyspace.USER else 'record'} {quote(key)}"
                    return f"the cluster is not empty: it has the {what}; {advice}"
                request = ScanRequest(span=page.rest, limit=1) if page.HasField("rest") else None
        return None


def _refusal(message: str) -> Refused:
    return Refused(Failure.CONDITION_FAILED, message)
