"""Where replicas and leaders belong, as a pure function of what is known about the cluster.

It keeps no state. A move that is under way shows as a learner or a spare voter, and is finished
first. Then come repairs, then merges, and last the evening out of zones and counts. Each of those
last moves makes the spread strictly better, so they come to an end.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice, pairwise
from typing import NamedTuple

MAX_MOVES = 4
_MAX_MERGES = 16
_MAX_HANDOVERS = 64
_MOST_PARTNERS = 4
"""In one group, so that a cluster whose ranges all commit together still uses all its nodes."""


class Node(NamedTuple):
    zone: str
    is_up: bool = True
    is_wanted: bool = True
    """It is neither draining nor dead."""
    is_full: bool = False

    @property
    def takes_replicas(self) -> bool:
        return self.is_up and self.is_wanted and not self.is_full


class Range(NamedTuple):
    id: int
    voters: tuple[int, ...]
    wanted: int
    """How many voters it should have."""
    leader: int = 0
    """Zero if there is none, or if the range can take no step just now."""
    learners: tuple[int, ...] = ()
    lagging: tuple[int, ...] = ()
    is_hot: bool = False
    is_pinned: bool = False
    weight: int = 1
    """Zero for a range that holds next to nothing, which is left out of the counts."""
    joins_left: bool = False
    """It should be merged into the range before it."""
    partners: tuple[int, ...] = ()
    """The ranges with which it often commits."""


class Action(Enum):
    ADD_LEARNER = auto()
    PROMOTE = auto()
    REMOVE = auto()
    HAND_OVER = auto()
    MERGE = auto()


class Step(NamedTuple):
    range: int
    action: Action
    node: int = 0


@dataclass
class Spread:
    """Ranks nodes as homes for a replica."""

    nodes: Mapping[int, Node]
    counts: Counter[int]

    def crowding(self, node: int, members: Collection[int]) -> int:
        zone = self.nodes[node].zone
        return sum(self.nodes[other].zone == zone for other in members if other != node)

    def best_addition(self, members: Collection[int], model: Collection[int] = ()) -> int | None:
        free = [id for id, node in self.nodes.items() if id not in members and node.takes_replicas]
        return min(
            free,
            key=lambda id: (id not in model, self.crowding(id, members), self.counts[id], id),
            default=None,
        )

    def best_removal(
        self, range: Range, members: Collection[int], model: Collection[int] = ()
    ) -> int:
        return max(
            members,
            key=lambda id: (
                not self.nodes[id].is_wanted,
                not self.nodes[id].is_up,
                id not in model,
                self.crowding(id, members),
                not (range.is_pinned and id == range.leader),
                self.counts[id],
                id != range.leader,
                id,
            ),
        )


def first_replicas(nodes: Mapping[int, Node], wanted: Sequence[int]) -> list[list[int]]:
    """For the ranges of a new cluster, with each one's first leader in front."""
    spread, leads = Spread(nodes, Counter()), Counter[int]()
    placed = []
    for number in wanted:
        members: list[int] = []
        while len(members) < number and (node := spread.best_addition(members)) is not None:
            members.append(node)
            spread.counts[node] += 1
        members.sort(key=lambda id: (leads[id], id))
        leads[members[0]] += 1
        placed.append(members)
    return placed


def plan(nodes: Mapping[int, Node], ranges: Sequence[Range]) -> list[Step]:
    """The steps to take now, at most one for each range. `ranges` are in key order."""
    return _Plan(nodes, ranges).steps()


def obstacle_to_draining(
    node: int, nodes: Mapping[int, Node], ranges: Sequence[Range]
) -> str | None:
    """Why the node's replicas cannot all move. `Range.wanted` must already leave it out."""
    spread = Spread(nodes, Counter())
    for range in (range for range in ranges if node in range.voters):
        rest = [voter for voter in range.voters if voter != node]
        if len(rest) < range.wanted:
            if (successor := spread.best_addition(range.voters)) is None:
                return f"range {range.id} has nowhere to go: the other nodes are down or full"
            rest.append(successor)
        for voters in range.voters, rest:
            down = [voter for voter in voters if not nodes[voter].is_up]
            if 2 * len(down) >= len(voters):
                return f"range {range.id} would lack a majority while {_names(down)} down"
    return None


