"""The keys and values that both stores are given."""

PREFIX = b"key/"
KEYS = [PREFIX + b"%012d" % number for number in range(10_000)]
SPLITS = [KEYS[len(KEYS) * third // 3].decode() for third in (1, 2)]
OPENING_BALANCE = 1_000_000
_VALUE_BYTES = 256


def value_with(balance: int) -> bytes:
    return (b"%d" % balance).ljust(_VALUE_BYTES)


def balance_of(value: bytes | None) -> int:
    if value is None or len(value) != _VALUE_BYTES:
        raise ValueError(f"the store returned {value!r}, which was never written")
    return int(value)
