"""What the operations of a write come to."""

from itertools import product

import pytest

from tests.txn.pasts import BIG, contents, delete, failure_of, fill, numbered, put, work_in
from txn import limits
from txn.evaluate import Evaluation, add_to, parse_integer
from txn.v1.data_pb2 import Failure, Op, Receipt, Result

NOW = 100
NINES = 10**limits.INTEGER_DIGITS - 1


@pytest.fixture
def run(range_):
    """Evaluates ops where one key is stored, one will expire, and one has been deleted."""
    versions = range_.machine.versions
    versions.write(b"kept", b"7", 10, 10)
    versions.write(b"brief", b"7", 20, 20, expires_at=NOW + 1)
    versions.write(b"gone", b"7", 30, 30)
    versions.write(b"gone", None, 40, 40)

    def run(*ops, now=NOW):
        evaluation = Evaluation(versions, now)
        evaluation.run(enumerate(ops))
        return evaluation

    return run


def get(key):
    return Op(key=key, get=Op.Get())


def add(key, amount, minimum=None):
    return Op(key=key, add=Op.Add(amount=str(amount), minimum=minimum))


def check(key, **conditions):
    return Op(key=key, check=Op.Check(**conditions))


def delete_range(start, end):
    return Op(key=start, delete_range=Op.DeleteRange(end=end))


def model(ops):
    """The value and expiry of each key after the ops, and their results."""
    state, results = {b"kept": (b"7", 0), b"brief": (b"7", NOW + 1)}, []
    for position, op in enumerate(ops):
        value, expires_at = state.get(op.key, (None, 0))
        match op.WhichOneof("action"):
            case "put":
                state[op.key] = op.put, op.ttl_ns and NOW + op.ttl_ns
            case "delete":
                state.pop(op.key, None)
            case "get":
                results.append(Result(op=position, value=value))
            case "add":
                state[op.key] = b"%d" % (int(value or 0) + int(op.add.amount)), expires_at
                results.append(Result(op=position, value=state[op.key][0]))
            case "delete_range":
                doomed = [key for key in state if op.key <= key < op.delete_range.end]
                state = {key: row for key, row in state.items() if key not in doomed}
                results.append(Result(op=position, deleted=len(doomed)))
    return state, results


@pytest.mark.parametrize("key", [b"kept", b"brief", b"gone", b"new"])
def test_each_op_sees_those_before_it_and_nothing_is_stored(range_, run, key):
    choices = [put(key, b"1"), put(key, b"2", ttl_ns=5), delete(key), get(key), add(key, -3)]
    choices += [delete_range(b"brief", b"kept"), delete_range(b"c", b"z")]
    stored = contents(range_)
    for ops in product(choices, repeat=3):
        evaluation, (state, _) = run(*ops), model([])
        state |= {k: (v, evaluation.expiries.get(k, 0)) for k, v in evaluation.writes.items()}
        state = {k: row for k, row in state.items() if row != (None, 0)}
        assert (state, evaluation.results) == model(ops)
    assert contents(range_) == stored


@pytest.mark.parametrize(("given", "kept"), [(NOW + 9, NOW + 9), (NOW, NOW + 1), (1, NOW + 1)])
def test_a_put_expires_at_the_time_given_or_at_once_if_that_is_past(run, given, kept):
    assert run(put(b"k", expires_at=given)).expiries == {b"k": kept}


def test_an_integer_is_a_sign_and_at_most_100_plain_digits():
    texts = [b"0", b"-12", b"+007", b"%d" % NINES]
    assert [*map(parse_integer, texts)] == [0, -12, 7, NINES]
    for text in b"", b"-", b" 1", b"1\n", b"1_0", b"1.0", b"%d" % (NINES + 1):
        assert parse_integer(text) is None


@pytest.mark.parametrize("value", [b"", b"text"])
def test_nothing_can_be_added_to_what_is_not_an_integer(value):
    failure = failure_of(add_to, b"k", value, 1)
    assert (failure.code, failure.key) == (Failure.INVALID_REQUEST, b"k")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sum_never_gets_too_long_to_be_added_to(sign):
    assert add_to(b"k", b"%d" % (sign * NINES - sign), sign) == b"%d" % (sign * NINES)
    assert failure_of(add_to, b"k", b"%d" % (sign * NINES), sign).code == Failure.INVALID_REQUEST


