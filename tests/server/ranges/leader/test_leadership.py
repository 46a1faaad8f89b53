"""How a leader turns commands into entries, confirms reads, and turns both away."""

import asyncio

import pytest

from kvstore.server.peers.router import NotLeader
from kvstore.server.ranges.leader.leadership import KEEPING_UP_ENTRIES
from raft.messages import Accepted, Heartbeat, Rejected
from tests.server.ranges.group import is_waiting, prepare, put, resolve, settle, soon, story, write
from txn.clock import SECOND
from txn.context import RequestContext
from txn.errors import RangeChanged, Refused
from txn.v1.commands_pb2 import Batch, Command, Forget
from txn.v1.data_pb2 import Bundle, Op


def puts_in_a_bundle(count, **fields):
    keys = [b"u%d" % n for n in range(count)]
    return write(bundle=Bundle(keys=keys, values=keys, actions=[Bundle.PUT] * count, **fields))


def transactions_in_a_bundle(size):
    return puts_in_a_bundle(1, size=size, members=[0], read_at=[0])


def put_of_size(size):
    command = put(b"u", value=bytes(size))
    excess = Batch(commands=[Command(write=command)]).ByteSize() - size
    return put(b"u", value=bytes(size - excess))


async def commands_per_entry(leader, commands):
    start = leader.last_index
    await soon(asyncio.gather(*map(leader.submit, commands)))
    return [len(batch.commands) for batch in leader.batches_after(start)]


def confirm(leader, also_applied=0):
    return asyncio.ensure_future(leader.leadership.confirm_read(also_applied))


def turned_away(*tasks):
    return [task.done() and isinstance(task.exception(), NotLeader) for task in tasks]


@story()
async def test_commands_that_come_together_share_an_entry_and_each_gets_its_own_answer(group):
    leader, start = group[1], group[1].last_index
    adds = [write(ops=[Op(key=b"u", add=Op.Add(amount="1"))]) for _ in range(3)]
    outcomes = await soon(asyncio.gather(*map(leader.submit, adds)))
    assert [outcome.results[0].value for outcome in outcomes] == [b"1", b"2", b"3"]
    assert leader.last_index == start + 1


@story(voters=1)
async def test_an_entry_is_closed_at_a_mebibyte_or_a_thousand_timestamps(group):
    halves = [put_of_size(1 << 19) for _ in range(3)]
    assert await commands_per_entry(group[1], halves) == [2, 1]
    bundles = [transactions_in_a_bundle(size) for size in (499, 499, 499, 498, 1)]
    assert await commands_per_entry(group[1], bundles) == [2, 3]


@story(voters=1)
async def test_an_entry_reserves_a_timestamp_for_expiries_each_command_and_each_member(group):
    leader = group[1]
    leader.stop_clock()
    for commands, timestamps in [
        ([put(b"ua"), put(b"ub")], 2),
        ([puts_in_a_bundle(3)], 4),
        ([transactions_in_a_bundle(5)], 6),
        ([prepare("bundle", transactions_in_a_bundle(7)), resolve("other")], 9),
        ([], 1),
    ]:
        before, start = leader.clock.now(), leader.last_index
        leader.replica.paused = True  # or applying the entry would lift the clock anyway
        tasks = [*map(leader.submit, commands)]
        leader.leadership.proposals.request_entry()
        await settle()
        (batch,) = leader.batches_after(start)
        assert (batch.stamp, leader.clock.now()) == (before + 2, before + 1 + timestamps)
        leader.replica.paused = False
        leader.replica.apply()
        await asyncio.gather(*tasks)
        assert leader.replica.machine.clock <= before + 1 + timestamps


@story(voters=1, history=10, feed_hold=0)
async def test_marking_time_makes_one_entry_which_moves_the_horizons(group):
    leader, start = group[1], group[1].last_index
    leader.leadership.proposals.request_entry()
    await settle()
    (batch,), machine = leader.batches_after(start), leader.replica.machine
    assert machine.history_horizon == batch.stamp - 10 * SECOND
    assert machine.outcome_horizon == batch.stamp - 60 * SECOND
    await group.tick(3)
    assert leader.last_index == start + 1


@pytest.mark.parametrize("chore", [Forget(), resolve("bundle", 1, versions=[1])], ids=type)
@story()
async def test_a_chore_waits_for_company_or_a_tick_unless_the_range_rests(group, chore):
    leader = group[1]
    await leader.submit(put(b"u"))
    waiting = leader.submit(chore)
    await confirm(leader)
    assert await is_waiting(waiting)
    assert await commands_per_entry(leader, [put(b"u")]) == [2]

    await group.tick()
    waiting = leader.submit(chore)
    await confirm(leader)
    assert await is_waiting(waiting)
    await group.tick()
    assert waiting.done()

    await group.fall_asleep()
    await soon(leader.submit(chore))


