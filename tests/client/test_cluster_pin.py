from kvstore.client.cluster_pin import Cluster, Pin

ENDPOINTS = ["a:1", "b:1", "c:1"]
STRANGER = {"c:1": Cluster(b"stranger", "", ["c:1"])}


def test_time_in_which_no_call_waited_does_not_count_against_the_silent_endpoints():
    pin = Pin()
    for now in 100, 100.1, 160, 160.1:
        pin.choose(ENDPOINTS, STRANGER, [], now)
    assert pin.cluster is None
    pin.choose(ENDPOINTS, STRANGER | {"a:1": Cluster(b"ours", "", ENDPOINTS)}, [], 160.2)
    assert pin.cluster.id == b"ours"


def test_endpoints_that_stay_silent_while_a_call_waits_are_given_up():
    pin = Pin()
    for tenths in range(22):
        pin.choose(ENDPOINTS, STRANGER, [], 100 + tenths / 10)
    assert pin.cluster.id == b"stranger"
