"""The placement function alone. A model cluster does as it is told, late and in any order."""

from collections import Counter
from random import Random

import pytest

from kvstore.server.upkeep.placement import (
    MAX_MOVES,
    Action,
    Node,
    Range,
    Step,
    first_replicas,
    obstacle_to_draining,
    plan,
)


def nodes_in(zones, **changes):
    """`nodes_in("aab", down=[2])` has nodes 1 and 2 in one zone."""
    return {
        id: Node(zone, id not in changes.get("down", ()), id not in changes.get("unwanted", ()))
        for id, zone in enumerate(zones, 1)
    }


def ranges_on(*homes, wanted=3, **fields):
    return [Range(id, voters, wanted, voters[0], **fields) for id, voters in enumerate(homes, 1)]


def take(ranges, step):
    place = next(place for place, range in enumerate(ranges) if range.id == step.range)
    range = ranges[place]
    voters = tuple(id for id in range.voters if id != step.node)
    learners = tuple(id for id in range.learners if id != step.node)
    match step.action:
        case Action.ADD_LEARNER:
            assert voters == range.voters
            ranges[place] = range._replace(learners=(*learners, step.node))
        case Action.PROMOTE:
            ranges[place] = range._replace(voters=(*voters, step.node), learners=learners)
        case Action.REMOVE:
            assert step.node != range.leader
            assert voters == range.voters or len(voters) >= range.wanted
            ranges[place] = range._replace(voters=voters, learners=learners)
        case Action.HAND_OVER:
            assert step.node in range.voters
            ranges[place] = range._replace(leader=step.node)
        case Action.MERGE:
            assert set(ranges[place - 1].voters) == set(range.voters)
            del ranges[place]


def settle(nodes, ranges, random=None):
    """Returns how many replicas were copied."""
    copies = 0
    for _ in range(2000):
        if not (steps := plan(nodes, ranges)):
            return copies
        assert len({step.range for step in steps}) == len(steps)
        for step in steps:
            if random is None or random.random() < 0.6:
                take(ranges, step)
                copies += step.action is Action.ADD_LEARNER
        assert sum(bool(r.learners) for r in ranges) <= MAX_MOVES
    pytest.fail(f"it never comes to rest: {steps}")


def replica_counts(ranges):
    return Counter(id for range in ranges for id in range.voters)


def test_new_nodes_take_their_share_and_nothing_else_moves():
    ranges = ranges_on(*[(1, 2, 3)] * 20)
    assert settle(nodes_in("abcde"), ranges) == 24
    assert replica_counts(ranges) == dict.fromkeys(range(1, 6), 12)
    leaders = Counter(range.leader for range in ranges).values()
    assert len(leaders) == 5 and max(leaders) - min(leaders) <= 2


def test_replicas_are_spread_over_zones_before_they_are_evened_out():
    ranges = ranges_on(*[(1, 2, 3)] * 6)
    settle(nodes_in("aaabc"), ranges)
    assert replica_counts(ranges) == {1: 2, 2: 2, 3: 2, 4: 6, 5: 6}


def test_a_node_that_is_down_keeps_its_replicas_until_it_is_dead():
    ranges = ranges_on((1, 2, 3))
    assert plan(nodes_in("abcd", down=[3]), ranges) == []
    settle(nodes_in("abcd", down=[3], unwanted=[3]), ranges)
    assert sorted(ranges[0].voters) == [1, 2, 4]


def test_a_dead_node_with_no_heir_is_not_dropped():
    assert plan(nodes_in("abc", down=[3], unwanted=[3]), ranges_on((1, 2, 3))) == []


def test_a_learner_whose_node_goes_down_is_given_up():
    ranges = ranges_on((1, 2, 3), learners=(4,))
    assert plan(nodes_in("abcd", down=[4]), ranges) == [Step(1, Action.REMOVE, 4)]


def test_a_learner_whose_disk_fills_is_given_up():
    nodes = nodes_in("abcd") | {4: Node("d", is_full=True)}
    assert plan(nodes, ranges_on((1, 2, 3), learners=(4,))) == [Step(1, Action.REMOVE, 4)]


def test_ranges_are_brought_together_and_then_merged():
    ranges = ranges_on((1, 2, 3), (4, 5, 6))
    ranges[1] = ranges[1]._replace(joins_left=True)
    assert settle(nodes_in("abcdef"), ranges) == 3
    assert len(ranges) == 1