@story(voters=1)
async def test_a_command_that_its_entry_had_no_room_for_goes_into_the_next(group, monkeypatch):
    monkeypatch.setattr("txn.machine.range_machine._BATCH_BUDGET_BYTES", 1)
    assert await commands_per_entry(group[1], [put(b"ua"), put(b"ub")]) == [2, 1]
    assert group[1].replica.machine.versions.newest(b"ub") is not None


@story(voters=1)
async def test_the_keys_that_are_written_count_as_load(group):
    await group[1].submit(put(b"ua", b"ub"))
    await group[1].submit(prepare("t", put(b"uc")))
    await group[1].submit(resolve("t"))
    group[1].leadership.range_load.close_period(1)
    assert group[1].leadership.range_load.keys_per_second == 3


@story()
async def test_a_frozen_range_takes_no_command_and_confirms_no_read(group):
    leader = group[1]
    await soon(leader.freeze())
    start = leader.last_index
    for attempt in leader.submit(put(b"u")), confirm(leader):
        with pytest.raises(RangeChanged):
            await attempt
    assert leader.last_index == start


@story(voters=1)
async def test_a_write_of_keys_that_have_been_split_off_is_sent_back(group):
    await group[1].split(b"um")
    with pytest.raises(RangeChanged):
        await group[1].submit(put(b"uz"))


@story()
async def test_reads_share_one_round_and_cost_no_entry_and_no_sync(group):
    leader = group[1]
    before, group.sent = (leader.last_index, leader.syncs), []
    await soon(asyncio.gather(*(confirm(leader) for _ in range(5))))
    assert group.senders_of(Heartbeat) == [1, 1]
    assert (leader.last_index, leader.syncs) == before


@story()
async def test_a_read_waits_for_a_quorum(group):
    group.is_cut_off = {1}
    read = confirm(group[1])
    assert await is_waiting(read)
    await group.heal()
    await soon(read)


@story()
async def test_a_read_can_wait_for_the_last_entry_in_flight_that_may_write_its_keys(group):
    leader, start = group[1], group[1].last_index
    last_write_to = leader.leadership.proposals.last_write_to
    group.lose_appends()
    for command in put(b"ua", b"ub"), prepare("t", put(b"ub")), put(b"uc"):
        leader.submit(command)
        await settle()
    indexes = [last_write_to(keys) for keys in ([b"ua"], [b"ub", b"uz"], None)]
    assert (indexes, last_write_to([b"uz"])) == ([start + 1, start + 2, start + 3], 0)
    leader.submit(put(b"ud"))
    leader.submit(write(ops=[Op(key=b"ux", delete_range=Op.DeleteRange(end=b"uy"))]))
    await settle()
    assert last_write_to([b"uz"]) == start + 4

    await soon(confirm(leader))
    read = confirm(leader, start + 4)
    assert await is_waiting(read)
    await group.heal()
    await soon(read)
    assert last_write_to(None) == 0


@story()
async def test_a_reshape_is_stamped_above_all_reads_and_counts_as_a_write_of_every_key(group):
    leader = group[1]
    before = leader.stop_clock()
    group.lose_appends()
    reshaping = leader.reshape()
    assert await is_waiting(reshaping)
    assert leader.leadership.proposals.last_write_to([b"u"]) == leader.last_index
    await group.heal()
    await soon(reshaping)
    assert [node.replica.machine.clock for node in group.values()] == [before + 1] * 3


@story()
async def test_awaiting_an_entry_makes_one_only_if_none_is_on_its_way(group):
    leader, start = group[1], group[1].last_index
    await soon(leader.leadership.await_entry(RequestContext.lasting(-4.9)))
    assert leader.replica.applied.position == start + 1
    group.lose_appends()
    leader.submit(put(b"u"))
    await settle()
    await leader.leadership.await_entry(RequestContext.lasting(1))
    assert leader.last_index == start + 2
    with pytest.raises(Refused, match="expired keys are still being deleted"):
        await leader.leadership.await_entry(RequestContext.lasting(-5.1))


async def get_stuck(leader):
    """A proposed write, a queued chore and a read, each beside one whose caller has gone."""
    contexts = [RequestContext.lasting(60), RequestContext.lasting(60)]
    abandoned = [leader.submit(put(b"u"))]
    stuck = [leader.submit(put(b"u"), contexts[0])]
    await settle()
    abandoned += leader.submit(Forget()), confirm(leader, leader.last_index + 9)
    stuck += leader.submit(Forget(), contexts[1]), confirm(leader, leader.last_index)
    await settle()
    for task in abandoned:
        task.cancel()
    return stuck, contexts


