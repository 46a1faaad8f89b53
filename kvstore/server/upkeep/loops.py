"""Puts together a node's background work."""

from collections.abc import Callable, Coroutine
from typing import Any

from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.store import Store
from kvstore.server.upkeep.garbage import GarbageCollector
from kvstore.server.upkeep.merger import Merger
from kvstore.server.upkeep.mover import Mover
from kvstore.server.upkeep.placer import Placer
from kvstore.server.upkeep.recovery import RecoverySweeper
from kvstore.server.upkeep.splitter import Splitter
from kvstore.server.upkeep.upgrader import Upgrader
from kvstore.v1.peer_pb2 import (
    Absorb,
    AwaitFrozen,
    ChangeReplicas,
    Describe,
    HandOver,
    Merge,
    RemoveBoundary,
    Split,
)


class Upkeep:
    def __init__(self, transport: Transport, store: Store) -> None:
        self.placer = Placer(transport, store)
        self.mover = Mover(transport, store)
        splitter = Splitter(transport, store)
        merger = Merger(transport, store)
        garbage = GarbageCollector(store)
        transport.router.handlers |= {
            Split: splitter.split_by_request,
            RemoveBoundary: merger.remove_boundary,
            Merge: merger.freeze,
            AwaitFrozen: merger.await_frozen,
            Absorb: merger.absorb,
            Describe: self.mover.describe,
            ChangeReplicas: self.mover.change,
            HandOver: self.mover.hand_over,
        }
        self.loops: list[Callable[[], Coroutine[Any, Any, None]]] = [
            RecoverySweeper(transport, store).run,
            store.announcer.run,
            garbage.collect_history,
            garbage.collect_outcomes,
            garbage.expire_keys,
            splitter.run,
            merger.run,
            self.placer.run,
            store.closed_time.run,
            self.mover.run,
            Upgrader(transport).run,
            transport.clock.warn_while_ahead,
        ]
