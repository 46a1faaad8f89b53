"""Whether a register's history is linearizable.

A depth-first search for an order: take any call that began before the earliest unplaced call ended,
if the register allows it. States that were tried once are not tried again.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Call:
    kind: str
    """One of read, write, cas, and failed-cas, which saw that the value was not `expected`."""
    began: float
    ended: float = math.inf
    """Infinite if the outcome is unknown: it may take effect at any later time, or never."""
    value: object = None
    expected: object = None


_IMPOSSIBLE = object()


def _after(call, value):
    if call.kind == "write":
        return call.value
    if call.kind == "read":
        return value if value == call.value else _IMPOSSIBLE
    if call.kind == "cas":
        return call.value if value == call.expected else _IMPOSSIBLE
    return value if value != call.expected else _IMPOSSIBLE


def is_linearizable(calls, initial=None):
    calls = sorted(calls, key=lambda call: call.began)
    required = sum(1 << n for n, call in enumerate(calls) if call.ended < math.inf)
    stack, tried = [(0, initial)], set()
    while stack:
        placed, value = stack.pop()
        if placed & required == required:
            return True
        moves, horizon = [], math.inf
        for n in range((~placed & (placed + 1)).bit_length() - 1, len(calls)):
            call = calls[n]
            if call.began > horizon:
                break
            if placed >> n & 1:
                continue
            horizon = min(horizon, call.ended)
            if (next_value := _after(call, value)) is not _IMPOSSIBLE:
                move = placed | 1 << n, next_value
                if call.kind in ("read", "failed-cas"):
                    moves = [move]  # it changes nothing, so placing it now rules nothing out
                    break
                moves.append(move)
        for move in reversed(moves):
            if move not in tried:
                tried.add(move)
                stack.append(move)
    return False
