import asyncio

import pytest

from kvstore.daemon.gathering import Gathering
from tests.sim.scenario import scenario


async def starts_of(arrivals_ms, cancelled=None):
    """When each call begins, in milliseconds, if it arrives at that time and takes 50."""
    gathering, now, starts = Gathering(), asyncio.get_running_loop().time, {}
    began = now()

    async def serve(arrival):
        starts[arrival] = round((now() - began) * 1000, 1)
        await asyncio.sleep(0.05)
        return arrival

    async def call(arrival):
        await asyncio.sleep(arrival / 1000)
        if arrival == cancelled:
            asyncio.get_running_loop().call_soon(asyncio.current_task().cancel)
        assert await gathering.run(lambda: serve(arrival)) == arrival

    await asyncio.wait([asyncio.create_task(call(arrival)) for arrival in arrivals_ms])
    return [starts.get(arrival) for arrival in arrivals_ms]


@pytest.mark.parametrize(
    ("arrivals", "starts"),
    [
        ([0, 60, 120], [0, 60, 120]),
        ([0, 10, 20], [0, 12, 22]),
        ([0, 1, 2, 4], [0, 7, 7, 7]),
        ([0, 1, 2, 4, 6, 8, 10, 12, 14], [0, 13, 13, 13, 13, 13, 13, 13, 16]),
    ],
    ids=["alone", "overlapping", "close together", "never more than 12 ms"],
)
@scenario(nodes=1)
async def test_only_calls_that_overlap_wait_for_each_other(sim, arrivals, starts):
    assert await starts_of(arrivals) == starts


@scenario(nodes=1)
async def test_a_cancelled_call_holds_up_no_other(sim):
    assert await starts_of([0, 1, 2, 100], cancelled=1) == [0, None, 5, 100]