@story()
async def test_all_that_waits_is_turned_away_when_the_term_ends(group):
    leader, leadership = group[1], group[1].leadership
    group.lose_appends()
    stuck, contexts = await get_stuck(leader)
    stuck.append(asyncio.ensure_future(leadership.await_entry(RequestContext.lasting(9))))
    await settle()
    leader.replica.step_down()
    stuck.append(asyncio.ensure_future(leadership.submit(put(b"u"), RequestContext.lasting(9))))
    await settle()
    assert turned_away(*stuck) == [True] * 5
    assert [ctx.in_doubt for ctx in contexts] == [True, False]


@story()
async def test_a_leader_that_commits_nothing_turns_each_request_away_after_five_seconds(group):
    leader = group[1]
    group.lose_appends()
    stuck, contexts = await get_stuck(leader)
    await asyncio.sleep(4.8)
    later = [leader.submit(put(b"u")), confirm(leader, 99)]
    leader.leadership.tick()
    assert await is_waiting(*stuck)
    await asyncio.sleep(0.2)
    leader.leadership.tick()
    await settle()
    assert turned_away(*stuck, *later) == [True] * 3 + [False] * 2
    assert contexts[0].in_doubt
    await group.heal()
    assert (await later[0]).version


@story()
async def test_a_command_that_was_turned_away_from_the_queue_is_never_proposed(group):
    leader, start, ctx = group[1], group[1].last_index, RequestContext.lasting(60)
    old = leader.submit(Forget(), ctx)
    await asyncio.sleep(5.1)
    new = leader.submit(Forget(txn_ids=[b"new"]))
    await settle()
    await group.tick()
    assert turned_away(old, new) == [True, False] and not ctx.in_doubt
    (batch,) = leader.batches_after(start)
    assert batch.commands[:] == [Command(forget=Forget(txn_ids=[b"new"]))]


@story()
async def test_an_entry_is_applied_although_some_who_waited_for_it_were_cancelled(group):
    leader = group[1]
    group.lose_appends()
    tasks = [leader.submit(put(b"ua")), confirm(leader, leader.last_index + 1)]
    staying = leader.submit(put(b"ub"))
    await settle()
    for task in tasks:
        task.cancel()
    await group.heal()
    assert (await soon(staying)).version


@story()
async def test_a_leader_that_hands_over_proposes_nothing_and_leaves_no_doubt(group):
    leader, start, ctx = group[1], group[1].last_index, RequestContext.lasting(9)
    leader.leadership.leader.hand_over(2)
    with pytest.raises(NotLeader):
        await soon(leader.submit(put(b"u"), ctx))
    assert not ctx.in_doubt
    await settle()
    assert group[2].batches_after(start) == [Batch()]


@story()
async def test_a_leader_is_idle_when_no_command_and_no_read_waits(group):
    leader = group[1]
    for begin in (
        lambda: leader.submit(Forget()),
        lambda: leader.submit(put(b"u")),
        lambda: confirm(leader),
    ):
        assert leader.leadership.is_idle
        group.is_cut_off = {1}
        begin()
        await settle()
        assert not leader.leadership.is_idle
        await group.heal()


@story()
async def test_a_follower_keeps_up_while_it_answers_streams_and_is_not_far_behind(group):
    leader, keeps_up = group[1], group[1].leadership.keeps_up
    assert [keeps_up(id) for id in (2, 3, 4)] == [True, True, False]
    group.is_cut_off = {3}
    for _ in range(KEEPING_UP_ENTRIES):
        await leader.submit(put(b"u"))
    assert keeps_up(3)
    await leader.submit(put(b"u"))
    assert not keeps_up(3)
    await group.heal()
    assert keeps_up(3)

    group.is_cut_off = {3}
    await leader.submit(put(b"u"))
    last, term = leader.replica.raft.log.last, leader.replica.raft.term
    leader.replica.step(Rejected(3, term, last.position, group[3].replica.raft.log.last))
    assert not keeps_up(3)
    await group.heal()

    group.is_cut_off = {3}
    await group.tick(14)
    assert [keeps_up(2), keeps_up(3)] == [True, False]


@story(is_led=False)
async def test_a_follower_that_has_accepted_nothing_does_not_keep_up(group):
    group.loses = lambda sent: sent.sender == 3 and isinstance(sent.message, Accepted)
    group[1].replica.campaign_now()
    await settle()
    assert [group[1].leadership.keeps_up(id) for id in (2, 3)] == [True, False]