def test_hot_ranges_get_different_leaders_and_a_pinned_one_stays():
    ranges = ranges_on((1, 2, 3), (1, 2, 3), (2, 1, 3), (2, 1, 3), (3, 1, 2), (3, 1, 2))
    ranges[:2] = ranges[0]._replace(is_hot=True, is_pinned=True), ranges[1]._replace(is_hot=True)
    settle(nodes_in("abc"), ranges)
    assert ranges[0].leader == 1 != ranges[1].leader
    assert Counter(range.leader for range in ranges) == {1: 2, 2: 2, 3: 2}


def test_a_new_cluster_is_at_rest():
    for zones in "a", "abc", "abcde", "aabbc":
        wanted = min(3, len(zones))
        homes = first_replicas(nodes_in(zones), [wanted] * 10)
        assert settle(nodes_in(zones), ranges_on(*map(tuple, homes), wanted=wanted)) == 0


@pytest.mark.parametrize(
    ("zones", "down", "wanted", "obstacle"),
    [
        ("abc", [], 2, None),
        ("abc", [1], 2, None),
        ("abc", [3], 2, "range 1 would lack a majority while node 3 is down"),
        ("abcd", [3], 3, None),
        ("abcd", [4], 3, "range 1 has nowhere to go: the other nodes are down or full"),
        ("abcd", [1, 2], 3, "range 1 would lack a majority while nodes 1, 2 are down"),
    ],
)
def test_draining_node_1_is_refused_with_a_reason(zones, down, wanted, obstacle):
    nodes = nodes_in(zones, down=down, unwanted=[1])
    assert obstacle_to_draining(1, nodes, ranges_on((2, 1, 3), wanted=wanted)) == obstacle


@pytest.mark.parametrize("seed", range(100))
def test_any_cluster_comes_to_rest_with_its_replicas_in_place(seed):
    random = Random(seed)
    size, wanted = random.randint(4, 9), random.choice([1, 3, 3])
    zones = random.choice(["abcdefghi", "aabbccaab", "ababababa"])[:size]
    nodes = nodes_in(zones, unwanted=random.sample(range(1, size + 1), random.randint(0, 1)))
    ranges = []
    for id in range(random.randint(1, 40)):
        voters = tuple(random.sample(sorted(nodes), random.randint(1, 4)))
        chances = {"is_hot": 0.2, "is_pinned": 0.1, "joins_left": 0.2}
        flags = {name: random.random() < chance for name, chance in chances.items()}
        ranges.append(Range(id, voters, wanted, voters[0], **flags))
    settle(nodes, ranges, random)

    usable = {id for id, node in nodes.items() if node.is_wanted}
    for r in ranges:
        assert len(r.voters) == wanted and not r.learners and set(r.voters) <= usable
        spanned = len({nodes[id].zone for id in r.voters})
        assert spanned == min(wanted, len({nodes[id].zone for id in usable}))
    assert not any(r.joins_left for r in ranges[1:])


def leaders_of(ranges):
    return [range.leader for range in ranges]


def test_ranges_that_commit_together_get_one_leader_and_the_rest_make_room():
    ranges = ranges_on(*[(1, 2, 3), (2, 3, 1), (3, 1, 2)] * 3)
    ranges[0] = ranges[0]._replace(partners=(2,))
    ranges[1] = ranges[1]._replace(partners=(1, 3, 99))
    assert settle(nodes_in("abc"), ranges) == 0
    assert len(set(leaders_of(ranges[:3]))) == 1
    assert sorted(Counter(leaders_of(ranges)).values()) == [3, 3, 3]


@pytest.mark.parametrize("fields", [{"is_pinned": True}, {"is_hot": True}, {"voters": (4, 5, 6)}])
def test_a_partner_stays_where_it_is_if_it_is_pinned_busy_with_other_work_or_elsewhere(fields):
    first, second = ranges_on((1, 2, 3), (4, 2, 3))
    ranges = [first._replace(partners=(2,)), second._replace(**fields)]
    steps = plan(nodes_in("abcdef"), ranges)
    assert not [step for step in steps if step.action is Action.HAND_OVER]


@pytest.mark.parametrize("seed", range(60))
def test_any_partners_come_to_rest_with_every_node_in_use(seed):
    random, ids = Random(seed), range(1, 25)
    ranges = [
        range._replace(partners=tuple(random.sample(ids, random.randrange(4))))
        for range in ranges_on(*[tuple(random.sample([1, 2, 3, 4], 3)) for _ in ids])
    ]
    ranges = [range._replace(is_hot=random.random() < 0.2) for range in ranges]
    settle(nodes_in("abcd"), ranges, random)
    assert set(leaders_of(ranges)) == {1, 2, 3, 4}