def test_an_add_may_reach_its_minimum_but_not_go_below(run):
    assert run(add(b"kept", -7, minimum="0")).writes == {b"kept": b"0"}
    assert failure_of(run, add(b"kept", -8, minimum="0")) == Failure(
        code=Failure.CONDITION_FAILED,
        message="adding -8 to 7 would go below the minimum of 0",
        key=b"kept",
    )


REWRITTEN = "an earlier operation of this request writes it, so it has no version yet"
DEAD = "it is absent, or has expired"


@pytest.mark.parametrize(
    ("ops", "problem"),
    [
        ([check(b"kept")], None),
        ([check(b"kept", version=10, value=b"7", alive=True)], None),
        ([check(b"kept", version=9)], "it is at version 10, not at version 9"),
        ([check(b"kept", version=9, alive=True)], "it is at version 10, not at version 9"),
        ([check(b"kept", version=0, value=b"8")], "it already exists, at version 10"),
        ([check(b"kept", version=10, value=b"8")], "its value is not the expected one"),
        ([check(b"new", version=0)], None),
        ([check(b"new", value=b"")], "it is absent"),
        ([check(b"new", alive=True)], DEAD),
        ([check(b"gone", version=0)], None),
        ([check(b"gone", version=40)], "it is absent, not at version 40"),
        ([check(b"gone", version=0, alive=True)], DEAD),
        ([put(b"kept", b""), check(b"kept", value=b"", alive=True)], None),
        ([put(b"kept", b""), check(b"kept", version=10)], REWRITTEN),
        ([put(b"new"), check(b"new", version=0)], REWRITTEN),
        ([delete(b"kept"), check(b"kept", version=0)], None),
        ([delete(b"kept"), check(b"kept", version=10)], "it is absent, not at version 10"),
        ([delete(b"kept"), check(b"kept", alive=True)], DEAD),
    ],
)
def test_a_check_says_what_is_wrong_with_its_key(run, ops, problem):
    failure = Failure(code=Failure.CONDITION_FAILED, message=problem, key=ops[-1].key)
    assert failure_of(run, *ops) == (failure if problem else None)


def test_a_key_is_not_alive_from_its_time_on_although_it_is_still_there(run):
    alive, there = check(b"brief", alive=True), check(b"brief", value=b"7")
    assert failure_of(lambda: run(alive, now=NOW)) is None
    assert failure_of(lambda: run(there, now=NOW + 1)) is None
    assert failure_of(lambda: run(alive, now=NOW + 1)).message == DEAD


def test_a_receipt_is_put_only_where_there_is_none(run):
    receipt = Receipt(fingerprint=b"abc")
    evaluation = run(Op(key=b"new", receipt=receipt, ttl_ns=5))
    assert evaluation.writes == {b"new": receipt.SerializeToString()}
    assert evaluation.expiries == {b"new": NOW + 5}
    assert failure_of(run, Op(key=b"kept", receipt=receipt)).code == Failure.CONDITION_FAILED


def test_the_gets_of_one_write_return_a_bounded_number_of_bytes(range_, run, monkeypatch):
    monkeypatch.setattr(limits, "RESULT_BYTES", 2 * len(BIG))
    fill(range_, 50, [b"big"], BIG)
    ops = [get(b"big"), get(b"new"), get(b"big")]
    assert len(run(*ops).results) == 3
    assert failure_of(run, *ops, get(b"kept")).code == Failure.INVALID_REQUEST


def test_the_range_deletions_of_one_write_remove_a_bounded_number_of_keys(range_, run, monkeypatch):
    monkeypatch.setattr(limits, "RANGE_DELETES", 5)
    keys = numbered(6, b"c")
    fill(range_, 50, keys)
    assert run(delete_range(b"c", keys[5])).writes == dict.fromkeys(keys[:5])
    for ops in [delete_range(b"c", b"d")], [delete_range(b"c", keys[3]), delete_range(b"c", b"d")]:
        assert failure_of(run, *ops).code == Failure.INVALID_REQUEST


def test_a_range_deletion_that_is_too_big_is_refused_without_reading_it_all(
    range_, run, monkeypatch
):
    monkeypatch.setattr(limits, "RANGE_DELETES", 5)
    fill(range_, 50, numbered(50, b"c"))
    with work_in(range_) as work:
        assert failure_of(run, delete_range(b"c", b"d")).code == Failure.INVALID_REQUEST
    assert work == {"read latest": 6}
