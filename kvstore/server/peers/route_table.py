"""What this node believes about all ranges and their leaders. It may be out of date.

Every key always has a route. A newer descriptor takes over the keys that it covers, and whatever is
left of an older route stays until a newer descriptor covers those keys too.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace

from kvstore.protocol import protos
from kvstore.storage.log import entry_id_message, entry_id_of
from kvstore.tasks import Signal
from kvstore.v1.admin_pb2 import RangeReport
from kvstore.v1.peer_pb2 import RangeInfo
from kvstore.v1.stored_pb2 import RangeDescriptor
from raft import EntryId
from txn.spans import Span


@dataclass(slots=True)
class Route:
    id: int
    span: Span
    """Smaller than the descriptor's span if a newer descriptor has taken some of its keys."""
    descriptor: RangeDescriptor
    applied: EntryId
    """An entry at which `descriptor` held."""
    report: RangeReport
    leader: int = 0
    """Zero if unknown."""
    term: int = 0
    looked_up_at: float = -1.0

    @property
    def is_whole(self) -> bool:
        return self.span == Span.of(self.descriptor.span)

    def info(self) -> RangeInfo:
        applied = entry_id_message(self.applied)
        return RangeInfo(range=self.descriptor, applied=applied, leader=self.leader, term=self.term)


class RouteTable:
    def __init__(self, ranges: Iterable[RangeDescriptor]) -> None:
        self.routes = [
            Route(r.id, Span.of(r.span), r, EntryId(0, 0), RangeReport()) for r in ranges
        ]
        """In key order."""
        self._starts = [route.span.start for route in self.routes]
        self.edition = 1
        """Rises when clients should hear of a change."""
        self.revision = 1
        """Rises with the edition, and with each new report."""
        self.changed = Signal()

    def route_of(self, key: bytes) -> Route:
        return self.routes[bisect_right(self._starts, key) - 1]

    def route_before(self, end: bytes) -> Route:
        """The range that holds the last keys below `end`."""
        return self.routes[bisect_left(self._starts, end) - 1]

    def learn(self, info: RangeInfo) -> None:
        descriptor = info.range
        route = self.route_of(descriptor.span.start)
        if descriptor.generation > route.descriptor.generation:
            route = self._replace(descriptor, entry_id_of(info.applied)) or route
        if route.id != descriptor.id:
            return
        if descriptor.generation < route.descriptor.generation and not info.leader:
            return  # a replica that has been left out hears from no leader
        if descriptor.generation == route.descriptor.generation:
            route.applied = max(route.applied, entry_id_of(info.applied))
            if info.HasField("report") and info.term >= route.term and info.report != route.report:
                route.report = protos.copy(info.report)
                self.revision += 1
        # Take a term only with its leader. A candidate's term may never reach the others.
        heard = info.leader, info.term if info.leader else route.term
        if info.term >= max(route.term, 1) and heard != (route.leader, route.term):
            route.leader, route.term = heard
            self.mark_changed()

    def mark_changed(self) -> None:
        self.edition += 1
        self.revision += 1
        self.changed.notify()

    def _replace(self, descriptor: RangeDescriptor, applied: EntryId) -> Route | None:
        span = Span.of(descriptor.span)
        place = slice(
            bisect_right(self._starts, span.start) - 1, bisect_left(self._starts, span.end)
        )
        old = self.routes[place]
        if any(route.descriptor.generation > descriptor.generation for route in old):
            return None
        route = Route(descriptor.id, span, protos.copy(descriptor), applied, old[0].report)
        if old[0].id == route.id:
            route.leader, route.term = old[0].leader, old[0].term
        before = replace(old[0], span=Span(old[0].span.start, span.start))
        after = replace(old[-1], span=Span(span.end, old[-1].span.end))
        self.routes[place] = new = [r for r in (before, route, after) if not r.span.is_empty]
        self._starts[place] = [r.span.start for r in new]
        self.mark_changed()
        return route
