"""Puts together what serves the calls of the gRPC service `Admin`."""

from collections.abc import Callable, Coroutine
from typing import Any

from google.protobuf.message import Message

from kvstore.server.cluster.admin import Admin
from kvstore.server.cluster.membership import Membership
from kvstore.server.cluster.restore import Restore
from kvstore.server.cluster.users import Users
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.store import Store
from kvstore.server.requests.gateway import Gateway
from kvstore.server.upkeep.loops import Upkeep
from txn.context import RequestContext


class AdminService:
    def __init__(
        self, transport: Transport, store: Store, gateway: Gateway, upkeep: Upkeep
    ) -> None:
        admin = Admin(transport, store.replicas)
        self.describe, self.transactions = admin.describe, admin.transactions
        self.membership = Membership(transport, upkeep.placer)
        self.users = Users(transport.nodes, transport.metadata_store)
        self.restore = Restore(transport, gateway)
        transport.router.handlers |= admin.handlers()
        self.calls: dict[str, Callable[[Any, RequestContext], Coroutine[Any, Any, Message]]] = {
            "Status": admin.status,
            "Transactions": admin.transactions,
            "Transfer": admin.transfer,
            "Verify": admin.verify,
            "Split": admin.split,
            "Merge": admin.merge,
            "AddNode": self.membership.add_node,
            "DrainNode": self.membership.drain_node,
            "RemoveNode": self.membership.remove_node,
            "Users": self.users.list,
            "ChangeUser": self.users.change,
            "BeginRestore": self.restore.begin,
            "EndRestore": self.restore.end,
        }
        """By their names in admin.proto."""
