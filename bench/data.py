"""The keys and values that both stores are given."""

PREFIX = b"key/"
OPENING_BALANCE = 1_000_000
_VALUE_BYTES = 256


def key_of(number: int) -> bytes:
    return PREFIX + b"%012d" % number


def splits_for(count: int) -> list[str]:
    return [key_of(count * third // 3).decode() for third in (1, 2)]


def value_with(balance: int) -> bytes:
    return (b"%d" % balance).ljust(_VALUE_BYTES)


def balance_of(value: bytes | None) -> int:
    if value is None or len(value) != _VALUE_BYTES:
        raise ValueError(f"the store returned {value!r}, which was never written")
    return int(value)


KEYS = [*map(key_of, range(10_000))]
HOT_KEYS = KEYS[::1000]
"""Ten, in all three ranges."""
VALUE = value_with(OPENING_BALANCE)
