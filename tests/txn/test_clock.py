"""The hybrid logical clock."""

from txn.clock import HybridClock


def clock_showing(*physical, floor=0):
    return HybridClock(iter(physical).__next__, floor)


def test_the_clock_follows_physical_time_but_keeps_ten_bits_for_counting():
    clock = clock_showing(1024, 2047, 2048)
    assert [clock.now() for _ in range(3)] == [1024, 1024, 2048]


def test_the_clock_stands_still_while_physical_time_is_set_back():
    clock = clock_showing(4096, 1024, 5120)
    assert [clock.now() for _ in range(3)] == [4096, 4096, 5120]


def test_the_clock_starts_no_lower_than_its_floor():
    assert clock_showing(1024, floor=5000).now() == 5000


def test_reserved_timestamps_are_new_and_consecutive():
    clock = HybridClock(lambda: 1024)
    assert [clock.now(), clock.reserve(3), clock.now(), clock.reserve(1)] == [
        1024,
        1025,
        1027,
        1028,
    ]


def test_the_clock_stays_at_or_above_all_that_it_has_been_shown():
    clock = HybridClock(lambda: 1024)
    clock.observe(3000)
    clock.observe(2000)
    assert (clock.now(), clock.reserve(1)) == (3000, 3001)