def _names(nodes: Sequence[int]) -> str:
    listed = ", ".join(map(str, sorted(nodes)))
    return f"node {listed} is" if len(nodes) == 1 else f"nodes {listed} are"


class _Plan:
    def __init__(self, nodes: Mapping[int, Node], ranges: Sequence[Range]) -> None:
        self._nodes = nodes
        self._ranges = [range for range in ranges if range.leader]
        self._spread = Spread(
            nodes, Counter(id for r in ranges if r.weight for id in r.voters + r.learners)
        )
        self._pairs = dict(islice(self._merging_pairs(ranges), _MAX_MERGES))
        """The left partner, by the id of the right."""
        self._paired = {*self._pairs, *(left.id for left in self._pairs.values())}
        self._busy: set[int] = set()
        self._moves = 0

    def steps(self) -> list[Step]:
        steps = []
        for rule in (self._finish_move, self._repair, self._merge, self._even_out):
            for range in self._ranges:
                if range.id not in self._busy and (step := rule(range)):
                    self._busy.add(range.id)
                    steps.append(step)
        return steps + list(islice(self._even_out_leaders(), _MAX_HANDOVERS))

    def _merging_pairs(self, ranges: Sequence[Range]) -> Iterator[tuple[int, Range]]:
        taken = None
        for left, right in pairwise(ranges):
            if right.joins_left and left is not taken:
                taken = right
                yield right.id, left

    def _is_sound(self, range: Range) -> bool:
        nodes = [self._nodes[id] for id in range.voters]
        is_settled = len(range.voters) == range.wanted and not range.learners
        return bool(range.leader) and is_settled and all(node.takes_replicas for node in nodes)

    def _model_for(self, range: Range) -> tuple[int, ...]:
        return self._pairs[range.id].voters if range.id in self._pairs else ()

    def _finish_move(self, range: Range) -> Step | None:
        if not range.learners and len(range.voters) <= range.wanted:
            return None
        self._moves += 1
        for learner in range.learners:
            if not self._nodes[learner].takes_replicas:
                return Step(range.id, Action.REMOVE, learner)
        members = range.voters + range.learners
        if len(members) > range.wanted:
            leaver = self._spread.best_removal(range, members, self._model_for(range))
            self._spread.counts[leaver] -= range.weight
            if leaver in range.learners:
                return Step(range.id, Action.REMOVE, leaver)
        if range.learners:
            return Step(range.id, Action.PROMOTE, range.learners[0])
        if leaver != range.leader:
            return Step(range.id, Action.REMOVE, leaver)
        successor = min(self._successors(range), key=self._spread.counts.__getitem__, default=0)
        return Step(range.id, Action.HAND_OVER, successor)

    def _repair(self, range: Range) -> Step | None:
        if self._moves >= MAX_MOVES:
            return None
        staying = [id for id in range.voters if self._nodes[id].is_wanted]
        if len(staying) >= range.wanted:
            return None
        return self._begin_move(range, self._spread.best_addition(staying))

    def _merge(self, range: Range) -> Step | None:
        left = self._pairs.get(range.id)
        if left is None or not (self._is_sound(left) and self._is_sound(range)):
            return None
        if set(left.voters) == set(range.voters):
            self._busy.add(left.id)
            return Step(range.id, Action.MERGE)
        newcomer = self._spread.best_addition(range.voters, left.voters)
        return self._begin_move(range, newcomer if newcomer in left.voters else None)

    def _even_out(self, range: Range) -> Step | None:
        spread, voters = self._spread, range.voters
        if self._moves >= MAX_MOVES or range.id in self._paired or not self._is_sound(range):
            return None
        for newcomer in sorted(self._nodes, key=lambda id: (spread.counts[id], id)):
            node = self._nodes[newcomer]
            if newcomer in voters or not node.takes_replicas:
                continue
            leaver = spread.best_removal(range, (*voters, newcomer))
            rest = [id for id in voters if id != leaver]
            crowding_lost = spread.crowding(leaver, rest) - spread.crowding(newcomer, rest)
            excess_lost = range.weight * (spread.counts[leaver] - spread.counts[newcomer] - 1)
            if (crowding_lost, excess_lost) > (0, 0):
                return self._begin_move(range, newcomer)
        return None

    def _begin_move(self, range: Range, newcomer: int | None) -> Step | None:
        if newcomer is None or self._moves >= MAX_MOVES:
            return None
        self._moves += 1
        self._spread.counts[newcomer] += range.weight
        if len(members := (*range.voters, newcomer)) > range.wanted:
            leaver = self._spread.best_removal(range, members, self._model_for(range))
            self._spread.counts[leaver] -= range.weight
        return Step(range.id, Action.ADD_LEARNER, newcomer)

    def _successors(self, range: Range) -> list[int]:
        return [
            id
            for id in range.voters
            if id != range.leader and id not in range.lagging and self._nodes[id].is_up
        ]

    def _even_out_leaders(self) -> Iterator[Step]:
        """Partners come together first. Of the rest, the hot ranges are spread, and then all."""
        counted = [range for range in self._ranges if range.weight]
        led = Counter(r.leader for r in counted)
        hot = Counter(r.leader for r in counted if r.is_hot)
        grouped: set[int] = set()
        for group in self._groups():
            grouped.update(range.id for range in group)
            yield from self._lead_together(group, led, hot)
        for range in sorted(counted, key=lambda range: not range.is_hot):
            successors = [id for id in self._successors(range) if self._nodes[id].takes_replicas]
            if range.is_pinned or range.id in self._busy or range.id in grouped or not successors:
                continue
            heat = hot if range.is_hot else Counter[int]()
            successor = min(successors, key=lambda id: (heat[id], led[id]))
            left_with = heat[range.leader] - range.is_hot, led[range.leader] - 1
            if left_with > (heat[successor], led[successor]):
                for counts in (led, hot) if range.is_hot else (led,):
                    counts.update({range.leader: -1, successor: 1})
                yield Step(range.id, Action.HAND_OVER, successor)

    def _groups(self) -> Iterator[list[Range]]:
        """Ranges that commit together, and that one node can lead."""
        free = {range.id: range for range in self._ranges if not range.is_pinned}
        for first in [range for range in free.values() if range.partners]:
            group = [first] if first.id in free else []
            for member in group:  # which grows meanwhile
                for other in [free[id] for id in member.partners if id in free]:
                    is_busy_otherwise = other.is_hot and not member.is_hot
                    if other not in group and len(group) < _MOST_PARTNERS and not is_busy_otherwise:
                        group += [other] if self._homes_of([*group, other]) else []
            if len(group) > 1:
                yield [free.pop(range.id) for range in group]

    def _homes_of(self, group: list[Range]) -> list[int]:
        shared = [id for id in group[0].voters if all(id in range.voters for range in group)]
        return [id for id in shared if self._nodes[id].takes_replicas]

    def _lead_together(
        self, group: list[Range], led: Counter[int], hot: Counter[int]
    ) -> Iterator[Step]:
        own = Counter(range.leader for range in group if range.weight)
        # It stays where most of it is, unless another node leads far fewer other ranges.
        home = min(self._homes_of(group), key=lambda id: (-own[id], led[id], id))
        emptiest = min(self._homes_of(group), key=lambda id: (led[id] - own[id], id))
        if led[home] - own[home] - (led[emptiest] - own[emptiest]) >= len(group):
            home = emptiest
        for range in group:
            if range.id not in self._busy and home in self._successors(range):
                led.update({range.leader: -range.weight, home: range.weight})
                hot.update({range.leader: -range.is_hot, home: range.is_hot})
                yield Step(range.id, Action.HAND_OVER, home)
