"""What this node believes about all ranges and their leaders. The ranges have the last word."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass

from kvstore.tasks import Signal
from kvstore.v1.peer_pb2 import Lead
from kvstore.v1.stored_pb2 import RangeDescriptor
from txn.spans import Span


@dataclass(slots=True)
class Route:
    id: int
    span: Span
    replicas: list[int]
    leader: int = 0
    """Zero if unknown."""
    term: int = 0


class Atlas:
    def __init__(self, ranges: Iterable[RangeDescriptor]) -> None:
        self.routes = [Route(r.id, Span.of(r.span), list(r.replicas)) for r in ranges]
        """In key order."""
        self._starts = [route.span.start for route in self.routes]
        self._by_id = {route.id: route for route in self.routes}
        self.edition = 1
        self.changed = Signal()

    def route_of(self, key: bytes) -> Route:
        return self.routes[bisect_right(self._starts, key) - 1]

    def route_before(self, end: bytes) -> Route:
        """The range that holds the last keys below `end`."""
        route = self.route_of(end)
        return self.routes[self.routes.index(route) - 1] if route.span.start == end else route

    def note_leader(self, range_id: int, leader: int, term: int) -> None:
        route = self._by_id[range_id]
        if term >= route.term and (leader, term) != (route.leader, route.term):
            route.leader, route.term = leader, term
            self.edition += 1
            self.changed.notify()

    def on_lead(self, leader: int, lead: Lead) -> None:
        self.note_leader(lead.range.id, leader, lead.term)
