"""How big a request may be. Sizes are in bytes, as the user counts them."""

MIB = 1 << 20

KEY_BYTES = 1024
VALUE_BYTES = 2 * MIB
WRITE_OPS = 10_000
WRITE_BYTES = 16 * MIB
"""The keys and values of one write."""
READ_KEYS = 100_000
"""The keys and spans that one transaction has read, and its Get and Check operations."""
READ_BYTES = 16 * MIB
RESULT_BYTES = 16 * MIB
"""The values that the Get operations of one write return."""
RANGE_DELETES = 100_000
"""The keys that the range deletions of one write remove."""
RANGE_DELETE_OPS = 16
BUNDLE_KEYS = 256
INTEGER_DIGITS = 100
TTL_SECONDS = 100 * 365 * 86400
