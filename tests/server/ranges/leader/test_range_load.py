from random import Random

import pytest

from kvstore.server.ranges.leader.range_load import RangeLoad


def after(seconds, keys_in_second):
    range_load = RangeLoad(max_load=1000, is_hot=False, random=Random(0))
    for second in range(seconds):
        keys = [b"%08d" % key for key in keys_in_second(second)]
        for start in range(0, len(keys), 50):
            range_load.note(keys[start : start + 50])
        range_load.close_period(1)
    return range_load


def test_a_sustained_load_is_split_near_its_middle():
    assert after(5, lambda _: range(2000)).split_key is None
    range_load = after(13, lambda _: range(2000))
    assert (
        range_load.is_hot
        and range_load.keys_per_second == 2000
        and 700 < int(range_load.split_key) < 1300
    )


@pytest.mark.parametrize(
    "keys_in_second",
    [
        pytest.param(lambda _: [7] * 2000, id="one key"),
        pytest.param(lambda second: range(2000 * second, 2000 * second + 2000), id="appends"),
        pytest.param(lambda second: range(2000 if second % 5 else 0), id="bursts"),
    ],
)
def test_a_load_that_no_split_would_share_is_left_alone(keys_in_second):
    assert after(40, keys_in_second).split_key is None


def test_a_range_is_cold_only_after_a_calm_minute():
    def burst_then_calm(second):
        return range(2000 if second < 15 else 10)

    assert after(20, burst_then_calm).is_hot
    assert not after(74, burst_then_calm).is_cold
    range_load = after(75, burst_then_calm)
    assert range_load.is_cold and not range_load.is_hot
